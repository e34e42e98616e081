"""A log likelihood that is itself a quadratic in each row, as the normal one is.

It needs no Metropolis step, so the conditionals are exact, and the PIPs can be their means.
"""

from collections.abc import Callable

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
from .posing import Centre, SlabPrior, SlabState, draw_effects, pose, problem_of
from .unswitched import Products, Shear, Terms
from .whitening import Whitening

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


class NormalResponse:
    """A state's ``given`` has each row's slope at 0, and then each row's curvature."""

    Memory = ScanMemory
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
        self.redraws_terms = moves_terms and len(terms.redrawn) == terms.count
        self._origin = Centre(*map(np.zeros, (design.p, terms.count, design.n, design.p)))
        self._whitening: Whitening | None = None
        self.scan = choose_scan(prior, attention, design, self._gram)
        self.default_flips = self.scan.default_flips(1_000_000)

    def log_likelihood(self, state: SlabState, linear_part: Array) -> float:
        slope, weights = state.given.reshape(2, -1)
        return float(linear_part @ (slope - weights * linear_part / 2))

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
        if state.prior.spike.any():
            return self._pose_with_spikes(state, slope, weights, rng)
        variance, gram, products = 1 / (weights.max() or 1.0), self._gram, self._products
        if (np.abs(weights * variance - self._weights) > 1e-13 * self._weights).any():
            gram = Gram(gram.design, weights * variance, 8 * _FEW_COLUMNS**2)
            products = products and Products.of(gram, self._terms)
        shear = Shear.none(gram, self._terms)
        if products is not None:
            is_whole, ridge = gram.design.p <= _FEW_COLUMNS, variance * state.prior.precision
            shear = Shear.of(products, self._terms, ridge, is_whole, state.prior.linked, variance)

        def slopes(linear_part: Array) -> tuple[Array, Array]:
            by_row = slope - weights * linear_part
            return by_row, gram.design.products(by_row[None])[0]

        posed = pose(state, self._terms, shear, variance, self._origin, slopes)

        def state_at(x: Array) -> SlabState:
            effects, noise = posed.draw(x, rng)
            return state._replace(x=x, effects=effects, terms=posed.terms_at(effects, noise))

        return posed.problem, _nothing, state_at

    def _pose_with_spikes(
        self, state: SlabState, slope: Array, weights: Array, rng: Rng
    ) -> tuple[Problem, Callable, Callable]:
        weights = np.maximum(weights, 1e-30 * (weights.max() or 1e-30))  # as for a missing row
        noise, spike = weights**-0.5, state.prior.spike
        if self._whitening is None or not self._whitening.holds_for(noise, spike):
            self._whitening = Whitening(self._gram.design, noise, spike)
        whitening = self._whitening
        response = whitening.rotation @ (slope / weights - self._terms.matrix @ state.terms)
        gram = Gram(whitening.design, whitening.weights(noise, spike), 8 * _FEW_COLUMNS**2)
        problem = problem_of(state, gram, gram.design.products(gram.weigh(response)[None])[0], 1.0)

        def state_at(x: Array) -> SlabState:
            effects = draw_effects(problem, x, rng)
            residual = response - gram.design.times(effects)
            effects += whitening.draw_spikes(residual, noise, spike, rng)
            return state._replace(x=x, effects=effects)

        return problem, _nothing, state_at


def _nothing(x: Array) -> float:
    return 0.0
