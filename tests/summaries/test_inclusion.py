import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_tgs import inclusion_probabilities, resample, summary, top_models
from pymc_tgs._compat.arviz import make_container
from pymc_tgs._summaries.estimates import batch_estimates, normalise, to_batches
from pymc_tgs._summaries.variables import active_sets
from tests.summaries.traces import (
    NAMES,
    PIP,
    SAMPLE,
    both_formats,
    reloaded,
    sparse,
    strict,
    tilted,
)

pytestmark = strict


@both_formats
@pytest.mark.parametrize("chains", [1, 4])
def test_matches_the_exact_posterior(build, chains):
    table = inclusion_probabilities(build(**tilted(chains=chains, draws=8000 // chains)))
    assert list(table.index) == NAMES
    assert (abs(table["pip"] - PIP) < 4 * table["mcse"]).all()
    assert (table["mcse"] < 0.02).all()


@both_formats
def test_uses_the_conditional_probabilities(build):
    trace = tilted()
    idata = build(**trace, probability=np.broadcast_to(PIP, trace["gamma"].shape))
    expected = np.c_[PIP.astype("float32"), np.zeros(3), np.ones(3)]
    np.testing.assert_array_equal(inclusion_probabilities(idata), expected)


def test_batch_errors_are_calibrated():
    hits = []
    for seed in range(200):
        trace = tilted(seed, chains=2, stay=0.6)
        mean, mcse, _ = batch_estimates(
            *to_batches(np.concatenate(trace["gamma"]), normalise(trace["log_weight"]))
        )
        hits.append(abs(mean - PIP) < 2 * mcse)
    assert 0.9 <= np.mean(hits) <= 0.99


@both_formats
@pytest.mark.parametrize("function", [inclusion_probabilities, summary])
@pytest.mark.parametrize("draws", [8, 500])
def test_chains_stuck_apart(build, function, draws):
    gamma = np.zeros((2, draws, 2), int)
    gamma[0, :, 1] = 1
    log_weight = np.random.default_rng(0).normal(size=(2, draws)) * draws / 500
    with pytest.warns(UserWarning, match=r"chains disagree about gamma\[1\]") as record:
        table = function(build(gamma, log_weight))
    assert record[0].filename == __file__
    assert table["r_hat"].iloc[0] == 1
    assert table["r_hat"].iloc[1] > 10
    assert table.filter(like="mcse").iloc[1, 0] == pytest.approx(0.5)


@both_formats
def test_one_chain_that_drifts(build):
    gamma = (np.arange(400) >= 200).astype(int).reshape(1, 400, 1)
    with pytest.warns(UserWarning, match="halves of the chain disagree"):
        assert inclusion_probabilities(build(gamma))["mcse"].item() > 0.2


@both_formats
def test_rare_spikes_raise_no_alarm(build):
    rng = np.random.default_rng(3)
    gamma = (rng.random((2, 100, 1200)) < 0.001).repeat(4, axis=1).astype(int)
    idata = build(gamma, beta=gamma * rng.normal(size=gamma.shape))
    table = inclusion_probabilities(idata)
    np.testing.assert_allclose(table["pip"], gamma.mean(axis=(0, 1)), atol=1e-7)
    summary(idata)


@both_formats
@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (2, 1), (1, 3), (2, 7)])
def test_very_few_draws(build, chains, draws):
    idata = build(**tilted(chains=chains, draws=draws))
    for function in (inclusion_probabilities, summary):
        with pytest.warns(UserWarning) as record:
            assert function(idata).iloc[:, 0].notna().all()
        assert "too short" in str(record[0].message)
    assert top_models(resample(idata, random_seed=0), 100)["probability"].sum() == pytest.approx(1)


def test_one_batch():
    with pytest.warns(UserWarning, match="too short"):
        assert inclusion_probabilities(sparse(**tilted(chains=1), batches=1))["mcse"].isna().all()
    mean, mcse, r_hat = batch_estimates(np.array([[[0.2]], [[0.4]]]), np.zeros((2, 1)))
    np.testing.assert_allclose([mean, mcse, r_hat], [[0.3], [0.1], [np.nan]])


def test_batches_without_weight_are_ignored():
    values = np.array([[[np.nan], [0.2], [0.6]]])
    mean, mcse, _ = batch_estimates(values, np.array([[-np.inf, 0, 0]]))
    np.testing.assert_allclose([mean, mcse], [[0.4], [0.2]])


@both_formats
def test_netcdf_round_trip(build, tmp_path):
    idata = build(**tilted())
    loaded = reloaded(idata, tmp_path)
    for function in (inclusion_probabilities, summary, top_models):
        pd.testing.assert_frame_equal(function(loaded), function(idata), check_index_type=False)
    first, second = (summary(resample(trace, random_seed=0)) for trace in (idata, loaded))
    pd.testing.assert_frame_equal(first, second)


def test_scalar_and_matrix_variables():
    matrix = np.broadcast_to([[0, 1], [0, 0]], (2, 20, 2, 2))
    variables = {"z": ((*SAMPLE, "i", "j"), matrix), "s": (SAMPLE, np.ones((2, 20), bool))}
    idata = make_container(posterior=xr.Dataset(variables, {"i": ["x", "y"]}))
    assert inclusion_probabilities(idata, "z")["pip"].idxmax() == ("x", 1)
    assert inclusion_probabilities(idata, "s").loc["s", "pip"] == 1
    assert top_models(idata, var_name="z")["predictors"].tolist() == [(("x", 1),)]
    with pytest.raises(ValueError, match="Set var_name"):
        inclusion_probabilities(idata)


@both_formats
def test_active_sets(build):
    trace = tilted(draws=20)
    positions, labels = active_sets(build(**trace))
    assert list(labels) == NAMES
    rebuilt = (positions[..., None] == np.arange(3)).sum(axis=2)
    np.testing.assert_array_equal(rebuilt, trace["gamma"])
