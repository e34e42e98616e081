"""The factors of the terms' precision, in every shape that has its own way."""

import numpy as np
import pytest
import scipy.sparse as sp

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._regression.quadratic.factors import factorised

RNG = np.random.default_rng(0)
ROWS = np.arange(600)
GROUPINGS = {
    "few": [ROWS % 7],
    "an intercept and clusters": [0 * ROWS, ROWS % 250],
    "clusters alone": [ROWS % 250],
    "crossed": [ROWS % 30, ROWS % 211, ROWS % 17],
    "nested": [ROWS // 2, ROWS, 0 * ROWS],
}


def products(shape):
    if shape == "walk":
        columns = sp.csr_array(np.diff(np.eye(300), axis=0)[:, RNG.permutation(300)])
    else:
        columns = sp.hstack([sp.csr_array((1.0 + 0 * ROWS, (ROWS, g))) for g in GROUPINGS[shape]])
    return columns.T @ columns


@pytest.mark.parametrize("shape", [*GROUPINGS, "walk"])
def test_a_factor_solves_and_draws(shape):
    among = products(shape)
    precision = among + sp.diags_array(RNG.uniform(0.1, 1, among.shape[0]))
    factor, unit = factorised(precision), np.eye(among.shape[0])
    covariance = np.linalg.inv(precision.toarray())
    np.testing.assert_allclose(factor.solve(unit), covariance, atol=1e-10)
    np.testing.assert_allclose(factor.solve(unit[3]), covariance[3], atol=1e-10)
    assert factor.log_det == pytest.approx(-np.linalg.slogdet(covariance)[1])
    root = np.array([factor.spread(row) for row in unit])
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10)


@pytest.mark.parametrize("shape", ["an intercept and clusters", "crossed", "nested", "walk"])
def test_collinear_terms_are_refused(shape):
    among = products(shape)
    with pytest.raises(BeyondPrecision, match="collinear"):
        factorised(among - 1e-10 * sp.diags_array(among.diagonal()))
