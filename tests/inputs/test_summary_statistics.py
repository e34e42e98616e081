import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

from pymc_tgs._inputs import read_summary_statistics

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def locus(n, p, seed=0, rho=0.95, effect=0.5):
    rng = np.random.default_rng(seed)
    X = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(n, p + 100)))[:, 100:]
    y = effect * (X[:, 2] - X[:, -2]) + rng.normal(size=n)
    return X - X.mean(axis=0), y - y.mean()


def z_and_ld(X, y):
    joint = np.corrcoef(X.T, y)
    r = joint[-1, :-1]
    return r * np.sqrt((len(y) - 2) / (1 - r**2)), joint[:-1, :-1]


def r_squared(X, y, columns):
    residual = y - X[:, columns] @ np.linalg.lstsq(X[:, columns], y, rcond=None)[0]
    return 1 - residual @ residual / (y @ y)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(3, 40), st.integers(3, 60), st.integers(0, 1000), st.booleans())
@pytest.mark.filterwarnings("ignore:xtx may contradict")
def test_cross_products_are_reproduced(n, p, seed, perfect):
    X, y = locus(n, p, seed)
    y = X[:, 2] - X[:, 1] / 2 if perfect else y
    X = np.column_stack([X, X[:, 0], np.zeros(n)])
    X *= 10 ** np.random.default_rng(seed).uniform(-8, 8, p + 2)
    read, pseudo_y = read_summary_statistics(n=n, xtx=X.T @ X, xty=X.T @ y, yty=y @ y)
    real, pseudo = np.column_stack([X, y]), np.column_stack([read.values, pseudo_y])
    norms = np.linalg.norm(real, axis=0)
    assert (np.abs(pseudo.T @ pseudo - real.T @ real) <= 1e-11 * np.outer(norms, norms)).all()
    assert len(pseudo) <= min(n - 1, p + 1)


def test_z_scores_are_t_statistics():
    X, y = locus(50, 20)
    fits = [stats.linregress(column, y) for column in X.T]
    z = [fit.slope / fit.stderr for fit in fits]
    read, pseudo_y = read_summary_statistics(n=50, z=z, ld=np.corrcoef(X.T))
    assert_allclose(read.values.T @ pseudo_y, [49 * fit.rvalue for fit in fits], atol=1e-10)
    assert_allclose(read.values.T @ read.values, 49 * np.corrcoef(X.T), atol=1e-10)
    assert pseudo_y @ pseudo_y == pytest.approx(49)


@pytest.mark.parametrize("store", [np.float32, lambda a: np.round(a, 6), lambda a: np.round(a, 4)])
@pytest.mark.parametrize(("n", "p"), [(2000, 60), (40, 39), (40, 40), (40, 41), (50, 300)])
@pytest.mark.parametrize("copies", [0, 30])
def test_rounded_files_give_nearly_the_same_fits(store, n, p, copies):
    X, y = locus(n, p)
    X = np.column_stack([X, np.repeat(X[:, :3], copies, axis=1)])
    z, ld = z_and_ld(X, y)
    for arguments in ({"z": z, "ld": ld}, {"xtx": X.T @ X, "xty": X.T @ y, "yty": y @ y}):
        read, pseudo_y = read_summary_statistics(n=n, **{k: store(v) for k, v in arguments.items()})
        for columns in ([2], [2, p - 2], [2, 3, 20, p - 2]):
            fit = r_squared(read.values, pseudo_y, columns)
            assert fit == pytest.approx(r_squared(X, y, columns), abs=3e-4)


def test_names_are_aligned():
    ld = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]], list("abc"), list("abc"))
    z = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    read, y = read_summary_statistics(n=102, z=z, ld=ld.loc[list("bca")])
    assert list(read.names) == list("abc")
    assert read.coding.positions("c", "always").tolist() == [2]
    assert_allclose(read.values.T @ read.values / 101, ld, atol=1e-12)
    assert_allclose(read.values.T @ y / 101, [1, 2, 3] / np.sqrt([101, 104, 109]))
    with pytest.raises(ValueError, match="different names: 'c' against 'd'"):
        read_summary_statistics(n=102, z=z.rename({"c": "d"}), ld=ld)


@pytest.mark.parametrize("decimals", [4, 16])
def test_a_flipped_allele_is_an_error_when_it_is_impossible(decimals):
    z, ld = z_and_ld(*locus(500, 30, rho=0.99, effect=1))
    z[2] *= -1
    with pytest.raises(ValueError, match=r"above 1\. The worst predictors are 2\b.*allele flips"):
        read_summary_statistics(n=500, z=z, ld=ld.round(decimals))


def test_a_flipped_allele_is_a_warning_at_large_n():
    ld = 0.97 ** np.abs(np.subtract.outer(range(30), range(30)))
    z = 9 * ld[10]
    read_summary_statistics(n=500_000, z=z, ld=ld)
    z[12] *= -1
    with pytest.warns(UserWarning, match=r"conflicts are 12\. Check for allele flips"):
        read_summary_statistics(n=500_000, z=z, ld=ld)


def test_real_effects_raise_no_alarm():
    for seed in range(10):
        z, ld = z_and_ld(*locus(5000, 20, seed, effect=2))
        read_summary_statistics(n=5000, z=z.round(4), ld=ld.round(4))


PAIR = {"n": 100, "z": [1, 2], "ld": np.eye(2)}
GRAM = {"n": 100, "xtx": np.eye(2), "xty": [0.1, 0.2], "yty": 1}
INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (PAIR | {"ld": np.ones((2, 3))}, "square"),
        (PAIR | {"ld": [[1, 0.5], [0, 1]]}, "not symmetric"),
        (PAIR | {"ld": 2 * np.eye(2)}, "1 on its diagonal"),
        (PAIR | {"ld": [[1, np.nan], [np.nan, 1]]}, "ld has missing"),
        (PAIR | {"z": [1, np.inf]}, "z has infinite"),
        (PAIR | {"z": [1, 2, 3]}, "3 values"),
        (PAIR | {"z": [1, 2, 3], "ld": INDEFINITE}, r"not positive semi-definite.* -0\.8,"),
        (PAIR | {"n": 10**6, "z": [5, 3], "ld": np.ones((2, 2))}, "outside its range"),
        (PAIR | {"z": None}, "Got ld"),
        (PAIR | {"yty": 1}, "Got yty, z, ld"),
        *((PAIR | {"n": n}, "n must be") for n in (2, 10.5, np.nan, np.inf, "9", None, [9, 9])),
        (GRAM | {"yty": 0}, "yty must be"),
        (GRAM | {"yty": 0.025}, "R² = 2,"),
        (GRAM | {"xtx": np.diag([1, -1])}, "not positive semi-definite"),
        (GRAM | {"xtx": np.diag([1, 0])}, "1 is constant"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        read_summary_statistics(**arguments)
