"""`sample`: one model, without a dense trace."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_tgs._base.arguments import require_count, require_positive
from pymc_tgs._base.blas import one_blas_thread
from pymc_tgs._base.progress import progress_bar
from pymc_tgs._base.types import Seed
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._compat.dask import as_executor
from pymc_tgs._compat.pytensor import COMPILING
from pymc_tgs._regression.design.gram import Gram
from .chains import SHORTEST_DRAW, run_chains
from .plan import Plan

_STEP_KEYWORDS = {
    *("vars", "variant", "explore", "flips_per_draw", "weighted", "compile_kwargs"),
    *("cache_bytes", "fast_paths"),
}


@dataclass(frozen=True)
class Run:
    """How long to sample, and with which step."""

    draws: int
    tune: int | None
    chains: int
    target_mcse: float | None
    step_kwargs: dict[str, object]

    def __post_init__(self) -> None:
        require_count(self.draws, "draws")
        require_count(self.chains, "chains")
        require_count(self.step_kwargs.get("cache_bytes", 0), "cache_bytes", least=0)
        if self.tune is not None:
            require_count(self.tune, "tune", least=0)
        if self.target_mcse is not None:
            require_positive(self.target_mcse, "target_mcse")
        for name in set(self.step_kwargs) - _STEP_KEYWORDS:
            raise TypeError(
                f"{name} is not an argument. The step takes {', '.join(sorted(_STEP_KEYWORDS))}."
            )

    def __call__(
        self, model: pm.Model, seed: Seed, initvals: object, executor: Executor | None, show: bool
    ) -> Trace:
        with COMPILING:
            plan = Plan(model, initvals, self.chains, self.step_kwargs)
            plan.require_memory(self.chains, self.draws)
            plan.build_steps()
        if executor is None:  # a task of sample_many
            Gram.keep_warm()
        tune = 200 if len(plan.step.methods) == 1 else 1000
        if plan.has_only_jumps and self.target_mcse is not None and plan.size <= 384:
            # Such a run often stops at its first check, and its first search covers every column.
            # Longer tuning or longer draws would be wasted on it.
            tune = 8
            plan.step.methods[0]._limit_flips(SHORTEST_DRAW)
        tune = tune if self.tune is None else self.tune
        rngs = np.random.default_rng(seed).spawn(self.chains)
        with progress_bar(self.chains * (tune + self.draws), show) as report:
            records = run_chains(plan, rngs, tune, self.draws, self.target_mcse, executor, report)
        return plan.container(records)


@contextmanager
def executor_or_threads(executor: object, cores: int | None = None) -> Iterator[Executor]:
    if executor is not None:
        if cores is not None:
            raise ValueError("Pass cores or executor, not both: an executor has its own workers.")
        with one_blas_thread():
            yield as_executor(executor)
        return
    if cores is not None:
        require_count(cores, "cores")
    elif hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    # The kernels release the GIL.
    with one_blas_thread(), ThreadPoolExecutor(cores or os.cpu_count()) as threads:
        yield threads


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: object = None,
    target_mcse: float | None = None,
    initvals: dict | Sequence[dict | None] | None = None,
    **step_kwargs: object,
) -> Trace:
    """Sample a variable selection model, storing only the predictors that each draw includes.

    The kernels are those of ``pm.sample(step=TemperedGibbs())``, and PyMC's steps take any other
    variables. Ctrl-C ends the run and returns the draws so far.

    Parameters
    ----------
    model : pymc.Model, optional
        Its longest Bernoulli vector is stored sparsely.
    draws : int
        For each chain. With very many predictors, a draw is one sweep over all of them.
    tune : int, optional
        By default 200, or 1,000 if another step takes part. With ``target_mcse``, it is 8 for a
        normal regression on up to 384 predictors.
    chains : int
    cores : int, optional
        How many chains run at once. By default as many as the machine has cores.
    random_seed : int or numpy.random.Generator, optional
        One seed gives one result, with any executor.
    progressbar : bool
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the chains. By default they run in threads, on one copy of X.
    target_mcse : float, optional
        Stop before ``draws`` once every inclusion probability has a smaller standard error.
    initvals : dict or list of dict, optional
        Starting values, as in ``pm.sample``: for all the chains, or for each. A chain without any
        uses its tuning to search for a good start.
    **step_kwargs
        For `TemperedGibbs`, such as ``flips_per_draw`` and ``cache_bytes``.

    Returns
    -------
    InferenceData or DataTree
        Every function of this package accepts it, and it saves to netCDF.

    Raises
    ------
    MemoryError
        Before any work, if the run would not fit.
    """
    run = Run(draws, tune, chains, target_mcse, step_kwargs)
    with executor_or_threads(executor, cores) as pool:
        return run(pm.modelcontext(model), random_seed, initvals, pool, progressbar)
