"""Pólya-Gamma draws against their closed forms.

With ``PYMC_TGS_THOROUGH=1`` the grid gets up to 50 times the draws, and takes a quarter of an hour.
"""

import os

import numpy as np
import pytest
from scipy import integrate

from pymc_tgs._linear.polya_gamma import draw_polya_gamma, survival
from tests.exact import Z

MOST_DRAWS = 10**8 if os.environ.get("PYMC_TGS_THOROUGH") else 2 * 10**6
TILTS = [0, 1, -6, 60, 500]


def cumulants(shape, tilt):
    """The mean, the variance and the fourth cumulant, from the defining sum of gamma variables."""
    terms = 10**6
    scales = 2 / ((2 * np.pi * (np.arange(terms) + 0.5)) ** 2 + tilt**2)
    mean = scales.sum() + 1 / (2 * np.pi**2 * terms)
    return shape * np.array([mean, (scales**2).sum(), 6 * (scales**4).sum()])


@pytest.mark.parametrize("shape", [0.01, 0.1, 0.5, 1, 1.4, 2.7, 3, 30, 10**4])
@pytest.mark.parametrize("tilt", TILTS)
def test_mean_and_variance(shape, tilt):
    mean, variance, fourth = cumulants(shape, tilt)
    spread = np.sqrt([variance / mean**2, 2 + fourth / variance**2])  # relative, of one draw
    # Enough for 0.1% to be Z standard errors. Where that is too many, see the next test.
    rounds = int(np.ceil(min((Z * spread.max() / 1e-3) ** 2, MOST_DRAWS) / 10**6))
    rng, seen = np.random.default_rng(0), np.zeros(2)
    for _ in range(rounds):
        draws = draw_polya_gamma(np.full(10**6, shape), np.full(10**6, tilt), rng)
        seen += [draws.mean() / mean, np.square(draws - mean).mean() / variance]
    assert (np.abs(seen / rounds - 1) < Z * spread / np.sqrt(rounds * 10**6)).all(), seen / rounds


@pytest.mark.parametrize("shape", [0.01, 0.1, 0.5, 1, 1.44])
@pytest.mark.parametrize("tilt", TILTS)
def test_what_rejection_keeps_has_the_exact_moments(shape, tilt):
    """Quadrature sees errors that no number of draws could, as a small shape's tail is long."""
    z, x = abs(tilt) / 2, np.geomspace(1e-8, 60, 3000)
    low, high = np.zeros(len(x)), np.ones(len(x))
    for _ in range(45):  # the chance to accept is the threshold at which the answer changes
        middle = (low + high) / 2
        kept = np.array([survival(at, shape, u) > u for at, u in zip(x, middle, strict=True)])
        low, high = np.where(kept, middle, low), np.where(kept, high, middle)
    density = low * x**-0.5 * np.exp(-((shape - z * x) ** 2) / (2 * x))  # for each unit of log x
    total, first, second = (integrate.trapezoid(density * (x / 4) ** k) for k in range(3))
    found = first / total, second / total - (first / total) ** 2
    np.testing.assert_allclose(found, cumulants(shape, tilt)[:2], rtol=1e-7)


@pytest.mark.parametrize("shape", [0.0005, 0.3, 1, 2.7, 9.3, 80])
@pytest.mark.parametrize("tilt", [0, 1, -6, 60, 300])
def test_laplace_transform(shape, tilt):
    size = 100_000
    draws = draw_polya_gamma(np.full(size, shape), np.full(size, tilt), np.random.default_rng(0))
    for t in np.array([0.3, 2.0]) * max(4, 2 * abs(tilt)) / max(shape, 1):
        exact = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t / 2))) ** shape
        square = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t))) ** shape
        assert abs(np.exp(-t * draws).mean() - exact) < Z * np.sqrt((square - exact**2) / size)


def test_degenerate_arguments_end():
    shape, tilt = [0, 1e-300, 1, np.nan, 1], [1, 0, 1e12, 0, np.inf]
    draws = draw_polya_gamma(shape, tilt, np.random.default_rng(0))
    np.testing.assert_allclose(draws, [0, 0, 0.5e-12, np.nan, np.nan], rtol=1e-4)
