"""Conditionals from the compiled logp, for any model: one evaluation for each neighbouring state.

Values already computed within a block of coordinates are remembered. Many coordinates are split at
random into blocks, each of which gets an unweighted draw in turn. If the logp is costly, most draws
are Gibbs sweeps instead, which need only one evaluation for each other value.
"""

from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._base.budgets import WORK_BUDGET
from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.corrections import ControlMemory, CorrectedSource, suits_controls
from pymc_tgs._chain.source import Draw, Settings, Tuning
from pymc_tgs._graph.layout import Layout, Point, Space
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import draws, values
from pymc_tgs._jump.calls import logp_at, new_witness
from pymc_tgs._jump.gibbs import redraw
from pymc_tgs._jump.pace import Pace, RecentMean
from pymc_tgs._jump.values import ValueWalker

LARGEST_WHOLE = 32
BLOCK = 8
_BLOCK_OF_CELLS = 4
_LEAST_TEMPERED = 1 / 8  # the share of draws that jump, however much the logp costs
_MOST_REMEMBERED = 2**20
_FAILED = 1


class _Logp(NamedTuple):
    address: int
    state: Array  # the logp's argument: every coordinate's value, then the linear predictor
    context: Array
    result: Array
    masses: Array  # scratch, for the log masses of one coordinate's values
    witness: Array
    low: Array
    stride: Array
    members: Array  # the block's coordinates, padded with -1
    places: Array  # a block's state has the number Σ places · x
    remembered: Array
    epochs: Array  # `remembered` counts where this equals `epoch`
    parts: Array  # the linear predictor, if there is one, is Σ_i parts[i, x_i]
    predictor: Array
    epoch: Array  # one number, which rises whenever what is remembered goes stale


@dataclass
class LogpMemory(ControlMemory):
    """How many coordinates a draw changes, by jumps and by a Gibbs sweep."""

    by_jumps: RecentMean = field(default_factory=lambda: RecentMean(1.0, 1))
    by_sweep: RecentMean = field(default_factory=lambda: RecentMean(1.0, 1))


class LogpSource(CorrectedSource[LogpMemory]):
    target: Target[Space]
    description = "the compiled logp"

    def __init__(self, target: Target[Space], settings: Settings):
        self.target, space = target, target.layout
        self._prepare(target.total, space, settings)

    def _prepare(self, total: Variable, state: Layout, settings: Settings) -> None:
        space = self.target.layout
        self.evaluate = self.target.snapshot.evaluator([total], state, 1, hot=True)
        self.can_weight = settings.weighted or (space.size <= LARGEST_WHOLE and not space.has_cells)
        block = min(_BLOCK_OF_CELLS, space.size) if space.has_cells else BLOCK
        size = space.size if self.can_weight else block
        largest = np.sort(space.counts)[-size:]
        states = prod(largest.tolist()) if size <= 64 else np.inf
        capacity = int(states) if states <= _MOST_REMEMBERED else 0
        self._walker = values.value_walker(largest, settings.attention(space.size))
        self._logp = _Logp(
            address=0,
            state=np.zeros(state.size),
            context=np.full(self.evaluate.context.size, np.nan),
            result=np.zeros(1),
            masses=np.zeros(space.counts.max()),
            witness=new_witness(state.size),
            low=space.low,
            stride=space.stride,
            members=np.zeros(size, np.int64),
            places=np.zeros(size, np.int64),
            remembered=np.zeros(capacity),
            epochs=np.zeros(capacity, np.int64),
            parts=np.zeros((space.size, space.counts.max(), state.size - space.size)),
            predictor=np.zeros(state.size - space.size),
            epoch=np.zeros(1, np.int64),
        )
        static = self.evaluate.context.size == 0 and not space.has_cells
        flips = 500 if static and capacity else max(2 * space.size, 20)
        self.tuning = Tuning(flips, least_rate=min(self._walker.attention.floor, 1.0))
        if not (static and self.can_weight):
            # A coordinate that is sure of its value is made to leave it about once in this time.
            self.tuning.duration = 5.0 if space.has_cells else 2.0
        work = self.target.work()
        if not self.evaluate.is_native:
            self.description += ", called through Python"
            work += WORK_BUDGET
        is_remembered = static and self.can_weight and capacity
        jumping = 0 if is_remembered else work * (space.slots - space.size) * (size + 1)
        self._tempered = max(WORK_BUDGET / max(jumping, 1), _LEAST_TEMPERED)
        if not self.can_weight:
            self.description += f", on random blocks of {size}"
        self.is_corrected = self.can_weight and suits_controls(self.target, settings)

    def new_memory(self) -> LogpMemory:
        return LogpMemory()

    def _load(self, point: Point, x: Array) -> None:
        self._logp.state[: len(x)] = self._logp.low + x * self._logp.stride

    def _takes_gibbs(self, memory: LogpMemory, rng: Rng) -> bool:
        """Mostly, if jumps are costly. Not if tuning has seen that they move far more often."""
        if self._tempered >= 1:
            return False
        is_tied = memory.by_jumps.value > 2 * memory.by_sweep.value
        return rng.random() < min(_LEAST_TEMPERED if is_tied else 1.0, 1 - self._tempered)

    def draw(self, point: Point, pace: Pace, memory: LogpMemory, rng: Rng) -> Draw:
        space, walker, progress = self.target.layout, self._walker, draws.new_progress()
        logp = self._logp._replace(address=self.evaluate.address)
        context, x = self.evaluate.context.pack(point), space.encode(point)
        is_stale = logp.parts.size or space.has_cells or (context != logp.context).any()
        if logp.epoch[0] == 0 or is_stale:
            logp.context[:] = context
            logp.epoch[0] += 1
        self._load(point, x)
        probability, stats = np.zeros(space.slots), self._corrections()
        before, is_gibbs = x.copy(), pace.allows_shortcuts and self._takes_gibbs(memory, rng)
        if is_gibbs:
            uniforms = rng.random((space.size, 2))
            status = _gibbs(logp, x, space.live, space.starts, uniforms, probability)
            progress["flips"] = np.count_nonzero(x != before)
        elif self.can_weight:
            logp.members[:] = np.arange(space.size)
            _open_block(logp, walker, x, space.live)
            status, stats = self._jump(pace, logp, walker, progress, memory, rng)
            values.average(walker, probability)
            x = walker.x
        else:
            padding = np.full(-space.size % len(logp.members), -1)
            order = np.append(rng.permutation(space.size), padding)
            buffers = x, space.live, space.starts, np.empty(len(walker.log_mass)), probability
            status = _sweep(logp, walker, progress, pace.duration, rng, order, *buffers)
        if status != draws.DONE:
            self.evaluate.raise_pending()
            self.target.fail(point | space.unpack(logp.state))
        self.target.heed(point, logp.witness)
        if pace.tuning:
            (memory.by_sweep if is_gibbs else memory.by_jumps).add(np.count_nonzero(x != before))
        draw = Draw.of(space, pace, progress, x, walker.reported, stats | space.stats(probability))
        return draw._replace(probability=probability)


@kernel
def _gibbs(
    logp: _Logp, x: Array, counts: Array, starts: Array, uniforms: Array,
    probability: Array,
) -> int:  # fmt: skip
    here = _evaluate(logp, 0, x[0], x[0])
    for i, old in enumerate(x):
        log_mass = probability[starts[i] : starts[i] + counts[i]]
        for v in range(len(log_mass)):
            log_mass[v] = logp.masses[v] = here if v == old else _evaluate(logp, i, old, v)
            if log_mass[v] == np.inf:
                return _FAILED
        x[i] = redraw(log_mass, old, uniforms[i, 0], uniforms[i, 1])
        here = logp.masses[x[i]]
        _move(logp, i, old, x[i])
    return draws.DONE


@kernel
def _open_block(logp: _Logp, walker: ValueWalker, x: Array, counts: Array) -> None:
    start, place = 0, 1
    for k, i in enumerate(logp.members):
        walker.x[k], walker.counts[k] = (x[i], counts[i]) if i >= 0 else (0, 1)
        walker.starts[k], logp.places[k] = start, place
        start += walker.counts[k]
        place *= walker.counts[k] if len(logp.epochs) else 0
    values.restart(walker)


@kernel
def _sweep(
    logp: _Logp, walker: ValueWalker, progress: Array, duration: float, rng: Rng,
    order: Array, x: Array, counts: Array, starts: Array, scratch: Array,
    probability: Array,
) -> int:  # fmt: skip
    size = len(logp.members)
    for first in range(0, len(order), size):
        for k in range(size):
            logp.members[k] = order[first + k]
        logp.epoch[0] += 1
        progress[0].elapsed = 0.0
        _open_block(logp, walker, x, counts)
        status = draws.unweighted_draw(logp, walker, progress, duration, rng)
        if status != draws.DONE:
            return status
        values.average(walker, scratch)
        for k, i in enumerate(logp.members):
            if i >= 0:
                x[i] = walker.x[k]
                for v in range(counts[i]):
                    probability[starts[i] + v] = scratch[walker.starts[k] + v]
    return draws.DONE


@inline
def _evaluate(logp: _Logp, i: int, old: int, new: int) -> float:
    """The logp with coordinate i changed. If it is +inf, ``state`` shows where."""
    logp.state[i] = logp.low[i] + logp.stride[i] * new
    if len(logp.predictor):
        gained, lost, shifted = logp.parts[i, new], logp.parts[i, old], logp.state[len(logp.low) :]
        for row in range(len(shifted)):
            shifted[row] = logp.predictor[row] - lost[row] + gained[row]
    value = logp_at(logp.address, logp.state, logp.context, logp.result, logp.witness)
    if value < np.inf:
        logp.state[i] = logp.low[i] + logp.stride[i] * old
    return value


@inline
def _recall(logp: _Logp, i: int, old: int, new: int, number: int) -> float:
    """The same, from memory if the block's state of that number has been seen."""
    remembers = len(logp.epochs) > 0
    if remembers and logp.epochs[number] == logp.epoch[0]:
        return logp.remembered[number]
    value = _evaluate(logp, i, old, new)
    if remembers and value < np.inf:
        logp.remembered[number], logp.epochs[number] = value, logp.epoch[0]
    return value


@inline
def _move(logp: _Logp, i: int, old: int, new: int) -> None:
    logp.state[i] = logp.low[i] + logp.stride[i] * new
    for row in range(len(logp.predictor) if new != old else 0):
        logp.predictor[row] -= logp.parts[i, old, row]
        logp.predictor[row] += logp.parts[i, new, row]


@draws.refresh.register(_Logp)
def _refresh(logp: _Logp, walker: ValueWalker) -> int:
    last_jump = walker.last_jump[0]
    if last_jump.moved >= 0:
        new = walker.x[last_jump.moved]
        _move(logp, logp.members[last_jump.moved], last_jump.previous, new)
        last_jump.previous = new
    number = 0
    for k in range(len(walker.x)):
        number += logp.places[k] * walker.x[k]
    here = _recall(logp, logp.members[0], walker.x[0], walker.x[0], number)
    if not here < np.inf:
        return _FAILED
    walker.rates.urgency[0].forbidden = here == -np.inf
    for k, i in enumerate(logp.members):
        old = walker.x[k]
        for v in range(walker.counts[k]):
            there = here
            if v != old:
                there = _recall(logp, i, old, v, number + (v - old) * logp.places[k])
                if not there < np.inf:
                    return _FAILED
            walker.log_mass[walker.starts[k] + v] = there if here == -np.inf else there - here
        values.fill(walker, k)
    return draws.DONE
