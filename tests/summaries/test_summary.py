import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_tgs import summary
from pymc_tgs._compat.arviz import Interval, get_group, make_container, with_groups
from pymc_tgs._summaries.estimates import draw_weights, estimate, interval_bounds, normalise
from tests.summaries.traces import EFFECT, PIP, SAMPLE, both_formats, dense, sparse, strict, tilted

pytestmark = strict


@both_formats
def test_moments_match_the_exact_posterior(build):
    table = summary(build(**tilted()))
    assert list(table.index) == [f"{v}[{n}]" for v in ("gamma", "beta") for n in "abc"]
    assert (abs(table["mean"] - np.r_[PIP, PIP * EFFECT]) < 4 * table["mcse_mean"]).all()
    assert (table["mcse_mean"] < 0.04).all()
    np.testing.assert_allclose(table["ess"], (table["sd"] / table["mcse_mean"]) ** 2)


@both_formats
def test_given_inclusion_recovers_the_slab(build):
    table = summary(build(**tilted()), given="gamma")
    assert list(table.index) == ["beta[a]", "beta[b]", "beta[c]"]
    assert (abs(table["mean"] - EFFECT) < 4 * table["mcse_mean"]).all()
    assert (abs(table["sd"] - 1) < 4 / np.sqrt(table["ess"])).all()


@both_formats
def test_never_included(build):
    idata = build(np.zeros((1, 100, 2), int), beta=np.zeros((1, 100, 2)))
    assert summary(idata, given="gamma").isna().all(axis=None)
    assert summary(idata).iloc[0].tolist() == [0, 0, 0, 0, 0, 100, 1]


def test_errors_are_calibrated_with_weights_and_autocorrelation():
    hits = []
    for seed in range(200):
        trace = tilted(seed, chains=2, draws=2000, stay=0.6)
        weights, beta = normalise(trace["log_weight"]), trace["beta"][..., 1]
        plain, slab = estimate(beta, weights), estimate(beta, weights, trace["gamma"][..., 1])
        hits.append([abs(plain.mean + 0.6) < 2 * plain.mcse, abs(slab.mean + 2) < 2 * slab.mcse])
    assert ((np.mean(hits, axis=0) >= 0.9) & (np.mean(hits, axis=0) <= 0.99)).all()


def test_without_weights_it_is_arviz():
    rng = np.random.default_rng(1)
    posterior = xr.Dataset(
        {
            "m": ((*SAMPLE, "i", "j"), rng.normal(size=(2, 2000, 2, 2))),
            "s": (SAMPLE, rng.normal(size=(2, 2000))),
        },
        {"i": ["x", "y"], "j": [1.5, 2.0]},
    )
    idata = make_container(posterior=posterior)
    ours, theirs = summary(idata), az.summary(idata, round_to="none")
    assert list(ours.index) == list(theirs.index)
    assert list(ours.columns[:4]) == list(theirs.columns[:4])
    np.testing.assert_allclose(ours[["mean", "mcse_mean"]], theirs[["mean", "mcse_mean"]])
    assert summary(idata, "s", round_to=1)["sd"].item() == 1.0


@pytest.mark.parametrize("kind", ["hdi", "eti"])
def test_intervals_of_a_weighted_grid(kind):
    grid = np.linspace(0, 20, 20001)
    expected = (0, stats.expon.ppf(0.9)) if kind == "hdi" else stats.expon.ppf([0.05, 0.95])
    bounds = interval_bounds(grid, np.exp(-grid), Interval(kind, 0.9, ("", "")))
    np.testing.assert_allclose(bounds, expected, atol=2e-3)  # two grid steps


def test_r_hat_respects_the_weights():
    noise = np.random.default_rng(2).normal(size=(2, 4000))
    shift = np.array([[-0.5], [0.5]])
    gamma = np.zeros((2, 4000, 1))
    # Different proposals for one target agree. One proposal for different targets does not.
    agreed = summary(dense(gamma, -shift * noise, x=noise + shift), "x")
    assert agreed["r_hat"].item() < 1.01
    with pytest.warns(UserWarning, match="chains disagree about x"):
        summary(dense(gamma, shift * noise, x=noise), "x")


def test_slow_mixing_warns():
    x = np.tile(np.repeat([0.5, 1.5], 50), (2, 4))
    with pytest.warns(UserWarning, match="error is large for x"):
        summary(dense(np.zeros((2, 400, 1)), x=x))


def test_one_dominant_weight_warns():
    log_weight = np.zeros((1, 100))
    log_weight[0, 0] = 50
    with pytest.warns(UserWarning, match="carry nearly all"):
        summary(dense(np.zeros((1, 100, 1)), log_weight))


def test_forbidden_draws_are_ignored_whatever_they_hold():
    x, log_weight = np.full((2, 100), 0.1), np.zeros((2, 100))
    x[:, ::3], log_weight[:, ::3] = np.nan, -np.inf
    row = summary(dense(np.zeros((2, 100, 1)), log_weight, x=x)).loc["x"]
    assert row[["mean", "sd", "mcse_mean", "r_hat"]].tolist() == [0.1, 0, 0, 1]


def test_weights_of_two_steps_multiply():
    log_weight = np.log([[[1, 2], [3, 2]], [[1, 1], [1, 1]]])
    weights = draw_weights(dense(np.zeros((2, 2, 1)), log_weight))
    np.testing.assert_allclose(weights, [[1 / 8, 3 / 8], [1 / 4, 1 / 4]])


def test_formats_agree():
    trace = tilted()
    pd.testing.assert_frame_equal(summary(dense(**trace)), summary(sparse(**trace)))


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.integers(0, 1000), st.integers(-30, 30), st.floats(-1e4, 1e4))
def test_units_and_weight_constants_do_not_matter(seed, exponent, constant):
    values, log_weight = np.random.default_rng(seed).normal(size=(2, 3, 50))
    scale = 10.0**exponent
    plain = estimate(values, normalise(log_weight))
    scaled = estimate(values * scale, normalise(log_weight + constant))
    np.testing.assert_allclose(scaled, np.array(plain) * [scale, scale, scale, 1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"var_names": "nope"}, "var_names: 'nope'"),
        ({"var_names": []}, "var_names selects no"),
        ({"given": "beta"}, "given: 'beta' takes values"),
        ({"given": "gamma", "var_names": "x"}, "Leave 'x' out"),
        ({"ci_prob": 94}, "ci_prob must be"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        summary(dense(**tilted(draws=10), x=np.zeros((4, 10))), **keywords)


def test_bad_traces():
    trace = tilted(draws=10)
    idata = dense(**trace)
    posterior = get_group(idata, "posterior")
    with pytest.raises(TypeError, match="whole result"):
        summary(posterior)
    with pytest.raises(ValueError, match="all groups at once"):
        summary(with_groups(idata, posterior=posterior.isel(draw=slice(5))))
    with pytest.raises(ValueError, match="Upgrade pymc-tgs"):
        summary(sparse(**trace, version=3))
    trace["log_weight"][2] = -np.inf
    with pytest.raises(ValueError, match="positive weight in chain 2"):
        summary(dense(**trace))
    trace["log_weight"][2] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        summary(dense(**trace))
