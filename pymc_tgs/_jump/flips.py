"""The table for binary coordinates whose conditionals all change at every flip.

It has two pages, for this state and the one before. About half of all flips undo the last one,
and those only turn the page.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._jump import draws, elementary
from pymc_tgs._jump.rule import LOG_HUGE, Attention, binary_flow
from pymc_tgs._numba import inline, kernel, scalars, summing_kernel

CLOSED = -1e300
"""A log ratio that marks a flip as never made. -inf marks a forbidden state, which is crossed."""

_CHUNK = 64
_HUGE = float(np.exp(LOG_HUGE))


class FlipTable(NamedTuple):
    x: np.ndarray
    reported: np.ndarray
    log_ratio: np.ndarray  # the source's input: log f(x with i flipped) - log f(x)
    attention: Attention
    rates: np.ndarray  # by page, padded with zeros to a multiple of _CHUNK
    chunk_sums: np.ndarray  # by page: the sum of each chunk of rates
    probability: np.ndarray  # by page: f(x_i = 1 | x_-i)
    pages: np.ndarray
    credited: np.ndarray
    head: np.ndarray


def flip_table(size: int, attention: Attention) -> FlipTable:
    return FlipTable(
        x=np.zeros(size, np.int64),
        reported=np.zeros(size, np.int64),
        log_ratio=np.zeros(size),
        attention=attention,
        rates=np.zeros((2, -(-size // _CHUNK) * _CHUNK)),
        chunk_sums=np.zeros((2, -(-size // _CHUNK))),
        probability=np.zeros((2, size)),
        pages=np.tile(scalars(total=float, log_scale=float, unpaid=float), 2),
        credited=np.zeros(size),
        head=scalars(
            page=np.int64, flipped=np.int64, pending=np.bool_, undone=np.bool_, weight=float
        ),
    )


@kernel
def restart(table: FlipTable) -> None:
    """Forget the previous state and the Rao-Blackwellised sums."""
    head = table.head[0]
    head.flipped, head.pending, head.undone, head.weight = -1, False, False, 0.0
    table.pages[0].unpaid = table.pages[1].unpaid = 0.0
    for i in range(len(table.x)):
        table.credited[i] = 0.0
        table.reported[i] = table.x[i]


@kernel
def average(table: FlipTable, out: np.ndarray) -> None:
    """The Rao-Blackwellised P(x_i = 1) since the restart."""
    _pay(table, 0)
    _pay(table, 1)
    weight = table.head[0].weight
    for i in range(len(out)):
        out[i] = min(table.credited[i] / weight, 1.0) if weight > 1e-290 else table.reported[i]


@inline
def _pay(table: FlipTable, page: int) -> None:
    unpaid = table.pages[page].unpaid
    probability, credited = table.probability[page], table.credited
    if unpaid > 0:
        for i in range(len(credited)):
            credited[i] += unpaid * probability[i]
        table.pages[page].unpaid = 0.0


@inline
def fill(table: FlipTable, ones: np.ndarray, forbidden: bool) -> None:
    """Turn ``log_ratio`` into rates. ``ones`` lists the coordinates that are 1.

    At a forbidden state the ratios may share any reference.
    """
    page = table.head[0].page
    _pay(table, page)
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
    head = table.head[0]
    table.x[head.flipped] ^= 1
    head.page, head.flipped = 1 - head.page, -1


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
    page = table.pages[table.head[0].page]
    return page.total, page.log_scale


@draws.jump.register(FlipTable)
def _jump(table: FlipTable, rng: np.random.Generator) -> None:
    head = table.head[0]
    target = rng.random() * table.pages[head.page].total
    sums = table.chunk_sums[head.page]
    k, target = _search(sums, 0, len(sums), target)
    i, _ = _search(table.rates[head.page], k * _CHUNK, (k + 1) * _CHUNK, target)
    head.pending, head.undone = True, i == head.flipped
    table.x[i] ^= 1
    head.page, head.flipped = 1 - head.page, i


@draws.credit.register(FlipTable)
def _credit(table: FlipTable, weight: float) -> None:
    head = table.head[0]
    head.weight += weight
    table.pages[head.page].unpaid += weight
