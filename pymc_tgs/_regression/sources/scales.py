"""Draw the standard deviations of a regression's terms, and of its noise, inside the step."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.slices import slice_step
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.models.statements import cluster_names
from pymc_tgs._regression.quadratic.posing import SlabState
from pymc_tgs._regression.quadratic.unswitched import FEW_TERMS
from pymc_tgs._regression.recognise.slab import Slab
from .learnt_variance import log_prior_of, normal_likelihood

_WIDTH = 2.0  # of the slice sampler, on the unconstrained scale
_SETTLED = 32  # tuning draws
_CLUSTER_ROUNDS = 120  # the rounds in a draw, times the number of clusters


class Scales:
    """Those that a regression's draws move, which here are none."""

    own: Sequence[Variable] = ()
    shared: Sequence[Variable] = ()  # with NUTS
    rounds = 1  # in a draw, of these and the indicators

    def draw_before_flips(self, point: Point, pace: Pace, memory: Any, rng: Rng) -> Point:
        return {}

    def draw_after_flips(
        self, point: Point, state: SlabState, log_likelihood: Callable, rng: Rng
    ) -> Point:
        return {}


class FactoryScales(Scales):
    """The sds of a factory's random intercepts, and that of its noise if the response is normal.

    The former move while the intercepts stay as they are, and while their standardised values do.
    Each mixes well where the other does not (Yu and Meng 2011).
    """

    def __init__(
        self, snapshot: Snapshot, slab: Slab, design: Design, allowed: Collection[Variable],
        is_quadratic: bool,
    ):  # fmt: skip
        linked = {var for field in slab.fields for var in field.layout.vars}
        free = {snapshot.rvs[var].name: var for var in allowed}
        plain = {prior.name for prior in slab.normals if prior.value not in linked} & set(free)
        named = ((cluster_names(clusters), clusters.codes) for clusters in design.clusters)
        found = [(k, codes) for k, codes in named if k.sd in free and k.standard in plain]
        self._design, self._clusters = design, [(k.standard, codes) for k, codes in found]
        names = [k.sd for k, _ in found] + ["sigma"] * (is_quadratic and "sigma" in free)
        self.own = [free[name] for name in names]
        # With few clusters, their sd and the indicators hold each other back.
        sizes = (snapshot.point[standard].size for standard, _ in self._clusters)
        self.rounds = int(np.clip(_CLUSTER_ROUNDS // min(sizes, default=_CLUSTER_ROUNDS), 1, 6))
        if names:
            graphs = [log_prior_of(snapshot, self.own, slab.factors[0])]
            graphs += snapshot.in_values(*(snapshot.model[name] for name in names))
            layout = Layout(self.own, snapshot.point)
            self._evaluate = snapshot.evaluator(graphs, layout, len(graphs), hot=True)

    def _draw(
        self, point: Point, k: int, log_likelihood: Callable[[float], float], rng: Rng
    ) -> tuple[Point, float]:
        """The kth of them. The likelihood is of the new sd over the old, which is returned too."""
        values, context = self._evaluate.state.pack(point), self._evaluate.context.pack(point)
        old, sds = values[k], {}

        def logp(value: float) -> float:
            values[k] = value
            log_prior, sd = self._evaluate(values[None], context)[0, [0, k + 1]]
            sds[value] = sd
            return log_prior + log_likelihood(sd / sds[old]) if 0 < sd < np.inf else -np.inf

        new, var = slice_step(logp, old, rng, _WIDTH), self.own[k]
        return {var.name: np.asarray(new, var.dtype)}, sds[new] / sds[old]

    def draw_before_flips(self, point: Point, pace: Pace, memory: Any, rng: Rng) -> Point:
        new = Point()
        for k, (name, _) in enumerate(self._clusters):
            sd, ratio = self._draw(point | new, k, _of_ratio(point[name]), rng)
            new |= sd | {name: (point[name] / ratio).astype(point[name].dtype)}
        return new

    def draw_after_flips(
        self, point: Point, state: SlabState, log_likelihood: Callable, rng: Rng
    ) -> Point:
        if not self.own:
            return {}
        new, part, sds = Point(), state.linear_part(self._design), self._evaluate.at(point)[1:]

        def stretched(by: Array, ratio: float) -> float:
            return log_likelihood(part + (ratio - 1) * by)

        for k, (name, codes) in enumerate(self._clusters):
            intercepts = sds[k] * point[name][codes]
            sd, ratio = self._draw(point | new, k, partial(stretched, intercepts), rng)
            new |= sd
            part += (ratio - 1) * intercepts
        if (k := len(self._clusters)) < len(self.own):  # the last is that of the noise
            slope, weights = state.given.reshape(2, -1)
            standard = (slope / weights - part) * np.sqrt(weights)
            new |= self._draw(point | new, k, _of_ratio(standard), rng)[0]
        return new


def _of_ratio(standard: Array) -> Callable[[float], float]:
    """The log likelihood of a factor on the sd that these values were standardised by."""
    of_variance = normal_likelihood(standard)
    return lambda ratio: of_variance(ratio**2)


class WrittenScales(Scales):
    """What multiplies a long term of a model written by hand, as tau does in ``tau * field``."""

    def __init__(self, snapshot: Snapshot, slab: Slab, allowed: Collection[Variable]):
        found = _multipliers(snapshot, slab, allowed)
        self.shared = list(found)
        self._moves = [_Rescaling(snapshot, var, slopes) for var, slopes in found.items()]

    def draw_before_flips(self, point: Point, pace: Pace, memory: Any, rng: Rng) -> Point:
        """A term that has not settled may be near 0, and would drag its scale there."""
        new, is_settled = Point(), not pace.tuning or memory.scores.count >= _SETTLED
        for move in self._moves if is_settled else []:
            new |= move.draw(point | new, rng)
        return new


def _multipliers(
    snapshot: Snapshot, slab: Slab, allowed: Collection[Variable]
) -> dict[Variable, dict[Variable, Variable]]:
    """By scalar: the long terms whose slopes it sets, and those slopes."""
    point, columns = snapshot.point, slab.columns
    layout = Layout([prior.value for prior in slab.normals], point)
    others = (var for var in snapshot.value_vars if var not in layout.vars)
    scalars = [var for var in others if var in allowed and not var.ndim]
    long = [var for var in layout.vars if var in allowed and point[var.name].size > FEW_TERMS]
    if not (scalars and long):
        return {}
    ones = {p.deviation: pt.constant(np.ones_like(point[p.value.name])) for p in slab.normals}
    (effects,) = substituted([columns.effects], ones)
    if (uses := snapshot.facts(scalars)[effects].uses) is None:
        return {}
    found: dict[Variable, dict] = defaultdict(dict)
    first = len(columns.owner)
    for term in long:
        place, elements = layout.slices[term.name], columns.elements[first:]
        if (is_its := (elements >= place.start) & (elements < place.stop)).any():
            j = first + is_its.argmax()  # its first term stands for all
            for k in uses[[min(j, uses.shape[0] - 1)]].indices:
                found[scalars[k]][term] = effects[j]
    return found


class _Rescaling:
    """A scale moves, and its terms shrink as it grows. NUTS follows that ridge only slowly."""

    def __init__(self, snapshot: Snapshot, var: Variable, slopes: dict[Variable, Variable]):
        self.var, self._scaled = var, Layout(list(slopes), snapshot.point)
        layout = Layout([var], snapshot.point)
        self._slopes = snapshot.evaluator(list(slopes.values()), layout, len(slopes), hot=False)
        vars = [var, *slopes]
        logp = log_prior_of(snapshot, vars, without=None)
        self._logp = snapshot.evaluator([logp], Layout(vars, snapshot.point), 1, hot=True)
        self._sizes = np.array([snapshot.point[term.name].size for term in slopes])

    def draw(self, point: Point, rng: Rng) -> Point:
        old, terms = self._slopes.at(point), self._scaled.pack(point)
        slopes_context, context = self._slopes.context.pack(point), self._logp.context.pack(point)

        def moved(value: float) -> tuple[Array, float]:
            """The scale and the terms, and the log of the Jacobian."""
            ratios = np.abs(old / self._slopes(np.array([[value]]), slopes_context)[0])
            return np.append(value, terms * ratios.repeat(self._sizes)), self._sizes @ np.log(
                ratios
            )

        def logp(value: float) -> float:
            state, log_jacobian = moved(value)
            return self._logp.sums(state[None], context)[0] + log_jacobian

        if not (old.all() and terms.any()):
            return {}
        with np.errstate(all="ignore"):
            width = 2 * _WIDTH / np.sqrt(self._sizes.max())
            value = slice_step(logp, float(point[self.var.name]), rng, width)
            return self._logp.state.unpack(moved(value)[0])
