"""Draws straight from a conditional, for where tempering would buy less than it costs."""

import numpy as np

from pymc_tgs._base.kernels import inline
from pymc_tgs._base.types import Array
from . import elementary
from .elementary import largest_of


@inline
def normalise(values: Array) -> float:
    """Turn log masses into probabilities, and return the log of their sum. No mass leaves zeros."""
    largest, total = largest_of(values, -np.inf), 0.0
    for v in range(len(values)):  # without a branch, whose outcome would be random
        values[v] = elementary.exp(values[v] - largest) * (values[v] - largest > -700)
        total += values[v]
    if total == 0:
        return largest
    for v in range(len(values)):
        values[v] *= 1 / total
    return largest + elementary.log(total)


@inline
def turned(probability: Array, old: int, within: float, turn: float) -> float:
    """A point across from the value ``old``, on a circle that the probabilities divide.

    ``within`` and ``turn`` are uniform. If ``old`` follows the probabilities, the point is uniform
    too, but it leads back to ``old`` less often than a fresh one would. So successive values are
    less alike, which helps most on a wide integer.
    """
    point = within * probability[old] + 0.25 + 0.5 * turn
    for v in range(old):
        point += probability[v]
    return point - np.floor(point)


@inline
def value_at(probability: Array, point: float, otherwise: int) -> int:
    """The value whose share of the circle holds the point."""
    found = otherwise
    for v in range(len(probability)):
        if probability[v] > 0:
            found = v
            point -= probability[v]
            if point < 0:
                break
    return found


@inline
def redraw(log_mass: Array, old: int, within: float, turn: float) -> int:
    """A move that leaves the masses invariant. They are overwritten by their probabilities."""
    normalise(log_mass)
    return value_at(log_mass, turned(log_mass, old, within, turn), old)
