"""One regression, as the engine sees it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from pymc_tgs._base.types import Array
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.design.members import shared_directions
from . import likelihoods
from .mixture import FIXED, Mixture, price_of

if TYPE_CHECKING:
    from pymc_tgs._regression.engine.block import Block

COLLINEAR = 1e-10
"""A column is collinear with others when they leave less than this share of its squared norm."""


class MetropolisSteps(Protocol):
    """What accepts or rejects a regression's moves, where it stands in for another likelihood."""

    def begin(self, block: "Block", pace: Pace) -> Callable[..., int]:
        """What to call in place of ``pace.run``, in a block that has been loaded."""

    def probability(self) -> Array | None:
        """Of each indicator in the last block, or None if the regression's own will do."""


class Problem(NamedTuple):
    """Its arrays have an entry for each column, but ``log_odds`` has one for each indicator."""

    gram: Gram
    diagonal: Array
    response: Array  # XᵀWy
    ridge: Array  # zeros under the g-prior
    log_odds: Array
    likelihood: likelihoods.Noise
    g: float = 0.0  # the g-prior's c, or 0 under the independent slab
    mixture: Mixture = FIXED  # if c is integrated out, g is the widest
    metropolis: MetropolisSteps | None = None

    @property
    def noise_variance(self) -> float:
        assert isinstance(self.likelihood, likelihoods.KnownNoise)
        return self.likelihood.variance

    def active(self, x: Array) -> Array:
        """The columns that the indicators x include."""
        return self.gram.design.columns_of(np.flatnonzero(x))

    def columns(self, positions: Array) -> Array:
        return self.gram.design.columns(positions)

    def products(self, positions: Array) -> Array:
        """The Gram matrix of a few columns."""
        if self.gram.is_whole:
            return self.gram.among(positions)
        columns = self.columns(positions)
        return self.gram.weigh(columns) @ columns.T

    def solve(self, active: Array, products: Array) -> tuple[Array, Array] | None:
        """The Cholesky triangle L of some columns and their ridge, and L⁻¹Xᵀy, if L exists."""
        lower, failed = dpotrf(products + np.diag(self.ridge[active]), lower=True)
        return None if failed else (lower, dtrtrs(lower, self.response[active], lower=True)[0])

    def height(self, active: Array) -> tuple[int, float]:
        """Under the g-prior, a model's rank and its height (see `mixture`), -inf if forbidden."""
        if len(active) == 0:
            return 0, 0.0
        products = self.products(active)
        fitted = self._fitted(active, products)
        if fitted is None and (shared := shared_directions(self.gram.design, active, products)):
            fitted = self._fitted(active[shared.kept], products[np.ix_(shared.kept, shared.kept)])
        if fitted is None:
            return 0, -np.inf
        return len(fitted), likelihoods.log_ratio(self.likelihood, 0.0, fitted @ fitted)

    def _fitted(self, active: Array, products: Array) -> Array | None:
        """L⁻¹Xᵀy, unless the columns are collinear."""
        if (solved := self.solve(active, products)) is None:
            return None
        lower, fitted = solved
        inflation = np.square(dtrtri(lower, lower=True)[0]).sum(axis=0) * self.diagonal[active]
        return fitted if inflation.max() <= 1 / COLLINEAR else None

    def log_evidence(self, active: Array) -> float:
        """log p(y | active) - log p(y | no column)"""
        if self.g > 0:
            rank, height = self.height(active)
            return height - price_of(self.mixture, float(self.g), rank, height)
        if len(active) == 0:
            return 0.0
        if (solved := self.solve(active, self.products(active))) is None:
            return -np.inf
        lower, fitted = solved
        penalty = np.log(np.diag(lower) / np.sqrt(self.ridge[active])).sum()
        return likelihoods.log_ratio(self.likelihood, 0.0, fitted @ fitted) - penalty

    def evidence_curve(self, active: Array, variance: float) -> Callable:
        """Under an independent slab of this variance, `log_evidence` as a function of others."""
        sd = (variance * self.ridge[active]) ** -0.5
        values, vectors = np.linalg.eigh(self.products(active) * sd * sd[:, None])
        values = np.maximum(values, 1e-12 * values.max(initial=0.0))
        squares = np.square((sd * self.response[active]) @ vectors)

        def curve(variances: Array) -> Array:
            spreads = 1 + variances[:, None] * values
            fits = variances * ((1 / spreads) @ squares)
            likelihoods.overwrite_with_heights(self.likelihood, fits)
            return fits - np.log(spreads).sum(axis=1) / 2

        return curve
