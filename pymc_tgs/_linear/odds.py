"""The compiled regression kernel: every indicator's odds, in O(p · size) a flip.

A kernel can't allocate or call Python. When it lacks something it returns a status, `Block.run`
supplies what is missing, and the same call is made again. Between calls this holds:

- After DONE, the decomposition is that of x's active columns, and x's page of the table is filled.
  If the last flip made the active columns collinear, it has been taken back in x.
- After a NEEDS status, x is as the last jump left it. ``work.stage`` says how far the decomposition
  has followed, and no update is half made.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._jump import draws, elementary, flips
from pymc_tgs._jump.calls import logp_at
from pymc_tgs._jump.flips import CLOSED, FlipTable
from pymc_tgs._linear import cholesky, likelihoods
from pymc_tgs._linear.problem import COLLINEAR
from pymc_tgs._numba import inline

NEEDS_ROW = 1  # the Gram row of the column `work.wanted`, which is about to be added
NEEDS_ROOM = 2  # a decomposition with the capacity for one more column
NEEDS_SIZE_PRIOR = 3  # the prior of the size `work.wanted`
UNDEFINED = 4  # fatal: the general prior is +inf at `gamma`
IMPRECISE = 5  # fatal: rounding leaves no digit of some column's odds

# The stages. A flip leads through the first or, now and then, the second, to the third.
UPDATING = 0  # the flipped column is yet to be added or dropped
REBUILDING = 1  # from nothing, to clear rounding errors; the columns before `work.next` are in
WEIGHING = 2  # the decomposition is up to date, and the table is to be filled from it
_UPDATES_BETWEEN_REBUILDS = 2000


class Engine(NamedTuple):
    """All that the kernel reads. Arrays run over the columns of one block."""

    likelihood: Any
    g: float  # the g-prior's c, or 0 under the independent slab
    cholesky: cholesky.Cholesky
    gram_rows: np.ndarray
    row_of: np.ndarray  # where a column's row is in gram_rows, or -1
    diagonal: np.ndarray
    response: np.ndarray  # Xᵀy
    ridge: np.ndarray  # 1 / slab variance, or 0 under the g-prior
    prior_odds: np.ndarray  # log; infinite for a column that must stay as it is
    size_prior: np.ndarray  # log, by the number of predictors; NaN until it is needed
    intercepts: int  # 1 if one active column is an intercept, which is no predictor
    general: int  # the address of the general prior, f(gamma, context, result), or 0
    gamma: np.ndarray  # every indicator, those outside the block too
    positions: np.ndarray  # each column's place in gamma
    context: np.ndarray
    result: np.ndarray
    witness: np.ndarray
    work: np.ndarray  # stage, next, wanted, and updates_left until a rebuild


@draws.refresh.register(Engine)
def _refresh(engine: Engine, table: FlipTable) -> int:
    turn, chol = table.turn[0], engine.cholesky
    change, turn.change = turn.change, flips.SEEN
    if engine.general and turn.flipped >= 0:
        engine.gamma[engine.positions[turn.flipped]] = table.x[turn.flipped]
    if change == flips.UNDONE:  # the decomposition and the table both still hold that state
        chol.size[0] += 1 if table.x[turn.flipped] else -1
        return draws.DONE
    if change == flips.FLIPPED and can_update(engine, table):
        engine.work[0].stage = UPDATING
    elif change != flips.SEEN:
        begin_rebuild(engine, table)
    status = _follow_x(engine, table)
    return _weigh(engine, table) if status == draws.DONE else status


@inline
def can_update(engine: Engine, table: FlipTable) -> bool:
    """A rebuild waits for a drop, as it can't take back an addition that proves collinear."""
    return engine.work[0].updates_left > 0 or table.x[table.turn[0].flipped] == 1


@inline
def begin_rebuild(engine: Engine, table: FlipTable) -> None:
    work, turn, chol = engine.work[0], table.turn[0], engine.cholesky
    work.stage, work.next = REBUILDING, 0
    work.updates_left = _UPDATES_BETWEEN_REBUILDS
    turn.flipped = -1  # there is no way back to the other page
    chol.size[0] = 0
    for j in range(len(engine.diagonal)):
        chol.norm[turn.page, j] = engine.diagonal[j] + engine.ridge[j]
        chol.dot[turn.page, j] = engine.response[j]


@inline
def _follow_x(engine: Engine, table: FlipTable) -> int:
    """Bring the decomposition to the stage WEIGHING."""
    work, turn, chol = engine.work[0], table.turn[0], engine.cholesky
    while work.stage != WEIGHING:
        # An update reads the page of the state before. A rebuild works in place.
        is_update = work.stage == UPDATING
        j, old = (turn.flipped, 1 - turn.page) if is_update else (work.next, turn.page)
        if table.x[j]:
            work.wanted = j
            if engine.row_of[j] < 0:
                return NEEDS_ROW
            if chol.size[0] == len(chol.active):
                return NEEDS_ROOM
            cholesky.add(
                chol, j, engine.gram_rows[engine.row_of[j]], engine.ridge[j], old, turn.page
            )
        elif is_update:
            cholesky.drop(chol, j, old, turn.page)
        work.updates_left -= is_update
        work.next += 1
        if is_update or work.next == len(table.x):
            work.stage = WEIGHING
    return draws.DONE


@inline
def _weigh(engine: Engine, table: FlipTable) -> int:
    """Fill the table, with the log ratios of all the additions and then of all the removals."""
    chol, turn, g = engine.cholesky, table.turn[0], engine.g
    active = chol.active[: chol.size[0]]
    size, size_prior = len(active) - engine.intercepts, engine.size_prior
    if lacks_size_prior(engine, size):
        return NEEDS_SIZE_PRIOR
    forbidden = size_prior[size] == -np.inf
    here = 0.0 if forbidden else size_prior[size]
    smaller = size_prior[max(size - 1, 0)] - here
    larger = size_prior[min(size + 1, len(size_prior) - 1)] - here
    explained, penalty = 0.0, 0.5 * np.log1p(g)
    for m in range(len(active)):
        explained += chol.fitted[m] ** 2
    columns = chol.norm[turn.page], chol.dot[turn.page], active
    likelihoods.fill_additions(engine.likelihood, explained, columns, table.log_ratio)
    if not _price_additions(engine, table, larger - penalty):
        return IMPRECISE
    for m, j in enumerate(active):
        norm, dot = cholesky.without(chol, m)
        is_collinear = g > 0 and not norm >= COLLINEAR * engine.diagonal[j]
        if is_collinear and turn.flipped >= 0 and table.x[turn.flipped]:
            # The new column passed, but it makes an older one collinear with the rest.
            if engine.general:
                engine.gamma[engine.positions[turn.flipped]] = 0.0
            chol.size[0] -= 1
            flips.refuse(table)
            return draws.DONE
        ratio = likelihoods.log_ratio(engine.likelihood, explained, -dot * dot / norm)
        ratio += penalty if g > 0 else 0.5 * elementary.log(norm / engine.ridge[j])
        is_open = abs(engine.prior_odds[j]) < np.inf
        table.log_ratio[j] = ratio + smaller - engine.prior_odds[j] if is_open else CLOSED
    if engine.general:
        here = add_general_prior(engine, table)
        if not here < np.inf:
            return UNDEFINED
        forbidden |= here == -np.inf
    flips.fill(table, active, forbidden)
    return draws.DONE


@inline
def lacks_size_prior(engine: Engine, size: int) -> bool:
    for nearby in range(max(size - 1, 0), min(size + 2, len(engine.size_prior))):
        if np.isnan(engine.size_prior[nearby]):
            engine.work[0].wanted = nearby
            return True
    return False


@inline
def _price_additions(engine: Engine, table: FlipTable, constant: float) -> bool:
    """Add the slab's and the prior's part to the likelihood's. Says if every digit counts."""
    out, norm = table.log_ratio, engine.cholesky.norm[table.turn[0].page]
    x, prior, diagonal, ridge = table.x, engine.prior_odds, engine.diagonal, engine.ridge
    spoilt = 0
    if engine.g > 0:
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
def add_general_prior(engine: Engine, table: FlipTable) -> float:
    """Add it to the log ratios, and return its log at x."""
    gamma = engine.gamma
    here = logp_at(engine.general, gamma, engine.context, engine.result, engine.witness)
    for j in range(len(table.x) if here < np.inf else 0):
        if table.log_ratio[j] != CLOSED:
            gamma[engine.positions[j]] = 1 - table.x[j]
            there = logp_at(engine.general, gamma, engine.context, engine.result, engine.witness)
            if there == np.inf:
                return there
            gamma[engine.positions[j]] = table.x[j]
            table.log_ratio[j] += there if here == -np.inf else there - here
    return here
