"""Slice sampling of one real number (Neal 2003)."""

from collections.abc import Callable

from pymc_tgs._base.types import Rng

_MOST_STEPS = 40


def slice_step(logp: Callable[[float], float], old: float, rng: Rng, width: float) -> float:
    """It tries ``old`` first, and returns a value that it has tried."""
    level, low = logp(old) - rng.standard_exponential(), old - width * rng.random()
    high, downwards = low + width, int(_MOST_STEPS * rng.random())
    for _ in range(downwards):
        if not logp(low) > level:
            break
        low -= width
    for _ in range(_MOST_STEPS - 1 - downwards):
        if not logp(high) > level:
            break
        high += width
    while not logp(new := rng.uniform(low, high)) > level and new != old:
        low, high = (new, high) if new < old else (low, new)
    return new
