"""Chains start apart, and none that sticks does so in silence."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import expit, softmax

import pymc_tgs as tgs
from pymc_tgs._graph import loops
from tests.exact import assert_mean, assert_pips, run, values
from tests.paths import Path, path_of


def test_chains_start_apart_unless_a_start_is_given():
    with pm.Model() as model:
        pm.Bernoulli("z", 0.5)
        pm.Normal("y", pm.Normal("theta") ** 2, 0.05, observed=1.0)
        steps = [tgs.TemperedGibbs(), pm.Metropolis([model["theta"]], scaling=1e-6, tune=False)]
    starts = values(run(model, steps, 1, 1, chains=8), "theta")
    assert starts.min() < -0.1 and starts.max() > 0.1
    given = values(run(model, steps, 1, 1, initvals={"theta": 0.3}), "theta")
    np.testing.assert_allclose(given, 0.3, atol=1e-4)


def counts(rate):
    z = pm.Bernoulli("z", 0.5)
    n = pm.Poisson("n", 100 + 100 * z, shape=40)
    pm.Binomial("y", n, 0.5 - rate * z, observed=np.random.default_rng(4).poisson(50, 40))


def effects(rate):
    """With the rate 0.25, each value of z explains y equally well, by its own effects."""
    z, own = pm.Bernoulli("z", 0.5), pm.Normal("own", 0, [[1], [4 * rate**2 / 0.25]], shape=(2, 30))
    pm.Normal("y", own[z], 0.1, observed=np.random.default_rng(4).normal(size=30))


@pytest.mark.slow
@pytest.mark.parametrize("build", [counts, effects])
@pytest.mark.parametrize(("rate", "is_in_doubt"), [(0.25, True), (0.05, False)])
def test_a_switch_that_the_other_variables_hold(build, rate, is_in_doubt):
    with pm.Model() as model:
        build(rate)
    idata = run(model, draws=70, tune=150, chains=3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = tgs.inclusion_probabilities(idata, "z")
    assert any("several modes" in str(w.message) for w in caught) == is_in_doubt
    assert not table["mcse"].item() < 1e-7 if is_in_doubt else table["pip"].item() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_scan_whose_steps_differ_in_length(is_foreseen, monkeypatch):
    if not is_foreseen:  # then only the comparison with the loop can tell
        monkeypatch.setattr(loops, "ARange", type(None))
    c = np.array([0.3, -0.5, 0.8, -0.2])
    with pm.Model() as model:
        s = pm.Bernoulli("s", 0.5, shape=4)
        terms = pytensor.scan(
            lambda k, v: v * pt.arange(2 * k + 1).sum(), [s, pt.as_tensor(c)], return_updates=False
        )
        pm.Potential("p", terms.sum())
    assert_pips(run(model, draws=100, tune=10), expit(3 * c), "s")


@pytest.mark.slow
def test_labels_are_not_cut_into_cells():
    n, rng, block = 27, np.random.default_rng(0), np.arange(27) // 3
    score = np.c_[np.where(block[:, None] == block, 12 + rng.normal(size=(n, n)), -15), np.zeros(n)]
    ways = [
        z
        for z in itertools.product([0, 1, 2, n], repeat=3)
        if all(z.count(r) < 2 for r in range(3))
    ]
    exact = softmax([score[range(3), z].sum() for z in ways]) @ (np.array(ways)[:, :1] == range(3))
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(n + 1) / (n + 1), shape=n, initval=np.full(n, n))
        a, b = np.triu_indices(n, 1)
        pm.Potential("fit", pt.as_tensor(score)[np.arange(n), z].sum())
        pm.Potential("one_each", pt.switch(pt.eq(z[a], z[b]) & (z[a] < n), -np.inf, 0.0))
        step = tgs.TemperedGibbs()
    assert Path.CELLS not in path_of(step)
    idata = run(model, step, 1500)
    assert_mean(idata, values(idata, "z")[..., :1] == range(3), exact)


@pytest.mark.slow
def test_a_label_of_thousands_of_values():
    p = np.where(np.isin(np.arange(3000), [7, 1500, 2999]), 1000.0, 1.0)
    with pm.Model() as model:
        pm.Categorical("z", p / p.sum())
    idata = run(model, draws=500, tune=20)
    assert_mean(idata, values(idata, "z") == 1500, 1000 / p.sum())
