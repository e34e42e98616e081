"""The regression kernel for indicators that each switch a group of columns, and for heredity.

It follows `odds` and has its statuses, but a flip adds or drops its columns one after another,
and may be suspended between two. Where a column has a norm, a group has its own block of the
projected Gram matrix. Flips that would break heredity are closed: single flips still connect all
the models that obey it.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._jump import draws, flips
from pymc_tgs._jump.flips import CLOSED, FlipTable
from pymc_tgs._linear import cholesky, likelihoods, odds
from pymc_tgs._linear.problem import COLLINEAR
from pymc_tgs._numba import inline, summing_kernel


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
    # The rest is scratch.
    is_closed: np.ndarray
    ones: np.ndarray
    place: np.ndarray  # by column: where it is among the active ones
    matrix: np.ndarray
    vector: np.ndarray
    member: np.ndarray  # one number: how many columns of the group at hand have been moved


class GroupEngine(NamedTuple):
    """In ``engine``, what concerns the prior is by group, and the rest by column."""

    engine: odds.Engine
    groups: Groups


@draws.refresh.register(GroupEngine)
def _refresh(grouped: GroupEngine, table: FlipTable) -> int:
    engine, groups = grouped
    turn, work = table.turn[0], engine.work[0]
    change, turn.change = turn.change, flips.SEEN
    if engine.general and turn.flipped >= 0:
        engine.gamma[turn.flipped] = table.x[turn.flipped]
    if change == flips.UNDONE:
        width = groups.ends[turn.flipped + 1] - groups.ends[turn.flipped]
        engine.cholesky.size[0] += width if table.x[turn.flipped] else -width
        return draws.DONE
    if change == flips.FLIPPED and odds.can_update(engine, table):
        work.stage, groups.member[0] = odds.UPDATING, 0
    elif change != flips.SEEN:
        odds.begin_rebuild(engine, table)
        groups.member[0] = 0
        for pair in range(len(groups.products)):
            groups.projected[turn.page, pair] = groups.products[pair]
    while work.stage != odds.WEIGHING:
        is_update = work.stage == odds.UPDATING
        i = turn.flipped if is_update else work.next
        if is_update or table.x[i]:
            status = _move(engine, groups, table, i, is_update)
            if status != draws.DONE:
                return status
        work.next += 1
        if is_update or work.next == len(table.x):
            work.stage = odds.WEIGHING
    return _weigh(engine, groups, table)


@inline
def _move(engine: Any, groups: Groups, table: FlipTable, i: int, is_update: bool) -> int:
    """Add or drop the columns of group i that are yet to follow x."""
    chol, page = engine.cholesky, table.turn[0].page
    while groups.member[0] < groups.ends[i + 1] - groups.ends[i]:
        done = groups.member[0]
        j = engine.work[0].wanted = groups.members[groups.ends[i] + done]
        old = 1 - page if is_update and done == 0 else page
        if table.x[i]:
            if engine.row_of[j] < 0:
                return odds.NEEDS_ROW
            if chol.size[0] == len(chol.active):
                return odds.NEEDS_ROOM
            cholesky.add(chol, j, engine.gram_rows[engine.row_of[j]], engine.ridge[j], old, page)
            row, sign = chol.basis[chol.size[0] - 1], -1.0
        else:
            cholesky.drop(chol, j, old, page, done)
            row, sign = chol.basis[chol.size[0]], 1.0
        for pair in range(len(groups.left)):
            change = sign * row[groups.left[pair]] * row[groups.right[pair]]
            groups.projected[page, pair] = groups.projected[old, pair] + change
        groups.member[0] += 1
        engine.work[0].updates_left -= is_update
    groups.member[0] = 0
    return draws.DONE


@inline
def _weigh(engine: Any, groups: Groups, table: FlipTable) -> int:
    chol, turn, size_prior = engine.cholesky, table.turn[0], engine.size_prior
    explained, count = 0.0, 0
    for m in range(chol.size[0]):
        explained += chol.fitted[m] ** 2
        groups.place[chol.active[m]] = m
    for i in range(len(table.x)):
        groups.ones[count] = i
        count += table.x[i]
    size = count - engine.intercepts
    if odds.lacks_size_prior(engine, size):
        return odds.NEEDS_SIZE_PRIOR
    forbidden = size_prior[size] == -np.inf
    here = 0.0 if forbidden else size_prior[size]
    _close(engine, groups, table.x)
    largest_gain = 0.0
    for i, is_in in enumerate(table.x):
        if groups.is_closed[i] and not (is_in and engine.g > 0):
            table.log_ratio[i] = CLOSED
            continue
        gain, price = (
            _removal(engine, groups, i) if is_in else _addition(engine, groups, i, turn.page)
        )
        if np.isnan(gain) and engine.g > 0 and not is_in:
            table.log_ratio[i] = CLOSED
            continue
        if np.isnan(gain) and engine.g > 0 and turn.flipped >= 0 and table.x[turn.flipped]:
            # The new columns passed, but they make an older one collinear with the rest.
            if engine.general:
                engine.gamma[turn.flipped] = 0.0
            chol.size[0] -= groups.ends[turn.flipped + 1] - groups.ends[turn.flipped]
            flips.refuse(table)
            return draws.DONE
        if np.isnan(gain):
            return odds.IMPRECISE
        sign = -1 if is_in else 1
        largest_gain = max(largest_gain, sign * gain)
        ratio = likelihoods.log_ratio(engine.likelihood, explained, sign * gain)
        if groups.is_closed[i]:
            table.log_ratio[i] = CLOSED
        else:
            ratio += size_prior[size + sign] - here
            table.log_ratio[i] = ratio + sign * (engine.prior_odds[i] - price)
    if not _is_precise(engine, groups, explained, largest_gain):
        return odds.IMPRECISE
    if engine.general:
        here = odds.add_general_prior(engine, table)
        if not here < np.inf:
            return odds.UNDEFINED
        forbidden |= here == -np.inf
    flips.fill(table, groups.ones[:count], forbidden)
    return draws.DONE


@inline
def _is_precise(engine: Any, groups: Groups, explained: float, gain: float) -> bool:
    """Ask the likelihood about a single column that would explain as much."""
    groups.matrix[0, 0], groups.vector[0] = 1.0, np.sqrt(gain)
    column = groups.matrix[0][:1], groups.vector[:1], groups.ones[:0]
    likelihoods.fill_additions(engine.likelihood, explained, column, engine.result)
    return engine.result[0] < np.inf


@inline
def _close(engine: Any, groups: Groups, x: np.ndarray) -> None:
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
def _addition(engine: Any, groups: Groups, i: int, page: int) -> tuple[float, float]:
    """The sum of squares that group i would explain, or NaN if it is collinear, and its price."""
    members, pair = groups.members[groups.ends[i] : groups.ends[i + 1]], groups.pair_ends[i]
    for a, j in enumerate(members):
        for b in range(a):
            groups.matrix[a, b] = groups.projected[page, pair]
            pair += 1
        groups.matrix[a, a] = engine.cholesky.norm[page, j]
        groups.vector[a] = engine.cholesky.dot[page, j]
    gain = _solve(groups.matrix, groups.vector, len(members))
    least = COLLINEAR if engine.g > 0 else likelihoods.RESOLUTION
    for a, j in enumerate(members):
        if not groups.matrix[a, a] ** 2 > least * engine.diagonal[j]:
            return np.nan, 0.0
    return gain, _price(engine, groups, members, 1.0)


@inline
def _removal(engine: Any, groups: Groups, i: int) -> tuple[float, float]:
    """The same for a group that is in, from its block of the inverse and its coefficients."""
    chol, members = engine.cholesky, groups.members[groups.ends[i] : groups.ends[i + 1]]
    size = chol.size[0]
    for a, j in enumerate(members):
        m = groups.place[j]
        groups.vector[a] = _dot(chol.inverse[m, m:size], chol.fitted[m:size])
        for b in range(a + 1):
            other = groups.place[members[b]]
            first = max(m, other)
            groups.matrix[a, b] = _dot(chol.inverse[m, first:size], chol.inverse[other, first:size])
        if engine.g > 0 and not groups.matrix[a, a] * COLLINEAR * engine.diagonal[j] <= 1:
            return np.nan, 0.0
    gain = _solve(groups.matrix, groups.vector, len(members))
    return gain, _price(engine, groups, members, -1.0)


@inline
def _price(engine: Any, groups: Groups, members: np.ndarray, power: float) -> float:
    """What the slab charges for the columns. ``power`` is -1 if `matrix` is of the inverse."""
    if engine.g > 0:
        return 0.5 * len(members) * np.log1p(engine.g)
    price = 0.0
    for a, j in enumerate(members):
        price += power * np.log(groups.matrix[a, a]) - 0.5 * np.log(engine.ridge[j])
    return price


@summing_kernel
def _solve(matrix: np.ndarray, vector: np.ndarray, size: int) -> float:
    """vᵀM⁻¹v. The lower triangle of M is replaced by its Cholesky decomposition."""
    total = 0.0
    for a in range(size):
        row = matrix[a]
        for b in range(a + 1):
            other, entry = matrix[b], row[b]
            for c in range(b):
                entry -= row[c] * other[c]
            row[b] = np.sqrt(entry) if a == b else entry / other[b]
        entry = vector[a]
        for c in range(a):
            entry -= row[c] * vector[c]
        vector[a] = entry / row[a]
        total += vector[a] ** 2
    return total


@summing_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total
