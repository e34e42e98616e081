"""Pólya-Gamma draws for every shape and tilt.

PG(h, c) is J(h, z) / 4 with z = |c| / 2. The density of J is that of an inverse Gaussian with the
mean h / z and the shape h², times (1 + exp(-2z))^h, times the series of `survival`. That series
lies in [0, 1] for every h, because the inverse Gaussian is J plus an independent compound Poisson
variable, which is 0 with the probability (1 + exp(-2z))^-h. So rejection gives exact draws.
"""

import numpy as np

from pymc_tgs._numba import inline, kernel

_MOST_PIECES = 2  # beyond this many rejection draws, the defining sum is faster


def draw_polya_gamma(shape: np.ndarray, tilt: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw from PG(shape, tilt) for each element. A shape of 0 gives 0."""
    out = np.empty(len(shape))
    _fill(np.array(shape, float), np.array(tilt, float), rng, out)
    return out


@kernel
def _fill(shape: np.ndarray, tilt: np.ndarray, rng: np.random.Generator, out: np.ndarray) -> None:
    for i in range(len(out)):
        h, z = shape[i], abs(tilt[i]) / 2
        total = 0.0
        if not (0 <= h < np.inf and z < np.inf):
            total = np.nan
        elif h > 0:
            # Shapes add. A piece this small is accepted with a probability of at least 1 / e.
            pieces = 1.0 if h <= 1 else max(np.ceil(h * np.log1p(np.exp(-2 * z))), 1.0)
            if pieces > _MOST_PIECES:
                total = _by_series(h, z, rng)
            else:
                for _ in range(int(pieces)):
                    total += _by_rejection(h / pieces, z, rng)
        out[i] = total / 4


@inline
def _by_rejection(h: float, z: float, rng: np.random.Generator) -> float:
    while True:
        # Michael, Schucany and Haas (1976), in a form that holds at z = 0 and loses no digits.
        y = rng.standard_normal() ** 2
        x = 2 * h * h / (y + 2 * h * z + np.sqrt(y * (y + 4 * h * z)))
        if rng.random() * (h + z * x) > h:
            x = (h / z) ** 2 / x
        threshold = rng.random()
        if survival(x, h, threshold) > threshold:
            return x


@kernel
def survival(x: float, h: float, threshold: float) -> float:
    """The chance to accept x, summed only until it is clear on which side of ``threshold`` it is.

    It is Σ (-1)ⁿ Γ(n + h) / (Γ(h + 1) n!) · (2n + h) · exp(-2n (n + h) / x).
    """
    if not x < 50 + 4 * h:  # J has under 1e-20 of its mass here
        return 0.0
    total, previous, coefficient, n = 1.0, 1.0, 1.0, 1
    while True:
        term = coefficient * (2 * n + h) * np.exp(-2 * n * (n + h) / x)
        total += -term if n % 2 else term
        # Once the terms fall they keep falling, and the partial sums bracket the limit.
        if term < previous and (total > threshold if n % 2 else total <= threshold):
            return total
        if term < 1e-17:
            return total
        coefficient *= (n + h) / (n + 1)
        previous = term
        n += 1


@inline
def _by_series(h: float, z: float, rng: np.random.Generator) -> float:
    """The defining sum of gamma variables, with its tail as one gamma of equal mean and variance.

    It serves large shapes at small tilts, where its skewness is right to 1e-5.
    """
    if z < 0.01:
        mean = 1 - z**2 / 3 + 2 * z**4 / 15
        variance = 2 / 3 - 8 * z**2 / 15 + 34 * z**4 / 105
    else:
        tanh = np.tanh(z)
        mean = tanh / z
        variance = (tanh - z * (1 - tanh**2)) / z**3
    total = 0.0
    for k in range(5 + int(2 * z)):
        scale = 2 / ((np.pi * (k + 0.5)) ** 2 + z**2)
        total += scale * rng.standard_gamma(h)
        mean -= scale
        variance -= scale**2
    return total + variance / mean * rng.standard_gamma(h * mean**2 / variance)
