"""One regression, as the engine sees it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from pymc_tgs._linear import likelihoods
from pymc_tgs._linear.gram import Gram

COLLINEAR = 1e-10
"""A column is collinear with others when they leave less than this share of its squared norm."""


class BeyondPrecision(RuntimeError):
    """Rounding has left no digit of an answer."""


class Problem(NamedTuple):
    """Its arrays have an entry for each column, but ``log_odds`` has one for each indicator."""

    gram: Gram
    diagonal: np.ndarray
    response: np.ndarray  # XᵀWy
    ridge: np.ndarray  # zeros under the g-prior
    log_odds: np.ndarray
    likelihood: Any  # one of `likelihoods`
    g: float = 0.0  # the g-prior's c, or 0 under the independent slab
    judge: Any = None  # a `Judge`, if this regression only proposes moves for another likelihood

    def active(self, x: np.ndarray) -> np.ndarray:
        """The columns that the indicators x include."""
        return self.gram.design.columns_of(np.flatnonzero(x))

    def columns(self, positions: np.ndarray) -> np.ndarray:
        return self.gram.design.columns(positions)

    def products(self, positions: np.ndarray) -> np.ndarray:
        """The Gram matrix of a few columns."""
        if self.gram.is_whole:
            return self.gram.among(positions)
        columns = self.columns(positions)
        return self.gram.weigh(columns) @ columns.T

    def solve(self, active: np.ndarray, products: np.ndarray) -> tuple[Any, Any]:
        """The Cholesky triangle L of some columns and their ridge, and L⁻¹Xᵀy; or Nones."""
        lower, failed = dpotrf(products + np.diag(self.ridge[active]), lower=True)
        if failed:
            return None, None
        return lower, dtrtrs(lower, self.response[active], lower=True)[0]

    def is_collinear(self, active: np.ndarray, products: np.ndarray) -> bool:
        """Whether the g-prior forbids these columns, given their Gram matrix."""
        if self.g == 0 or len(active) == 0:
            return False
        lower, _ = self.solve(active, products)
        if lower is None:
            return True
        inflation = np.square(dtrtri(lower, lower=True)[0]).sum(axis=0) * self.diagonal[active]
        return bool(inflation.max() > 1 / COLLINEAR)

    def log_evidence(self, active: np.ndarray, products: np.ndarray) -> float:
        """log p(y | active) - log p(y | no column), given the active columns' Gram matrix."""
        if len(active) == 0:
            return 0.0
        lower, fitted = self.solve(active, products)
        if lower is None:
            return -np.inf
        explained = np.square(fitted).sum()
        if self.g > 0:
            penalty = len(active) / 2 * np.log1p(self.g)
        else:
            penalty = np.log(np.diag(lower) / np.sqrt(self.ridge[active])).sum()
        return likelihoods.log_ratio(self.likelihood, 0.0, explained) - penalty
