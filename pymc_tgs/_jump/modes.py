"""What the searches for a better start share."""

from typing import NamedTuple

from pymc_tgs._base.types import Array, Rng


class Effort(NamedTuple):
    """How much the chain has done so far, which a search keeps in proportion to."""

    draws: int
    flips: int


class Modes(NamedTuple):
    """What a search has found: one state from each mode that it met, as the coordinates' values."""

    states: list[Array]  # the first is from the mode in which it began
    chosen: int = 0  # the one from which the chain should go on


def prefers(advantage: float, rng: Rng) -> bool:
    """Whether to move to a mode whose log mass is this much higher.

    Between modes of like mass it is left to chance, so that chains start apart.
    """
    return bool(advantage > 2 * rng.logistic())
