"""Rates that change a few at a time: a tree of sums, and a list of those too large for it."""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, scalars
from pymc_tgs._base.types import Array, Rng
from .rule import LOG_HUGE


class RateTree(NamedTuple):
    sums: Array  # node k has the children 2k and 2k + 1; the second half holds the rates
    urgent: Array  # the coordinates whose rates are huge or infinite
    log_rates: Array  # in the order of `urgent`
    place: Array  # a coordinate's position in `urgent`, or -1
    urgency: Array  # how many are urgent, and whether the state is forbidden


def rate_tree(size: int) -> RateTree:
    leaves = 1 << max(size - 1, 1).bit_length()
    return RateTree(
        sums=np.zeros(2 * leaves),
        urgent=np.zeros(size, np.int64),
        log_rates=np.zeros(size),
        place=np.full(size, -1),
        urgency=scalars(count=np.int64, forbidden=np.bool_),
    )


@inline
def set_rate(tree: RateTree, i: int, rate: float, log_scale: float, forbidden: bool) -> None:
    """Set coordinate i's rate to ``rate · exp(log_scale)``, times infinity if ``forbidden``."""
    urgency, place = tree.urgency[0], tree.place[i]
    if rate > 0 and (forbidden or log_scale > LOG_HUGE):
        if place < 0:
            place = tree.place[i] = urgency.count
            tree.urgent[place] = i
            urgency.count += 1
        # Coordinates that cannot end a forbidden state keep ordinary rates, which lose to these.
        tree.log_rates[place] = np.log(rate) + log_scale
        rate = 0.0
    else:
        if place >= 0:
            urgency.count -= 1
            moved = tree.urgent[urgency.count]
            tree.urgent[place], tree.log_rates[place] = moved, tree.log_rates[urgency.count]
            tree.place[moved] = place
            tree.place[i] = -1
        if rate > 0 and log_scale != 0:
            rate *= np.exp(log_scale)
    sums = tree.sums
    node = len(sums) // 2 + i
    sums[node] = rate
    while node > 1:
        rate += sums[node ^ 1]
        node >>= 1
        sums[node] = rate


@inline
def _scaled_total(tree: RateTree) -> tuple[float, float]:
    urgency = tree.urgency[0]
    if urgency.count == 0:
        return 0.0 if urgency.forbidden else tree.sums[1], 0.0
    shift = -np.inf
    for k in range(urgency.count):
        shift = max(shift, tree.log_rates[k])
    total = 0.0 if urgency.forbidden else tree.sums[1] * np.exp(-shift)
    for k in range(urgency.count):
        total += np.exp(tree.log_rates[k] - shift)
    return total, shift


@inline
def total(tree: RateTree) -> tuple[float, float]:
    scaled, shift = _scaled_total(tree)
    return scaled, np.inf if tree.urgency[0].forbidden else shift


@inline
def fill_chances(tree: RateTree, out: Array) -> None:
    """Each coordinate's chance to be the one that `choose` returns."""
    urgency, (scaled, shift) = tree.urgency[0], _scaled_total(tree)
    unit = 0.0 if urgency.forbidden or scaled == 0 else np.exp(-shift) / scaled
    rates = tree.sums[len(tree.sums) // 2 :]
    for i in range(len(out)):
        out[i] = rates[i] * unit
    for k in range(urgency.count):
        out[tree.urgent[k]] = np.exp(tree.log_rates[k] - shift) / scaled


@inline
def choose(tree: RateTree, rng: Rng) -> int:
    urgency, sums = tree.urgency[0], tree.sums
    if urgency.count > 0:
        scaled, shift = _scaled_total(tree)
        target, last = rng.random() * scaled, 0
        for k in range(urgency.count):
            share = np.exp(tree.log_rates[k] - shift)
            if share > 0:
                last = tree.urgent[k]
                target -= share
                if target < 0:
                    return last
        if urgency.forbidden or sums[1] == 0:
            return last
    target, node = rng.random() * sums[1], 1
    while node < len(sums) // 2:
        node *= 2
        if target >= sums[node] and sums[node + 1] > 0:
            target -= sums[node]
            node += 1
    return node - len(sums) // 2
