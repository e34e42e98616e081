"""exp and log as polynomials, accurate to 1e-10, and simple loops over arrays.

Loops over libm's exp and log do not vectorise, and numba's array expressions allocate.
"""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pymc_tgs._base.kernels import inline, summing_kernel
from pymc_tgs._base.types import Array

SERIES_LIMIT = 0.15
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LOG2_E = float(np.log2(np.e))
_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_EXP2_FIT = Chebyshev.interpolate(np.exp2, 7, (-0.5, 0.5)).convert(kind=Polynomial)
_EXP2: tuple = tuple(_EXP2_FIT.coef.tolist())
_ATANH = tuple(2 / (2 * k + 1) for k in range(7))


@inline
def exp(x: float) -> float:
    """exp(x), held between exp(-700) and exp(700)."""
    x = x if x < 700.0 else 700.0
    x = x if x > -700.0 else -700.0
    shifted = x * _LOG2_E + _ROUNDER
    r, c = x * _LOG2_E - (shifted - _ROUNDER), _EXP2
    high = c[4] + r * (c[5] + r * (c[6] + r * c[7]))
    fraction = c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * high)))
    bits = np.float64(fraction).view(np.int64) + (np.float64(shifted).view(np.int64) << 52)
    return np.int64(bits).view(np.float64)


@inline
def log_quotient(s: float) -> float:
    """log((1 + s) / (1 - s)), for s up to about SERIES_LIMIT."""
    c, s2 = _ATANH, s * s
    s4 = s2 * s2
    return s * (
        (c[0] + s2 * c[1]) + s4 * ((c[2] + s2 * c[3]) + s4 * (c[4] + s2 * c[5] + s4 * c[6]))
    )


@inline
def log(x: float) -> float:
    """log(x) for a positive, finite, normal x."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    k = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    return k * 0.6931471805599453 + log_quotient((mantissa - 1) / (mantissa + 1))


@summing_kernel
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@summing_kernel
def sum_of(values: Array) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@inline
def largest_of(values: Array, floor: float) -> float:
    for value in values:
        floor = max(floor, value)
    return floor


@inline
def copy(source: Array, destination: Array) -> None:
    for k in range(len(source)):
        destination[k] = source[k]
