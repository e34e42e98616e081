"""The table for coordinates with any finite number of values, refreshed one at a time."""

from typing import NamedTuple

import numpy as np

from pymc_tgs._jump import controls, draws, tally, tree
from pymc_tgs._jump.rule import Attention, binary_flow, flattened
from pymc_tgs._numba import inline, kernel, scalars


class ValueTable(NamedTuple):
    x: np.ndarray  # coordinate i takes the values 0, ..., counts[i] - 1
    reported: np.ndarray
    counts: np.ndarray
    starts: np.ndarray  # value v of coordinate i has the slot starts[i] + v
    log_mass: np.ndarray  # the source's input by slot: log f(x with x_i = v) - log f(x)
    attention: Attention
    rates: tree.RateTree
    probability: np.ndarray  # by slot: f(v | x_-i)
    tally: tally.Tally  # by slot
    paid_until: np.ndarray  # the tally's weight when coordinate i was last added to it
    last_jump: np.ndarray  # the coordinate that moved (-1 when a draw begins), and from what
    ledger: controls.Ledger  # empty unless every coordinate is binary
    chances: np.ndarray  # scratch for it: each coordinate's chance to jump next


def value_table(counts: np.ndarray, attention: Attention) -> ValueTable:
    size, slots = len(counts), int(counts.sum())
    return ValueTable(
        x=np.zeros(size, np.int64),
        reported=np.zeros(size, np.int64),
        counts=counts.astype(np.int64),
        starts=np.cumsum(counts) - counts,
        log_mass=np.zeros(slots),
        attention=attention,
        rates=tree.rate_tree(size),
        probability=np.zeros(slots),
        tally=tally.new_tally(slots),
        paid_until=np.zeros(size),
        last_jump=scalars(moved=np.int64, previous=np.int64),
        ledger=controls.new_ledger(np.zeros(0, np.int64), 0),
        chances=np.zeros(size),
    )


@kernel
def restart(table: ValueTable) -> None:
    """Ask the source for every conditional, and forget the Rao-Blackwellised sums."""
    table.last_jump[0].moved = -1
    tally.clear(table.tally)
    for i in range(len(table.x)):
        table.paid_until[i] = 0.0
        table.reported[i] = table.x[i]


@kernel
def average(table: ValueTable, out: np.ndarray) -> None:
    """The Rao-Blackwellised probability of each slot since the restart."""
    for i in range(len(table.x)):
        _pay(table, i)
        for v in range(table.counts[i]):
            slot = table.starts[i] + v
            out[slot] = tally.mean(table.tally, slot, table.reported[i] == v)


@inline
def _pay(table: ValueTable, i: int) -> None:
    start, weight = table.starts[i], table.tally.weight[0]
    probability = table.probability[start : start + table.counts[i]]
    tally.add(table.tally, start, probability, weight - table.paid_until[i])
    table.paid_until[i] = weight


@inline
def fill(table: ValueTable, i: int) -> None:
    """Turn coordinate i's ``log_mass`` into its rate.

    At a forbidden state the current value's entry is -inf, and the rest may share any reference.
    """
    _pay(table, i)
    start, count = table.starts[i], table.counts[i]
    log_mass = table.log_mass[start : start + count]
    probability = table.probability[start : start + count]
    largest = -np.inf
    for v in range(count):
        largest = max(largest, log_mass[v])
    rate = 0.0
    if largest > -np.inf:
        mass = 0.0
        for v in range(count):
            probability[v] = 1.0 if log_mass[v] == largest else np.exp(log_mass[v] - largest)
            mass += probability[v]
        if count == 2:
            rate = binary_flow(table.attention, probability[1], mass)
        elif count > 2:
            stay = flattened(probability[table.x[i]] / mass, count)
            rate = mass * stay * (1 - stay)
        for v in range(count):
            probability[v] /= mass
    tree.set_rate(table.rates, i, rate, largest, log_mass[table.x[i]] == -np.inf)


@draws.total_rate.register(ValueTable)
def _total_rate(table: ValueTable) -> tuple[float, float]:
    return tree.total(table.rates)


@draws.jump.register(ValueTable)
def _jump(table: ValueTable, rng: np.random.Generator) -> None:
    i = tree.choose(table.rates, rng)
    start, count, old = table.starts[i], table.counts[i], table.x[i]
    new = 1 - old
    if count > 2:
        target = rng.random() * (1 - flattened(table.probability[start + old], count))
        for v in range(count):
            if v != old:
                new = v
                target -= flattened(table.probability[start + v], count)
                if target < 0:
                    break
    table.x[i] = new
    table.last_jump[0].moved, table.last_jump[0].previous = i, old


@draws.credit.register(ValueTable)
def _credit(table: ValueTable, weight: float, jumps: float) -> None:
    table.tally.weight[0] += weight
    if len(table.ledger.flow):
        tree.fill_chances(table.rates, table.chances)
        controls.note_state(table.ledger, 0, table.x)
        controls.enter(table.ledger, 0, table.chances, jumps, table.probability[1::2], weight)
