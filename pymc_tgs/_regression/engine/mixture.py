"""The g-prior with its variance c integrated out.

The kernel works at the widest c, where a model of rank s has the log likelihood w beyond that of
the empty model: its *height*. Its mass with c integrated out is exp(w - price(s, w)). The price is
a smooth function of w, so it is tabulated as polynomials, cell by cell as the chain meets them.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._base.types import Array
from pymc_tgs._jump import elementary

WIDEST = 1e10
"""The largest c under the g-prior. Double precision can't tell a closer fit from a perfect one."""
SPACING = 1 / 64
GRID = np.arange(-48, 36, SPACING)
"""The values, on PyMC's unconstrained scale, at which the prior of c is tabulated."""

COARSE = 32  # every so many values of the grid are searched for the posterior of c
NEGLIGIBLE = 30.0  # in log density, below its peak
_LEAST_NODES = 128  # of the trapezoid rule
_SLOTS = 2**13  # cells that are kept
_CELL_BITS = 49  # of the mantissa of 1 + w lie within a cell, which leaves 8 cells for a doubling
_FIRST_CELL = int(np.float64(1).view(np.int64)) >> _CELL_BITS
_NODES = (1 - np.cos(np.arange(8) * np.pi / 7)) / 2  # in a cell, with its ends so that cells join
_TO_POWERS = np.linalg.inv(np.vander(2 * _NODES - 1, increasing=True))


class VariancePrior(NamedTuple):
    """By value of the `GRID`."""

    log_mass: Array
    variance: Array


class Mixture(NamedTuple):
    dof: float  # 0 if c is fixed
    grid: Array  # rows: log mass, log(1 + c) / 2, and the shrinkage beyond that at WIDEST
    keys: Array  # by slot: the rank and the cell that it holds, or 0
    powers: Array  # by slot: the price's polynomial


FIXED = Mixture(0.0, np.zeros((3, 1)), np.zeros(1, np.int64), np.zeros((1, len(_NODES))))


def new_mixture(prior: VariancePrior, dof: float) -> Mixture:
    """Kernels write to it, so each chain needs its own."""
    c = np.minimum(prior.variance, WIDEST)
    grid = np.array([prior.log_mass, np.log1p(c) / 2, (1 - c / WIDEST) / (1 + c)])
    return Mixture(float(dof), grid, np.zeros(_SLOTS, np.int64), np.zeros((_SLOTS, len(_NODES))))


@inline
def price(mixture: Mixture, g: float, rank: int, height: float) -> float:
    """What the g-prior takes off the log likelihood of a model, whether c is fixed at g or not."""
    return rank / 2 * np.log1p(g) if mixture.dof == 0 else mixed_price(mixture, rank, height)


@inline
def mixed_price(mixture: Mixture, rank: int, height: float) -> float:
    bits = np.float64(1 + height if height > 0 else 1.0).view(np.int64)
    cell = (bits >> _CELL_BITS) - _FIRST_CELL
    key, slot = 1 + cell + (rank << 16), (cell + 149 * rank) & (_SLOTS - 1)
    if mixture.keys[slot] != key:
        _tabulate(mixture, rank, cell, mixture.powers[slot])
        mixture.keys[slot] = key
    z, c = (bits & (2**_CELL_BITS - 1)) * 2.0 ** (1 - _CELL_BITS) - 1, mixture.powers[slot]
    z2 = z * z
    low, high = c[0] + z * c[1] + z2 * (c[2] + z * c[3]), c[4] + z * c[5] + z2 * (c[6] + z * c[7])
    return low + z2 * z2 * high


@kernel
def price_of(mixture: Mixture, g: float, rank: int, height: float) -> float:
    """`price`, for Python to call."""
    return price(mixture, g, rank, height)


@kernel
def _tabulate(mixture: Mixture, rank: int, cell: int, powers: Array) -> None:
    for k in range(len(powers)):
        powers[k] = 0.0
    for node in range(len(_NODES)):
        height = 2.0 ** (cell // 8) * (1 + (cell % 8 + _NODES[node]) / 8) - 1
        odds = np.expm1(2 * height / mixture.dof)
        start, stop, peak = _window(mixture, rank, odds)
        stride = max((stop - start) // _LEAST_NODES, 1)
        value = -peak - np.log(stride * _mass(mixture, rank, odds, start, stop, stride, peak))
        for k in range(len(powers)):
            powers[k] += _TO_POWERS[k, node] * value


@inline
def _log_density(mixture: Mixture, rank: int, odds: float, i: int) -> float:
    """Of the grid's i-th value, less the height. ``odds`` is R² / (1 - R²) at the widest c."""
    grid = mixture.grid
    return grid[0, i] - rank * grid[1, i] - mixture.dof / 2 * elementary.log(1 + odds * grid[2, i])


@kernel
def _window(mixture: Mixture, rank: int, odds: float) -> tuple[int, int, float]:
    """The part of the grid that holds the posterior of c, and the log density near its peak."""
    size, peak = mixture.grid.shape[1], -np.inf
    for i in range(0, size, COARSE):
        peak = max(peak, _log_density(mixture, rank, odds, i))
    start, stop = 0, (size - 1) // COARSE * COARSE
    while _log_density(mixture, rank, odds, start) < peak - NEGLIGIBLE:
        start += COARSE
    while _log_density(mixture, rank, odds, stop) < peak - NEGLIGIBLE:
        stop -= COARSE
    is_narrow = stop - start < 2 * COARSE  # then the peak may be far above the coarse values
    start, stop = max(start - COARSE, 0), min(stop + COARSE, size)
    for i in range(start, stop if is_narrow else start):
        peak = max(peak, _log_density(mixture, rank, odds, i))
    return start, stop, peak


@inline
def _mass(
    mixture: Mixture, rank: int, odds: float, start: int, stop: int, stride: int, peak: float
) -> float:
    total = 0.0  # in a fixed order, or c would depend on whether this was compiled or loaded
    for i in range(start, stop, stride):
        total += elementary.exp(_log_density(mixture, rank, odds, i) - peak)
    return total


@kernel
def quantile(mixture: Mixture, rank: int, height: float, probability: float) -> float:
    """Of the posterior of c given a model, on the scale of the `GRID`."""
    odds = np.expm1(2 * max(height, 0.0) / mixture.dof)
    start, stop, peak = _window(mixture, rank, odds)
    left = probability * _mass(mixture, rank, odds, start, stop, 1, peak)
    for i in range(start, stop):
        mass = elementary.exp(_log_density(mixture, rank, odds, i) - peak)
        if left <= mass:
            break
        left -= mass
    return GRID[0] + SPACING * (i + min(left / mass, 1.0) - 0.5)
