"""Draw the variance of a slab inside the step.

NUTS would fit the regression at every leapfrog step.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy.special import softmax

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.source import Memory
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Snapshot, depends_on
from pymc_tgs._regression.engine.mixture import COARSE, GRID, NEGLIGIBLE, SPACING, VariancePrior
from pymc_tgs._regression.engine.problem import Problem
from pymc_tgs._regression.models.slab_variance import MIXING, VARIANCE
from .regression_source import RegressionSource

_EDGES = np.append(GRID, GRID[-1] + SPACING) - SPACING / 2
_JITTER = 0.1  # of a mirrored quantile
_WIDE_GROUP = 20  # columns. Such a group tries to move with the variance in every draw


def log_prior_of(snapshot: Snapshot, vars: Sequence[Variable], without: str | None) -> Variable:
    """All that bears on some variables, but for the factor ``without``."""
    factors = [graph for name, graph in snapshot.factors.items() if name != without]
    return sum(graph.sum() for graph in factors if depends_on(graph, vars))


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
        log_prior = log_prior_of(snapshot, [var], without)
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
