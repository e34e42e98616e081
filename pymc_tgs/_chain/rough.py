"""What NUTS can't follow in a logp: undefined slopes, and breaks.

A break is a sudden change, as when a change point or the end of a support passes a datum. No step
size is small enough for it, so tuning would bring every variable to a halt. A drop to -inf is one
too.
"""

from collections.abc import Callable, Mapping
from math import isfinite
from typing import NamedTuple

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump.slices import slice_step

LogpAndSlope = Callable[[Array], tuple[float, Array]]
_LEAST_BREAK = 0.05  # in logp
_FAR_BELOW = 20.0  # there rounding may break the logp, and it does not matter
_HALVINGS = 20


def mended(function: LogpAndSlope, at: Array) -> tuple[float, Array]:
    """With differences for undefined slopes, which NUTS would take for the edge of the support.

    They come from an overflow in a state without mass. Any slope keeps NUTS exact.
    """
    logp, slope = function(at)
    if isfinite(logp) and not isfinite(slope.dot(slope)):
        for k in np.flatnonzero(~np.isfinite(slope)):
            near = at.copy()
            near[k] += (step := 1e-7 * (1 + abs(at[k])))
            slope[k] = np.nan_to_num((function(near)[0] - logp) / step, posinf=0, neginf=0)
    return logp, slope


def sliced(function: LogpAndSlope, at: Array, widths: Array, tuning: bool, rng: Rng) -> Array:
    """Move the coordinates that have a width. Tuning sets it to ten typical moves."""
    at = at.copy()
    for k in np.flatnonzero(widths):

        def logp(value: float, k: np.integer = k) -> float:
            at[k] = value
            return function(at)[0]

        at[k] = slice_step(logp, old := at[k], rng, widths[k])
        if tuning:
            widths[k] = 0.9 * widths[k] + abs(at[k] - old)
    return at


class _Probe(NamedTuple):
    at: Array
    logp: float
    slope: Array

    def surprise(self, other: "_Probe") -> float:
        """The change of the logp that the slopes do not explain."""
        if not isfinite(self.logp + other.logp):
            return np.inf if isfinite(self.logp) or isfinite(other.logp) else 0.0
        expected = (self.slope + other.slope).dot(other.at - self.at) / 2
        return abs(other.logp - self.logp - expected)


class Breaks:
    """Stands in for a logp along one trajectory, and then looks into its roughest step."""

    def __init__(self, function: LogpAndSlope, start: Array):
        self._function = function
        self._last = first = self._probe(start)
        self._floor, self._roughness, self._ends = first.logp - _FAR_BELOW, 0.0, (first, first)

    def _probe(self, at: Array) -> _Probe:
        return _Probe(at, *self._function(at))

    def __call__(self, at: Array) -> tuple[float, Array]:
        last, self._last = self._last, (new := self._probe(at))
        if max(last.logp, new.logp) > self._floor:
            roughness = last.surprise(new) / np.linalg.norm(at - last.at)
            if roughness > self._roughness:
                self._roughness, self._ends = roughness, (last, new)
        return new[1:]

    def culprit(self, slices: Mapping[str, slice]) -> slice | None:
        """The place of a variable in which that step has a break, however often it is halved."""
        near, far = self._ends
        for _ in range(_HALVINGS):
            if near.surprise(far) < _LEAST_BREAK or max(near.logp, far.logp) < self._floor:
                return None
            middle = self._probe((near.at + far.at) / 2)
            is_near = near.surprise(middle) > middle.surprise(far)
            near, far = (near, middle) if is_near else (middle, far)
        at = near.at.copy()
        for place in slices.values():
            at[place] = far.at[place]
            if near.surprise(self._probe(at)) > _LEAST_BREAK:
                return place
        return None
