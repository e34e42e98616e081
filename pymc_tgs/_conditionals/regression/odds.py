"""The compiled regression kernel: every indicator's odds from the factor, in O(p · size) a flip."""

from typing import NamedTuple

import numpy as np

from pymc_tgs._conditionals.regression import factor as factors
from pymc_tgs._jump import draws, elementary, flips
from pymc_tgs._jump.flips import CLOSED, FlipTable
from pymc_tgs._numba import call_address, inline, scalars
from pymc_tgs._regression.normal import COLLINEAR

NEEDS_ROW, NEEDS_ROOM, NEEDS_SIZE_PRIOR, UNDEFINED, IMPRECISE = range(1, 6)
_MOVES_BETWEEN_REBUILDS = 2000
_RESOLUTION = 1e-12  # of a difference from a sum of squares


class Regression(NamedTuple):
    """Arrays run over the columns of one block."""

    factor: factors.Factor
    gram_rows: np.ndarray
    row_of: np.ndarray  # where a column's row is in gram_rows, or -1
    diagonal: np.ndarray
    response: np.ndarray  # Xᵀy
    ridge: np.ndarray  # 1 / slab variance, or 0 under the g-prior
    prior_odds: np.ndarray  # log; infinite for a column that must stay as it is
    size_prior: np.ndarray  # log, by size + 1; NaN until it is needed
    positions: np.ndarray  # each column's place in `state`
    state: np.ndarray  # all of gamma, for the function at head.address: the remaining factors
    context: np.ndarray
    result: np.ndarray
    head: np.ndarray


def new_head() -> np.ndarray:
    return scalars(
        g=float,  # the g-prior's c, or 0
        dof=float,  # 0 if the noise variance is known
        squares=float,  # yᵀy, or the known variance
        address=np.int64,
        moves_left=np.int64,  # until the factor is built afresh
        cursor=np.int64,  # how far a rebuild has come
        wanted=np.int64,
    )


@draws.refresh.register(Regression)
def _refresh(model: Regression, table: FlipTable) -> int:
    head, factor, turn = model.head[0], model.factor, table.head[0]
    k = turn.flipped
    if k >= 0 and head.address:
        model.state[model.positions[k]] = table.x[k]
    if turn.undone:
        factor.head[0].size += 1 if table.x[k] else -1
        turn.undone, turn.pending = False, False
        return draws.DONE
    if turn.pending and head.moves_left <= 0:
        turn.pending, turn.flipped, head.cursor = False, -1, 0
    if head.cursor == 0:
        factor.head[0].size, head.moves_left = 0, _MOVES_BETWEEN_REBUILDS
        for j in range(len(table.x)):
            factor.norm[turn.page, j] = model.diagonal[j] + model.ridge[j]
            factor.dot[turn.page, j] = model.response[j]
    # Either one flip is pending, or a rebuild has columns left to add.
    while turn.pending or head.cursor < len(table.x):
        j, old = (k, 1 - turn.page) if turn.pending else (head.cursor, turn.page)
        if table.x[j]:
            head.wanted = j
            if model.row_of[j] < 0:
                return NEEDS_ROW
            if factor.head[0].size == len(factor.active):
                return NEEDS_ROOM
            factors.add(factor, j, model.gram_rows[model.row_of[j]], model.ridge[j], old, turn.page)
        elif turn.pending:
            factors.drop(factor, j, old, turn.page)
        if turn.pending:
            turn.pending = False
            head.moves_left -= 1
        else:
            head.cursor += 1
    size = factor.head[0].size
    for neighbour in range(size, size + 3):
        if np.isnan(model.size_prior[neighbour]):
            head.wanted = neighbour
            return NEEDS_SIZE_PRIOR
    return _weigh(model, table)


@inline
def _weigh(model: Regression, table: FlipTable) -> int:
    head, factor, turn, out = model.head[0], model.factor, table.head[0], table.log_ratio
    size, g, half_dof = factor.head[0].size, head.g, head.dof / 2
    shrink, penalty = (g / (1 + g), 0.5 * np.log1p(g)) if g > 0 else (1.0, 0.0)
    left = head.squares
    if half_dof > 0:
        for m in range(size):
            left -= shrink * factor.fitted[m] ** 2
    here = model.size_prior[size + 1]
    forbidden = here == -np.inf
    smaller, larger = model.size_prior[size], model.size_prior[size + 2]
    if not forbidden:
        smaller, larger = smaller - here, larger - here
    if _additions(model, table, shrink / left, left, larger - penalty):
        return IMPRECISE
    for m in range(size):
        j = factor.active[m]
        norm, dot = factors.without(factor, m)
        is_collinear = g > 0 and not norm >= COLLINEAR * model.diagonal[j]
        if is_collinear and turn.flipped >= 0 and table.x[turn.flipped]:
            # The new column passed, but it makes an older one collinear with the rest.
            if head.address:
                model.state[model.positions[turn.flipped]] = 0.0
            factor.head[0].size -= 1
            flips.refuse(table)
            return draws.DONE
        loss = shrink / left * dot * dot / norm
        ratio = -half_dof * np.log1p(loss) if half_dof > 0 else -0.5 * loss
        ratio += penalty if g > 0 else 0.5 * elementary.log(norm / model.ridge[j])
        is_open = abs(model.prior_odds[j]) < np.inf
        out[j] = ratio + smaller - model.prior_odds[j] if is_open else CLOSED
    if head.address:
        here = _remaining_factors(model, table)
        if not here < np.inf:
            return UNDEFINED
        forbidden |= here == -np.inf
    flips.fill(table, factor.active[:size], forbidden)
    return draws.DONE


@inline
def _additions(
    model: Regression, table: FlipTable, scale: float, left: float, constant: float
) -> bool:
    """The log ratios as if every column were inactive. Says if rounding has spoilt any."""
    head, page, out, x = model.head[0], table.head[0].page, table.log_ratio, table.x
    norm, dot = model.factor.norm[page], model.factor.dot[page]
    prior, diagonal, ridge = model.prior_odds, model.diagonal, model.ridge
    half_dof, g, spoilt = head.dof / 2, head.g, 0
    if half_dof > 0:
        # Adding j multiplies the residual by (1 - s) / (1 + s), and nearly every s is small.
        for j in range(len(out)):
            explained = scale * dot[j] * dot[j]
            out[j] = explained / (2 * norm[j] - explained)
        for m in range(model.factor.head[0].size):
            out[model.factor.active[m]] = 0.0
        large = 0
        for j in range(len(out)):
            large += abs(out[j]) > elementary.SERIES_LIMIT
            out[j] = half_dof * elementary.log_quotient(out[j])
        limit = half_dof * elementary.log_quotient(elementary.SERIES_LIMIT * 0.999)
        for j in range(len(out) if large else 0):
            if abs(out[j]) > limit and abs(prior[j]) < np.inf:
                kept = 1 - scale * dot[j] * dot[j] / norm[j]
                kept = max(kept, head.squares / (1 + g) / left) if g > 0 else kept
                is_open = g == 0 or norm[j] > COLLINEAR * diagonal[j]
                spoilt += is_open and kept < _RESOLUTION * head.squares / left
                out[j] = -half_dof * np.log(kept)
    else:
        for j in range(len(out)):
            out[j] = 0.5 * scale * dot[j] * dot[j] / norm[j]
    if g > 0:
        for j in range(len(out)):
            is_open = (norm[j] > COLLINEAR * diagonal[j]) & (abs(prior[j]) < np.inf)
            out[j] = out[j] + prior[j] + constant if is_open else CLOSED
        return spoilt > 0
    for j in range(len(out)):
        out[j] -= 0.5 * elementary.log(norm[j] / ridge[j])
    for j in range(len(out)):
        is_open = (x[j] == 0) & (abs(prior[j]) < np.inf)
        spoilt += is_open & (not norm[j] > _RESOLUTION * diagonal[j])
        out[j] = out[j] + prior[j] + constant if is_open else CLOSED
    return spoilt > 0


@inline
def _remaining_factors(model: Regression, table: FlipTable) -> float:
    """Add factors of no known structure to the log ratios, and return their logp here."""
    address, state, result = model.head[0].address, model.state, model.result
    result[0] = np.nan
    call_address(address, state, model.context, result)
    here = result[0]
    for j in range(len(table.x) if here < np.inf else 0):
        if table.log_ratio[j] != CLOSED:
            state[model.positions[j]] = 1 - table.x[j]
            result[0] = np.nan
            call_address(address, state, model.context, result)
            if not result[0] < np.inf:
                return np.nan
            state[model.positions[j]] = table.x[j]
            table.log_ratio[j] += result[0] if here == -np.inf else result[0] - here
    return here
