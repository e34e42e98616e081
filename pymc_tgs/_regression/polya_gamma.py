"""Pólya-Gamma draws that are accurate for every shape and tilt.

The default method of the ``polyagamma`` package (2.0.2) is not. Its "alternate" method is biased
by up to 2% for shapes above 1 at small tilts, "saddle" is far off from a tilt of about 60 and
"devroye" from about 200, and above a shape of 50 it returns a normal approximation. Shapes add,
so a draw is put together here from the cases that each method gets right.
"""

import importlib.util

import numpy as np

_LARGE_TILT = 40.0
_LARGE_SHAPE = 16.0


def is_available() -> bool:
    return importlib.util.find_spec("polyagamma") is not None


def draw_polya_gamma(shape: np.ndarray, tilt: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw from PG(shape, tilt) for each element. A shape of 0 gives 0."""
    from polyagamma import random_polyagamma

    tilt, out = np.abs(tilt), np.zeros(len(shape))
    steep, large = tilt > _LARGE_TILT, shape > _LARGE_SHAPE
    whole = np.where(steep | large, 0.0, np.floor(shape))
    rest = np.where(large, 0.0, shape - whole)
    tiny = (rest > 0) & (rest < 1e-3)  # the package refuses these
    for part, method in ((whole, "devroye"), (np.where(tiny, 0.0, rest), "alternate")):
        chosen = np.flatnonzero(part)
        if len(chosen):
            h, z = part[chosen], tilt[chosen]
            out[chosen] += random_polyagamma(
                h, z, method=method, random_state=rng, disable_checks=True
            )
    chosen = np.flatnonzero(large | tiny)
    if len(chosen):
        out[chosen] += _series(np.where(large, shape, rest)[chosen], tilt[chosen], rng)
    return out


def _series(shape: np.ndarray, tilt: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The defining sum of gamma variables, with its tail as one gamma of equal mean and variance.

    Up to a tilt of 200 the tail holds under 0.1% of the variance, and the third cumulant is
    right to 1e-4.
    """
    terms = 16 + int(min(tilt.max(), 200))
    scales = 1 / (2 * (np.pi * (np.arange(terms) + 0.5)) ** 2 + tilt[:, None] ** 2 / 2)
    small, z = tilt < 0.02, np.maximum(tilt, 0.02)
    half = np.tanh(z / 2)
    mean = np.where(small, 1 / 4 - tilt**2 / 48 + tilt**4 / 480, half / (2 * z))
    variance = (2 * half - z * (1 - half**2)) / (4 * z**3)
    variance = np.where(small, 1 / 24 - tilt**2 / 120 + 17 * tilt**4 / 13440, variance)
    mean, variance = mean - scales.sum(axis=1), variance - (scales**2).sum(axis=1)
    head = (rng.standard_gamma(shape[:, None], scales.shape) * scales).sum(axis=1)
    return head + rng.gamma(shape * mean**2 / variance, variance / mean)
