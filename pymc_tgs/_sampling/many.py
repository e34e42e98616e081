"""`sample_many`: many responses or loci, as independent tasks."""

import hashlib
import logging
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from functools import cache, partial
from itertools import islice
from numbers import Real
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import SeedSequence

from pymc_tgs._base.progress import progress_bar
from pymc_tgs._base.types import Array
from pymc_tgs._base.warnings import warn
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._compat.dask import as_executor, dask_client, share
from pymc_tgs._compat.pymc import MODEL
from pymc_tgs._compat.pytensor import COMPILING
from pymc_tgs._fine_mapping.summary_factory import ld_diagnostics, summary_regression
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.models.keywords import Arguments
from pymc_tgs._regression.models.writing import write_model
from .chains import pack, unpack
from .single import Run, executor_or_threads

_log = logging.getLogger("pymc.tgs")
_QUEUED = 64  # tasks submitted ahead, besides two for each Dask thread


class Result(NamedTuple):
    key: Hashable
    idata: Trace | None
    error: BaseException | None


class _Designs:
    """The design of X for each family, since binary and other responses may be mixed."""

    def __init__(self, X: object, arguments: Arguments):
        self._X, self._arguments = X, arguments
        self._read = {arguments.family or "normal": arguments.read_design(X)}  # errors show at once

    def of(self, y: object) -> Design:
        arguments = self._arguments.for_response(y)
        if (family := str(arguments.family)) not in self._read:
            self._read[family] = arguments.read_design(self._X)
        return self._read[family]


def sample_many(
    data: Mapping | pd.DataFrame | Array,
    X: object = None,
    *,
    model_kwargs: Mapping[str, Any] | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 2,
    random_seed: int | None = None,
    progressbar: bool = True,
    executor: object = None,
    target_mcse: float | None = None,
    **step_kwargs: object,
) -> Iterator[Result]:
    """Run `sample` on many data sets, and yield each result as it finishes.

    Parameters
    ----------
    data : mapping, DataFrame or 2-D array
        With ``X``: the responses, by key or as columns. Without: a mapping from keys to
        ``(X, y)`` pairs, to models, or to dicts of arguments for `spike_and_slab_from_summary`.
    X : array, DataFrame or sparse matrix, optional
        One design for all the responses. They share its Gram matrix.
    model_kwargs : dict, optional
        For `spike_and_slab` or `spike_and_slab_from_summary`.
    draws, tune, chains, progressbar, target_mcse, **step_kwargs
        As for `sample`.
    random_seed : int, optional
        A task's result depends on this and its key, and not on the executor or the other tasks.
        A key that prints as an address in memory counts by its position in ``data``.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the tasks. By default they run in threads.

    Yields
    ------
    key, idata, error
        A named tuple. If the task failed, ``idata`` is None and ``error`` is the exception.

    Examples
    --------
    >>> for key, idata, error in pymc_tgs.sample_many(traits, X, executor=client):
    ...     if error is None:
    ...         idata.to_netcdf(f"{key}.nc")
    """
    run, options = Run(draws, tune, chains, target_mcse, step_kwargs), dict(model_kwargs or {})
    tasks = _as_mapping(data, X is not None)
    pool = None if executor is None else as_executor(executor)
    designs = None if X is None else _Designs(X, Arguments(**options))
    if isinstance(random_seed, np.random.Generator):
        random_seed = int(random_seed.integers(2**63))
    root = SeedSequence(random_seed)
    return _results(tasks, designs, options, run, root, pool, progressbar)


def _as_mapping(data: Any, has_design: bool) -> Mapping:
    if isinstance(data, Mapping):
        return data
    if has_design and hasattr(data, "columns"):
        for name in pd.Index(data.columns)[pd.Index(data.columns).duplicated()]:
            raise ValueError(f"data has more than one column named {name!r}. Rename them.")
        return {name: data[name] for name in data.columns}
    if has_design and isinstance(data, np.ndarray) and data.ndim == 2:
        return dict(enumerate(data.T))
    raise TypeError(
        "data must be a mapping from keys to (X, y) pairs or to models. With X= it may be a "
        "mapping, DataFrame or 2-D array of responses."
    )


def _results(
    tasks: Mapping,
    designs: _Designs | None,
    options: dict,
    run: Run,
    root: SeedSequence,
    executor: Executor | None,
    show: bool,
) -> Iterator[Result]:
    waiting, finished = enumerate(tasks), 0
    running: dict[Future, Hashable] = {}
    with executor_or_threads(executor) as pool, progress_bar(len(tasks), show) as report:
        shared, client = cache(partial(share, pool)), dask_client(pool)
        queued = _QUEUED + (2 * sum(client.nthreads().values()) if client else 0)
        try:
            while finished < len(tasks):
                for position, key in islice(waiting, queued - len(running)):
                    try:
                        task = tasks[key]
                        payload = pack((task, options, run, _seed(root, key, position)))
                        design = shared(designs.of(task) if designs else None)
                        future = pool.submit(_run_task, *payload, design)
                    except Exception as error:  # such as a broken pool, or data that won't pickle
                        future = Future()
                        future.set_exception(error)
                    running[future] = key
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    finished += 1
                    report(finished)
                    yield _result(running.pop(future), future)
        finally:
            for future in running:
                future.cancel()
            Gram.keep_warm(False)


def _stable_text(key: Hashable, position: int) -> str:
    """The same text for equal keys, in every process and version of NumPy."""
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, tuple | frozenset):
        parts = [_stable_text(part, position) for part in key]
        return f"({', '.join(parts if isinstance(key, tuple) else sorted(parts))})"
    if isinstance(key, Real) and float(key).is_integer():
        return str(int(key))  # type: ignore[call-overload]
    if isinstance(key, PurePath):
        return repr(key.as_posix())
    text = repr(key)
    return f"task {position}" if " at 0x" in text else text  # an address differs from run to run


def _seed(root: SeedSequence, key: Hashable, position: int) -> SeedSequence:
    digest = hashlib.sha256(_stable_text(key, position).encode()).digest()
    return SeedSequence(root.entropy, spawn_key=np.frombuffer(digest, "<u4").tolist())


def _result(key: Hashable, future: Future) -> Result:
    error = CancelledError() if future.cancelled() else future.exception()
    if isinstance(error, Exception):
        _log.warning("Task %r failed: %s", key, error)
        return Result(key, None, error)
    idata = future.result()  # which passes on a worker's KeyboardInterrupt or SystemExit
    # A warning in a worker would be lost, and would not say which task it is about.
    for note in idata["inclusion"].attrs.get("warnings", "").splitlines():
        warn(f"Task {key!r}: {note}")
    return Result(key, idata, None)


def _run_task(payload: bytes, designs: dict, design: Design | None) -> Trace:
    task, options, run, seed = unpack(payload, designs)
    notes = []
    with COMPILING:
        if design is not None or (isinstance(task, tuple) and len(task) == 2):
            y = task if design else task[1]
            arguments = Arguments(**options).for_response(y)
            design = design or arguments.read_design(task[0])
            task = write_model(arguments.read(design, y), is_quiet=True)
        elif isinstance(task, Mapping):
            task = write_model(summary_regression(**{**options, **task}), is_quiet=True)
            notes = ld_diagnostics(task).attrs["warnings"]
        elif not isinstance(task, MODEL):
            raise TypeError("Without X=, each value of data must be (X, y), a dict or a model.")
        elif options:
            raise TypeError("model_kwargs cannot apply to a model that is already built.")
    idata = run(task, seed, None, None, False)
    if notes:
        idata["inclusion"].attrs["warnings"] = "\n".join(notes)
    return idata
