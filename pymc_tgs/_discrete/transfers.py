"""Counts with a fixed total: each in turn trades with a random partner in its row.

What the one gains is a coordinate like any other, and is drawn within a cell (see `cells`).
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._jump import calls, cells
from pymc_tgs._jump.gibbs import redraw


class Market(NamedTuple):
    address: int  # of the logp's terms
    state: np.ndarray  # their argument: the counts, row after row
    context: np.ndarray
    terms: np.ndarray
    witness: np.ndarray
    row_of: np.ndarray  # by term: its one row, or -1 for none. Empty if some term has several
    cells: cells.Cells  # by count: the values that it chose from when it last had its turn
    probability: np.ndarray  # by count: of those values
    partner: np.ndarray  # by row: the place in `state` of the count that is traded with
    pooled: np.ndarray  # by row: the sum of the two
    old: np.ndarray  # by row: the count's place in its cell
    uniforms: np.ndarray  # the three that the strides of one turn share


class Habits(NamedTuple):
    """What tuning learns of each count."""

    log_stride: np.ndarray  # to the base 2
    mean: np.ndarray


@kernel
def trade(market: Market, habits: Habits, rounds: int, tuned: int, rng: Any) -> int:
    """Give every count ``rounds`` turns. Returns the number of trades, or -1 at a logp of +inf.

    ``habits`` change only if ``tuned``, the number of this tuning draw, is positive.
    """
    rows, trades = len(market.partner), 0
    width = len(market.state) // rows
    for turn in range(rounds * width):
        column, uniforms = turn % width, market.uniforms
        for k in range(3):
            uniforms[k] = rng.random()
        for row in range(rows):
            _pair(market, habits, row, column, rng)
        # An error can't be laid at one row's door, so then each row is tried alone.
        together = len(market.row_of) > 0 and _weigh_all(market, column)
        for row in range(rows):
            i, j = row * width + column, market.partner[row]
            log_mass = market.probability[i, : market.cells.live[i]]
            if not together:
                _weigh_one(market, row, i)
            for k in range(len(log_mass)):
                if log_mass[k] == np.inf:
                    _set(market, row, i, k)
                    return -1
            new = redraw(log_mass, market.old[row], rng.random(), rng.random())
            _set(market, row, i, new)
            for k in range(len(log_mass), market.probability.shape[1]):
                market.probability[i, k] = 0.0
            trades += new != market.old[row]
            if tuned > 0:
                habits.mean[i] += 0.1 * (market.state[i] - habits.mean[i])
            if tuned > 0 and not cells.is_exploring(uniforms):
                narrower, room = (
                    i if habits.log_stride[i] <= habits.log_stride[j] else j,
                    market.cells.room[i],
                )
                habits.log_stride[narrower] = cells.retuned(
                    habits.log_stride[narrower], log_mass, market.old[row], room, tuned
                )
    return trades


@inline
def _pair(market: Market, habits: Habits, row: int, column: int, rng: Any) -> None:
    """Choose a partner, half of the time by its mean, as a large count can give and take most."""
    width = len(market.state) // len(market.partner)
    first, i = row * width, row * width + column
    j = first + (column + 1 + int(rng.random() * (width - 1))) % width
    if rng.random() < 0.5:
        target = 0.0
        for k in range(first, first + width):
            target += habits.mean[k] * (k != i)
        target *= rng.random()
        for k in range(first, first + width):
            if k != i and target > 0:
                j, target = k, target - habits.mean[k]
    pooled = int(market.state[i] + market.state[j])  # no trade changes it, so the cut may use it
    market.partner[row], market.pooled[row] = j, pooled
    market.cells.highest[i] = pooled
    room, stride = market.cells.room[i], 1
    if pooled < room:  # all values fit one cell
        offset = (market.state[i] + 0.5) / room
    else:
        usual, widest = min(habits.log_stride[i], habits.log_stride[j]), np.log2(2 * pooled / room)
        offset, stride = rng.random(), cells.stride_of(usual, widest, market.uniforms)
    market.old[row] = cells.place(market.cells, i, int(market.state[i]), stride, offset)


@inline
def _set(market: Market, row: int, i: int, k: int) -> None:
    value = market.cells.low[i] + market.cells.stride[i] * min(k, market.cells.live[i] - 1)
    market.state[i], market.state[market.partner[row]] = value, market.pooled[row] - value


@inline
def _weigh_one(market: Market, row: int, i: int) -> None:
    for k in range(market.cells.live[i]):
        _set(market, row, i, k)
        market.probability[i, k] = calls.logp_at(
            market.address, market.state, market.context, market.terms, market.witness
        )


@inline
def _weigh_all(market: Market, column: int) -> bool:
    """One evaluation serves a value of every row. Says whether all of them returned."""
    rows, most, returned = len(market.partner), 0, True
    width = len(market.state) // rows
    for row in range(rows):
        most = max(most, market.cells.live[row * width + column])
    for k in range(most):
        for row in range(rows):
            _set(market, row, row * width + column, k)
            market.probability[row * width + column, k] = 0.0
        returned = calls.call(market.address, market.state, market.context, market.terms)
        if not returned:
            break
        for term, row in enumerate(market.row_of):
            if row >= 0:
                market.probability[row * width + column, k] += market.terms[term]
        for row in range(rows):
            if np.isnan(market.probability[row * width + column, k]):
                market.probability[row * width + column, k] = -np.inf
                calls.note(market.witness, market.state)
    for row in range(rows):
        _set(market, row, row * width + column, market.old[row])
    return returned
