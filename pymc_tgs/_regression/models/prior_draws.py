"""Draws and marginal probabilities of a factory's prior on the indicators.

Heredity restricts that prior, and rejection might never meet a model that obeys it. But given the
*parents*, the terms of which others are made, the rest are independent. So only the parents' states
are listed: all of them, or a weighted sample if they are too many.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import betaln, softmax

from pymc_tgs._regression.tables.grouping import Heredity

if TYPE_CHECKING:
    from pymc_tgs._regression.models.inclusion_prior import InclusionPrior

_MOST_LISTED = 14  # parents. A sample has as many states as they would
_LEAST_EFFECTIVE = 100  # states in a sample


class ParentStates(NamedTuple):
    is_in: np.ndarray  # state × indicator
    is_open: np.ndarray  # likewise: whether the state leaves the indicator to chance
    weights: np.ndarray  # NaN if a sample has too few states of weight
    probability: np.ndarray  # by indicator
    shapes: np.ndarray | None  # by state: those of the Beta probability, which replaces that

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        if np.isnan(self.weights[0]):
            raise NotImplementedError(
                "The prior of gamma can't be drawn from, as heredity ties too many terms together. "
                "Use fewer interactions, or prior_inclusion=pm.Beta.dist(1, 1). Sampling the "
                "posterior is not affected."
            )
        k = rng.choice(len(self.weights), p=self.weights)
        chance = self.probability if self.shapes is None else rng.beta(*self.shapes[k])
        return self.is_in[k] | (self.is_open[k] & (rng.random(len(self.probability)) < chance))

    def marginals(self) -> np.ndarray:
        weights, chance = self.weights, self.probability
        if self.shapes is not None:
            weights, chance = weights * self.shapes[:, 0] / self.shapes.sum(axis=1), np.ones(1)
        opened = chance * np.einsum("s,sj->j", weights, self.is_open)
        return np.minimum(np.einsum("s,sj->j", self.weights, self.is_in) + opened, 1.0)


@lru_cache(1)
def parent_states(prior: "InclusionPrior") -> ParentStates:
    chance, heredity = prior.probability, prior.heredity
    is_free = (chance > 0) & (chance < 1)
    is_parent = np.zeros(len(chance), bool) if heredity is None else heredity.parents.sum(0) > 0
    parents = np.flatnonzero(is_parent & is_free)
    is_in = np.tile(chance == 1, (2 ** min(len(parents), _MOST_LISTED), 1))
    if is_sample := heredity is not None and len(parents) > _MOST_LISTED:
        log_weights = -_propose(is_in, parents, heredity)
    else:
        is_in[:, parents] = np.arange(len(is_in))[:, None] >> np.arange(len(parents)) & 1
        log_weights = np.zeros(len(is_in))
    is_allowed = np.ones_like(is_in) if heredity is None else heredity.permits(is_in)
    log_weights[(is_in & ~is_allowed).any(axis=1)] = -np.inf
    on, off = is_in[:, is_free], (~is_in & (is_parent | ~is_allowed))[:, is_free]
    shapes = None
    if prior.beta_shapes:
        shapes = np.c_[on.sum(axis=1), off.sum(axis=1)] + prior.beta_shapes
        log_weights += betaln(*shapes.T)
    else:
        log_weights += np.einsum("sj,j->s", on, np.log(chance[is_free]))
        log_weights += np.einsum("sj,j->s", off, np.log1p(-chance[is_free]))
    weights = softmax(log_weights)
    if is_sample and weights @ weights > 1 / _LEAST_EFFECTIVE:
        weights[:] = np.nan
    return ParentStates(is_in, is_allowed & is_free & ~is_parent, weights, chance, shapes)


def _propose(is_in: np.ndarray, parents: np.ndarray, heredity: Heredity) -> np.ndarray:
    """Fill in the parents, each state with a uniform chance of its own. Returns their logp."""
    rng, every = np.random.default_rng(0), np.arange(is_in.shape[1])
    chance, needed, (on, off) = rng.random(len(is_in)), heredity.needed, np.zeros((2, len(is_in)))
    for j in sorted(parents, key=lambda j: heredity.with_ancestors(every == j).sum()):
        is_allowed = is_in[:, heredity.parents[[j]].nonzero()[1]].sum(axis=1) >= needed[j]
        is_in[:, j] = is_allowed & (rng.random(len(is_in)) < chance)
        on += is_in[:, j]
        off += is_allowed & ~is_in[:, j]
    return betaln(on + 1, off + 1)
