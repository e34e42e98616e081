"""A factory's prior on the indicators.

Heredity restricts it, so drawing by rejection might never meet a model that obeys it. But given
the *parents*, the terms of which others are made, the rest are independent. So only the parents'
states are listed: all of them, or a weighted sample if they are too many.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from scipy.special import betaln, logit, softmax

from pymc_tgs._base.arguments import require_positive
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._compat.distributions import IndicatorsRV
from pymc_tgs._compat.pymc import constant_fold, rvs_in_graph
from pymc_tgs._compat.pytensor import PythonOp
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.tables.grouping import Heredity

_MOST_LISTED = 14  # parents. A sample has as many states as they would
_LEAST_EFFECTIVE = 100  # states in a sample


class HeredityLogp(PythonOp):
    """``gamma -> [0]`` if it obeys the heredity, and otherwise ``[-inf]``."""

    def __init__(self, heredity: Heredity):
        self.heredity = heredity

    def make_node(self, gamma: Variable) -> Apply:
        return self.apply([gamma], 1)

    def compute(self, *inputs: Array) -> Array:
        return np.array([0.0 if self.heredity.allows(inputs[0]) else -np.inf])


@dataclass(frozen=True, eq=False)
class InclusionPrior:
    """It is the `Law` of ``gamma``."""

    name = "inclusion-prior"

    probability: Array  # of each indicator. Under a Beta prior it is ½, or 1 if forced
    beta_shapes: tuple[float, float] | None
    forced: Array  # the positions of those in `always`, which a Beta prior does not count
    heredity: Heredity | None
    start: Array  # the smallest model that it allows

    @classmethod
    def read(cls, design: Design, prior: Any, always: object) -> "InclusionPrior":
        forced, size = design.coding.positions(always, "always"), len(design.indicators)
        shapes = _beta_shapes(prior) if isinstance(prior, Variable) else None
        if prior is None:  # five predictors are expected, or half of them
            shapes = np.float64(1), np.float64(max(1, (size - len(forced)) / 5 - 1))
        if shapes:
            probability = np.full(size, 0.5)
        else:
            probability = np.array(design.coding.per_column(prior, "prior_inclusion"))
        for j in np.flatnonzero(~((probability >= 0) & (probability <= 1))).tolist():
            raise ValueError(
                f"prior_inclusion must be a probability, and is {probability[j]} for column "
                f"{design.indicator_label(j)}. For k expected predictors out of p, pass k / p."
            )
        probability[forced] = 1.0
        heredity = design.grouping and design.grouping.heredity
        start = probability == 1
        if heredity:
            start = heredity.with_ancestors(start) & (probability > 0)
            if not heredity.allows(start):
                raise ValueError(
                    "always has an interaction whose parents prior_inclusion excludes, which "
                    "heredity forbids. Allow them, or pass heredity='off'."
                )
        return cls(probability, shapes, forced, heredity, start.astype(np.int8))

    def of_sizes(self, sizes: Any) -> Any:
        """The log prior of numbers of predictors, with a Beta probability integrated out."""
        if self.beta_shapes is None:
            return 0.0
        (a, b), free = self.beta_shapes, len(self.start) - len(self.forced)
        log_beta = pt.special.betaln if isinstance(sizes, Variable) else betaln
        chosen = (sizes - len(self.forced)).clip(0, free)
        return log_beta(a + chosen, b + free - chosen) + (free * np.log(2) - betaln(a, b))

    def for_engine(self) -> Prior:
        prior = Prior(logit(self.probability))
        prior.heredity = self.heredity
        prior.by_size[:] = self.of_sizes(np.arange(len(prior.by_size)))
        return prior

    def write(self) -> Variable:
        """Add ``gamma`` to the model."""
        gamma = IndicatorsRV.of(self, "(p)->(p)", "int8", self.probability)
        return pm.modelcontext(None).register_rv(gamma, "gamma", dims=("predictor",))

    def logp(self, value: Variable, *parameters: Variable) -> Variable:
        """Under heredity it lacks a constant."""
        logp = pm.logp(pm.Bernoulli.dist(*parameters), value).sum(-1) + self.of_sizes(value.sum(-1))
        return logp + HeredityLogp(self.heredity)(value)[0] if self.heredity else logp

    def draw(self, rng: Rng, *parameters: Array) -> Array:
        return np.apply_along_axis(lambda _: parent_states(self).draw(rng), -1, *parameters)

    def support_point(self, first: Variable) -> Array:
        return self.start

    def marginals(self) -> Array:
        """Each predictor's prior probability of being included."""
        if self.heredity is None and self.beta_shapes is None:
            return self.probability
        return parent_states(self).marginals()


def _beta_shapes(prior: Variable) -> tuple[float, float]:
    if distribution_of(prior) == "beta" and prior.ndim == 0:
        parameters = prior.owner.op.dist_params(prior.owner)
        if not rvs_in_graph(parameters):
            a, b = (float(constant_fold([value])[0]) for value in parameters)
            require_positive(min(a, b), "Each parameter of prior_inclusion")
            return np.float64(a), np.float64(b)
    raise ValueError(
        "prior_inclusion must be a number, one number for each predictor, or pm.Beta.dist(a, b) "
        "with numbers a and b. For any other prior, use MarginalRegression in a model of your own."
    )


class ParentStates(NamedTuple):
    is_in: Array  # state × indicator
    is_open: Array  # likewise: whether the state leaves the indicator to chance
    weights: Array  # NaN if a sample has too few states of weight
    probability: Array  # by indicator
    shapes: Array | None  # by state: those of the Beta probability, which replaces that

    def draw(self, rng: Rng) -> Array:
        if np.isnan(self.weights[0]):
            raise NotImplementedError(
                "The prior of gamma can't be drawn from, as heredity ties too many terms together. "
                "Use fewer interactions, or prior_inclusion=pm.Beta.dist(1, 1). Sampling the "
                "posterior is not affected."
            )
        k = rng.choice(len(self.weights), p=self.weights)
        chance = self.probability if self.shapes is None else rng.beta(*self.shapes[k])
        return self.is_in[k] | (self.is_open[k] & (rng.random(len(self.probability)) < chance))

    def marginals(self) -> Array:
        weights, chance = self.weights, self.probability
        if self.shapes is not None:
            weights, chance = weights * self.shapes[:, 0] / self.shapes.sum(axis=1), np.ones(1)
        opened = chance * np.einsum("s,sj->j", weights, self.is_open)
        return np.minimum(np.einsum("s,sj->j", self.weights, self.is_in) + opened, 1.0)


@lru_cache(1)
def parent_states(prior: InclusionPrior) -> ParentStates:
    chance, heredity = prior.probability, prior.heredity
    is_uncertain = (chance > 0) & (chance < 1)
    is_parent = np.zeros(len(chance), bool) if heredity is None else heredity.parents.sum(0) > 0
    parents = np.flatnonzero(is_parent & is_uncertain)
    is_in = np.tile(chance == 1, (2 ** min(len(parents), _MOST_LISTED), 1))
    if is_sample := heredity is not None and len(parents) > _MOST_LISTED:
        log_weights = -_propose(is_in, parents, heredity)
    else:
        is_in[:, parents] = np.arange(len(is_in))[:, None] >> np.arange(len(parents)) & 1
        log_weights = np.zeros(len(is_in))
    is_allowed = np.ones_like(is_in) if heredity is None else heredity.permits(is_in)
    log_weights[(is_in & ~is_allowed).any(axis=1)] = -np.inf
    on, off = is_in[:, is_uncertain], (~is_in & (is_parent | ~is_allowed))[:, is_uncertain]
    shapes = None
    if prior.beta_shapes:
        shapes = np.c_[on.sum(axis=1), off.sum(axis=1)] + prior.beta_shapes
        log_weights += betaln(*shapes.T)
    else:
        log_weights += np.einsum("sj,j->s", on, np.log(chance[is_uncertain]))
        log_weights += np.einsum("sj,j->s", off, np.log1p(-chance[is_uncertain]))
    weights = softmax(log_weights)
    if is_sample and weights @ weights > 1 / _LEAST_EFFECTIVE:
        weights[:] = np.nan
    return ParentStates(is_in, is_allowed & is_uncertain & ~is_parent, weights, chance, shapes)


def _propose(is_in: Array, parents: Array, heredity: Heredity) -> Array:
    """Fill in the parents, each state with a uniform chance of its own. Returns their logp."""
    rng, every = np.random.default_rng(0), np.arange(is_in.shape[1])
    chance, needed, (on, off) = rng.random(len(is_in)), heredity.needed, np.zeros((2, len(is_in)))
    for j in sorted(parents, key=lambda j: heredity.with_ancestors(every == j).sum()):
        is_allowed = is_in[:, heredity.parents[[j]].nonzero()[1]].sum(axis=1) >= needed[j]
        is_in[:, j] = is_allowed & (rng.random(len(is_in)) < chance)
        on += is_in[:, j]
        off += is_allowed & ~is_in[:, j]
    return betaln(on + 1, off + 1)
