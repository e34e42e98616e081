"""Run chains in rounds, in threads or on any executor."""

import io
import logging
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Executor, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from pymc_tgs._base.blas import one_blas_thread
from pymc_tgs._base.types import Rng
from pymc_tgs._compat.dask import share
from pymc_tgs._compat.pymc import start_chain
from pymc_tgs._compat.pytensor import COMPILING
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._summaries.alarms import Alarm
from pymc_tgs._summaries.estimates import batch_estimates
from .plan import Plan
from .record import Record, stack_batches, stack_corrections

Designs = dict[str, Design]
_log = logging.getLogger("pymc.tgs")
_FIRST_CHECK = 16  # draws
# With fewer flips and also fewer draws in a chain, the error estimate is too rough to stop on.
_ENOUGH_FLIPS, _ENOUGH_DRAWS = 8000, 64
SHORTEST_DRAW = 625  # flips on average, which nearly always let a run stop at its first check
# Other variables move only once a draw, and their effect on a PIP is often skewed.
_ENOUGH_DRAWS_WITH_OTHERS = 200


def pack(value: object, only: Designs | None = None) -> tuple[bytes, Designs]:
    """Pickle a value without its designs, which are large. They are returned by their tokens.

    If ``only`` is given, any other designs go into the pickle.
    """
    designs: Designs = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            if not isinstance(part, Design) or (only is not None and part.token not in only):
                return None
            designs[part.token] = part
            return part.token

    buffer = io.BytesIO()
    with COMPILING:
        Pickler(buffer).dump(value)
    return buffer.getvalue(), designs


def unpack(payload: bytes, designs: Designs) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, token: str) -> Design:
            return designs[token]

    with COMPILING:
        return Unpickler(io.BytesIO(payload)).load()


class Chain:
    def __init__(self, plan: Plan, number: int, rng: Rng, tune: int, draws: int):
        self.plan, self.point, self.record = plan, plan.begin(number), Record()
        self.done = self.limit = -tune  # draws count from the end of tuning
        start_chain(plan.step, rng, tune, draws)

    @one_blas_thread()
    def advance(self) -> None:
        """Step up to ``limit``, which another thread may lower meanwhile."""
        while self.done < self.limit:
            if self.done == 0:
                self.plan.step.stop_tuning()
            self.point, stats = self.plan.step.step(self.point)
            if self.done >= 0:
                self.plan.keep(self.record, self.point, stats)
            self.done += 1


def _advance_packed(payload: bytes, designs: Designs, limit: int) -> tuple[bytes, Record]:
    chain = unpack(payload, designs)
    chain.limit = limit
    chain.advance()
    Gram.keep_warm()
    payload, _ = pack(chain, only=designs)  # the other side lacks any that were made here
    return payload, chain.record


def _round_ends(draws: int) -> Iterator[int]:
    """The same for every executor, so that a run stops at the same draw on all of them."""
    end = 0
    while end < draws:
        end = min(max(end * 3 // 2, end + _FIRST_CHECK), draws)
        yield end


def run_chains(
    plan: Plan,
    rngs: list[Rng],
    tune: int,
    draws: int,
    target_mcse: float | None,
    executor: Executor | None,
    report: Callable[[int], None],
) -> list[Record]:
    """Records of equal length. Without an executor the chains take turns in this thread."""
    payload, designs = pack(plan)
    chains = [Chain(unpack(payload, designs), k, rng, tune, draws) for k, rng in enumerate(rngs)]
    runner: _Threads | _Remote
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        runner = _Threads(chains, executor, report, tune)
    else:
        runner = _Remote(chains, executor, report, tune)
    try:
        for end in _round_ends(draws):
            runner.advance(end)
            if target_mcse is None or not _may_stop(runner.records, end, plan.has_only_jumps):
                continue
            if (error := _largest_error(runner.records)) < target_mcse:
                _log.info("Stopped after %d draws: the MCSE is on target, at %.2g.", end, error)
                break
        else:
            if target_mcse is not None and (error := _largest_error(runner.records)) > target_mcse:
                message = "After %d draws the largest MCSE is %.2g, above target_mcse. Raise draws."
                _log.warning(message, draws, error)
    except KeyboardInterrupt:
        if executor is None or not runner.stop_early():
            raise
        _log.warning("Interrupted: keeping %d draws of each chain.", len(runner.records[0].active))
    return runner.records


def _may_stop(records: list[Record], draws: int, has_only_jumps: bool) -> bool:
    """Whether the error estimate can be trusted. It knows nothing of an unvisited mode."""
    if any(record.stats["alarms"][-1] & ~Alarm.OVERSIZED for record in records):
        return False
    if not has_only_jumps:
        return draws >= _ENOUGH_DRAWS_WITH_OTHERS
    flips = min(sum(record.stats["n_flips"]) for record in records)
    return flips >= _ENOUGH_FLIPS or draws >= _ENOUGH_DRAWS


def _largest_error(records: list[Record]) -> float:
    batches, log_weight = stack_batches(records)
    positions, corrections = stack_corrections(records)
    batches[:, :, positions] += corrections
    return batch_estimates(batches, log_weight)[1].max()


class _Threads:
    def __init__(self, chains: list[Chain], executor: Executor | None, report: Callable, tune: int):
        self._chains, self._executor, self._report, self._tune = chains, executor, report, tune
        # Ctrl-C inside `submit` leaves a task running with no future to wait for, so each chain
        # is guarded by a lock instead.
        self._locks = [threading.Lock() for _ in chains]
        self.records = [chain.record for chain in chains]

    def advance(self, end: int) -> None:
        self._limit(end)
        every = range(len(self._chains))
        if self._executor is None:
            self._advance(every)
            return
        futures = [self._executor.submit(self._advance, [k]) for k in every]
        while True:
            finished, running = wait(futures, 0.1, FIRST_EXCEPTION)
            self._report(sum(chain.done + self._tune for chain in self._chains))
            for future in finished:
                if future.exception() is not None:
                    self._limit(-self._tune)
                    future.result()
            if not running:
                return

    def _advance(self, numbers: Iterable[int]) -> None:
        for k in numbers:
            with self._locks[k]:
                self._chains[k].advance()

    def _limit(self, limit: int) -> None:
        for chain in self._chains:
            chain.limit = limit

    def stop_early(self) -> bool:
        """Let the chains that lag catch up, and say whether there are draws to keep."""
        try:
            self._limit(-self._tune)
            self._advance(range(len(self._chains)))  # which now only waits for their last steps
            furthest = max(chain.done for chain in self._chains)
            if furthest > 0:
                self.advance(furthest)
        finally:
            self._limit(-self._tune)  # a second Ctrl-C must not leave threads running
        return furthest > 0


class _Remote:
    def __init__(self, chains: list[Chain], executor: Executor, report: Callable, tune: int):
        self._executor, self._report, self._tune = executor, report, tune
        packed = [pack(chain) for chain in chains]
        self._payloads = [payload for payload, _ in packed]
        self._designs = share(executor, {k: v for _, found in packed for k, v in found.items()})
        self._futures: list = []
        self.records: list[Record] = []

    def advance(self, end: int) -> None:
        submit = self._executor.submit
        self._futures = [submit(_advance_packed, p, self._designs, end) for p in self._payloads]
        results = [future.result() for future in self._futures]
        self._payloads = [payload for payload, _ in results]
        self.records = [record for _, record in results]
        self._report(len(self.records) * (self._tune + end))

    def stop_early(self) -> bool:
        for future in self._futures:
            future.cancel()
        return bool(self.records)
