"""The walker for binary coordinates whose conditionals all change at every flip.

About half of all flips undo the one before. To spare computing those states again, whatever is
computed for a state is kept twice, in arrays with two rows, or *pages*: one for x, and one for the
state before the last flip. A jump swaps their roles, and sets ``last.status`` for the engine:

- FLIPPED: x's page holds an older state. Fill it, from the other page and the flipped coordinate.
- UNDONE: the jump took back the last one, so x's page holds x already.
- REPLACED: a draw begins at any x, and neither page holds anything. Fill x's from scratch.
- SEEN: the engine has taken up one of those. It sets this itself.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel, scalars, summing_kernel
from pymc_tgs._base.types import Array, Rng
from . import controls, draws, elementary
from .rule import LOG_HUGE, Attention, binary_flow

CLOSED = -1e300
"""A log ratio that marks a flip as never made. -inf marks a forbidden state, which is crossed."""

SEEN, REPLACED, FLIPPED, UNDONE = range(4)
NO_WAY_BACK = -1
"""In place of the flipped coordinate, when the other page does not hold the state before."""

_CHUNK = 64
_HUGE = float(np.exp(LOG_HUGE))


class FlipWalker(NamedTuple):
    x: Array
    reported: Array
    log_ratio: Array  # the engine's input to `fill`: log f(x with i flipped) - log f(x)
    attention: Attention
    rates: Array  # by page, padded with zeros to a multiple of _CHUNK
    chunk_sums: Array  # by page: the sum of each chunk of rates
    probability: Array  # by page: f(x_i = 1 | x_-i)
    pages: Array  # by page: the total rate, and the weight and jumps that await `_flush`
    tally: draws.Tally
    flows: controls.Flows
    last: Array  # of the last jump: its status, the coordinate flipped, and x's page after it


def flip_walker(size: int, attention: Attention) -> FlipWalker:
    return FlipWalker(
        x=np.zeros(size, np.int64),
        reported=np.zeros(size, np.int64),
        log_ratio=np.zeros(size),
        attention=attention,
        rates=np.zeros((2, -(-size // _CHUNK) * _CHUNK)),
        chunk_sums=np.zeros((2, -(-size // _CHUNK))),
        probability=np.zeros((2, size)),
        pages=np.tile(scalars(total=float, log_scale=float, weight=float, jumps=float), 2),
        tally=draws.Tally(np.zeros(size), np.zeros(1)),
        flows=controls.NO_FLOWS,
        last=scalars(status=np.int64, flipped=np.int64, page=np.int64),
    )


@inline
def page_of_x(walker: FlipWalker) -> int:
    return walker.last[0].page


@inline
def page_before(walker: FlipWalker) -> int:
    return 1 - walker.last[0].page


@inline
def take_status(walker: FlipWalker) -> int:
    last = walker.last[0]
    status, last.status = last.status, SEEN
    return status


@inline
def has_just_added(walker: FlipWalker) -> bool:
    """Whether the last flip was to 1, and can be taken back."""
    flipped = walker.last[0].flipped
    return flipped != NO_WAY_BACK and walker.x[flipped] == 1


@inline
def replace_state(walker: FlipWalker) -> None:
    """Note that x has changed, and not by a jump."""
    walker.last[0].status, walker.last[0].flipped = REPLACED, NO_WAY_BACK


@kernel
def restart(walker: FlipWalker) -> None:
    """Forget the previous state and the Rao-Blackwellised sums."""
    replace_state(walker)
    for page in range(2):
        walker.pages[page].weight = walker.pages[page].jumps = 0.0
    draws.clear_tally(walker.tally)
    elementary.copy(walker.x, walker.reported)


@kernel
def average(walker: FlipWalker, out: Array) -> None:
    """The Rao-Blackwellised P(x_i = 1) since the restart."""
    for page in range(len(walker.pages)):
        _flush(walker, page)
    for i in range(len(out)):
        out[i] = draws.tally_mean(walker.tally, i, walker.reported[i])


@inline
def _flush(walker: FlipWalker, page: int) -> None:
    """Add a page's state to the sums, once for all the visits since it was filled."""
    due, probability = walker.pages[page], walker.probability[page]
    if due.weight > 0:
        draws.add_to_tally(walker.tally, 0, probability, due.weight)
    if due.jumps > 0 and due.total > 0 and len(walker.flows.by_lead):
        scale = due.jumps / due.total
        controls.enter(walker.flows, page, walker.rates[page], scale, probability, due.weight)
    due.weight = due.jumps = 0.0


@inline
def fill(walker: FlipWalker, ones: Array, forbidden: bool) -> None:
    """Turn ``log_ratio`` into rates. ``ones`` lists the coordinates that are 1.

    At a forbidden state the ratios may share any reference.
    """
    page = page_of_x(walker)
    _flush(walker, page)
    controls.note_state(walker.flows, page, walker.x)
    shift = elementary.largest_of(walker.log_ratio, CLOSED) if forbidden else 0.0
    while True:
        total = _fill_page(walker, ones, page, shift, 0.0 if forbidden else np.exp(-shift))
        if total < _HUGE or shift > 0:
            break
        shift = elementary.largest_of(walker.log_ratio, CLOSED)
    walker.pages[page].total = total
    walker.pages[page].log_scale = np.inf if forbidden else shift


@inline
def _fill_page(walker: FlipWalker, ones: Array, page: int, shift: float, here: float) -> float:
    rates, probability, sums = walker.rates[page], walker.probability[page], walker.chunk_sums[page]
    log_ratio, attention = walker.log_ratio, walker.attention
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
        elementary.copy(walker.x, probability)
    return _sum_chunks(rates, sums)


@summing_kernel
def _sum_chunks(rates: Array, sums: Array) -> float:
    total = 0.0
    for k in range(len(sums)):
        chunk, part = rates[k * _CHUNK : (k + 1) * _CHUNK], 0.0
        for i in range(len(chunk)):
            part += chunk[i]
        sums[k] = part
        total += part
    return total


@inline
def refuse(walker: FlipWalker) -> None:
    """Take back the last flip. A jump that stays put keeps the chain reversible."""
    last = walker.last[0]
    walker.x[last.flipped] ^= 1
    last.page = page_before(walker)
    controls.note_refusal(walker.flows, last.page, last.flipped)
    last.flipped = NO_WAY_BACK


@inline
def _search(values: Array, start: int, stop: int, target: float) -> tuple[int, float]:
    """The entry at which the running sum passes ``target``, never a zero, and what is left."""
    found = start
    for i in range(start, stop):
        if values[i] > 0:
            found = i
            if target < values[i]:
                break
            target -= values[i]
    return found, target


@draws.total_rate.register(FlipWalker)
def _total_rate(walker: FlipWalker) -> tuple[float, float]:
    page = walker.pages[page_of_x(walker)]
    return page.total, page.log_scale


@draws.jump.register(FlipWalker)
def _jump(walker: FlipWalker, rng: Rng) -> None:
    last, page = walker.last[0], page_of_x(walker)
    target = rng.random() * walker.pages[page].total
    k, target = _search(walker.chunk_sums[page], 0, walker.chunk_sums.shape[1], target)
    i, _ = _search(walker.rates[page], k * _CHUNK, (k + 1) * _CHUNK, target)
    walker.x[i] ^= 1
    last.status = UNDONE if i == last.flipped else FLIPPED
    last.flipped, last.page = i, page_before(walker)


@draws.credit.register(FlipWalker)
def _credit(walker: FlipWalker, weight: float, jumps: float) -> None:
    walker.tally.weight[0] += weight
    page = walker.pages[page_of_x(walker)]
    page.weight += weight
    page.jumps += jumps
