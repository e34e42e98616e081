"""The regression kernel for indicators that each switch a group of columns, and for heredity.

It follows `odds` and has its statuses, but a flip adds or drops its columns one after another,
and may be suspended between two. Where a column has a norm, a group has its own block of the
projected Gram matrix. Flips that would break heredity are closed: single flips still connect all
the models that obey it.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._jump import draws, flips
from pymc_tgs._jump.flips import CLOSED, FlipWalker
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


class GroupEngine(NamedTuple):
    """In ``engine``, what concerns the prior is by group, and the rest by column."""

    engine: odds.Engine
    groups: Groups


@draws.refresh.register(GroupEngine)
def _refresh(grouped: GroupEngine, walker: FlipWalker) -> int:
    engine, groups = grouped
    work, page = engine.work[0], flips.page_of_x(walker)
    if odds.follow_jump(engine, walker, _width(groups, walker.last[0].flipped)):
        return draws.DONE
    if work.stage == odds.REBUILDING and engine.cholesky.size[0] == 0:
        for pair in range(len(groups.products)):
            groups.projected[page, pair] = groups.products[pair]
    while work.stage != odds.WEIGHING:
        is_update = work.stage == odds.UPDATING
        i = walker.last[0].flipped if is_update else work.next
        if is_update or walker.x[i]:
            status = _move(engine, groups, walker, i, is_update)
            if status != draws.DONE:
                return status
        odds.advance(engine, walker)
    return _weigh(engine, groups, walker)


@inline
def _width(groups: Groups, i: int) -> int:
    return 0 if i == flips.NO_WAY_BACK else groups.ends[i + 1] - groups.ends[i]


@inline
def _move(engine: Any, groups: Groups, walker: FlipWalker, i: int, is_update: bool) -> int:
    """Add or drop the columns of group i that are yet to follow x."""
    chol, work, page = engine.cholesky, engine.work[0], flips.page_of_x(walker)
    while work.moved < _width(groups, i):
        j = groups.members[groups.ends[i] + work.moved]
        # An update's first column reads the page of the state before. The others work in place.
        old_page = flips.page_before(walker) if is_update and work.moved == 0 else page
        if walker.x[i]:
            status = odds.add_column(engine, j, old_page, page)
            if status != draws.DONE:
                return status
            row, sign = chol.basis[chol.size[0] - 1], -1.0
        else:
            cholesky.drop(chol, j, old_page, page, work.moved)
            row, sign = chol.basis[chol.size[0]], 1.0
        for pair in range(len(groups.left)):
            change = sign * row[groups.left[pair]] * row[groups.right[pair]]
            groups.projected[page, pair] = groups.projected[old_page, pair] + change
        work.moved += 1
        work.updates_left -= is_update
    return draws.DONE


@inline
def _weigh(engine: Any, groups: Groups, walker: FlipWalker) -> int:
    chol, page, size_prior = engine.cholesky, flips.page_of_x(walker), engine.size_prior
    explained, size = 0.0, 0
    for m in range(chol.size[0]):
        explained += chol.fitted[m] ** 2
        groups.place[chol.active[m]] = m
    for i in range(len(walker.x)):
        groups.ones[size] = i
        size += walker.x[i]
    if odds.lacks_size_prior(engine, size):
        return odds.NEEDS_SIZE_PRIOR
    forbidden = size_prior[size] == -np.inf
    here = 0.0 if forbidden else size_prior[size]
    _close(engine, groups, walker.x)
    largest_gain = 0.0
    for i, is_in in enumerate(walker.x):
        if groups.is_closed[i] and not (is_in and engine.g > 0):
            walker.log_ratio[i] = CLOSED
            continue
        gain, price = _removal(engine, groups, i) if is_in else _addition(engine, groups, i, page)
        if np.isnan(gain) and engine.g > 0 and not is_in:
            walker.log_ratio[i] = CLOSED
            continue
        if np.isnan(gain) and engine.g > 0 and flips.has_just_added(walker):
            odds.take_back(engine, walker, _width(groups, walker.last[0].flipped))
            return draws.DONE
        if np.isnan(gain):
            return odds.IMPRECISE
        sign = -1 if is_in else 1
        largest_gain = max(largest_gain, sign * gain)
        ratio = likelihoods.log_ratio(engine.likelihood, explained, sign * gain)
        if groups.is_closed[i]:
            walker.log_ratio[i] = CLOSED
        else:
            ratio += size_prior[size + sign] - here
            walker.log_ratio[i] = ratio + sign * (engine.prior_odds[i] - price)
    if not _is_precise(engine, groups, explained, largest_gain):
        return odds.IMPRECISE
    if engine.general:
        here = odds.add_general_prior(engine, walker)
        if not here < np.inf:
            return odds.UNDEFINED
        forbidden |= here == -np.inf
    flips.fill(walker, groups.ones[:size], forbidden)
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
