"""A Cholesky decomposition of the active columns, kept up to date as columns come and go.

With A the active block of the Gram matrix (plus the slab's ridge) and W Wᵀ = A⁻¹, the rows of
``basis = Wᵀ Gram[active]`` are every column's coordinates in an orthonormal basis of the active
ones. Adding a column appends a row. Dropping one rotates it into the last row, which stays
there, so either move is undone by changing ``size`` alone.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline
from pymc_tgs._base.types import Array


class Cholesky(NamedTuple):
    active: Array
    inverse: Array  # W, upper triangular
    basis: Array
    fitted: Array  # the response's coordinates in the basis
    norm: Array  # by page (see `flips`): each column's squared norm beyond the active ones
    dot: Array  # by page: likewise its product with the response
    size: Array  # one number: how many columns are active


def new_cholesky(width: int, capacity: int) -> Cholesky:
    return Cholesky(
        active=np.zeros(capacity, np.int64),
        inverse=np.zeros((capacity, capacity)),
        basis=np.zeros((capacity, width)),
        fitted=np.zeros(capacity),
        norm=np.zeros((2, width)),
        dot=np.zeros((2, width)),
        size=np.zeros(1, np.int64),
    )


@inline
def add(chol: Cholesky, k: int, gram_row: Array, ridge: float, old: int, new: int) -> None:
    """Append column k, reading page ``old`` of norm and dot and writing page ``new``."""
    size, basis, inverse = chol.size[0], chol.basis, chol.inverse
    pivot = gram_row[k] + ridge
    for m in range(size):
        pivot -= basis[m, k] ** 2
    scale, row = 1 / np.sqrt(pivot), basis[size]
    for m in range(0, max(size, 1), 4):  # four rows at a time, for fewer passes over `row`
        a, wa = _term(basis, gram_row, m, size, k, scale)
        b, wb = _term(basis, gram_row, m + 1, size, k, scale)
        c, wc = _term(basis, gram_row, m + 2, size, k, scale)
        d, wd = _term(basis, gram_row, m + 3, size, k, scale)
        if m == 0:
            for j in range(len(row)):
                row[j] = scale * gram_row[j] - wa * a[j] - wb * b[j] - wc * c[j] - wd * d[j]
        else:
            for j in range(len(row)):
                row[j] = row[j] - wa * a[j] - wb * b[j] - wc * c[j] - wd * d[j]
    row[k] += scale * ridge
    for m in range(size):
        total = 0.0
        for other in range(m, size):
            total += inverse[m, other] * basis[other, k]
        inverse[m, size], inverse[size, m] = -scale * total, 0.0
    inverse[size, size] = scale
    chol.fitted[size] = scale * chol.dot[old, k]
    chol.active[size] = k
    chol.size[0] = size + 1
    _project(chol, size, -1.0, old, new)


@inline
def _term(
    basis: Array, filler: Array, m: int, size: int, k: int, scale: float
) -> tuple[Array, float]:
    """A row of the basis and column k's part along it; past the last, a row that is in cache."""
    if m < size:
        return basis[m], scale * basis[m, k]
    return basis[size - 1] if size else filler, 0.0


@inline
def drop(chol: Cholesky, k: int, old: int, new: int, kept: int = 0) -> None:
    """Drop column k. The ``kept`` columns that were dropped just before can still come back."""
    last, inverse, fitted = chol.size[0] - 1, chol.inverse, chol.fitted
    position = 0
    while chol.active[position] != k:
        position += 1
    for m in range(position, last):
        # Swap rows m and m + 1 of W, and rotate its columns to make it triangular again.
        for column in range(m, last + 1 + kept):
            inverse[m, column], inverse[m + 1, column] = inverse[m + 1, column], inverse[m, column]
        chol.active[m], chol.active[m + 1] = chol.active[m + 1], k
        radius = np.sqrt(inverse[m + 1, m] ** 2 + inverse[m + 1, m + 1] ** 2)
        cos, sin = inverse[m + 1, m + 1] / radius, inverse[m + 1, m] / radius
        for row in range(m + 2):
            u, v = inverse[row, m], inverse[row, m + 1]
            inverse[row, m], inverse[row, m + 1] = cos * u - sin * v, sin * u + cos * v
        inverse[m + 1, m] = 0.0
        u, v = fitted[m], fitted[m + 1]
        fitted[m], fitted[m + 1] = cos * u - sin * v, sin * u + cos * v
        upper, lower = chol.basis[m], chol.basis[m + 1]
        for j in range(len(upper)):
            u, v = upper[j], lower[j]
            upper[j], lower[j] = cos * u - sin * v, sin * u + cos * v
    chol.size[0] = last
    _project(chol, last, 1.0, old, new)


@inline
def _project(chol: Cholesky, m: int, sign: float, old: int, new: int) -> None:
    row, along = chol.basis[m], sign * chol.fitted[m]
    norm, dot = chol.norm[new], chol.dot[new]
    if old == new:  # a loop of its own, as one over arrays that overlap does not vectorise
        for j in range(len(row)):
            norm[j] += sign * row[j] * row[j]
            dot[j] += along * row[j]
    else:
        old_norm, old_dot = chol.norm[old], chol.dot[old]
        for j in range(len(row)):
            norm[j] = old_norm[j] + sign * row[j] * row[j]
        for j in range(len(row)):
            dot[j] = old_dot[j] + along * row[j]


@inline
def without(chol: Cholesky, m: int) -> tuple[float, float]:
    """The norm and dot that the m-th active column would have if it were dropped."""
    variance, coefficient = 0.0, 0.0
    for column in range(m, chol.size[0]):
        variance += chol.inverse[m, column] ** 2
        coefficient += chol.inverse[m, column] * chol.fitted[column]
    return 1 / variance, coefficient / variance
