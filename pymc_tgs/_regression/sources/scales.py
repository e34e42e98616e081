"""Draw the standard deviations of a regression's terms, and of its noise, inside the step."""

from collections import defaultdict
from collections.abc import Callable, Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot, Target
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.models.statements import cluster_names
from pymc_tgs._regression.quadratic.posing import SlabState
from pymc_tgs._regression.quadratic.unswitched import FEW_TERMS
from pymc_tgs._regression.recognise.slab import Slab
from pymc_tgs._regression.tables.clusters import Clusters
from .learnt_variance import log_prior_of, normal_likelihood

_WIDTH, _MOST_STEPS = 2.0, 40  # of the slice sampler, on the unconstrained scale
_CLUSTER_ROUNDS = 120  # the rounds in a draw, times the number of clusters


class Scales:
    """All those that a regression's draw moves. What moves in two ways needs no other step."""

    def __init__(
        self, snapshot: Snapshot, slab: Slab, design: Design, allowed: Collection[Variable],
        has_noise: bool,
    ):  # fmt: skip
        """``has_noise`` says that the response is normal, with the sd that a factory gives it."""
        linked = {var for field in slab.fields for var in field.layout.vars}
        free, likelihood = {snapshot.rvs[var].name for var in allowed}, slab.factors[0]
        plain = {prior.name for prior in slab.normals if prior.value not in linked} & free
        self._clusters = [
            ClusterScale(snapshot, clusters, likelihood)
            for clusters in design.clusters
            if (names := cluster_names(clusters)).sd in free and names.standard in plain
        ]
        self._noise = (
            [Scale(snapshot, "sigma", likelihood)] if has_noise and "sigma" in free else []
        )
        self._of_terms = [] if design.clusters else TermScale.find(snapshot, slab, allowed)
        self.own = [scale.var for scale in (*self._clusters, *self._noise)]
        self.shared = [scale.var for scale in self._of_terms]
        # With few clusters, their sd and the indicators hold each other back, so they take turns.
        fewest = min((scale.count for scale in self._clusters), default=_CLUSTER_ROUNDS)
        self.rounds = int(np.clip(_CLUSTER_ROUNDS // fewest, 1, 6))

    def draw_given_terms(self, point: Point, is_settled: bool, rng: Rng) -> Point:
        """A long term that is not yet settled may be near 0, and would drag its scale there."""
        new = Point()
        for scale in self._of_terms if is_settled else []:
            new |= scale.draw(point | new, rng)
        for clusters in self._clusters:
            new |= clusters.draw(point | new, rng)
        return new

    def draw_given_data(
        self, point: Point, state: SlabState, linear_part: Array, log_likelihood: Callable, rng: Rng
    ) -> Point:
        new = Point()
        for scale in self._clusters:
            new |= scale.stretch(point | new, linear_part, log_likelihood, rng)
        for noise in self._noise:
            slope, weights = state.given.reshape(2, -1)
            standard = (slope / weights - linear_part) * np.sqrt(weights)
            new |= noise.draw_given_values(point | new, standard, rng)[0]
        return new


class Scale:
    def __init__(self, snapshot: Snapshot, name: str, likelihood: str):
        """Its callers stand for the factor ``likelihood``."""
        self.var = snapshot.model.rvs_to_values[snapshot.model[name]]
        graphs = [
            log_prior_of(snapshot, self.var, likelihood),
            *snapshot.in_values(snapshot.model[name]),
        ]
        self._evaluate = snapshot.evaluator(graphs, Layout([self.var], snapshot.point), 2, True)

    def _draw(self, point: Point, log_likelihood: Callable, rng: Rng) -> tuple[Point, float]:
        """The likelihood is of the new sd over the old, and that ratio is returned too."""
        context, old = self._evaluate.context.pack(point), self._evaluate.at(point)[1]

        def logp(value: float) -> float:
            prior, sd = self._evaluate(np.array([[value]]), context)[0]
            return prior + log_likelihood(sd / old) if 0 < sd < np.inf else -np.inf

        value = _slice_step(logp, float(point[self.var.name]), rng)
        new = {self.var.name: np.asarray(value, self.var.dtype)}
        return new, self._evaluate.at(point | new)[1] / old

    def draw_given_values(self, point: Point, standard: Array, rng: Rng) -> tuple[Point, float]:
        """Given the normal values that it is the sd of, which are ``standard`` times that."""
        likelihood = normal_likelihood(standard)
        return self._draw(point, lambda ratio: likelihood(ratio**2), rng)


class ClusterScale(Scale):
    """It moves while the intercepts stay as they are, and while their standardised values do.

    Each mixes well where the other does not (Yu and Meng 2011).
    """

    def __init__(self, snapshot: Snapshot, clusters: Clusters, likelihood: str):
        names = cluster_names(clusters)
        super().__init__(snapshot, names.sd, likelihood)
        self._standard, self._codes = names.standard, clusters.codes
        self.count = snapshot.point[names.standard].size

    def draw(self, point: Point, rng: Rng) -> Point:
        standard = point[self._standard]
        new, ratio = self.draw_given_values(point, standard, rng)
        return new | {self._standard: (standard / ratio).astype(standard.dtype)}

    def stretch(
        self, point: Point, linear_part: Array, log_likelihood: Callable, rng: Rng
    ) -> Point:
        """Given the standardised values. It updates the linear part."""
        own = self._evaluate.at(point)[1] * point[self._standard][self._codes]
        new, ratio = self._draw(point, lambda r: log_likelihood(linear_part + (r - 1) * own), rng)
        linear_part += (ratio - 1) * own
        return new


class TermScale:
    """What multiplies a long term of a model written by hand, as tau does in ``tau * field``.

    It moves with the term shrinking as it grows. NUTS follows that ridge only slowly.
    """

    def __init__(self, snapshot: Snapshot, var: Variable, slopes: dict[Variable, Variable]):
        self.var, self._scaled = var, Layout(list(slopes), snapshot.point)
        layout = Layout([var], snapshot.point)
        self._slopes = snapshot.evaluator(list(slopes.values()), layout, len(slopes), hot=False)
        self._target = Target(snapshot, layout, list(slopes))
        self._sizes = np.array([snapshot.point[term.name].size for term in slopes])

    @classmethod
    def find(
        cls, snapshot: Snapshot, slab: Slab, allowed: Collection[Variable]
    ) -> list["TermScale"]:
        point, columns = snapshot.point, slab.columns
        layout = Layout([prior.value for prior in slab.normals], point)
        others = (var for var in snapshot.value_vars if var not in layout.vars)
        scalars = [var for var in others if var in allowed and not var.ndim]
        long = [var for var in layout.vars if var in allowed and point[var.name].size > FEW_TERMS]
        if not (scalars and long):
            return []
        ones = {p.deviation: pt.constant(np.ones_like(point[p.value.name])) for p in slab.normals}
        (effects,) = substituted([columns.effects], ones)
        if (uses := snapshot.facts(scalars)[effects].uses) is None:
            return []
        found: dict[Variable, dict] = defaultdict(dict)
        first = len(columns.owner)
        for term in long:
            place, elements = layout.slices[term.name], columns.elements[first:]
            own = first + np.flatnonzero((elements >= place.start) & (elements < place.stop))
            for j in own[:1]:
                for k in uses[[min(j, uses.shape[0] - 1)]].indices:
                    found[scalars[k]][term] = effects[j]
        return [cls(snapshot, var, slopes) for var, slopes in found.items()]

    def draw(self, point: Point, rng: Rng) -> Point:
        old, terms = self._slopes.at(point), self._scaled.pack(point)

        def moved(value: float) -> tuple[Point, float]:
            """With the log of the Jacobian."""
            new = {self.var.name: np.asarray(value, self.var.dtype)}
            ratios = np.abs(old / self._slopes.at(point | new))
            new |= self._scaled.unpack(terms * ratios.repeat(self._sizes))
            return new, self._sizes @ np.log(ratios)

        def logp(value: float) -> float:
            new, log_jacobian = moved(value)
            return self._target.logp(point | new) + log_jacobian

        if not (old.all() and terms.any()):
            return {}
        with np.errstate(all="ignore"):
            width = 2 * _WIDTH / np.sqrt(self._sizes.max())
            return moved(_slice_step(logp, float(point[self.var.name]), rng, width))[0]


def _slice_step(
    logp: Callable[[float], float], old: float, rng: Rng, width: float = _WIDTH
) -> float:
    """One step of slice sampling (Neal 2003)."""
    level, low = logp(old) - rng.standard_exponential(), old - width * rng.random()
    high, downwards = low + width, int(_MOST_STEPS * rng.random())
    for _ in range(downwards):
        if not logp(low) > level:
            break
        low -= width
    for _ in range(_MOST_STEPS - 1 - downwards):
        if not logp(high) > level:
            break
        high += width
    while (new := rng.uniform(low, high)) != old and not logp(new) > level:
        low, high = (new, high) if new < old else (low, new)
    return new
