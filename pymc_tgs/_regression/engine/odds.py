"""The compiled regression kernel: every indicator's odds, in O(p · size) a flip.

A kernel can't allocate or call Python. When it lacks something it returns a status, `Block.run`
supplies what is missing, and the same call is made again. Between calls this holds:

- After DONE, the decomposition is that of x's active columns, and x's page of the walker is filled.
  If the last flip made the active columns collinear, it has been taken back in x.
- After a NEEDS status, x is as the last jump left it. ``work.stage`` says how far the decomposition
  has followed, and no update is half made.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, scalars
from pymc_tgs._base.types import Array
from pymc_tgs._jump import draws, elementary, flips
from pymc_tgs._jump.calls import logp_at
from pymc_tgs._jump.flips import CLOSED, NO_WAY_BACK, FlipWalker
from . import cholesky, likelihoods
from .mixture import Mixture, mixed_price, price
from .problem import COLLINEAR

NEEDS_ROW = 1  # the Gram row of the column `work.wanted`, which is about to be added
NEEDS_ROOM = 2  # a decomposition with the capacity for one more column
NEEDS_SIZE_PRIOR = 3  # the prior of the size `work.wanted`
UNDEFINED = 4  # fatal: the general prior is +inf at `gamma`
IMPRECISE = 5  # fatal: rounding leaves no digit of some column's odds

# The stages. A flip leads through the first or, now and then, the second, to the third.
UPDATING = 0  # the flipped column is yet to be added or dropped
REBUILDING = 1  # from nothing, to clear rounding errors; the columns before `work.next` are in
WEIGHING = 2  # the decomposition is up to date, and the walker is to be filled from it
_UPDATES_BETWEEN_REBUILDS = 2000


class Engine(NamedTuple):
    """All that the kernel reads. Arrays run over the columns of one block."""

    likelihood: likelihoods.Noise
    g: float  # the g-prior's c, or 0 under the independent slab
    mixture: Mixture  # the prior of c, if that is integrated out
    cholesky: cholesky.Cholesky
    gram_rows: Array
    row_of: Array  # where a column's row is in gram_rows, or -1
    diagonal: Array
    response: Array  # Xᵀy
    ridge: Array  # 1 / slab variance, or 0 under the g-prior
    prior_odds: Array  # log; infinite for a column that must stay as it is
    size_prior: Array  # log, by the number of predictors; NaN until it is needed
    general: int  # the address of the general prior, f(gamma, context, result), or 0
    gamma: Array  # every indicator, those outside the block too
    positions: Array  # each column's place in gamma
    context: Array  # as in `Prior`
    result: Array  # scratch, for one number
    witness: Array  # as in `calls`
    work: Array  # see `new_work`


def new_work() -> Array:
    return scalars(
        stage=np.int64,
        next=np.int64,  # the indicator that a rebuild has come to
        moved=np.int64,  # how many of an indicator's columns have followed it, if it has several
        last_moved=np.int64,  # how many did at the last flip, and so would at its undoing
        wanted=np.int64,  # what a NEEDS status is about
        updates_left=np.int64,  # until the next rebuild
    )


@draws.refresh.register(Engine)
def _refresh(engine: Engine, walker: FlipWalker) -> int:
    if follow_jump(engine, walker, 1):
        return draws.DONE
    status = _follow_x(engine, walker)
    return _weigh(engine, walker) if status == draws.DONE else status


@inline
def follow_jump(engine: Engine, walker: FlipWalker, columns: int) -> bool:
    """Set the stage for the last jump, which moved so many columns. Says if no work is left."""
    status, flipped, work = flips.take_status(walker), walker.last[0].flipped, engine.work[0]
    if engine.general and flipped != NO_WAY_BACK:
        engine.gamma[engine.positions[flipped]] = walker.x[flipped]
    if status == flips.UNDONE:  # the decomposition still holds that state, beyond its size
        engine.cholesky.size[0] += columns if walker.x[flipped] else -columns
        return True
    if status == flips.SEEN:  # the call resumes one that lacked something
        return False
    work.next, work.moved = 0, 0
    # A rebuild waits for a drop, as it can't take back an addition that proves collinear.
    if status == flips.FLIPPED and (work.updates_left > 0 or flips.has_just_added(walker)):
        work.stage = UPDATING
    else:
        _begin_rebuild(engine, walker)
    return False


@inline
def _begin_rebuild(engine: Engine, walker: FlipWalker) -> None:
    work, page, chol = engine.work[0], flips.page_of_x(walker), engine.cholesky
    work.stage, work.updates_left = REBUILDING, _UPDATES_BETWEEN_REBUILDS
    walker.last[0].flipped = NO_WAY_BACK
    chol.size[0] = 0
    for j in range(len(engine.diagonal)):
        chol.norm[page, j] = engine.diagonal[j] + engine.ridge[j]
        chol.dot[page, j] = engine.response[j]


@inline
def take_back(engine: Engine, walker: FlipWalker, columns: int) -> None:
    """Refuse the last addition: its columns passed, but make an older one collinear."""
    if engine.general:
        engine.gamma[engine.positions[walker.last[0].flipped]] = 0.0
    engine.cholesky.size[0] -= columns
    flips.refuse(walker)


@inline
def add_column(engine: Engine, j: int, old_page: int, page: int) -> int:
    chol, engine.work[0].wanted = engine.cholesky, j
    if engine.row_of[j] < 0:
        return NEEDS_ROW
    if chol.size[0] == len(chol.active):
        return NEEDS_ROOM
    cholesky.add(chol, j, engine.gram_rows[engine.row_of[j]], engine.ridge[j], old_page, page)
    return draws.DONE


@inline
def advance(engine: Engine, walker: FlipWalker) -> None:
    """The decomposition has followed one more indicator."""
    work = engine.work[0]
    work.next, work.moved = work.next + 1, 0
    if work.stage == UPDATING or work.next == len(walker.x):
        work.stage = WEIGHING


@inline
def _follow_x(engine: Engine, walker: FlipWalker) -> int:
    """Bring the decomposition to the stage WEIGHING."""
    work, page = engine.work[0], flips.page_of_x(walker)
    while work.stage != WEIGHING:
        # An update reads the page of the state before. A rebuild works in place.
        is_update = work.stage == UPDATING
        j = walker.last[0].flipped if is_update else work.next
        old_page = flips.page_before(walker) if is_update else page
        if walker.x[j]:
            status = add_column(engine, j, old_page, page)
            if status != draws.DONE:
                return status
        elif is_update:
            cholesky.drop(engine.cholesky, j, old_page, page)
        work.updates_left -= is_update
        advance(engine, walker)
    return draws.DONE


@inline
def _weigh(engine: Engine, walker: FlipWalker) -> int:
    """Fill the walker, with the log ratios of all the additions and then of all the removals."""
    chol, page, g = engine.cholesky, flips.page_of_x(walker), engine.g
    active = chol.active[: chol.size[0]]
    size, size_prior = len(active), engine.size_prior
    if lacks_size_prior(engine, size):
        return NEEDS_SIZE_PRIOR
    forbidden = size_prior[size] == -np.inf
    here = 0.0 if forbidden else size_prior[size]
    smaller = size_prior[max(size - 1, 0)] - here
    larger = size_prior[min(size + 1, len(size_prior) - 1)] - here
    explained = 0.0
    for m in range(len(active)):
        explained += chol.fitted[m] ** 2
    columns = chol.norm[page], chol.dot[page], active
    likelihoods.fill_additions(engine.likelihood, explained, columns, walker.log_ratio)
    height = height_of(engine, explained)
    paid = price(engine.mixture, g, size, height)
    if not _price_additions(engine, walker, larger + paid, height):
        return IMPRECISE
    for m, j in enumerate(active):
        norm, dot = cholesky.without(chol, m)
        is_collinear = g > 0 and not norm >= COLLINEAR * engine.diagonal[j]
        if is_collinear and flips.has_just_added(walker):
            take_back(engine, walker, 1)
            return draws.DONE
        ratio = likelihoods.log_ratio(engine.likelihood, explained, -dot * dot / norm)
        if g > 0:
            ratio += paid - price(engine.mixture, g, size - 1, height + ratio)
        else:
            ratio += 0.5 * elementary.log(norm / engine.ridge[j])
        is_open = abs(engine.prior_odds[j]) < np.inf
        walker.log_ratio[j] = ratio + smaller - engine.prior_odds[j] if is_open else CLOSED
    return fill_walker(engine, walker, active, forbidden)


@inline
def fill_walker(engine: Engine, walker: FlipWalker, ones: Array, forbidden: bool) -> int:
    """Complete the log ratios with the general prior, and turn them into rates."""
    if engine.general:
        here = _add_general_prior(engine, walker)
        if not here < np.inf:
            return UNDEFINED
        forbidden |= here == -np.inf
    flips.fill(walker, ones, forbidden)
    return draws.DONE


@inline
def height_of(engine: Engine, explained: float) -> float:
    """As `mixture` defines it. The price depends on it only if c is integrated out."""
    return likelihoods.log_ratio(engine.likelihood, 0.0, explained) if engine.mixture.dof else 0.0


@inline
def lacks_size_prior(engine: Engine, size: int) -> bool:
    for nearby in range(max(size - 1, 0), min(size + 2, len(engine.size_prior))):
        if np.isnan(engine.size_prior[nearby]):
            engine.work[0].wanted = nearby
            return True
    return False


@inline
def _price_additions(engine: Engine, walker: FlipWalker, constant: float, height: float) -> bool:
    """Add the slab's and the prior's part to the likelihood's. False if rounding spoils it."""
    out, norm = walker.log_ratio, engine.cholesky.norm[flips.page_of_x(walker)]
    x, prior, diagonal, ridge = walker.x, engine.prior_odds, engine.diagonal, engine.ridge
    spoilt = 0
    if engine.g > 0:
        mixture, rank = engine.mixture, engine.cholesky.size[0] + 1
        if mixture.dof == 0:
            constant -= price(mixture, engine.g, rank, height)
        for j in range(len(out) if mixture.dof else 0):
            if norm[j] > COLLINEAR * diagonal[j] and out[j] < np.inf:
                out[j] -= mixed_price(mixture, rank, height + out[j])
        for j in range(len(out)):
            is_open = (norm[j] > COLLINEAR * diagonal[j]) & (abs(prior[j]) < np.inf)
            spoilt += is_open & (out[j] == np.inf)
            out[j] = out[j] + prior[j] + constant if is_open else CLOSED
        return spoilt == 0
    for j in range(len(out)):
        out[j] -= 0.5 * elementary.log(norm[j] / ridge[j])
    for j in range(len(out)):
        is_open = (x[j] == 0) & (abs(prior[j]) < np.inf)
        is_precise = (norm[j] > likelihoods.RESOLUTION * diagonal[j]) & (out[j] < np.inf)
        spoilt += is_open & (not is_precise)
        out[j] = out[j] + prior[j] + constant if is_open else CLOSED
    return spoilt == 0


@inline
def _add_general_prior(engine: Engine, walker: FlipWalker) -> float:
    """Add it to the log ratios, and return its log at x."""
    gamma = engine.gamma
    here = logp_at(engine.general, gamma, engine.context, engine.result, engine.witness)
    for j in range(len(walker.x) if here < np.inf else 0):
        if walker.log_ratio[j] != CLOSED:
            gamma[engine.positions[j]] = 1 - walker.x[j]
            there = logp_at(engine.general, gamma, engine.context, engine.result, engine.witness)
            if there == np.inf:
                return there
            gamma[engine.positions[j]] = walker.x[j]
            walker.log_ratio[j] += there if here == -np.inf else there - here
    return here
