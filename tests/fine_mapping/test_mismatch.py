import numpy as np
import pytest
from scipy import stats

from pymc_tgs._fine_mapping.ld_mismatch import _normal_logp


@pytest.mark.parametrize("size", [1, 16, 17, 300])
@pytest.mark.parametrize(("least", "most"), [(1e-10, 1e-10), (1e-10, 1e15), (1e15, 1e15)])
def test_the_logp_of_the_errors_is_scipys_at_the_extremes_of_the_variances(size, least, most):
    residual = np.random.default_rng(size).normal(size=size) * 1e3
    variances, errors = np.geomspace(least, most, size), np.array([0, 1e-9, 1e-3, 1, 1e3])
    out = np.empty(len(errors))
    _normal_logp(residual**2, variances, errors, np.empty((2, len(errors))), out)
    expected = stats.norm.logpdf(residual, scale=np.sqrt(variances + errors[:, None])).sum(axis=1)
    np.testing.assert_allclose(out - size * np.log(2 * np.pi) / 2, expected, rtol=1e-10)
