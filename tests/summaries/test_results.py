"""What is made of right draws must be right too."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

import pymc_tgs as tgs
from pymc_tgs._summaries import resampling
from tests.exact import correlated_data, run, values

X, Y = correlated_data()
QUIET = {"tune": 20, "random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The Monte Carlo error is large")


@pytest.fixture(scope="module")
def fitted():
    model = tgs.spike_and_slab(X, Y)
    return model, tgs.draw_coefficients(tgs.sample(model, 100, **QUIET), model, random_seed=1)


def test_resample_takes_the_log_prior_along():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.2, shape=3).sum(), 0.5, observed=1.0)
        idata = run(model, tgs.TemperedGibbs(weighted=True, flips_per_draw=1), 50, 5)
        pm.stats.compute_log_prior(idata, progressbar=False)
    even = tgs.resample(idata, random_seed=1)
    expected = np.log(np.where(values(even, "z"), 0.2, 0.8))
    np.testing.assert_allclose(values(even, "z", "log_prior"), expected)


def test_resample_gives_dense_draws_within_its_limit(fitted, monkeypatch):
    model, idata = fitted
    even = tgs.resample(idata, random_seed=1)
    assert "gamma_active" not in even["posterior"]
    np.testing.assert_array_equal(values(even, "beta") != 0, values(even, "gamma"))
    np.testing.assert_allclose(tgs.effects(even, model), tgs.effects(idata, model))
    assert "log_prior" in pm.stats.compute_log_prior(even, model=model, progressbar=False)
    assert tgs.inclusion_probabilities(tgs.resample(idata, 30)).equals(
        tgs.inclusion_probabilities(idata)
    )
    monkeypatch.setattr(resampling, "_DENSE_BYTES", 8 * 200 * 6 - 1)
    with pytest.warns(UserWarning, match="stays sparse"):
        assert "gamma_active" in tgs.resample(idata)["posterior"]


@pytest.mark.parametrize("kept", [slice(60), slice(40, None), slice(None, None, 2)])
def test_dropping_draws_of_a_sparse_trace_takes_effect(fitted, kept):
    part = fitted[1].isel(draw=kept)
    shares = (values(part, "gamma_active")[..., None] == np.arange(6)).sum(axis=2).mean(axis=(0, 1))
    for trace in part, tgs.resample(part):
        np.testing.assert_allclose(tgs.inclusion_probabilities(trace)["pip"], shares)


def test_models_of_equal_shares_are_ranked_by_their_predictors():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(30, 60))
    model = tgs.spike_and_slab(wide, rng.normal(size=30), slab_variance=1, prior_inclusion=0.2)
    idata = tgs.sample(model, 50, **QUIET)
    top, pip = tgs.top_models(idata, 100), tgs.inclusion_probabilities(idata)["pip"]
    odds = [np.log(pip / (1 - pip))[list(names)].sum() for names in top["predictors"]]
    assert np.allclose(top["probability"], 0.01) and (np.diff(odds) <= 1e-9).all()


def test_a_potential_is_no_replicate():
    with pm.Model() as model:
        tgs.MarginalRegression("y", pm.Bernoulli("gamma", 0.3, shape=6), X, observed=Y)
    drawn = tgs.draw_coefficients(run(model, draws=10, tune=5), model)
    assert "y" in drawn["observed_data"] and "y" not in model.named_vars


def test_summaries_speak_of_divergences(fitted):
    idata = tgs.resample(fitted[1])
    idata["sample_stats"]["diverging"] = idata["sample_stats"]["n_flips"].copy(
        data=np.eye(2, 100) > 0
    )
    with pytest.warns(UserWarning, match="diverged in 2 of 200"):
        tgs.summary(idata, "sigma")


@pytest.mark.slow
def test_blas_gets_its_threads_back_and_progress_bars_nest():
    script = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "2"
import numpy as np, threadpoolctl, pymc_tgs as tgs
def threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
X, before = np.random.default_rng(0).normal(size=(50, 10)), threads()
for _ in tgs.sample_many(X[:, :3], X[:, 3:], draws=300):
    tgs.sample(tgs.spike_and_slab(X[:, 1:], X[:, 0]), 300, cores=2)
assert threads() == before, (before, threads())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
