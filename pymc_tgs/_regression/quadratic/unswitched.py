"""Normal terms that no indicator switches: intercepts, covariates and random intercepts.

They are confounded with the predictors, so they must move with them. Under a quadratic log
likelihood, their mean given the effects b falls by ``b @ shear``. What they are beyond that, the
*rest*, is independent of b. So b moves with the rest held still, and has the Gram matrix from which
the terms are integrated out. That change of variables is valid under any likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
from scipy.sparse.linalg import splu

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._base.types import Array
from pymc_tgs._regression.design.gram import Gram

FEW_TERMS = 16
_MOST_DENSE = 200  # terms; with more, those of random intercepts are solved faster as sparse


class Terms:
    def __init__(self, matrix: sp.csc_array, redrawn: Array):
        """The rest of those in ``redrawn`` is drawn anew. That of the others is left to NUTS."""
        self.matrix, self.transposed, self.redrawn = matrix, matrix.T, redrawn
        self.count = matrix.shape[1]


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
        design, weighted = gram.design, terms.transposed
        if gram.weights is not None:
            weighted = weighted @ sp.diags_array(gram.weights)
        if terms.count <= FEW_TERMS or weighted.nnz > terms.count * design.n // 5:
            dense = weighted.toarray()
            return cls(gram, design.products(dense).T, dense @ terms.matrix.toarray())
        weighted, step = weighted.tocsc(), max(2**22 // design.p, 1)
        cross: Any = sum(
            weighted[:, start : start + step] @ design.rows(start, start + step)
            for start in range(0, design.n, step)
        )
        among = weighted @ terms.matrix
        return cls(gram, cross.T, among.toarray() if _is_dense(among) else among.tocsr())


def _is_dense(among: sp.sparray) -> bool:
    return among.shape[0] <= _MOST_DENSE or among.nnz > among.shape[0] ** 2 // 20


class Shear(NamedTuple):
    gram: Gram  # with the terms integrated out
    matrix: Array  # columns × terms
    cross: Array
    redrawn: Array
    lower: Array  # the Cholesky triangle of their precision, given the other terms' rest
    root: Array  # the inverse of its transpose
    solve: Callable[[Array], Array]  # by the precision of all the terms

    @classmethod
    def none(cls, gram: Gram, terms: Terms) -> "Shear":
        """For terms that stay as they are."""
        zeros, empty = np.zeros((gram.design.p, terms.count)), np.zeros((0, 0))
        return cls(gram, zeros, zeros, terms.redrawn[:0], empty, empty, np.zeros_like)

    @classmethod
    def of(
        cls, products: Products, terms: Terms, ridge: Array, is_whole: bool,
        linked: sp.csr_array | None = None, variance: float = 1.0,
    ) -> "Shear":  # fmt: skip
        """The terms' prior precision, in the units of the products, is ``ridge`` on the diagonal
        plus ``variance * linked``."""
        if terms.count == 0:
            return cls.none(products.gram, terms)
        redrawn, among = terms.redrawn, products.among
        if linked is not None:
            among = among + variance * (linked.toarray() if _is_dense(linked) else linked)
        if sp.issparse(among):
            precision = among + sp.diags_array(ridge)
            solve = splu(precision.tocsc(), "MMD_AT_PLUS_A", 0.0).solve
            lower = _cholesky(precision.tocsr()[redrawn][:, redrawn].toarray())
        else:
            precision = among + np.diag(ridge)
            solve = partial(_solve, lower := _cholesky(precision))
            if len(redrawn) < terms.count:
                lower = _cholesky(precision[np.ix_(redrawn, redrawn)])
        matrix = np.ascontiguousarray(solve(products.cross.T).T)
        root = np.ascontiguousarray(dtrtri(lower, lower=True)[0].T) if len(lower) else lower
        gram = _Adjusted(products, terms, matrix, solve, is_whole)
        return cls(gram, matrix, products.cross, redrawn, lower, root, solve)


def _cholesky(matrix: Array) -> Array:
    lower, failed = dpotrf(matrix, lower=True) if len(matrix) else (matrix, 0)
    if failed:
        raise BeyondPrecision(
            "The intercepts or covariates are collinear, and their priors too wide to make up for "
            "it. Drop the redundant ones, or narrow their priors."
        )
    return lower


def _solve(lower: Array, right: Array) -> Array:
    return dpotrs(lower, right, lower=True)[0]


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
