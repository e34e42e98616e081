"""Draw the variance of a slab, or of random intercepts, inside the step.

NUTS would fit the regression at every leapfrog step, and be 8 times less efficient.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot, depends_on
from pymc_tgs._linear.design import Design
from pymc_tgs._models.statements import cluster_names
from pymc_tgs._models.variance import MIXING, VARIANCE

_WIDTH, _MOST_STEPS = 2.0, 40  # of the slice sampler, on the unconstrained scale


class LearntVariance:
    def __init__(self, snapshot: Snapshot, var: Variable, variance: Variable, without: str):
        """The caller's likelihood stands for the factor ``without``."""
        self.var = var
        factors = [graph for name, graph in snapshot.factors.items() if name != without]
        prior = sum(graph.sum() for graph in factors if depends_on(graph, [var]))
        self._evaluate = snapshot.evaluator(
            [prior, variance], Layout([var], snapshot.point), 2, True
        )

    @classmethod
    def find(
        cls, snapshot: Snapshot, variance: Variable, without: str, allowed: Collection[Variable]
    ) -> "LearntVariance | None":
        """For the variable that ``slab_variance=`` makes. Any other is left to PyMC."""
        for var in allowed:
            is_ours = snapshot.model.values_to_rvs[var].name in (MIXING, VARIANCE)
            if is_ours and var.ndim == 0 and depends_on(variance, [var]):
                return cls(snapshot, var, variance, without)
        return None

    def at(self, point: Point) -> float:
        return self._evaluate.at(point)[1]

    def draw(self, point: Point, likelihood: Callable[[float], float], rng: Any) -> Point:
        """One step of slice sampling (Neal 2003), given the log likelihood of a variance."""
        context = self._evaluate.context.pack(point)

        def logp(value: float) -> float:
            prior, variance = self._evaluate(np.array([[value]]), context)[0]
            return prior + likelihood(variance) if 0 < variance < np.inf else -np.inf

        old = float(point[self.var.name])
        level, low = logp(old) - rng.standard_exponential(), old - _WIDTH * rng.random()
        high, downwards = low + _WIDTH, int(_MOST_STEPS * rng.random())
        for _ in range(downwards):
            if not logp(low) > level:
                break
            low -= _WIDTH
        for _ in range(_MOST_STEPS - 1 - downwards):
            if not logp(high) > level:
                break
            high += _WIDTH
        while (new := rng.uniform(low, high)) != old and not logp(new) > level:
            low, high = (new, high) if new < old else (low, new)
        return {self.var.name: np.asarray(new, self.var.dtype)}


def normal_likelihood(effects: np.ndarray) -> Callable[[float], float]:
    count, squares = len(effects), effects @ effects
    return lambda variance: -(count * np.log(variance) + squares / variance) / 2


class ClusterScale:
    """The sd of a factory's random intercepts, which moves while they stay as they are.

    NUTS moves it with their standardised values. Each mixes well where the other does not (Yu and
    Meng 2011).
    """

    def __init__(self, snapshot: Snapshot, sd: Variable, standard: str, likelihood: str):
        self.var, self._standard = snapshot.model.rvs_to_values[sd], standard
        (variance,) = snapshot.in_values(sd**2)
        self._variance = LearntVariance(snapshot, self.var, variance, likelihood)
        self.count = snapshot.point[standard].size

    @classmethod
    def find(
        cls, snapshot: Snapshot, design: Design, likelihood: str, moved: Collection[Variable],
        allowed: Collection[Variable],
    ) -> list["ClusterScale"]:  # fmt: skip
        free = {snapshot.model.values_to_rvs[var].name for var in allowed}
        return [
            cls(snapshot, snapshot.model[names.sd], names.standard, likelihood)
            for names in map(cluster_names, design.clusters)
            if names.sd in free and names.standard in [var.name for var in moved]
        ]

    def draw(self, point: Point, rng: Any) -> Point:
        standard = point[self._standard]
        effects = np.sqrt(self._variance.at(point)) * standard
        new = self._variance.draw(point, normal_likelihood(effects), rng)
        rescaled = effects / np.sqrt(self._variance.at(point | new))
        return new | {self._standard: rescaled.astype(standard.dtype)}
