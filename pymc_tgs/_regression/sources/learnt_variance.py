"""Draw the variance of a slab, or of random intercepts, inside the step.

NUTS would fit the regression at every leapfrog step.
"""

from collections.abc import Callable, Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy.special import softmax

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.source import Memory
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot, depends_on
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.mixture import COARSE, GRID, NEGLIGIBLE, SPACING, VariancePrior
from pymc_tgs._regression.engine.problem import Problem
from pymc_tgs._regression.models.slab_variance import MIXING, VARIANCE
from pymc_tgs._regression.models.statements import cluster_names
from .regression_source import RegressionSource

_WIDTH, _MOST_STEPS = 2.0, 40  # of the slice sampler, on the unconstrained scale
_EDGES = np.append(GRID, GRID[-1] + SPACING) - SPACING / 2
_JITTER = 0.1  # of a mirrored quantile
_WIDE_GROUP = 20  # columns. Such a group tries to move with the variance in every draw


def _log_prior(snapshot: Snapshot, var: Variable, without: str) -> Variable:
    """All that bears on a variable, but for the factor ``without``."""
    factors = [graph for name, graph in snapshot.factors.items() if name != without]
    return sum(graph.sum() for graph in factors if depends_on(graph, [var]))


class LearntVariance:
    """A slab's variance, by the value of a variable whose prior is tabulated."""

    def __init__(self, var: Variable, prior: VariancePrior):
        self.var, self.prior = var, prior

    @classmethod
    def find(
        cls, snapshot: Snapshot, variance: Variable, without: str, allowed: Collection[Variable]
    ) -> "LearntVariance | None":
        """For the variable that ``slab_variance=`` makes, if the grid resolves its prior.

        The caller's likelihood stands for the factor ``without``. Any other is left to PyMC.
        """
        model = snapshot.model
        used = set(ancestors([variance])).intersection(model.value_vars)
        if len(used) != 1 or (var := used.pop()) not in allowed or var.ndim != 0:
            return None
        log_prior = _log_prior(snapshot, var, without)
        is_ours = model.values_to_rvs[var].name.endswith((MIXING, VARIANCE))
        if not is_ours or depends_on(log_prior, [v for v in model.value_vars if v is not var]):
            return None
        graphs = vectorize_graph([log_prior, variance], {var: pt.constant(GRID, dtype=var.dtype)})
        with np.errstate(all="ignore"):
            log_density, variances = pt.stack(graphs).eval(mode=INTERPRETED).astype(float)
            is_valid = (variances > 0) & (variances < np.inf) & (log_density < np.inf)
            log_mass = np.where(is_valid, log_density + np.log(SPACING), -np.inf)
            if abs(np.exp(log_mass).sum() - 1) > 1e-3 or log_mass.max() > np.log(0.1):
                return None
        return cls(var, VariancePrior(log_mass, np.where(is_valid, variances, 1.0)))

    def point_at(self, value: float) -> Point:
        return {self.var.name: np.asarray(value, self.var.dtype)}

    def draw(self, point: Point, log_likelihood: Callable, rng: Rng) -> Point:
        """The next value, on the other side of its conditional median (overrelaxation).

        Inclusion probabilities rise or fall with the variance, so successive draws' errors cancel.
        """
        shares = np.append(0.0, self._posterior(log_likelihood).cumsum())
        old = np.interp(point[self.var.name], _EDGES, shares / shares[-1])
        near = abs(old + rng.uniform(-_JITTER, _JITTER))  # reflected at 0, and then at 1
        return self._quantile(shares, abs(1 - near))

    def _posterior(self, log_likelihood: Callable) -> Array:
        """The probability of each value of the grid."""
        (log_mass, variances), chances = self.prior, np.zeros(len(GRID))
        rough = log_mass[::COARSE] + log_likelihood(variances[::COARSE])
        (held,) = np.nonzero(rough > rough.max() - NEGLIGIBLE)
        near = slice(max(held[0] - 1, 0) * COARSE, (held[-1] + 1) * COARSE)
        chances[near] = softmax(log_mass[near] + log_likelihood(variances[near]))
        return chances

    def _quantile(self, shares: Array, share: float) -> Point:
        share = np.clip(share, 1e-14, 1 - 1e-14)
        return self.point_at(np.interp(share * shares[-1], shares, _EDGES))

    def _place(self, point: Point) -> int:
        return int(np.clip(round((point[self.var.name] - GRID[0]) / SPACING), 0, len(GRID) - 1))

    def given(self, problem: Problem, x: Array, point: Point) -> Callable:
        """The log likelihood for the indicators x, in the regression that is posed at the point."""
        variance = np.interp(point[self.var.name], GRID, self.prior.variance)
        return problem.evidence_curve(problem.active(x), variance)

    def move_with_group(
        self, source: RegressionSource[Memory], point: Point, memory: Memory, rng: Rng
    ) -> Point:
        """A Metropolis step that flips a group, with a variance that suits the new model.

        The effects of a large factor may be far smaller than the others. Then neither it nor the
        variance could move while the other stays.
        """
        if (members := source.design.members) is None:
            return {}
        rates = (np.square(np.diff(members.ends) - 1) / _WIDE_GROUP**2).cumsum()
        flipped = np.searchsorted(rates, rng.random() * max(rates[-1], 1.0), "right")
        if flipped == len(rates):
            return {}
        x = source.target.layout.encode(point)
        other = x ^ (np.arange(len(x)) == flipped)
        problem, here = source.pose(point, memory, rng)
        forth = self._posterior(self.given(problem, other, point))
        moved = point | self._quantile(np.append(0.0, forth.cumsum()), rng.random())
        problem, there = source.pose(moved, memory, rng)
        back = self._posterior(self.given(problem, x, moved))
        old, new = self._place(point), self._place(moved)
        log_prior = self.prior.log_mass
        gain = there.logp(other) - here.logp(x) + log_prior[new] - log_prior[old]
        if not rng.random() * forth[new] < back[old] * np.exp(min(gain, 700.0)):
            return {}
        moved = there.point_at(other)
        return {var.name: moved[var.name] for var in source.vars if var.name in moved}


def normal_likelihood(effects: Array) -> Callable:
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
        graphs = [_log_prior(snapshot, self.var, likelihood), variance]
        self._evaluate = snapshot.evaluator(graphs, Layout([self.var], snapshot.point), 2, True)
        self.count = snapshot.point[standard].size

    @classmethod
    def find(
        cls, snapshot: Snapshot, design: Design, likelihood: str, moved: Collection[Variable],
        allowed: Collection[Variable],
    ) -> list["ClusterScale"]:  # fmt: skip
        free = {snapshot.rvs[var].name for var in allowed}
        return [
            cls(snapshot, snapshot.model[names.sd], names.standard, likelihood)
            for names in map(cluster_names, design.clusters)
            if names.sd in free and names.standard in [var.name for var in moved]
        ]

    def draw(self, point: Point, rng: Rng) -> Point:
        standard, context = point[self._standard], self._evaluate.context.pack(point)
        effects = np.sqrt(self._evaluate.at(point)[1]) * standard
        likelihood = normal_likelihood(effects)

        def logp(value: float) -> float:
            prior, variance = self._evaluate(np.array([[value]]), context)[0]
            return prior + likelihood(variance) if 0 < variance < np.inf else -np.inf

        value = _slice_step(logp, float(point[self.var.name]), rng)
        new = {self.var.name: np.asarray(value, self.var.dtype)}
        rescaled = effects / np.sqrt(self._evaluate.at(point | new)[1])
        return new | {self._standard: rescaled.astype(standard.dtype)}


def _slice_step(logp: Callable[[float], float], old: float, rng: Rng) -> float:
    """One step of slice sampling (Neal 2003)."""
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
    return new
