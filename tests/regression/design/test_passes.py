"""The passes over a matrix of bytes, in integers, against NumPy's products in floats."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_tgs._regression.design.design import Design


@pytest.mark.slow
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.int8, np.uint8])
@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(2, 70), st.integers(0, 39), st.sampled_from([1, 30]))
def test_gram_rows_of_bytes(dtype, order, seed, n, start, divisor):
    rng, limits = np.random.default_rng(seed), np.iinfo(dtype)
    X = rng.integers(limits.min, limits.max + 1, (n, 40)) * rng.integers(2, size=(n, 40))
    X, chosen = X // divisor, rng.integers(40, size=3)
    design = Design(X.astype(dtype, order=order), centred=True, standardize=True)
    centred = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    found = design.integer_products(chosen, design.columns(chosen), start, 40)
    np.testing.assert_allclose(found, centred[:, chosen].T @ centred[:, start:], atol=1e-7)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("dtype", "value"), [(np.int8, -128), (np.int8, -11), (np.uint8, 255)])
def test_long_columns_do_not_overflow(dtype, value, order):
    design, first = Design(np.full((140_001, 3), value, dtype, order), centred=False), np.array([0])
    found = design.integer_products(first, design.columns(first), 0, 3)
    np.testing.assert_array_equal(found, 140_001 * value**2)
