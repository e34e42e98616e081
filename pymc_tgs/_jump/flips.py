"""The table for binary coordinates whose conditionals all change at every flip.

It has two pages, for this state and the one before. About half of all flips undo the last one,
and those only turn the page.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._jump import controls, draws, elementary, tally
from pymc_tgs._jump.rule import LOG_HUGE, Attention, binary_flow
from pymc_tgs._numba import inline, kernel, scalars, summing_kernel

CLOSED = -1e300
"""A log ratio that marks a flip as never made. -inf marks a forbidden state, which is crossed."""

# What has happened to x since the engine last refreshed the table. The engine sets it to SEEN.
SEEN = 0  # nothing
REPLACED = 1  # a draw begins, at any x
FLIPPED = 2  # x[flipped] changed, and the page was turned to one that is yet to be filled
UNDONE = 3  # x[flipped] changed back, and the page was turned back to one that still holds

_CHUNK = 64
_HUGE = float(np.exp(LOG_HUGE))


class FlipTable(NamedTuple):
    x: np.ndarray
    reported: np.ndarray
    log_ratio: np.ndarray  # the engine's input to `fill`: log f(x with i flipped) - log f(x)
    attention: Attention
    rates: np.ndarray  # by page, padded with zeros to a multiple of _CHUNK
    chunk_sums: np.ndarray  # by page: the sum of each chunk of rates
    probability: np.ndarray  # by page: f(x_i = 1 | x_-i)
    pages: np.ndarray  # by page: the total rate, and the weight and jumps that are yet to be paid
    tally: tally.Tally
    ledger: controls.Ledger
    turn: np.ndarray  # x's page; the flip that leads to the other page, or -1; and the change


def flip_table(size: int, attention: Attention) -> FlipTable:
    return FlipTable(
        x=np.zeros(size, np.int64),
        reported=np.zeros(size, np.int64),
        log_ratio=np.zeros(size),
        attention=attention,
        rates=np.zeros((2, -(-size // _CHUNK) * _CHUNK)),
        chunk_sums=np.zeros((2, -(-size // _CHUNK))),
        probability=np.zeros((2, size)),
        pages=np.tile(scalars(total=float, log_scale=float, unpaid=float, jumps=float), 2),
        tally=tally.new_tally(size),
        ledger=controls.new_ledger(np.zeros(0, np.int64), 0),
        turn=scalars(page=np.int64, flipped=np.int64, change=np.int64),
    )


@kernel
def restart(table: FlipTable) -> None:
    """Forget the previous state and the Rao-Blackwellised sums."""
    table.turn[0].flipped, table.turn[0].change = -1, REPLACED
    for page in range(2):
        table.pages[page].unpaid = table.pages[page].jumps = 0.0
    tally.clear(table.tally)
    for i in range(len(table.x)):
        table.reported[i] = table.x[i]


@kernel
def average(table: FlipTable, out: np.ndarray) -> None:
    """The Rao-Blackwellised P(x_i = 1) since the restart."""
    _pay(table, 0)
    _pay(table, 1)
    for i in range(len(out)):
        out[i] = tally.mean(table.tally, i, table.reported[i])


@inline
def _pay(table: FlipTable, page: int) -> None:
    owed, probability = table.pages[page], table.probability[page]
    if owed.unpaid > 0:
        tally.add(table.tally, 0, probability, owed.unpaid)
    if owed.jumps > 0 and owed.total > 0 and len(table.ledger.flow):
        scale = owed.jumps / owed.total
        controls.enter(table.ledger, page, table.rates[page], scale, probability, owed.unpaid)
    owed.unpaid = owed.jumps = 0.0


@inline
def fill(table: FlipTable, ones: np.ndarray, forbidden: bool) -> None:
    """Turn ``log_ratio`` into rates. ``ones`` lists the coordinates that are 1.

    At a forbidden state the ratios may share any reference.
    """
    page = table.turn[0].page
    _pay(table, page)
    controls.note_state(table.ledger, page, table.x)
    shift = _largest(table.log_ratio) if forbidden else 0.0
    while True:
        total = _fill_page(table, ones, page, shift, 0.0 if forbidden else np.exp(-shift))
        if total < _HUGE or shift > 0:
            break
        shift = _largest(table.log_ratio)
    table.pages[page].total = total
    table.pages[page].log_scale = np.inf if forbidden else shift


@inline
def _largest(values: np.ndarray) -> float:
    largest = CLOSED
    for value in values:
        largest = max(largest, value)
    return largest


@inline
def _fill_page(table: FlipTable, ones: np.ndarray, page: int, shift: float, here: float) -> float:
    rates, probability, sums = table.rates[page], table.probability[page], table.chunk_sums[page]
    log_ratio, attention = table.log_ratio, table.attention
    # All as if they were zeros, in short loops without branches; then the few ones.
    for i in range(len(log_ratio)):
        rates[i] = elementary.exp(log_ratio[i] - shift)
    for i in range(len(log_ratio)):
        there = rates[i] if log_ratio[i] > shift - 700 else 0.0
        probability[i] = there / (there + here)
        rates[i] = 0.0 if log_ratio[i] == CLOSED else binary_flow(attention, there, there + here)
    for i in ones:
        both = here + np.exp(min(log_ratio[i] - shift, 700.0))
        probability[i] = here / both
        rates[i] = 0.0 if log_ratio[i] == CLOSED else binary_flow(attention, here, both)
    if here == 0:  # the state has no weight, but 0 / 0 must not reach the sums
        for i in range(len(log_ratio)):
            probability[i] = table.x[i]
    return _sum_chunks(rates, sums)


@summing_kernel
def _sum_chunks(rates: np.ndarray, sums: np.ndarray) -> float:
    total = 0.0
    for k in range(len(sums)):
        chunk, part = rates[k * _CHUNK : (k + 1) * _CHUNK], 0.0
        for i in range(len(chunk)):
            part += chunk[i]
        sums[k] = part
        total += part
    return total


@inline
def refuse(table: FlipTable) -> None:
    """Take back the last flip. A jump that stays put keeps the chain reversible."""
    turn = table.turn[0]
    table.x[turn.flipped] ^= 1
    controls.note_refusal(table.ledger, 1 - turn.page, turn.flipped)
    turn.page, turn.flipped = 1 - turn.page, -1


@inline
def _search(values: np.ndarray, start: int, stop: int, target: float) -> tuple[int, float]:
    """The entry at which the running sum passes ``target``, never a zero, and what is left."""
    found = start
    for i in range(start, stop):
        if values[i] > 0:
            found = i
            if target < values[i]:
                break
            target -= values[i]
    return found, target


@draws.total_rate.register(FlipTable)
def _total_rate(table: FlipTable) -> tuple[float, float]:
    page = table.pages[table.turn[0].page]
    return page.total, page.log_scale


@draws.jump.register(FlipTable)
def _jump(table: FlipTable, rng: np.random.Generator) -> None:
    turn = table.turn[0]
    target = rng.random() * table.pages[turn.page].total
    sums = table.chunk_sums[turn.page]
    k, target = _search(sums, 0, len(sums), target)
    i, _ = _search(table.rates[turn.page], k * _CHUNK, (k + 1) * _CHUNK, target)
    turn.change = UNDONE if i == turn.flipped else FLIPPED
    table.x[i] ^= 1
    turn.page, turn.flipped = 1 - turn.page, i


@draws.credit.register(FlipTable)
def _credit(table: FlipTable, weight: float, jumps: float) -> None:
    table.tally.weight[0] += weight
    page = table.pages[table.turn[0].page]
    page.unpaid += weight
    page.jumps += jumps
