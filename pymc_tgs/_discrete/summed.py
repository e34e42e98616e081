"""Labels that form a forest are summed out while NUTS moves the real variables, and then drawn."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._base.types import Rng
from pymc_tgs._chain.hamiltonian import NutsMemory, NutsSource
from pymc_tgs._chain.inspector import Inspector, inspector_of
from pymc_tgs._chain.source import Draw, Settings
from pymc_tgs._graph.layout import Layout, Point, Space, names_of
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.modes import Effort
from pymc_tgs._jump.pace import Pace
from .forest import draw_forest, weigh_forest
from .summable import Labels
from .summed_logp import SummedLogp


class SummedSource(NutsSource):
    target: Target[Space]
    logp: SummedLogp

    def __init__(self, labels: Labels, reals: Sequence[Variable], settings: Settings):
        self.labels, self.extra_vars = labels, reals
        logp = SummedLogp(labels, Layout(reals, labels.target.snapshot.point))
        super().__init__(labels.whole, logp, settings)
        self.description = (
            f"local terms, summed out while the step's own NUTS moves {names_of(reals)}"
        )

    def draw(self, point: Point, pace: Pace, memory: NutsMemory, rng: Rng) -> Draw:
        space, labels = self.target.layout, self.labels
        moved = super().draw(point, pace, memory, rng)
        self.logp.fill(point | moved.values)
        x, probability = space.encode(point), np.zeros(space.slots)
        # The old labels do not follow their new conditional, so they must not steer the draw.
        uniforms = rng.random((space.size, 1))
        flips = draw_forest(
            labels.forest, labels.cliques.values, space.counts, x, uniforms, probability
        )
        values = moved.values | space.decode(x)
        return Draw(values, values, 0.0, flips, moved.stats | space.stats(probability), probability)


@inspector_of.register(SummedSource)
class _SummedInspector(Inspector[SummedSource, NutsMemory]):
    def can_stick(self, pace: Pace) -> bool:
        # The source that moves the labels along with their ties reports on those.
        return self.source.labels.target.shares_model and not self.source.labels.is_tied

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Rng) -> None:
        """Every draw forgets the labels, so no other start of theirs can help."""

    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        """At other labels, and at other values of the real variables."""
        reals = self.source.reals
        steps = rng.normal(0, [[0.03], [0.3]], (2, reals.size))
        others = self.neighbours(point, rng)
        others += [point | reals.unpack(reals.pack(point) + step) for step in steps]
        here = self._logp(point)
        return [(other, self._logp(other) - here) for other in others]

    def _logp(self, point: Point) -> float:
        """The logp that NUTS sees, plus that of the labels given the real variables."""
        source, space, cliques = self.source, self.space, self.source.labels.cliques
        if (summed := source.logp.given(point)(source.reals.pack(point))[0]) == -np.inf:
            return summed
        source.logp.fill(point)
        scratch = np.ones(space.size), np.zeros(space.slots), np.zeros(len(cliques.values))
        log_sum = weigh_forest(source.labels.forest, cliques.values, space.counts, *scratch)
        return summed + cliques.values[cliques.entries(space.encode(point))].sum() - log_sum
