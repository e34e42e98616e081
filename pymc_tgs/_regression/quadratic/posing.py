"""A regression whose log likelihood is a quadratic: its indicators' problem, and its effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtrtrs

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.engine.likelihoods import KnownNoise
from pymc_tgs._regression.engine.problem import Problem
from .unswitched import Shear, Terms


class SlabPrior(NamedTuple):
    """The prior of the effects: that of an included column, and that of the terms."""

    mean: Array
    variance: Array
    correlation: Array  # between the columns; empty if they are independent
    spike: Array  # the sd of what a column adds whether it is included or not
    precision: Array  # of the terms, apart from that of fields
    linked: sp.csr_array | None = None  # that of the fields among the terms, if there are any,
    pull: Any = 0.0  # and their log prior's slope at 0

    def slope(self, terms: Array) -> Array:
        """Of the terms' log prior."""
        return (
            self.pull - self.precision * terms - (0 if self.linked is None else self.linked @ terms)
        )


class SlabState(NamedTuple):
    """What a draw starts from, and ends with."""

    x: Array
    effects: Array
    terms: Array
    prior: SlabPrior
    log_odds: Array
    given: Array  # what the likelihood needs of the model's other variables
    term_columns: Terms

    def linear_part(self, design: Design) -> Array:
        return design.times(self.effects) + self.term_columns.matrix @ self.terms


class Centre(NamedTuple):
    """The point around which a quadratic is written."""

    effects: Array
    terms: Array
    fitted: Array  # X @ effects
    pull: Array  # XᵀWX @ effects


class Posed(NamedTuple):
    problem: Problem
    shear: Shear
    rest: Array  # of the terms, with the redrawn ones at their mean
    root: Array  # how it moves with their noise
    noise: Array  # in the state that was posed
    gap: Array  # the log posterior's slope in the terms at the centre, in the Gram's units
    constants: Any = None  # by column: what its log prior has beyond a surrogate's

    def terms_at(self, effects: Array, noise: Array) -> Array:
        return self.rest - effects @ self.shear.matrix + self.root @ noise

    def draw(self, x: Array, rng: Rng) -> tuple[Array, Array]:
        """The effects given the indicators, and the redrawn terms' noise."""
        return draw_effects(self.problem, x, rng), rng.standard_normal(len(self.noise))


def pose(
    state: SlabState, shear: Shear, variance: float, centre: Centre,
    slopes: Callable[[Array], tuple[Array, Array]], temperature: float = 1.0,
) -> Posed:  # fmt: skip
    """The regression whose curvature is the shear's over ``variance``.

    ``slopes`` gives the log likelihood's slope at a linear part: by row, and by column. The
    ``temperature`` divides the whole quadratic.
    """
    prior, terms = state.prior, state.term_columns
    rest, moved = state.terms + state.effects @ shear.matrix, centre.effects @ shear.matrix
    at = shear.centred(rest - moved, centre.terms)
    by_row, by_column = slopes(centre.fitted + terms.matrix @ at)
    gap = terms.transposed @ by_row + prior.slope(at)
    response = variance * (by_column - shear.matrix @ gap) + centre.pull - shear.cross @ moved
    mean = at + moved + variance * shear.root @ (gap @ shear.root)
    sd = np.sqrt(variance * temperature)
    noise = (rest - mean)[shear.redrawn] @ shear.to_noise / sd
    problem = _problem(state, shear.gram, response, variance * temperature)
    return Posed(problem, shear, mean, sd * shear.root, noise, variance * gap)


def _problem(state: SlabState, gram: Gram, response: Array, variance: float) -> Problem:
    ridge, likelihood = variance / state.prior.variance, KnownNoise(float(variance))
    response = response + ridge * state.prior.mean
    if not np.isfinite(response.sum() + gram.diagonal.sum()):
        raise BeyondPrecision(
            "The likelihood's slope or curvature is not finite. Check the offset and the noise for "
            "infinite values, and put the predictors on a moderate scale."
        )
    return Problem(gram, gram.diagonal, response, ridge, state.log_odds, likelihood)


def draw_effects(problem: Problem, x: Array, rng: Rng | None) -> Array:
    """The active coefficients from their normal conditional, or without ``rng`` their mean."""
    active, effects = problem.active(x), np.zeros(len(problem.diagonal))
    if len(active):
        products = problem.products(active) + np.diag(problem.ridge[active])
        lower, failed = dpotrf(products, lower=True)
        if failed:
            raise BeyondPrecision("The included columns are collinear beyond double precision.")
        standard = dtrtrs(lower, problem.response[active], lower=True)[0]
        if rng is not None:
            standard += np.sqrt(problem.noise_variance) * rng.standard_normal(len(active))
        effects[active] = dtrtrs(lower, standard, lower=True, trans=1)[0]
    return effects
