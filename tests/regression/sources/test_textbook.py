"""The hand-written spike-and-slab: what is recognised, what is not, and the answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

import pymc_tgs as tgs
from pymc_tgs._regression.engine import windows as window_scan
from tests.exact import (
    INTERPRET,
    all_models,
    assert_mean,
    assert_pips,
    correlated_data,
    is_close,
    run,
    values,
)
from tests.paths import Path, path_of

X, y = correlated_data(n=15, p=5)
X, y = X - 2, y - 3
MODELS = all_models(5)


def exact(variances, noise, response=y, design=X):
    """Each model's log evidence and mean effects, from the covariance of y itself."""
    evidence, means = [], []
    for variance in variances:
        covariance = (design * variance) @ design.T + np.diag(
            np.broadcast_to(noise, len(response)) ** 2
        )
        evidence.append(stats.multivariate_normal(cov=covariance).logpdf(response))
        means.append(variance * (design.T @ np.linalg.solve(covariance, response)))
    return np.array(evidence), np.array(means)


def collapsed_step(model, **kwargs):
    step = tgs.TemperedGibbs(model=model, **({"flips_per_draw": 30} | kwargs))
    assert Path.COLLAPSED in path_of(step)
    return step


SPELLINGS = {
    "matmul": lambda g, b: X @ (g * b),
    "dot": lambda g, b: pm.math.dot(X, b * g),
    "transposed": lambda g, b: (g * b) @ X.T,
    "sum": lambda g, b: (X * g * b).sum(axis=1),
    "sum over rows": lambda g, b: pt.sum(pt.as_tensor(X.T) * (g * b)[:, None], axis=0),
    "masked design": lambda g, b: pt.dot(X * g, b),
    "deterministic": lambda g, b: pm.Deterministic("mu", X @ pm.Deterministic("effect", g * b)),
    "data": lambda g, b: pm.Data("X", X) @ (g * b),
    "switch": lambda g, b: X @ pm.math.switch(g, b, 0),
    "rescaled": lambda g, b: -((4 * X) @ (g * b / -2)) / 2,
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling):
    with pm.Model() as model:
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=5), pm.Normal("beta", 0, 1.5, shape=5)
        pm.Normal("y", 0.2 + SPELLINGS[spelling](gamma, beta), 0.9, observed=y)
    evidence, means = exact(MODELS * 1.5**2, 0.9, y - 0.2)
    idata = run(model, collapsed_step(model), 500)
    assert_pips(idata, softmax(evidence) @ MODELS)
    assert_mean(idata, values(idata, "gamma") * values(idata, "beta"), softmax(evidence) @ means)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([3, 15]), st.booleans())
def test_random_spikes_slabs_and_noise(seed, n, windows):
    rng = np.random.default_rng(seed)
    off, on = rng.choice([0.05, 0.3, 1.0, 2.0], size=(2, 5))
    noise, h = rng.uniform(0.5, 1.5, n), rng.uniform(0.2, 0.8, 5)
    with pm.Model() as model, pytest.MonkeyPatch.context() as patch:
        patch.setattr(window_scan, "WINDOW", 2)
        patch.setattr(window_scan, "ANCHORS", 2)
        gamma = pm.Bernoulli("gamma", h)
        beta = pm.Normal("beta", 0, pm.math.switch(gamma, on, off))
        pm.Normal("y", X[:n] @ beta, noise, observed=y[:n])
        step = collapsed_step(model, cache_bytes=0 if windows else 2**20)
    evidence, means = exact(np.where(MODELS, on, off) ** 2, noise, y[:n], X[:n])
    probability = softmax(evidence + stats.bernoulli(h).logpmf(MODELS).sum(axis=1))
    idata = run(model, step, 500)
    assert_pips(idata, probability @ MODELS)
    assert_mean(idata, values(idata, "beta"), probability @ means, largest_error=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("spike", [0.0, 0.2])
@pytest.mark.default_backend
def test_beside_nuts_on_sigma(spike):
    with pm.Model() as model:
        gamma, sigma = pm.Bernoulli("gamma", 0.5, shape=5), pm.HalfNormal("sigma", 2)
        beta = pm.Normal("beta", 0, spike + gamma * (1 - spike) if spike else 1, shape=5)
        pm.Normal("y", X @ (beta if spike else gamma * beta), sigma, observed=y)
    grid = np.linspace(0.2, 4, 100)
    evidence = np.array([exact(np.where(MODELS, 1, spike**2), s)[0] for s in grid])
    joint = softmax(evidence + stats.halfnorm(scale=2).logpdf(grid)[:, None])
    idata = run(model, collapsed_step(model), 1500, 300)
    assert_pips(idata, joint.sum(axis=0) @ MODELS)
    assert_mean(idata, values(idata, "sigma"), joint.sum(axis=1) @ grid)
    if not spike:  # an excluded coefficient follows its prior
        out = 1 - values(idata, "gamma")
        assert_mean(
            idata,
            out * values(idata, "beta") ** 2,
            1 - joint.sum(axis=0) @ MODELS,
            largest_error=0.05,
        )


@pytest.mark.parametrize("n", [3, 15])
def test_spikes_that_change_their_proportions_beside_an_intercept(n):
    """Three rows do not see two directions of the spikes."""
    design = np.c_[X[:n] + 2, np.ones(n)]
    with pm.Model() as model:
        gamma, widths = pm.Bernoulli("gamma", 0.5, shape=5), pm.Flat("widths", shape=5)
        beta = pm.Normal("beta", 0, pt.exp(widths) * pt.switch(gamma, 1, 0.4))
        pm.Normal("y", design[:, :5] @ beta + pm.Normal("a"), 0.7, observed=y[:n])
    step, point = collapsed_step(model, rng=1), model.initial_point()
    for widths in (np.zeros(5), np.linspace(-1, 0.5, 5)):
        variances = np.c_[(np.exp(widths) * np.where(MODELS, 1, 0.4)) ** 2, np.ones(32)]
        evidence, means = exact(variances, 0.7, y[:n], design)
        precisions = design.T @ design / 0.49 + np.eye(6) / variances[:, None]
        squares = means**2 + np.linalg.inv(precisions).diagonal(0, 1, 2)
        point["widths"], found = widths, []
        for _ in range(520):
            point, _ = step.step(point)
            gamma, beta = point["gamma"], point["beta"]
            found.append(np.r_[gamma, (1 - gamma) * beta**2, beta**2, point["a"] ** 2])
        mean, error = np.mean(found[20:], axis=0), np.std(found[20:], axis=0) / 500**0.5
        by_model = np.c_[MODELS, (1 - MODELS) * squares[:, :5], squares]
        assert is_close(mean, error, softmax(evidence) @ by_model)


def with_penalty(g, b):
    pm.Potential("penalty", -pt.abs(b).sum())
    return X @ (g * b)


LOOKALIKES = {
    "squared": lambda g, b: X @ (g * b * b),
    "kinked far away": lambda g, b: X @ (g * pt.minimum(b, 50)),
    "gamma in the offset": lambda g, b: X @ (g * b) + g[0],
    "beta in the offset": lambda g, b: X @ (g * b) + 1e-9 * b[0],
    "random design": lambda g, b: (X + pm.Normal("error", shape=X.shape)) @ (g * b),
    "potential on beta": with_penalty,
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("lookalike", LOOKALIKES)
def test_lookalikes_take_a_general_path(lookalike):
    with pm.Model():
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=5), pm.Normal("beta", shape=5)
        pm.Normal("y", LOOKALIKES[lookalike](gamma, beta), observed=y)
        assert [var.name for var in tgs.TemperedGibbs(compile_kwargs=INTERPRET).vars] == ["gamma"]


def test_shuffled_indicators_keep_their_own_columns():
    with pm.Model():
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=5), pm.Normal("beta", shape=5)
        pm.Normal("y", X @ (gamma[::-1] * beta), observed=y)
        (source,) = tgs.TemperedGibbs(compile_kwargs=INTERPRET)._sources
    np.testing.assert_array_equal(source.design.values, X[:, ::-1])


def test_beta_stays_out_when_vars_leaves_it_out():
    with pm.Model():
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=5), pm.Normal("beta", shape=5)
        pm.Normal("y", X @ (gamma * beta), observed=y)
        assert len(tgs.TemperedGibbs([gamma], compile_kwargs=INTERPRET).vars) == 1
        assert len(tgs.TemperedGibbs([gamma, beta]).vars) == 2
