"""The jump rule: the rate at which a coordinate leaves its value.

Every rate is η · g(x_i) · (1 − g(x_i)) / f(x_i | x_-i), up to a constant for each kind of
coordinate. The formulas take unnormalised masses, so they hold where f(x) = 0.
"""

from typing import NamedTuple

from pymc_tgs._base.kernels import inline

LOG_HUGE = 500.0
"""Rates above exp(LOG_HUGE) are handled in logs."""


class Attention(NamedTuple):
    """A binary coordinate's η = slope · f(x_i = 1 | x_-i) + floor."""

    slope: float
    floor: float

    @classmethod
    def of(cls, variant: str, explore: float, size: int) -> "Attention":
        # A floor above zero keeps every weight finite, even with explore=0.
        return cls(1.0, max(explore / size, 1e-50)) if variant == "wtgs" else cls(0.0, 1.0)


@inline
def binary_flow(attention: Attention, mass_of_one: float, both_masses: float) -> float:
    """f(x) times the rate of a flip. It is the same from either side: that is reversibility."""
    return 0.5 * (attention.slope * mass_of_one + attention.floor * both_masses)


@inline
def flattened(probability: float, count: int) -> float:
    """g = ½f + ½f^β/Σf^β with β = 0, the one power that also crosses forbidden values."""
    return 0.5 * (probability + 1 / count)
