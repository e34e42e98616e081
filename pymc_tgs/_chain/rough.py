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
_STANDS_OUT = 1000  # times the median step's surprise, which has any rounding in it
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


class Slices:
    """Slice sampling along some axes, and along the directions in which tuning saw those vary."""

    def __init__(self, size: int):
        self.widths = np.zeros(size)  # by axis: ten typical moves, or 0 if it is not sliced
        self._directions, self._seen, self._due = np.zeros((0, size)), list[Array](), 8

    def move(self, function: LogpAndSlope, at: Array, tuning: bool, rng: Rng) -> Array:
        if tuning:
            self._learn(at)
        else:
            self._seen.clear()
        for k in np.flatnonzero(self.widths):
            old, at = at[k], _along(np.arange(len(at)) == k, self.widths[k], function, at, rng)
            if tuning:
                self.widths[k] = 0.9 * self.widths[k] + abs(at[k] - old)
        for direction in self._directions:
            at = _along(direction, 5.0, function, at, rng)
        return at

    def _learn(self, at: Array) -> None:
        """Regress all coordinates on the principal components of the sliced ones."""
        self._seen.append(at)
        if len(self._seen) < max(self._due, 4 * int(np.count_nonzero(self.widths))):
            return
        self._due = len(self._seen) * 5 // 4
        recent = np.array(self._seen[len(self._seen) // 2 :])
        recent -= recent.mean(axis=0)
        own = recent[:, self.widths > 0] / self.widths[self.widths > 0]
        self._directions = np.linalg.svd(own, full_matrices=False)[0].T @ recent / len(own) ** 0.5


def _along(direction: Array, width: float, function: LogpAndSlope, at: Array, rng: Rng) -> Array:
    return at + direction * slice_step(lambda t: function(at + direction * t)[0], 0.0, rng, width)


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

    def __init__(self, function: LogpAndSlope, start: Array, resolution: float):
        """``resolution`` is the relative error that rounding may put into the logp."""
        self._function, self._surprises = function, list[float]()
        self._last = first = self._probe(start)
        self._floor, self._roughness, self._ends = first.logp - _FAR_BELOW, 0.0, (first, first)
        self._least = 1e-3 + resolution * abs(first.logp)

    def _probe(self, at: Array) -> _Probe:
        return _Probe(at, *self._function(at))

    def __call__(self, at: Array) -> tuple[float, Array]:
        last, self._last = self._last, (new := self._probe(at))
        if max(last.logp, new.logp) > self._floor:
            if (surprise := last.surprise(new)) < np.inf:
                self._surprises.append(surprise)
            roughness = surprise / np.linalg.norm(at - last.at)
            if roughness > self._roughness:
                self._roughness, self._ends = roughness, (last, new)
        return new[1:]

    def culprit(self, slices: Mapping[str, slice]) -> str | None:
        """A variable in which that step has a break, however often it is halved."""
        near, far = self._ends
        least = self._least + _STANDS_OUT * np.median(self._surprises or [0.0])
        for _ in range(_HALVINGS):
            if near.surprise(far) < least or max(near.logp, far.logp) < self._floor:
                return None
            middle = self._probe((near.at + far.at) / 2)
            is_near = near.surprise(middle) > middle.surprise(far)
            near, far = (near, middle) if is_near else (middle, far)
        at = near.at.copy()
        for name, place in slices.items():
            at[place] = far.at[place]
            if near.surprise(self._probe(at)) > least:
                return name
        return None
