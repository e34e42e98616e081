"""Integers that switch coefficients, as the order of an autoregression does.

Each value stands for a model of a spike-and-slab. A draw chooses among those, with the coefficients
integrated out.
"""

from collections.abc import Collection
from itertools import product

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import softmax

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.inspector import RealInspector, inspector_of
from pymc_tgs._chain.source import Draw, Settings, Source
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._graph.target import Target, depends_on
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.engine.scan import ScanMemory
from pymc_tgs._regression.recognise.masks import MaskedSnapshot
from pymc_tgs._regression.recognise.normal_priors import Switching
from pymc_tgs._regression.recognise.slab import Lookalike, find_slab
from .collapsed import CollapsedSource

_WINDOW = 16  # successive values of one element that a draw chooses among
_MOST_JOINT = 256  # states. With more, the elements take turns


class MaskSource(Source[ScanMemory]):
    target: Target[Space]
    can_weight = False

    def __init__(self, target: Target[Space], settings: Settings, allowed: Collection[Variable]):
        snapshot, space = target.snapshot, target.layout
        masked = MaskedSnapshot(snapshot, space.vars)
        try:
            slab = find_slab(masked, [indicators := masked.indicators], allowed)
        except Lookalike:
            if Switching(masked, [indicators]).lookalike() is None:  # such as a change point
                raise Unrecognised from None
            raise
        masked.factors = {name: masked.factors[name] for name in slab.factors}
        rest = [graph.sum() for name, graph in target.factors.items() if name not in slab.factors]
        others = [var for var in snapshot.discrete_vars if var not in space.vars]
        is_joint = np.minimum(space.counts, _WINDOW).prod(dtype=float) <= _MOST_JOINT
        may_be_tied = any(depends_on(graph, others) for graph in rest) or not (
            is_joint or all(target.facts[term].width <= 1 for term in target.terms(slab.factors))
        )
        if may_be_tied or any(depends_on(graph, space.vars) for graph in masked.factors.values()):
            raise Unrecognised
        self._name, size = indicators.name, masked.point[indicators.name].size
        binary = Space({indicators: (np.zeros(size, int), np.ones(size, int))}, masked.point)
        normals = [prior.value for prior in slab.normals if prior.value in allowed]
        self.inner = inner = CollapsedSource(Target(masked, binary), settings, slab, normals)
        self.target = Target(snapshot, space, inner.normals.layout.vars)
        self._masks = snapshot.evaluator(masked.masks, space, size, hot=False)
        self._log_prior = snapshot.evaluator([sum(rest)], space, 1, hot=space.slots > _WINDOW)
        self._blocks = np.arange(space.size).reshape((1, -1) if is_joint else (-1, 1))
        self.tuning, self.description = inner.tuning, inner.description
        self.extra_vars, self.shared_vars = inner.extra_vars, inner.shared_vars

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return {} if self.target.layout.has_cells else super().stat_shapes()

    def new_memory(self) -> ScanMemory:
        return self.inner.new_memory()

    def _masks_at(self, states: Array) -> Array:
        return self._masks(states, np.zeros(0)).astype(np.int64)

    def with_masks(self, point: Point) -> Point:
        return point | {self._name: self._masks_at(self.target.layout.pack(point)[None])[0]}

    def log_priors(self, point: Point, states: Array) -> Array:
        return self._log_prior.sums(states, self._log_prior.context.pack(point))

    def draw(self, point: Point, pace: Pace, memory: ScanMemory, rng: Rng) -> Draw:
        space, probability = self.target.layout, np.zeros(self.target.layout.slots)
        point = self.inner.draw_coefficients(self.with_masks(point), pace, memory, rng)
        landscape, values = self.inner.pose(point, memory, rng)[1], space.pack(point, np.int64)
        for block in self._blocks:
            states = self._alternatives(values, block, rng)
            logps = self.log_priors(point, states)
            states, logps = states[logps > -np.inf], logps[logps > -np.inf]
            chances = softmax(logps + list(map(landscape.logp, self._masks_at(states))))
            values = states[rng.choice(len(states), p=chances)]
            for i in [] if space.has_cells else block:
                np.add.at(probability, space.starts[i] + states[:, i] - space.low[i], chances)
        point = landscape.point_at(self._masks_at(values[None])[0]) | space.unpack(values)
        new = {var.name: point[var.name] for var in self.vars}
        return Draw(new, new, 0.0, 0, {} if space.has_cells else space.stats(probability))

    def _alternatives(self, values: Array, block: Array, rng: Rng) -> Array:
        """A long range is cut into windows at a random place, which ignores the state."""
        cells = self.target.layout.cells
        lowest, highest = cells.lowest[block], cells.highest[block]
        first = values[block] - rng.integers(_WINDOW, size=len(block))
        first = np.where(highest - lowest < _WINDOW, lowest, first)
        ranges = map(range, np.maximum(first, lowest), np.minimum(first + _WINDOW, highest + 1))
        joint = list(product(*ranges))
        states = np.tile(values, (len(joint), 1))
        states[:, block] = joint
        return states


@inspector_of.register(MaskSource)
class _MaskInspector(RealInspector[MaskSource, ScanMemory]):
    """Every draw weighs all the values nearby, so there is nothing to search for."""

    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        source, other = self.source, self.neighbours(point, rng)[0]

        def logp(at: Point) -> float:
            log_prior = source.log_priors(at, self.space.pack(at)[None])[0]
            return log_prior + source.inner.logp(source.with_masks(at), rng)

        other |= source.inner.nudged(point, rng)
        ratio = logp(other) - logp(point)
        return [(other, ratio)] if source.inner.can_audit(ratio) else []

    def is_stalled(self) -> bool:
        return self.memory.is_stalled
