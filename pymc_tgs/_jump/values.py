"""The walker for coordinates with any finite number of values, refreshed one at a time."""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel, scalars
from pymc_tgs._base.types import Array, Rng
from . import controls, draws, elementary, tree
from .rule import Attention, binary_flow, flattened


class ValueWalker(NamedTuple):
    x: Array  # coordinate i takes the values 0, ..., counts[i] - 1
    reported: Array
    counts: Array
    starts: Array  # value v of coordinate i has the slot starts[i] + v
    log_mass: Array  # the source's input by slot: log f(x with x_i = v) - log f(x)
    attention: Attention
    rates: tree.RateTree
    probability: Array  # by slot: f(v | x_-i)
    tally: draws.Tally  # by slot
    flushed_at: Array  # by coordinate: the tally's weight at its last `_flush`
    last_jump: Array  # the coordinate that moved (-1 when a draw begins), and from what
    flows: controls.Flows  # empty unless every coordinate is binary
    chances: Array  # scratch for it: each coordinate's chance to jump next


def value_walker(counts: Array, attention: Attention) -> ValueWalker:
    size, slots = len(counts), int(counts.sum())
    return ValueWalker(
        x=np.zeros(size, np.int64),
        reported=np.zeros(size, np.int64),
        counts=counts.astype(np.int64),
        starts=np.cumsum(counts) - counts,
        log_mass=np.zeros(slots),
        attention=attention,
        rates=tree.rate_tree(size),
        probability=np.zeros(slots),
        tally=draws.Tally(np.zeros(slots), np.zeros(1)),
        flushed_at=np.zeros(size),
        last_jump=scalars(moved=np.int64, previous=np.int64),
        flows=controls.NO_FLOWS,
        chances=np.zeros(size),
    )


@kernel
def restart(walker: ValueWalker) -> None:
    """Ask the source for every conditional, and forget the Rao-Blackwellised sums."""
    walker.last_jump[0].moved = -1
    draws.clear_tally(walker.tally)
    for i in range(len(walker.x)):
        walker.flushed_at[i] = 0.0
        walker.reported[i] = walker.x[i]


@kernel
def average(walker: ValueWalker, out: Array) -> None:
    """The Rao-Blackwellised probability of each slot since the restart."""
    for i in range(len(walker.x)):
        _flush(walker, i)
        for v in range(walker.counts[i]):
            slot = walker.starts[i] + v
            out[slot] = draws.tally_mean(walker.tally, slot, walker.reported[i] == v)


@inline
def _flush(walker: ValueWalker, i: int) -> None:
    """Add coordinate i's conditional to the tally, with the weight since it was last added."""
    start, weight = walker.starts[i], walker.tally.weight[0]
    probability = walker.probability[start : start + walker.counts[i]]
    draws.add_to_tally(walker.tally, start, probability, weight - walker.flushed_at[i])
    walker.flushed_at[i] = weight


@inline
def fill(walker: ValueWalker, i: int) -> None:
    """Turn coordinate i's ``log_mass`` into its rate.

    At a forbidden state the current value's entry is -inf, and the rest may share any reference.
    """
    _flush(walker, i)
    start, count = walker.starts[i], walker.counts[i]
    log_mass = walker.log_mass[start : start + count]
    probability = walker.probability[start : start + count]
    largest = elementary.largest_of(log_mass, -np.inf)
    rate = 0.0
    if largest > -np.inf:
        mass = 0.0
        for v in range(count):
            probability[v] = 1.0 if log_mass[v] == largest else np.exp(log_mass[v] - largest)
            mass += probability[v]
        if count == 2:
            rate = binary_flow(walker.attention, probability[1], mass)
        elif count > 2:
            stay = flattened(probability[walker.x[i]] / mass, count)
            rate = mass * stay * (1 - stay)
        for v in range(count):
            probability[v] /= mass
    tree.set_rate(walker.rates, i, rate, largest, log_mass[walker.x[i]] == -np.inf)


@draws.total_rate.register(ValueWalker)
def _total_rate(walker: ValueWalker) -> tuple[float, float]:
    return tree.total(walker.rates)


@draws.jump.register(ValueWalker)
def _jump(walker: ValueWalker, rng: Rng) -> None:
    i = tree.choose(walker.rates, rng)
    start, count, old = walker.starts[i], walker.counts[i], walker.x[i]
    new = 1 - old
    if count > 2:
        target = rng.random() * (1 - flattened(walker.probability[start + old], count))
        for v in range(count):
            if v != old:
                new = v
                target -= flattened(walker.probability[start + v], count)
                if target < 0:
                    break
    walker.x[i] = new
    walker.last_jump[0].moved, walker.last_jump[0].previous = i, old


@draws.credit.register(ValueWalker)
def _credit(walker: ValueWalker, weight: float, jumps: float) -> None:
    walker.tally.weight[0] += weight
    if len(walker.flows.by_lead):
        tree.fill_chances(walker.rates, walker.chances)
        controls.note_state(walker.flows, 0, walker.x)
        controls.enter(walker.flows, 0, walker.chances, jumps, walker.probability[1::2], weight)
