"""A log likelihood that is itself a quadratic in each row, as the normal one is.

It needs no Metropolis step, so the conditionals are exact, and the PIPs can be their means.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.engine.problem import Problem
from pymc_tgs._regression.engine.scan import ScanMemory, Scanned
from pymc_tgs._regression.engine.windows import choose_scan
from .posing import Centre, SlabPrior, SlabState, pose
from .unswitched import Products, Shear, Terms

_FEW_COLUMNS = 400  # a Gram matrix of so many is computed whole for a single draw
_UNRELATED = 0.01  # the share of a column's squared norm that the terms explain


def is_confounded(design: Design, terms: Terms, weights: Array, prior: SlabPrior) -> bool:
    """Whether the terms need to move with the predictors. It raises if they have too few digits."""
    if terms.count == 0:
        return False
    products = Products.of(Gram(design, weights, 0), terms)
    ridge = prior.precision - 1e-10 * products.among.diagonal()
    shear = Shear.of(products, terms, ridge, False, prior.linked)
    return bool((shear.gram.diagonal < (1 - _UNRELATED) * products.gram.diagonal).any())


def is_same_shape(weights: Array, shape: Array) -> bool:
    """Whether the weights are a multiple of ``shape``, whose largest is 1."""
    return bool((np.abs(weights / (weights.max() or 1.0) - shape) <= 1e-13 * shape).all())


@dataclass
class NormalMemory(ScanMemory):
    """With what tuning has learnt for the Metropolis steps in the hyperparameters."""

    log_steps: Array | float = 0.0
    curvature: Array | None = None


class NormalResponse:
    """A state's ``given`` has each row's slope at 0, and then each row's curvature."""

    Memory = NormalMemory
    default_duration = None
    description = ""

    def __init__(
        self, design: Design, terms: Terms, moves_terms: bool, weights: Array, prior: Prior,
        attention: Attention, budget: int,
    ):  # fmt: skip
        """The Gram matrix is kept for as long as the curvature is a multiple of ``weights``."""
        self._weights = weights / weights.max()
        if (self._weights != 1).any() or design.weights is not None:
            design = design.with_weights(self._weights)
        self._gram, self._terms = Gram.shared(design, budget), terms
        self._products = Products.of(self._gram, terms) if moves_terms else None
        self._origin = Centre(*map(np.zeros, (design.p, terms.count, design.n, design.p)))
        self.scan = choose_scan(prior, attention, design, self._gram)
        self.default_flips = self.scan.default_flips(1_000_000)

    def log_likelihood(self, state: SlabState, linear_part: Array) -> float:
        """By the residuals, which keep their digits when the response is far from 0."""
        slope, weights = state.given.reshape(2, -1)
        residuals, is_flat = slope - weights * linear_part, weights == 0
        per_row = np.where(is_flat, linear_part, -residuals / (2 * weights + is_flat))
        return float(residuals @ per_row)

    def draw(
        self, state: SlabState, pace: Pace, memory: ScanMemory, rng: Rng
    ) -> tuple[Scanned, SlabState]:
        problem, _, state_at = self.pose(state, memory, rng)
        result = self.scan.draw(problem, state.x, pace, memory, rng)
        return result, state_at(result.x)

    def pose(
        self, state: SlabState, memory: ScanMemory, rng: Rng
    ) -> tuple[Problem, Callable, Callable]:
        """The regression, and for any indicators what their logp lacks and a whole new state."""
        slope, weights = state.given.reshape(2, -1)
        if not weights.min() >= 0:
            raise BeyondPrecision("The noise's precision is no longer positive. Check its prior.")
        if (terms := state.term_columns) is not self._terms:  # the spikes have new axes
            self._terms, self._products = terms, Products.of(self._gram, terms)
        variance, gram, products = 1 / (weights.max() or 1.0), self._gram, self._products
        if not is_same_shape(weights, self._weights):
            gram = Gram(gram.design, weights * variance, 8 * _FEW_COLUMNS**2)
            products = products and Products.of(gram, terms)
        shear = Shear.none(gram, terms)
        if products is not None:
            is_whole, ridge = gram.design.p <= _FEW_COLUMNS, variance * state.prior.precision
            shear = Shear.of(products, terms, ridge, is_whole, state.prior.linked, variance)

        def slopes(linear_part: Array) -> tuple[Array, Array]:
            by_row = slope - weights * linear_part
            return by_row, gram.design.products(by_row[None])[0]

        posed = pose(state, shear, variance, self._origin, slopes)

        def state_at(x: Array) -> SlabState:
            effects, noise = posed.draw(x, rng)
            new = posed.terms_at(effects, noise) + shear.factor.solve(posed.gap)
            new += shear.factor.spread(rng.normal(0, np.sqrt(variance), terms.count))
            return state._replace(x=x, effects=effects, terms=new)

        return posed.problem, lambda x: 0.0, state_at
