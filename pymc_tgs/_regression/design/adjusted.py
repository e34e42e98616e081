"""A design less its least-squares fit on the covariates, which integrates out their flat prior.

A `Shear` does the same to XᵀX, in every draw. Here it is done once and to the columns, which keeps
the digits that the g-prior needs to tell a collinear model.
"""

import uuid

import numpy as np
import scipy.sparse as sp

from pymc_tgs._base.types import Array
from .design import Design

_EXPLAINED = 1e-9  # a column with less of its squared norm left is made of the covariates


def orthonormal(covariates: Design) -> tuple[Array, Array]:
    """A basis of their columns as rows, under their weights, and the map back to coefficients."""
    columns = covariates.columns(np.arange(covariates.p))
    left, values, _ = np.linalg.svd(columns * covariates.row_scale, full_matrices=False)
    to_coefficients = (left / np.maximum(values, 1e-300))[:, values > 1e-7 * values[0]]
    return to_coefficients.T @ columns, to_coefficients


class AdjustedDesign(Design):
    """X is still not copied: each product has the covariates' part taken off."""

    def __init__(self, plain: Design):
        assert plain.covariates is not None
        vars(self).update(vars(plain), token=uuid.uuid4().hex, is_bytes=False)
        self.basis, self.to_coefficients = orthonormal(plain.covariates)
        # By column, in the units of X: its coefficients on the basis.
        self.slopes = (plain.products(self.basis * self.row_scale**2) * self.scale).T
        left = plain.squares - np.square(self.slopes).sum(axis=1) / self.scale**2
        self._is_left = left > _EXPLAINED * plain.squares
        self.squares = left * self._is_left

    def along(self, y: Array) -> Array:
        """A vector's coefficients on the basis."""
        return self.basis @ (y * self.row_scale**2)

    def rotated(self, rotation: sp.csr_array) -> Design:
        return AdjustedDesign(super().rotated(rotation))

    def _centred(self, positions: Array, rows: slice) -> Array:
        fitted = self.slopes[positions] @ self.basis[:, rows]
        return (super()._centred(positions, rows) - fitted) * self._is_left[positions, None]

    def columns(self, positions: Array) -> Array:
        fitted = self.slopes[positions] / self.scale[positions, None] @ self.basis
        return (super().columns(positions) - fitted) * self._is_left[positions, None]

    def rows(self, start: int, stop: int) -> Array:
        fitted = self.basis[:, start:stop].T @ self.slopes.T / self.scale
        return (super().rows(start, stop) - fitted) * self._is_left

    def products(self, vectors: Array, start: int = 0, stop: int | None = None) -> Array:
        fitted = vectors @ self.basis.T @ self.slopes[start:stop].T / self.scale[start:stop]
        return (super().products(vectors, start, stop) - fitted) * self._is_left[start:stop]
