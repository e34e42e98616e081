"""Factorise the precision matrix of a regression's terms, which is large only if it is sparse."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
from scipy.sparse.linalg import splu

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._base.types import Array

_MOST_DENSE = 200  # rows
_COLLINEAR = (
    "The intercepts or covariates are collinear, and their priors too wide to make up for it. Drop "
    "the redundant ones, or narrow their priors."
)


class Factor(NamedTuple):
    """What the factorisation of a matrix gives."""

    solve: Callable[[Array], Array]
    spread: Callable[[Array], Array]  # from standard normals to those of this precision
    log_det: float


def is_dense(matrix: Any) -> bool:
    size = matrix.shape[0]
    entries = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    return size <= _MOST_DENSE or entries > size**2 // 20


def cholesky(matrix: Array) -> Array:
    lower, failed = dpotrf(matrix, lower=True)
    if failed:
        raise BeyondPrecision(_COLLINEAR)
    return lower


def factorised(matrix: Any) -> Factor:
    if matrix.shape[0] == 0:
        return Factor(np.zeros_like, np.zeros_like, 0.0)
    if sp.issparse(matrix) and not is_dense(matrix):
        matrix = sp.csr_array(matrix)
        run = _longest_diagonal_run(matrix)
        is_long = run.stop - run.start > matrix.shape[0] // 4
        return _after_eliminating(run, matrix) if is_long else _by_sparse_lu(matrix)
    lower = cholesky(matrix.toarray() if sp.issparse(matrix) else matrix)
    return Factor(
        lambda right: dpotrs(lower, right, lower=True)[0],
        lambda standard: dtrtrs(lower, standard, lower=True, trans=1)[0],
        2 * np.log(lower.diagonal()).sum(),
    )


def _longest_diagonal_run(matrix: sp.csr_array) -> slice:
    """Adjacent terms that are not linked to each other, such as one grouping's intercepts."""
    below, starts = sp.tril(matrix, -1, format="coo"), np.zeros(matrix.shape[0], np.int64)
    np.maximum.at(starts, below.row, below.col + 1)
    starts = np.maximum.accumulate(starts)
    last = int(np.argmax(np.arange(len(starts)) - starts))
    return slice(starts[last], last + 1)


def _after_eliminating(run: slice, matrix: sp.csr_array) -> Factor:
    others, diagonal = np.r_[: run.start, run.stop : matrix.shape[0]], matrix.diagonal()[run]
    if not diagonal.min() > 0:
        raise BeyondPrecision(_COLLINEAR)
    inverse, links = sp.diags_array(1 / diagonal), matrix[run][:, others]
    slopes = inverse @ links  # of the run's mean in the others
    rest = factorised(matrix[others][:, others] - links.T @ slopes)

    def joined(own: Array, other: Array) -> Array:
        own -= slopes @ other
        return np.concatenate([other[: run.start], own, other[run.start :]])

    def solve(right: Array) -> Array:
        return joined(inverse @ right[run], rest.solve(right[others] - slopes.T @ right[run]))

    def spread(standard: Array) -> Array:
        return joined(standard[run] / np.sqrt(diagonal), rest.spread(standard[others]))

    return Factor(solve, spread, rest.log_det + np.log(diagonal).sum())


def _by_sparse_lu(matrix: sp.csr_array) -> Factor:
    """With its pivots D on the diagonal, the permuted matrix is L D Lᵀ."""
    try:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise BeyondPrecision(_COLLINEAR) from None
    if not (pivots := lu.U.diagonal()).min() > 0:
        raise BeyondPrecision(_COLLINEAR)

    def spread(standard: Array) -> Array:
        return lu.solve((lu.L @ (np.sqrt(pivots) * standard))[lu.perm_r])

    return Factor(lu.solve, spread, np.log(pivots).sum())
