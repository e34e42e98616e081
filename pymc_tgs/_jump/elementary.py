"""exp and log as polynomials, accurate to about 1e-15. Loops over libm's do not vectorise."""

from math import factorial

import numpy as np

from pymc_tgs._numba import inline

_LOG_2_HIGH, _LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_EXP = tuple(1 / factorial(k) for k in range(12))
_LOG = tuple(2 / (2 * k + 1) for k in range(9))


@inline
def exp(x: float) -> float:
    """exp(x), which is 0 below -700 and stops growing at 700."""
    clipped = min(max(x, -700.0), 700.0)
    shifted = clipped * 1.4426950408889634 + _ROUNDER
    k = shifted - _ROUNDER
    r = clipped - k * _LOG_2_HIGH - k * _LOG_2_LOW
    c, r2 = _EXP, r * r
    even = c[0] + r2 * (c[2] + r2 * (c[4] + r2 * (c[6] + r2 * (c[8] + r2 * c[10]))))
    odd = c[1] + r2 * (c[3] + r2 * (c[5] + r2 * (c[7] + r2 * (c[9] + r2 * c[11]))))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return (even + r * odd) * power if x > -700.0 else 0.0


@inline
def log(x: float) -> float:
    """log(x) for a positive, finite, normal x."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    k = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    s = (mantissa - 1) / (mantissa + 1)
    c, s2 = _LOG, s * s
    s4 = s2 * s2
    even = c[0] + s4 * (c[2] + s4 * (c[4] + s4 * (c[6] + s4 * c[8])))
    odd = c[1] + s4 * (c[3] + s4 * (c[5] + s4 * c[7]))
    return k * 0.6931471805599453 + s * (even + s2 * odd)
