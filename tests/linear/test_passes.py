"""The passes over a matrix of bytes, in integers, against NumPy's products in floats."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_tgs._linear.design import Design
from pymc_tgs._linear.passes import integer_sums


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.int8, np.uint8])
@settings(max_examples=20)
@given(seed=st.integers(0, 1000), n=st.integers(2, 70), start=st.integers(0, 39))
def test_gram_rows_of_bytes(dtype, order, seed, n, start):
    rng, limits = np.random.default_rng(seed), np.iinfo(dtype)
    X = rng.integers(limits.min, limits.max + 1, (n, 40)) * rng.integers(2, size=(n, 40))
    design, chosen = Design(X.astype(dtype, order=order), centred=True), rng.integers(40, size=3)
    centred = X - X.mean(axis=0)
    found = design.integer_products(chosen, start, 40)
    np.testing.assert_allclose(found, centred[:, chosen].T @ centred[:, start:], atol=1e-7)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("dtype", "value"), [(np.int8, -128), (np.uint8, 255)])
def test_long_columns_do_not_overflow(dtype, value, order):
    X = np.full((140_001, 3), value, dtype, order)
    np.testing.assert_array_equal(integer_sums(X, np.array([1]), 0, 3), 140_001 * value**2)
