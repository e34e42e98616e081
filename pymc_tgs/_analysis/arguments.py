"""Checks of the numeric arguments that several functions share."""

from numbers import Integral, Real


def check_count(value: int, name: str) -> None:
    """Refuse anything but a positive integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def check_fraction(value: float, name: str, *, closed: bool = False) -> None:
    """Refuse anything but a number between 0 and 1, with the ends allowed if `closed`."""
    if not isinstance(value, Real) or not (0 <= value <= 1 if closed else 0 < value < 1):
        span = "from 0 to 1" if closed else "above 0 and below 1"
        raise ValueError(f"{name} must be a number {span}, not {value!r}.")
