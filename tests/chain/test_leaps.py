"""Modes that no single flip connects: chains cross between them, and runs wait until they have."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import softmax

import pymc_tgs as tgs
from pymc_tgs._chain import leaps
from tests.exact import (
    all_models,
    assert_mean,
    assert_pips,
    enumerate_model,
    exact_pips,
    fixed_prior,
    independent,
    marginal_logp,
    run,
    values,
)

N, RARE = 200, 1e-3
QUIET = {"random_seed": 1, "progressbar": False}


def rivals(*counts, noise=0.02, seed=0):
    """For each count a signal, and so many pairs of columns. A pair's difference is the signal."""
    rng, columns = np.random.default_rng(seed), []
    y = 0.5 * rng.normal(size=N)
    for count in counts:
        signal = rng.normal(size=N)
        y += signal
        for mask in 30 * rng.normal(size=(count, N)):
            columns += [mask + signal + noise * rng.normal(size=N), mask]
    return np.transpose(columns), y


def with_answer(*counts, **options):
    X, y = rivals(*counts, **options)
    exact = exact_pips(X, y, N, independent(RARE))
    assert exact.min() > 0.03, "some mode is too light to matter"
    return fixed_prior(X, y, prior_inclusion=RARE), exact


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("counts", [(2,), (3,), (2, 2)])
@pytest.mark.parametrize("options", [{}, {"weighted": True}, {"cache_bytes": 0}])
def test_each_chain_gives_every_mode_its_share(counts, options):
    model, exact = with_answer(*counts)
    assert_pips(tgs.sample(model, 400, tune=40, chains=1, **QUIET, **options), exact)


@pytest.mark.slow
def test_leaps_reach_the_draws_of_pm_sample():
    model, exact = with_answer(2)
    idata = run(model, draws=500, tune=40)
    assert_mean(idata, values(idata, "gamma"), exact)
    assert not values(idata, "alarms", "sample_stats")[:, -1].any()


def test_groups_leap():
    X, y = rivals(2)
    X = np.c_[X, np.random.default_rng(1).normal(size=(N, 2))]
    owner, models = np.array([0, 1, 2, 3, 0, 2]), all_models(4)
    mass = [marginal_logp(X, y, g[owner], N) + independent(RARE)(g) for g in models]
    model = fixed_prior(X, y, groups=list("abcdac"), prior_inclusion=RARE)
    assert_pips(tgs.sample(model, 400, tune=40, chains=1, **QUIET), softmax(mass) @ models)


def cold_magnet():
    x = pm.Bernoulli("x", 0.53, shape=8)
    pm.Potential("agree", 2.0 * pt.eq(x[:, None], x).sum())
    return range(2)


def two_labellings():
    x = pm.Categorical("x", [0.36, 0.32, 0.32], shape=6)
    pm.Potential("agree", 3.0 * pt.eq(x[:, None], x).sum() - 50.0 * pt.eq(x, 1).sum())
    return range(3)


@pytest.mark.slow
@pytest.mark.parametrize("build", [cold_magnet, two_labellings])
def test_any_model_leaps(build):
    with pm.Model() as model:
        support = build()
    states, probability = enumerate_model(model, x=support)
    idata = run(model, draws=1000, tune=130, chains=1)
    assert_mean(idata, values(idata, "x") == 0, probability @ (states["x"] == 0))


@pytest.mark.slow
def test_early_stops_are_as_precise_as_they_say():
    X, y = rivals(2)
    exact, options = (
        exact_pips(X, y, N, independent(RARE)),
        {"prior_inclusion": RARE, "slab_variance": N},
    )
    tasks = dict.fromkeys(range(12), y)
    with warnings.catch_warnings(action="error"):
        for _, idata, error in tgs.sample_many(
            tasks, X, model_kwargs=options, target_mcse=0.01, **QUIET
        ):
            assert error is None
            assert_pips(idata, exact, largest_error=0.0101)


def test_a_run_does_not_stop_beside_a_mode_that_it_cannot_reach(monkeypatch):
    monkeypatch.setattr(leaps, "_leap", lambda _, leaps, values, rng: ([values], np.ones(1), 0))
    idata = tgs.sample(with_answer(2)[0], 80, chains=1, target_mcse=0.05, **QUIET)
    assert idata["posterior"].sizes["draw"] == 80
    with pytest.warns(UserWarning) as caught:
        tgs.inclusion_probabilities(idata)
    assert "stuck in one of several modes" in str(caught[0].message)
