"""What a group of columns adds to a regression, or would add.

Where a single column has a norm, a group has its own block of the projected Gram matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, summing_kernel
from pymc_tgs._jump.elementary import dot
from pymc_tgs._regression.design.members import SHARED
from pymc_tgs._regression.engine.likelihoods import RESOLUTION
from pymc_tgs._regression.engine.problem import COLLINEAR


class Groups(NamedTuple):
    ends: np.ndarray  # group i has the columns members[ends[i]:ends[i + 1]]
    members: np.ndarray
    pair_ends: np.ndarray  # likewise its pairs of columns: the lower triangle, row by row
    left: np.ndarray
    right: np.ndarray
    products: np.ndarray  # by pair: the Gram matrix's entry
    projected: np.ndarray  # by page: the same, with the active columns projected out
    parent_ends: np.ndarray  # likewise its parents
    parents: np.ndarray
    needed: np.ndarray  # how many of them must be in, for it to be
    may_add_nothing: np.ndarray  # by group, as in `Design`
    # The rest is scratch.
    is_closed: np.ndarray
    ones: np.ndarray
    place: np.ndarray  # by column: where it is among the active ones, or -1
    dormant: np.ndarray  # the columns of included groups that are not active
    own: np.ndarray  # those of one group's columns that count
    matrix: np.ndarray  # their block, and then its Cholesky triangle
    vector: np.ndarray
    woken: np.ndarray  # the directions in which dormant columns would stand in for that group
    shadows: np.ndarray  # what a new group would repeat, as coefficients of the active columns


class Change(NamedTuple):
    """What a model has with a group, beyond what it has without."""

    gain: float  # in the explained sum of squares; NaN if the g-prior or rounding forbids it
    rank: int
    price: float  # under the independent slab


@inline
def addition(engine: Any, groups: Groups, i: int, page: int, ones: Any, dormant: int) -> Change:
    """For a group that is out, beside the groups ``ones`` and so many dormant columns."""
    members, first = groups.members[groups.ends[i] : groups.ends[i + 1]], groups.pair_ends[i]
    matrix, rank, gain, cost = groups.matrix, 0, 0.0, 0.0
    for a, j in enumerate(members):
        for b in range(rank):
            matrix[rank, b] = groups.projected[page, first + a * (a - 1) // 2 + groups.own[b]]
        matrix[rank, rank] = engine.cholesky.norm[page, j]
        groups.vector[rank] = engine.cholesky.dot[page, j]
        pivot = _eliminate(matrix, groups.vector, rank)
        if engine.g > 0 and pivot <= SHARED * engine.diagonal[j] and engine.diagonal[j] > 0:
            _cast_shadow(engine, groups, members, a, rank)
            continue
        if not pivot > (COLLINEAR if engine.g > 0 else RESOLUTION) * engine.diagonal[j]:
            return Change(np.nan, 0, 0.0)
        gain += groups.vector[rank] ** 2
        cost += 0.0 if engine.g > 0 else np.log(pivot / engine.ridge[j]) / 2
        groups.own[rank] = a
        rank += 1
    shadows = len(members) - rank
    for other in ones[: len(ones) if shadows else 0]:
        if _would_add_nothing(engine, groups, other, dormant, shadows):
            return Change(np.nan, 0, 0.0)
    return Change(gain, rank, cost)


@inline
def _cast_shadow(engine: Any, groups: Groups, members: np.ndarray, a: int, rank: int) -> None:
    """Write a group's a-th column, less its fit on the earlier ones, in the active columns."""
    chol, matrix, size = engine.cholesky, groups.matrix, engine.cholesky.size[0]
    slopes, shadow = matrix[rank], groups.shadows[a - rank]
    for b in range(rank - 1, -1, -1):
        for later in range(b + 1, rank):
            slopes[b] -= matrix[later, b] * slopes[later]
        slopes[b] /= matrix[b, b]
    for k in range(size):
        shadow[k] = chol.basis[k, members[a]]
        for b in range(rank):
            shadow[k] -= slopes[b] * chol.basis[k, members[groups.own[b]]]
    scale = engine.diagonal[members[a]] ** -0.5
    for m in range(size):
        shadow[m] = scale * dot(chol.inverse[m, m:size], shadow[m:size])


@inline
def _would_add_nothing(engine: Any, groups: Groups, i: int, dormant: int, shadows: int) -> bool:
    """Whether group i, which is in, would add nothing beside the group that cast the shadows."""
    touched = 0.0
    for j in groups.members[groups.ends[i] : groups.ends[i + 1]]:
        for k in range(shadows if groups.place[j] >= 0 else 0):
            touched += groups.shadows[k, groups.place[j]] ** 2 * engine.diagonal[j]
    if groups.may_add_nothing[i] or touched < COLLINEAR:
        return False
    return removal(engine, groups, i, dormant, shadows).rank == 0


@inline
def removal(engine: Any, groups: Groups, i: int, dormant: int, shadows: int) -> Change:
    """For a group that is in, from its block of the inverse. Shadows count as dormant columns."""
    chol, matrix, rank, gain, cost = engine.cholesky, groups.matrix, 0, 0.0, 0.0
    size, members = chol.size[0], groups.members[groups.ends[i] : groups.ends[i + 1]]
    for j in members:
        m = groups.place[j]
        if m < 0:
            continue
        groups.own[rank] = m
        groups.vector[rank] = dot(chol.inverse[m, m:size], chol.fitted[m:size])
        for b in range(rank + 1):
            other = groups.own[b]
            first = max(m, other)
            matrix[rank, b] = dot(chol.inverse[m, first:size], chol.inverse[other, first:size])
        if engine.g > 0 and not matrix[rank, rank] * COLLINEAR * engine.diagonal[j] <= 1:
            return Change(np.nan, 0, 0.0)
        pivot = _eliminate(matrix, groups.vector, rank)
        gain += groups.vector[rank] ** 2
        cost -= 0.0 if engine.g > 0 else np.log(pivot * engine.ridge[j]) / 2
        rank += 1
    woken = 0
    for k in range(dormant + shadows):
        if woken == rank:
            break
        row = groups.woken[woken, :rank]
        for a in range(rank):
            m = groups.own[a]
            row[a] = (
                groups.shadows[k - dormant, m]
                if k >= dormant
                else _slope(engine, m, groups.dormant[k])
            )
        is_own = False
        for j in members:
            is_own |= k < dormant and j == groups.dormant[k]
        if not is_own and _is_new_direction(groups, row, woken):
            gain -= dot(row, groups.vector[:rank]) ** 2
            woken += 1
    return Change(gain, rank - woken, cost)


@inline
def _slope(engine: Any, m: int, j: int) -> float:
    """Of column j, scaled to the norm 1, on the m-th active column."""
    chol, total = engine.cholesky, 0.0
    for k in range(m, chol.size[0]):
        total += chol.inverse[m, k] * chol.basis[k, j]
    return total / np.sqrt(engine.diagonal[j])


@inline
def _is_new_direction(groups: Groups, row: np.ndarray, woken: int) -> bool:
    """Turn a column's slopes on a group into its direction, among those that the group frees."""
    for a in range(len(row)):
        row[a] = (row[a] - dot(groups.matrix[a, :a], row[:a])) / groups.matrix[a, a]
    for earlier in range(woken):
        along = dot(row, groups.woken[earlier, : len(row)])
        for a in range(len(row)):
            row[a] -= along * groups.woken[earlier, a]
    norm = dot(row, row)
    for a in range(len(row)):
        row[a] /= np.sqrt(norm)
    return norm > COLLINEAR


@summing_kernel
def _eliminate(matrix: np.ndarray, vector: np.ndarray, a: int) -> float:
    """Carry the Cholesky triangle L of the matrix, and L⁻¹v, on to row a. Returns its pivot."""
    row, entry = matrix[a], 0.0
    for b in range(a + 1):
        other, entry = matrix[b], row[b]
        for c in range(b):
            entry -= row[c] * other[c]
        row[b] = np.sqrt(entry) if a == b else entry / other[b]
    left = vector[a]
    for c in range(a):
        left -= row[c] * vector[c]
    vector[a] = left / row[a]
    return entry
