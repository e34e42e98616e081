"""Integers without a small support: each draw sees a few evenly spaced values of a coordinate.

The integers are cut into *cells* of that many points, with a random stride and offset. The cut
ignores the state, so an unweighted draw inside the state's cell leaves the posterior invariant.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._base.types import Array

LARGEST = 2**62 - 2**10
"""No value goes beyond it, so that no difference overflows."""

_WIDEST = 58.0  # log2 of a stride
_EXPLORING = 0.12  # the share of cuts with a stride of any size
_FINEST = 0.03  # the share with the stride 1, which connects all values


class Cells(NamedTuple):
    """By coordinate. Its cell holds the values low + stride · k, for k below ``live``."""

    lowest: Array  # the bounds of the support
    highest: Array
    room: Array  # the points of a whole cell; a support no larger is never cut
    low: Array
    stride: Array
    live: Array  # fewer than `room` where the cell meets a bound


def first_scales(cells: Cells, values: Array, is_open: Array) -> Array:
    """What tuning learns, as it starts: log2 of each usual stride and of each widest one.

    A third row limits the second. ``is_open`` marks the supports that only a dtype bounds.
    """
    whole, near = cells.highest - cells.lowest + 1.0, 8.0 * (np.abs(values) + 16)
    whole, near = np.log2(np.maximum([whole, np.minimum(near, whole)] / cells.room, 1))
    usual = np.where(is_open, near / 2 - 1, whole)
    return np.stack([usual, np.where(is_open, near, whole) + 1, whole + 1]).clip(max=_WIDEST)


@inline
def is_exploring(uniforms: Array) -> bool:
    return uniforms[0] < _EXPLORING + _FINEST


@inline
def stride_of(usual: float, widest: float, uniforms: Array) -> int:
    """Coordinates share the three uniforms, so that tied ones often get the same stride."""
    if uniforms[0] < _FINEST:
        return 1
    if is_exploring(uniforms):
        # Towards the wide end, which alone leads to distant modes.
        return max(int(2 ** (max(widest, usual + 2) * np.sqrt(uniforms[1]))), 1)
    return max(int(2 ** (np.floor(usual + uniforms[1]) + uniforms[2] - 0.5)), 1)


@inline
def place(cells: Cells, i: int, value: int, stride: int, offset: float) -> int:
    """Put coordinate i's cell around ``value``, and return the value's place in it.

    With a uniform ``offset``, every value of a cell is as likely to give that cell.
    """
    stride = min(stride, LARGEST // cells.room[i])
    wanted = int(offset * cells.room[i])
    below = min(wanted, (value - cells.lowest[i]) // stride)
    above = min(cells.room[i] - 1 - wanted, (cells.highest[i] - value) // stride)
    cells.low[i] = value - below * stride
    cells.stride[i] = stride
    cells.live[i] = below + 1 + above
    return below


@kernel
def centre(cells: Cells, values: Array) -> None:
    """Make each cell the values next to the present one."""
    for i in range(len(values)):
        if cells.room[i] <= cells.highest[i] - cells.lowest[i]:
            place(cells, i, min(max(values[i], cells.lowest[i]), cells.highest[i]), 1, 0.5)


@kernel
def cut(cells: Cells, values: Array, scales: Array, uniforms: Array) -> None:
    """Cut at random. It takes three uniforms, and one more for each coordinate."""
    for i in range(len(values)):
        if cells.room[i] <= cells.highest[i] - cells.lowest[i]:
            stride = stride_of(scales[0, i], scales[1, i], uniforms)
            place(cells, i, values[i], stride, uniforms[3 + i])


@inline
def retuned(usual: float, probability: Array, old: int, room: int, draws: int) -> float:
    """Lengthen a stride if the conditional lies far from the old value, and shorten it if near."""
    distance = 0.0
    for v in range(len(probability)):
        distance += probability[v] * abs(v - old)
    error = min(distance / (0.25 + room / 9) - 1, 1.0)
    return min(max(usual + error * min(1.0, 40 / draws), -1.0), _WIDEST)


@kernel
def retune(
    cells: Cells, values: Array, scales: Array, uniforms: Array,
    probability: Array, draws: int,
) -> None:  # fmt: skip
    """Learn from the tuning draw that began at ``values`` and found these probabilities by slot."""
    start = 0
    for i in range(len(values)):
        reach = np.log2(8.0 * (abs(values[i]) + 1) / cells.room[i])
        scales[1, i] = min(max(scales[1, i], reach), scales[2, i])
        if not is_exploring(uniforms):
            own = probability[start : start + cells.live[i]]
            old = (values[i] - cells.low[i]) // cells.stride[i]
            scales[0, i] = retuned(scales[0, i], own, old, cells.room[i], draws)
        start += cells.room[i]


@kernel
def spread(cells: Cells, first: int, starts: Array, by_slot: Array, least: int, out: Array) -> None:
    """Write each point's probability to ``out[coordinate - first, value - least]``."""
    for i in range(first, first + len(out)):
        for k in range(cells.live[i]):
            out[i - first, cells.low[i] + k * cells.stride[i] - least] = by_slot[starts[i] + k]
