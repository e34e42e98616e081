"""Conditionals from the compiled logp, for any model: one evaluation for each neighbouring state.

Values already computed within a block of coordinates are remembered. Many coordinates are
split at random into blocks, each of which gets an exact draw in turn.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._conditionals.source import Draw, Settings, Source
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import draws, values
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.values import ValueTable
from pymc_tgs._numba import call_address, inline, kernel, scalars

LARGEST_WHOLE = 32
BLOCK = 8
_MOST_REMEMBERED = 2**20
_FAILED = 1


class _Logp(NamedTuple):
    address: int
    state: np.ndarray  # the logp's argument: every coordinate's value, then the linear predictor
    context: np.ndarray
    result: np.ndarray
    low: np.ndarray
    members: np.ndarray  # the block's coordinates, padded with -1
    places: np.ndarray  # a block's state has the number Σ places · x
    remembered: np.ndarray
    epochs: np.ndarray  # `remembered` counts where this equals memory.epoch
    parts: np.ndarray  # the linear predictor, if there is one, is Σ_i parts[i, x_i]
    predictor: np.ndarray
    memory: np.ndarray


class LogpSource(Source):
    description = "the compiled logp"

    def __init__(self, target: Target, settings: Settings):
        self.target, space = target, target.layout
        self._prepare(target.total, space, settings)

    def _prepare(self, total: Any, state: Layout, settings: Settings) -> None:
        space = self.target.layout
        self._evaluate = self.target.snapshot.evaluator([total], state, 1, hot=True)
        self.can_weight = settings.whole or space.size <= LARGEST_WHOLE
        size = space.size if self.can_weight else BLOCK
        largest = np.sort(space.counts)[-size:]
        states = prod(largest.tolist()) if size <= 64 else np.inf
        capacity = int(states) if states <= _MOST_REMEMBERED else 0
        self._table = values.value_table(largest, settings.attention(space.size))
        self._logp = _Logp(
            address=0,
            state=np.zeros(state.size),
            context=np.full(self._evaluate.context.size, np.nan),
            result=np.zeros(1),
            low=space.low,
            members=np.zeros(size, np.int64),
            places=np.zeros(size, np.int64),
            remembered=np.zeros(capacity),
            epochs=np.zeros(capacity, np.int64),
            parts=np.zeros((space.size, space.counts.max(), state.size - space.size)),
            predictor=np.zeros(state.size - space.size),
            memory=scalars(epoch=np.int64),
        )
        static = self._evaluate.context.size == 0
        self.default_flips = 500 if static and capacity else max(2 * space.size, 20)
        self.default_duration = None if static and self.can_weight else 2.0
        if not self._evaluate.is_native:
            self.description += ", called through Python"
        if not self.can_weight:
            self.description += f", on random blocks of {BLOCK}"

    def _load(self, point: Point, x: np.ndarray) -> None:
        self._logp.state[: len(x)] = x + self._logp.low

    def draw(self, point: Point, pace: Pace, memory: dict[str, Any], rng: Any) -> Draw:
        space, table, progress = self.target.layout, self._table, draws.new_progress()
        logp = self._logp._replace(address=self._evaluate.address)
        context, x = self._evaluate.context.pack(point), space.encode(point)
        if logp.memory["epoch"] == 0 or logp.parts.size or (context != logp.context).any():
            logp.context[:] = context
            logp.memory["epoch"] += 1
        self._load(point, x)
        probability = np.empty(space.slots)
        if self.can_weight:
            logp.members[:] = np.arange(space.size)
            _open_block(logp, table, x, space.counts)
            status = pace.run(logp, table, progress, rng)
            values.average(table, probability)
            x = table.x
        else:
            order = np.append(rng.permutation(space.size), np.full(-space.size % BLOCK, -1))
            buffers = x, space.counts, space.starts, np.empty(len(table.log_mass)), probability
            status = _sweep(logp, table, progress, pace.duration, rng, order, *buffers)
        if status != draws.DONE:
            self._evaluate.raise_pending()
            self.target.fail(point | space.unpack(logp.state))
        draw = Draw.of(space, pace, progress, x, table.reported, space.stats(probability))
        return draw._replace(probability=probability)


@kernel
def _open_block(logp: _Logp, table: ValueTable, x: np.ndarray, counts: np.ndarray) -> None:
    start, place = 0, 1
    for k, i in enumerate(logp.members):
        table.x[k], table.counts[k] = (x[i], counts[i]) if i >= 0 else (0, 1)
        table.starts[k], logp.places[k] = start, place
        start += table.counts[k]
        place *= table.counts[k] if len(logp.epochs) else 0
    values.restart(table)


@kernel
def _sweep(
    logp: _Logp, table: ValueTable, progress: Any, duration: float, rng: Any, order: Any,
    x: Any, counts: Any, starts: Any, scratch: Any, probability: Any,
) -> int:  # fmt: skip
    size = len(logp.members)
    for first in range(0, len(order), size):
        for k in range(size):
            logp.members[k] = order[first + k]
        logp.memory[0].epoch += 1
        progress[0].elapsed = 0.0
        _open_block(logp, table, x, counts)
        status = draws.exact_draw(logp, table, progress, duration, rng)
        if status != draws.DONE:
            return status
        values.average(table, scratch)
        for k, i in enumerate(logp.members):
            if i >= 0:
                x[i] = table.x[k]
                for v in range(counts[i]):
                    probability[starts[i] + v] = scratch[table.starts[k] + v]
    return draws.DONE


@inline
def _evaluate(logp: _Logp, i: int, old: int, new: int, number: int) -> float:
    """The logp with coordinate i changed. If it is undefined, ``state`` shows where."""
    remembers = len(logp.epochs) > 0
    if remembers and logp.epochs[number] == logp.memory[0].epoch:
        return logp.remembered[number]
    logp.state[i] = logp.low[i] + new
    if len(logp.predictor):
        gained, lost, shifted = logp.parts[i, new], logp.parts[i, old], logp.state[len(logp.low) :]
        for row in range(len(shifted)):
            shifted[row] = logp.predictor[row] - lost[row] + gained[row]
    logp.result[0] = np.nan
    call_address(logp.address, logp.state, logp.context, logp.result)
    if logp.result[0] < np.inf:
        logp.state[i] = logp.low[i] + old
        if remembers:
            logp.remembered[number], logp.epochs[number] = logp.result[0], logp.memory[0].epoch
    return logp.result[0]


@draws.refresh.register(_Logp)
def _refresh(logp: _Logp, table: ValueTable) -> int:
    last_jump = table.last_jump[0]
    if last_jump.moved >= 0:
        i, new = logp.members[last_jump.moved], table.x[last_jump.moved]
        logp.state[i] = logp.low[i] + new
        for row in range(len(logp.predictor)):
            logp.predictor[row] -= logp.parts[i, last_jump.previous, row]
            logp.predictor[row] += logp.parts[i, new, row]
        last_jump.previous = new
    number = 0
    for k in range(len(table.x)):
        number += logp.places[k] * table.x[k]
    here = _evaluate(logp, logp.members[0], table.x[0], table.x[0], number)
    if not here < np.inf:
        return _FAILED
    table.rates.urgency[0].forbidden = here == -np.inf
    for k, i in enumerate(logp.members):
        old = table.x[k]
        for v in range(table.counts[k]):
            there = here
            if v != old:
                there = _evaluate(logp, i, old, v, number + (v - old) * logp.places[k])
                if not there < np.inf:
                    return _FAILED
            table.log_mass[table.starts[k] + v] = there if here == -np.inf else there - here
        values.fill(table, k)
    return draws.DONE
