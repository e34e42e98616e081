"""Normal terms that no indicator switches: intercepts, covariates and random intercepts.

They are confounded with the predictors, so they must move with them. Under a quadratic log
likelihood, their mean given the effects b falls by ``b @ shear``. What they are beyond that, the
*rest*, is independent of b. So b moves with the rest held still, and has the Gram matrix from which
the terms are integrated out. That change of variables is valid under any likelihood.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri

from pymc_tgs._base.types import Array
from pymc_tgs._regression.design.gram import Gram
from .factors import Factor, cholesky, factorised, is_dense

FEW_TERMS = 16


class Terms:
    def __init__(self, matrix: sp.csc_array, redrawn: Array):
        """A surrogate's steps draw those in ``redrawn`` anew, and the others make up for them."""
        indices = (array.astype(np.int64) for array in (matrix.indices, matrix.indptr))
        matrix = sp.csc_array((matrix.data, *indices), matrix.shape)
        matrix.sum_duplicates()
        self.matrix, self.transposed, self.redrawn = matrix, matrix.T, redrawn
        self.count = matrix.shape[1]
        self.is_dense = self.count <= FEW_TERMS or matrix.nnz > self.count * matrix.shape[0] // 5

    def among(self, weights: Array) -> Any:
        """ZᵀWZ, which is sparse if that pays."""
        if self.is_dense:
            dense = self.transposed.toarray()
            among = (dense * weights) @ dense.T
            norms = np.sqrt(among.diagonal())
            among[np.abs(among) < 1e-13 * np.outer(norms, norms)] = 0  # orthogonal but for rounding
        else:
            among = self.transposed @ sp.diags_array(weights) @ self.matrix
        if not is_dense(among):
            return sp.csr_array(among)
        return among if self.is_dense else among.toarray()


def count_crossed(matrix: sp.csc_array) -> int:
    """The terms that share only some of a smaller term's rows. Solving costs their number cubed."""
    has_row = sp.csc_array(matrix != 0, dtype=np.int64)
    shared, rows = sp.coo_array(has_row.T @ has_row), np.diff(has_row.indptr)
    is_crossed = (shared.data < rows[shared.row]) & (rows[shared.row] <= rows[shared.col])
    return len(np.unique(shared.col[is_crossed]))


class Products(NamedTuple):
    """The weighted products among the predictors X and the terms Z."""

    gram: Gram
    cross: Array  # XᵀWZ
    among: Array | sp.sparray  # ZᵀWZ, dense or sparse

    @classmethod
    def of(cls, gram: Gram, terms: Terms) -> "Products":
        design = gram.design
        weights = np.ones(design.n) if gram.weights is None else gram.weights
        weighted, among = terms.transposed @ sp.diags_array(weights), terms.among(weights)
        if terms.is_dense:
            return cls(gram, design.products(weighted.toarray()).T, among)
        weighted, step = weighted.tocsc(), max(2**22 // design.p, 1)
        cross: Any = sum(
            weighted[:, start : start + step] @ design.rows(start, start + step)
            for start in range(0, design.n, step)
        )
        return cls(gram, cross.T, among)


def precision_factor(
    among: Any, ridge: Array, linked: sp.csr_array | None, variance: float = 1.0
) -> Factor:
    """The prior adds ``ridge`` to the diagonal of ``among``, and ``variance * linked`` to all."""
    if linked is not None:
        among = among + variance * (linked.toarray() if is_dense(linked) else linked)
    return factorised(among + (sp.diags_array if sp.issparse(among) else np.diag)(ridge))


class Shear(NamedTuple):
    gram: Gram  # with the terms integrated out
    matrix: Array  # columns × terms
    cross: Array
    factor: Factor  # of the terms' precision
    redrawn: Array
    root: Array  # terms × redrawn: how all terms move with standard noise in the redrawn ones
    to_noise: Array  # redrawn × redrawn: the way back

    @classmethod
    def none(cls, gram: Gram, terms: Terms) -> "Shear":
        """For terms that stay as they are."""
        zeros, empty = np.zeros((gram.design.p, terms.count)), np.zeros((0, 0))
        root = np.zeros((terms.count, 0))
        return cls(gram, zeros, zeros, factorised(empty), terms.redrawn[:0], root, empty)

    @classmethod
    def of(
        cls, products: Products, terms: Terms, ridge: Array, is_whole: bool,
        linked: sp.csr_array | None = None, variance: float = 1.0,
    ) -> "Shear":  # fmt: skip
        """The last arguments are as in `precision_factor`."""
        if terms.count == 0:
            return cls.none(products.gram, terms)
        redrawn, factor = terms.redrawn, precision_factor(products.among, ridge, linked, variance)
        matrix = np.ascontiguousarray(factor.solve(products.cross.T).T)
        gram = _Adjusted(products, terms, matrix, factor.solve, is_whole)
        root, to_noise = np.zeros((terms.count, 0)), np.zeros((0, 0))
        if len(redrawn):
            covariance = factor.solve(1.0 * (np.arange(terms.count)[:, None] == redrawn))
            lower = cholesky(covariance[redrawn])
            to_noise = dtrtri(lower, lower=True)[0].T
            root = covariance @ to_noise
            root[redrawn] = lower
        return cls(gram, matrix, products.cross, factor, redrawn, root, to_noise)

    def centred(self, terms: Array, centre: Array) -> Array:
        """The terms, with the redrawn ones moved to the centre."""
        out = terms - self.root @ ((terms - centre)[self.redrawn] @ self.to_noise)
        out[self.redrawn] = centre[self.redrawn]
        return out


class _Adjusted(Gram):
    """A Gram matrix less the part that the terms explain."""

    def __init__(
        self, products: Products, terms: Terms, shear: Array, solve: Callable, is_whole: bool
    ):
        self._plain, self._cross = products.gram, products.cross
        self._terms, self._shear, self._solve = terms, shear, solve
        super().__init__(self._plain.design, None, 0)
        self.is_whole = is_whole and self._plain.is_whole
        explained = np.einsum("jk,jk->j", shear, self._cross)
        self.diagonal = np.maximum(self._plain.diagonal - explained, 0.0)

    def weigh(self, columns: Array) -> Array:
        weighted = self._plain.weigh(columns)
        along = self._solve(self._terms.transposed @ weighted.T)
        return weighted - self._plain.weigh((self._terms.matrix @ along).T)

    def _multiply(self) -> Array:
        out = np.dot(self._shear, self._cross.T)
        return np.subtract(self._plain.whole(), out, out=out)

    def rows(
        self,
        positions: list[int],
        columns: Array,
        start: int,
        stop: int,
        is_kept: list[bool] | None = None,
    ) -> list:
        rows = self._plain.rows(positions, columns, start, stop, is_kept)
        parts = np.dot(self._shear[positions], self._cross[start:stop].T)
        return [row - part for row, part in zip(rows, parts, strict=True)]

    def fresh_rows(self, positions: Array, columns: Array, start: int, stop: int) -> Array:
        rows = self._plain.fresh_rows(positions, columns, start, stop)
        return rows - np.dot(self._shear[positions], self._cross[start:stop].T)
