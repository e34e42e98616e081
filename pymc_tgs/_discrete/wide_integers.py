"""Integers of any range: another source's conditionals, on cells cut anew for each draw.

It also makes the moves of `Switches`, which counts of a small range may need as well.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._base.warnings import warn
from pymc_tgs._chain.inspector import Inspector, inspector_of
from pymc_tgs._chain.source import Draw, Source
from pymc_tgs._graph.layout import MOST_VALUES, Point, Space
from pymc_tgs._graph.support import is_open
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import cells
from pymc_tgs._jump.calls import new_witness
from pymc_tgs._jump.modes import Effort, Modes
from pymc_tgs._jump.pace import Pace
from .local_terms import LocalSource
from .switches import Switches
from .whole_logp import LogpMemory, LogpSource

_LARGEST_UNROUNDED = 2**53  # values reach the logp as floats
_MOST_ENUMERATED = 8  # coordinates
_ENUMERATED_AT = (1, 8, 48)  # these tuning draws, besides now and then
# Tuning draws in which other steps settle first. Given means that fit nothing, a change point would
# leap to one end, and there leave one of them without data to bring it back.
_WAITING = 16


@dataclass
class CellMemory:
    inner: LogpMemory
    tuned: int  # draws, counted from the end of the wait
    scales: Array | None = None  # see `cells.first_scales`


class CellSource(Source[CellMemory]):
    target: Target[Space]
    can_weight = False

    def __init__(self, inner: LocalSource | LogpSource, switches: Switches | None):
        self.inner, self.target = inner, inner.target
        # A stride can halve only once a draw, so tuning takes many.
        self.tuning = replace(inner.tuning, least_rate=1.0, least_draws=64)
        space = self.target.layout
        self.description, self.switches = inner.description, switches
        if space.has_cells:
            self.description += f", in cells of {space.counts[space.is_cut].max()}"
        if switches:
            self.description += ", with switches and their counts changing together"
        others = set(self.target.snapshot.value_vars) - set(space.vars)
        self.waiting = _WAITING if others else 0
        self._is_open = np.zeros(space.size, bool)
        for var, at in zip(space.vars, space.slices.values(), strict=True):
            self._is_open[at] = is_open(var, space.cells.lowest[at], space.cells.highest[at])
        # A few coordinates, such as change points, may have narrow modes far apart. They go
        # through all their values now and then, for half of what the cells cost.
        ranges = space.cells.highest - space.cells.lowest + 1
        listed = np.flatnonzero(space.is_cut & ~self._is_open & (ranges <= MOST_VALUES))
        self._enumerated = listed if len(listed) <= _MOST_ENUMERATED else listed[:0]
        self._chance = space.counts[listed].sum() / max(2 * len(listed) * ranges[listed].sum(), 1)

    def new_memory(self) -> CellMemory:
        return CellMemory(self.inner.new_memory(), -self.waiting)

    def draw(self, point: Point, pace: Pace, memory: CellMemory, rng: Rng) -> Draw:
        space = self.target.layout
        if memory.scales is None:
            memory.scales = cells.first_scales(space.cells, space.pack(point), self._is_open)
        memory.tuned += pace.tuning
        start = {name: point[name] for name in space.slices}
        uniforms = rng.random(space.size + 4)
        if uniforms[-1] < self._chance or (pace.tuning and memory.tuned in _ENUMERATED_AT):
            for i in self._enumerated:
                point = point | self._enumerate(point, i, rng)
        if self.switches:
            point = point | self.switches.move(point, rng)
        values = space.pack(point, np.int64)
        if not pace.tuning and np.abs(values).max() > _LARGEST_UNROUNDED:
            warn(
                f"{', '.join(space.slices)} has values beyond 2**53, which the logp sees rounded. "
                "Subtract a constant from the variable if its last digits matter."
            )
        cells.cut(space.cells, values, memory.scales, uniforms)
        draw = self.inner.draw(point, pace, memory.inner, rng)
        if pace.tuning and memory.tuned <= 0:
            draw = draw._replace(values=start, last=start)
        elif pace.tuning:
            learnt = memory.scales, uniforms, draw.probability, memory.tuned
            cells.retune(space.cells, values, *learnt)
        return draw._replace(probability=None)  # its slots mean nothing outside this cut

    def _enumerate(self, point: Point, i: int, rng: Rng) -> Point:
        """Draw one coordinate from its whole conditional."""
        space, evaluate = self.target.layout, self.inner.evaluate
        values = np.arange(space.cells.lowest[i], space.cells.highest[i] + 1)
        state, context = space.pack(point, np.int64), evaluate.context.pack(point)
        log_mass: list[float] = []
        witness = new_witness(space.size)
        for part in np.array_split(values, 1 + len(values) * space.size // 2**20):
            states = np.tile(state, (len(part), 1))
            states[:, i] = part
            log_mass.extend(evaluate.sums(states, context, witness))
        self.target.heed(point, witness)
        if max(log_mass) == np.inf:
            state[i] = values[np.argmax(log_mass)]
            self.target.fail(point | space.unpack(state))
        if max(log_mass) > -np.inf:
            state[i] = rng.choice(values, p=softmax(log_mass))
        return space.unpack(state)


@inspector_of.register(CellSource)
class _CellInspector(Inspector[CellSource, CellMemory]):
    def __init__(self, source: CellSource, memory: CellMemory):
        super().__init__(source, memory)
        self._within = inspector_of(source.inner, memory.inner)

    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        return self._within.compare(point, rng)

    def can_stick(self, pace: Pace) -> bool:
        return self._within.can_stick(pace)

    def suspects(self, still: Array) -> Array:
        return still & ~self.source.switches.is_moved if self.source.switches else still

    def without_proposals(self) -> Source:
        return CellSource(self.source.inner, None)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Rng) -> Modes | None:
        if effort.draws <= self.source.waiting:
            return None
        self.space.centre(point)
        return self._within.search(point, pace, effort, rng)
