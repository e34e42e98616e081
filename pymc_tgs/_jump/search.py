"""What the searches for a better start share."""

from typing import NamedTuple

import numpy as np


class Effort(NamedTuple):
    """How much the chain has done so far, which a search keeps in proportion to."""

    draws: int
    flips: int


def prefers(advantage: float, rng: np.random.Generator) -> bool:
    """Whether to move to a mode whose log mass is this much higher.

    Between modes of like mass it is left to chance, so that chains differ and R-hat shows it.
    """
    return bool(advantage > 2 * rng.logistic())
