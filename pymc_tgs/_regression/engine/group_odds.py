"""The regression kernel for indicators that each switch a group of columns, and for heredity.

It follows `odds` and has its statuses, but a flip adds or drops its columns one after another,
and may be suspended between two. Where a column has a norm, a group has its block of the projected
Gram matrix. Flips that would break heredity are closed: single flips still connect all the models
that obey it.

Under the g-prior groups may share directions. A column that the active ones span is then *dormant*:
its group is in, but it stays out of the decomposition until a drop makes room for it, and *wakes*
it. A column that would be dormant if its group came in is a *shadow*.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, summing_kernel
from pymc_tgs._base.types import Array
from pymc_tgs._jump import draws, flips
from pymc_tgs._jump.elementary import copy, dot
from pymc_tgs._jump.flips import CLOSED, FlipWalker
from pymc_tgs._regression.design.members import SHARED
from . import cholesky, likelihoods, odds
from .likelihoods import RESOLUTION
from .mixture import price
from .odds import Engine
from .problem import COLLINEAR


class Groups(NamedTuple):
    ends: Array  # group i has the columns members[ends[i]:ends[i + 1]]
    members: Array
    pair_ends: Array  # likewise its pairs of columns: the lower triangle, row by row
    left: Array
    right: Array
    products: Array  # by pair: the Gram matrix's entry
    projected: Array  # by page: the same, with the active columns projected out
    parent_ends: Array  # likewise its parents
    parents: Array
    needed: Array  # how many of them must be in, for it to be
    may_add_nothing: Array  # by group, as in `Design`
    # The rest is scratch.
    is_closed: Array
    ones: Array  # the groups that are in
    place: Array  # by column: where it is among the active ones, or -1
    dormant: Array  # the columns of included groups that are not active
    own: Array  # those of one group's columns that count
    matrix: Array  # their block, and then its Cholesky triangle
    vector: Array
    woken: Array  # the directions in which dormant columns would stand in for that group
    shadows: Array  # a new group's shadows, as coefficients of the active columns


class Change(NamedTuple):
    """What a model has with a group, beyond what it has without."""

    gain: float  # in the explained sum of squares; NaN if the g-prior or rounding forbids it
    rank: int
    price: float  # under the independent slab


class GroupEngine(NamedTuple):
    """In ``engine``, what concerns the prior is by group, and the rest by column."""

    engine: Engine
    groups: Groups


@draws.refresh.register(GroupEngine)
def _refresh(grouped: GroupEngine, walker: FlipWalker) -> int:
    engine, groups = grouped
    work, page = engine.work[0], flips.page_of_x(walker)
    if odds.follow_jump(engine, walker, work.last_moved):
        return draws.DONE
    if work.stage == odds.REBUILDING and engine.cholesky.size[0] == 0:
        copy(groups.products, groups.projected[page])
    elif work.stage == odds.UPDATING and work.moved == 0:
        for paged in (engine.cholesky.norm, engine.cholesky.dot, groups.projected):
            copy(paged[flips.page_before(walker)], paged[page])
    while work.stage != odds.WEIGHING:
        is_update = work.stage == odds.UPDATING
        i = walker.last[0].flipped if is_update else work.next
        if is_update or walker.x[i]:
            status = _move(engine, groups, walker, i, is_update)
            if status != draws.DONE:
                return status
        work.last_moved = work.moved
        odds.advance(engine, walker)
        if is_update and not walker.x[i] and _has_room_for_dormant(engine, groups, walker):
            # The rebuild adds only what is missing. It overwrites the rows of the dropped group.
            work.stage, work.next, walker.last[0].flipped = odds.REBUILDING, 0, flips.NO_WAY_BACK
    return _weigh(engine, groups, walker)


@inline
def _is_active(chol: cholesky.Cholesky, j: int) -> bool:
    found = False
    for m in range(chol.size[0]):
        found |= chol.active[m] == j
    return found


@inline
def _is_spanned(engine: Engine, page: int, j: int) -> bool:
    return engine.g > 0 and not engine.cholesky.norm[page, j] > COLLINEAR * engine.diagonal[j]


@inline
def _has_room_for_dormant(engine: Engine, groups: Groups, walker: FlipWalker) -> bool:
    found, page = False, flips.page_of_x(walker)
    for i in range(len(walker.x) if engine.g > 0 else 0):
        for k in range(groups.ends[i], groups.ends[i + walker.x[i]]):
            found |= not _is_spanned(engine, page, groups.members[k])
    return found


@inline
def _move(engine: Engine, groups: Groups, walker: FlipWalker, i: int, is_update: bool) -> int:
    """Add or drop the columns of group i that are yet to follow x."""
    chol, work, page = engine.cholesky, engine.work[0], flips.page_of_x(walker)
    for j in groups.members[groups.ends[i] : groups.ends[i + 1]]:
        if _is_active(chol, j) == walker.x[i] or (walker.x[i] and _is_spanned(engine, page, j)):
            continue
        if walker.x[i]:
            status = odds.add_column(engine, j, page, page)
            if status != draws.DONE:
                return status
            row, sign = chol.basis[chol.size[0] - 1], -1.0
        else:
            cholesky.drop(chol, j, page, page, work.moved)
            row, sign = chol.basis[chol.size[0]], 1.0
        for pair in range(len(groups.left)):
            groups.projected[page, pair] += sign * row[groups.left[pair]] * row[groups.right[pair]]
        work.moved += 1
        work.updates_left -= is_update
    return draws.DONE


@inline
def _weigh(engine: Engine, groups: Groups, walker: FlipWalker) -> int:
    chol, page, size_prior = engine.cholesky, flips.page_of_x(walker), engine.size_prior
    explained, size, rank = 0.0, 0, chol.size[0]
    for m in range(rank):
        explained += chol.fitted[m] ** 2
    for i in range(len(walker.x)):
        groups.ones[size] = i
        size += walker.x[i]
    if odds.lacks_size_prior(engine, size):
        return odds.NEEDS_SIZE_PRIOR
    forbidden = size_prior[size] == -np.inf
    here = 0.0 if forbidden else size_prior[size]
    _close(engine, groups, walker.x)
    dormant, height = _place_columns(chol, groups, size), odds.height_of(engine, explained)
    paid, largest_gain = price(engine.mixture, engine.g, rank, height), 0.0
    for i, is_in in enumerate(walker.x):
        walker.log_ratio[i] = CLOSED
        if groups.is_closed[i] and not (is_in and engine.g > 0):
            continue
        if is_in:
            change = _removal(engine, groups, i, dormant, 0)
        else:
            change = _addition(engine, groups, i, page, groups.ones[:size], dormant)
        if np.isnan(change.gain) or not (change.rank or groups.may_add_nothing[i]):
            if engine.g > 0 and not is_in:
                continue
            if engine.g > 0 and flips.has_just_added(walker):
                odds.take_back(engine, walker, engine.work[0].last_moved)
                return draws.DONE
            return odds.IMPRECISE
        sign = -1 if is_in else 1
        largest_gain = max(largest_gain, sign * change.gain)
        if not groups.is_closed[i]:
            ratio = likelihoods.log_ratio(engine.likelihood, explained, sign * change.gain)
            new_rank = rank + sign * change.rank
            ratio += paid - price(engine.mixture, engine.g, new_rank, height + ratio)
            ratio += size_prior[size + sign] - here
            walker.log_ratio[i] = ratio + sign * (engine.prior_odds[i] - change.price)
    if not _is_precise(engine, groups, explained, largest_gain):
        return odds.IMPRECISE
    return odds.fill_walker(engine, walker, groups.ones[:size], forbidden)


@inline
def _place_columns(chol: cholesky.Cholesky, groups: Groups, size: int) -> int:
    """Fill in `place` and `dormant` for the ``size`` groups that are in, and count the dormant."""
    for j in range(len(groups.place)):
        groups.place[j] = -1
    for m in range(chol.size[0]):
        groups.place[chol.active[m]] = m
    count = 0
    for i in groups.ones[:size]:
        for j in groups.members[groups.ends[i] : groups.ends[i + 1]]:
            if groups.place[j] < 0:
                groups.dormant[count] = j
                count += 1
    return count


@inline
def _is_precise(engine: Engine, groups: Groups, explained: float, gain: float) -> bool:
    """Ask the likelihood about a single column that would explain as much."""
    groups.matrix[0, 0], groups.vector[0] = 1.0, np.sqrt(gain)
    column = groups.matrix[0][:1], groups.vector[:1], groups.ones[:0]
    likelihoods.fill_additions(engine.likelihood, explained, column, engine.result)
    return engine.result[0] < np.inf


@inline
def _close(engine: Engine, groups: Groups, x: Array) -> None:
    for i in range(len(x)):
        groups.is_closed[i] = not abs(engine.prior_odds[i]) < np.inf
    for i in range(len(groups.needed)):
        parents, present = groups.parents[groups.parent_ends[i] : groups.parent_ends[i + 1]], 0
        for parent in parents:
            present += x[parent]
        if not x[i]:
            groups.is_closed[i] |= present < groups.needed[i]
        elif present == groups.needed[i]:
            for parent in parents:
                groups.is_closed[parent] |= x[parent] == 1


@inline
def _addition(
    engine: Engine, groups: Groups, i: int, page: int, ones: Array, dormant: int
) -> Change:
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
def _cast_shadow(engine: Engine, groups: Groups, members: Array, a: int, rank: int) -> None:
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
def _would_add_nothing(engine: Engine, groups: Groups, i: int, dormant: int, shadows: int) -> bool:
    """Whether group i, which is in, would add nothing beside the group that cast the shadows."""
    touched = 0.0
    for j in groups.members[groups.ends[i] : groups.ends[i + 1]]:
        for k in range(shadows if groups.place[j] >= 0 else 0):
            touched += groups.shadows[k, groups.place[j]] ** 2 * engine.diagonal[j]
    if groups.may_add_nothing[i] or touched < COLLINEAR:
        return False
    return _removal(engine, groups, i, dormant, shadows).rank == 0


@inline
def _removal(engine: Engine, groups: Groups, i: int, dormant: int, shadows: int) -> Change:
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
            if k < dormant:
                row[a] = _slope(engine, m, groups.dormant[k])
            else:
                row[a] = groups.shadows[k - dormant, m]
        is_own = False
        for j in members:
            is_own |= k < dormant and j == groups.dormant[k]
        if not is_own and _is_new_direction(groups, row, woken):
            gain -= dot(row, groups.vector[:rank]) ** 2
            woken += 1
    return Change(gain, rank - woken, cost)


@inline
def _slope(engine: Engine, m: int, j: int) -> float:
    """Of column j, scaled to the norm 1, on the m-th active column."""
    chol, total = engine.cholesky, 0.0
    for k in range(m, chol.size[0]):
        total += chol.inverse[m, k] * chol.basis[k, j]
    return total / np.sqrt(engine.diagonal[j])


@inline
def _is_new_direction(groups: Groups, row: Array, woken: int) -> bool:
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
def _eliminate(matrix: Array, vector: Array, a: int) -> float:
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
