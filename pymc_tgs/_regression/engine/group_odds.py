"""The regression kernel for indicators that each switch a group of columns, and for heredity.

It follows `odds` and has its statuses, but a flip adds or drops its columns one after another,
and may be suspended between two. Flips that would break heredity are closed: single flips still
connect all the models that obey it.

Under the g-prior groups may share directions. A column that the active ones span is then *dormant*:
its group is in, but it stays out of the decomposition until a drop makes room for it.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline
from pymc_tgs._jump import draws, flips
from pymc_tgs._jump.flips import CLOSED, FlipWalker
from pymc_tgs._regression.engine import cholesky, likelihoods, odds
from pymc_tgs._regression.engine.groups import Groups, addition, removal
from pymc_tgs._regression.engine.mixture import price
from pymc_tgs._regression.engine.problem import COLLINEAR


class GroupEngine(NamedTuple):
    """In ``engine``, what concerns the prior is by group, and the rest by column."""

    engine: odds.Engine
    groups: Groups


@draws.refresh.register(GroupEngine)
def _refresh(grouped: GroupEngine, walker: FlipWalker) -> int:
    engine, groups = grouped
    work, page = engine.work[0], flips.page_of_x(walker)
    if odds.follow_jump(engine, walker, work.last_moved):
        return draws.DONE
    if work.stage == odds.REBUILDING and engine.cholesky.size[0] == 0:
        _copy(groups.products, groups.projected[page])
    elif work.stage == odds.UPDATING and work.moved == 0:
        for paged in (engine.cholesky.norm, engine.cholesky.dot, groups.projected):
            _copy(paged[flips.page_before(walker)], paged[page])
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
def _copy(source: np.ndarray, destination: np.ndarray) -> None:
    for k in range(len(source)):
        destination[k] = source[k]


@inline
def _is_active(chol: Any, j: int) -> bool:
    found = False
    for m in range(chol.size[0]):
        found |= chol.active[m] == j
    return found


@inline
def _is_spanned(engine: Any, page: int, j: int) -> bool:
    return engine.g > 0 and not engine.cholesky.norm[page, j] > COLLINEAR * engine.diagonal[j]


@inline
def _has_room_for_dormant(engine: Any, groups: Groups, walker: FlipWalker) -> bool:
    found, page = False, flips.page_of_x(walker)
    for i in range(len(walker.x) if engine.g > 0 else 0):
        for k in range(groups.ends[i], groups.ends[i + walker.x[i]]):
            found |= not _is_spanned(engine, page, groups.members[k])
    return found


@inline
def _move(engine: Any, groups: Groups, walker: FlipWalker, i: int, is_update: bool) -> int:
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
def _weigh(engine: Any, groups: Groups, walker: FlipWalker) -> int:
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
            change = removal(engine, groups, i, dormant, 0)
        else:
            change = addition(engine, groups, i, page, groups.ones[:size], dormant)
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
            ratio += paid - price(
                engine.mixture, engine.g, rank + sign * change.rank, height + ratio
            )
            ratio += size_prior[size + sign] - here
            walker.log_ratio[i] = ratio + sign * (engine.prior_odds[i] - change.price)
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
def _place_columns(chol: Any, groups: Groups, size: int) -> int:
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
