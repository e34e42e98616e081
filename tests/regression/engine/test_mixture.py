"""The tabulated mass of a model with c integrated out, against adaptive quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from pymc_tgs._regression.engine import mixture
from pymc_tgs._regression.models.slab_variance import NAMED

DENSITIES = {
    "hyper-g/n": lambda n: stats.lomax(0.5, scale=n),
    "zellner-siow": lambda n: stats.invgamma(0.5, scale=n / 2),
}


@settings(max_examples=40)
@given(st.sampled_from(list(NAMED)), st.integers(0, 10_000))
def test_mass_and_median(name, seed):
    rng = np.random.default_rng(seed)
    n = int(10 ** rng.uniform(0.7, 6))
    rank = int(min(n - 2, 300) ** rng.random())
    # From what noise explains, to a close fit.
    left = stats.beta.rvs((n - 1 - rank) / 2, rank / 2, random_state=rng)
    left *= np.exp(-min(10 ** rng.uniform(-1, 6) / n, 9))
    prior, grid = DENSITIES[name](n), np.linspace(-30, 40, 1401)

    def log_likelihood(c):
        return -(rank * np.log1p(c) + (n - 1) * np.log(left + (1 - left) / (1 + c))) / 2

    def log_density(log_c):
        return prior.logpdf(np.exp(log_c)) + log_c + log_likelihood(np.exp(log_c))

    mode = grid[log_density(grid).argmax()]

    def mass(end):
        points = [mode + step for step in (-1, 0, 1) if mode + step < end]
        peak = log_density(mode)
        return integrate.quad(lambda v: np.exp(log_density(v) - peak), -30, end, points=points)[0]

    table = mixture.new_mixture(NAMED[name].tabulated(n), n - 1)
    height = log_likelihood(mixture.WIDEST) + rank / 2 * np.log1p(mixture.WIDEST)
    found = height - mixture.price_of(table, mixture.WIDEST, rank, height)
    median = NAMED[name].values(n, mixture.quantile(table, rank, height, 0.5))[1]
    capped = 1 - mass(np.log(mixture.WIDEST)) / mass(40)  # the cap changes that much
    assert found == pytest.approx(np.log(mass(40)) + log_density(mode), abs=1e-5 + 3 * capped)
    assert mass(np.log(median)) / mass(40) == pytest.approx(0.5, abs=1e-3 + 3 * capped)
