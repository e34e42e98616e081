"""Checks of scalar arguments."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def require_count(value: object, argument: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, not {value!r}.")


def require_positive(value: Any, argument: str, or_zero: bool = False) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and value < np.inf and (value > 0 or (or_zero and value == 0))):
        kind = "zero or a positive" if or_zero else "a positive"
        raise ValueError(f"{argument} must be {kind} finite number, not {value!r}.")


def require_choice(value: object, argument: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{argument} must be one of {listed}, not {value!r}.")


def require_fraction(value: float, argument: str, *, closed: bool = False) -> None:
    """Refuse anything but a number between 0 and 1, with the ends allowed if `closed`."""
    if not isinstance(value, Real) or not (0 <= value <= 1 if closed else 0 < value < 1):
        span = "from 0 to 1" if closed else "above 0 and below 1"
        raise ValueError(f"{argument} must be a number {span}, not {value!r}.")
