"""Weights and meaning survive the way from the step to a summary, or the loss is an error."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zarr
from pymc.backends.zarr import ZarrTrace
from pymc.model.transform import optimization

import pymc_tgs as tgs
from pymc_tgs._compat.arviz import get_group
from tests.exact import assert_pips, correlated_data, is_close, run, values

X, y = correlated_data()
QUICK = {"random_seed": 1, "progressbar": False, "tune": 10}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.skipif(
    zarr.__version__ < "3" and xr.__version__ >= "2026",
    reason="PyMC 5 needs zarr 2, which this xarray can't open. The oldest stack runs the test.",
)
def test_the_zarr_trace_gives_the_same_summaries(monkeypatch):
    # PyMC 5 reads back the pickled state that it has just put in this in-memory store.
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    with pm.Model() as model:
        pm.Bernoulli("g", [0.02, 0.1, 0.9])
        step = tgs.TemperedGibbs(flips_per_draw=1)
    store = ZarrTrace(zarr.storage.MemoryStore(), draws_per_chunk=1000)
    plain, stored = run(model, step, 900), run(model, step, 900, trace=store)
    table = tgs.summary(stored)
    assert is_close(table["mean"], table["mcse_mean"], [0.02, 0.1, 0.9])
    for function in (
        tgs.inclusion_probabilities,
        lambda idata: tgs.summary(tgs.resample(idata, random_seed=1)),
    ):
        pd.testing.assert_frame_equal(function(stored), function(plain), check_index_type=False)


@pytest.mark.parametrize("name", ["z", None])
def test_probabilities_outlast_draws_that_were_not_stored(name):
    with pm.Model() as model:
        pm.Deterministic("mean", pm.Bernoulli("z", [[0.2, 0.7]]).mean())
    idata = run(model, draws=20, var_names=["mean"])
    assert_pips(idata, [0.2, 0.7], name)
    with pytest.raises(ValueError, match="'z' is not in the posterior"):
        tgs.top_models(idata, var_name="z")


def frozen(model):
    if not hasattr(optimization, "freeze_model"):
        pytest.skip("this PyMC has no frozen models")
    return optimization.freeze_model(model)


@pytest.mark.parametrize("how", ["as sampled", "with coefficients", "by name", "frozen"])
def test_posterior_predictive_points_to_predict(how, log):
    model = tgs.spike_and_slab(X, y)
    idata = run(model, draws=10, tune=10)
    assert "Use pymc_tgs.predict" in log.text
    idata = idata if how == "as sampled" else tgs.resample(tgs.draw_coefficients(idata, model))
    replicate = partial(pm.sample_posterior_predictive, idata, progressbar=False)
    if how == "by name":
        with pytest.raises(KeyError):
            replicate(model=model, var_names=["y"])
    else:
        with pytest.warns(UserWarning, match="Potentials"):
            replicated = replicate(model=frozen(model) if how == "frozen" else model)
        assert "y" not in (get_group(replicated, "posterior_predictive") or {})
    assert not model.observed_RVs


def test_other_variables_are_still_replicated():
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.5, shape=6)
        tgs.MarginalRegression("y", gamma, X, observed=y)
        pm.Normal("other", gamma.sum(), observed=2.0)
        replicated = pm.sample_posterior_predictive(run(model, draws=10), progressbar=False)
        assert values(pm.sample_prior_predictive(7), "gamma", "prior").shape == (1, 7, 6)
    assert list(replicated["posterior_predictive"].data_vars) == ["other"]


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_saved_trace_refuses_other_data(family, sparse, tmp_path):
    response = y if family == "normal" else y > 4
    model = tgs.spike_and_slab(X, response, family=family)
    (tgs.sample(model, 10, **QUICK) if sparse else run(model, draws=10)).to_netcdf(
        tmp_path / "t.nc"
    )
    idata = az.from_netcdf(tmp_path / "t.nc")
    for use in (tgs.draw_coefficients, tgs.credible_sets, lambda t, m: tgs.predict(t, X, m)):
        # The same data, in another order and as a file with fewer digits has them.
        use(idata, tgs.spike_and_slab(X[::-1].round(8), response[::-1], family=family))
        for other in ((X, np.roll(response, 1)), (X[:, ::-1], response), (X[1:], response[1:])):
            with pytest.raises(ValueError, match="another response, family or X"):
                use(idata, tgs.spike_and_slab(*other, family=family))


def test_a_trace_of_another_step_is_known_by_its_observed_data():
    model = tgs.spike_and_slab(X, y)
    idata = tgs.draw_coefficients(
        run(model, pm.BinaryGibbsMetropolis([model["gamma"]], model=model), 10), model
    )
    with pytest.raises(ValueError, match="another response"):
        tgs.predict(idata, X, tgs.spike_and_slab(X, y**2))


def test_stored_coefficients_are_not_used_in_other_units():
    def written(y):
        with pm.Model() as model:
            tgs.MarginalRegression("y", pm.Bernoulli("gamma", 0.5, shape=6), X, observed=y)
        return model

    idata = tgs.draw_coefficients(run(model := written(y), draws=50), model)
    mean = tgs.predict(idata, X, written(1000 * y), random_seed=1)["mean"].mean()
    assert abs(mean / 1000 - y.mean()) < 0.2


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_frozen_models(family):
    original = tgs.spike_and_slab(
        X, y > 4, family=family, offset=0.5 if family != "normal" else None
    )
    offset = {} if family == "normal" else {"offset": 0.0}
    means = []
    for model in (original, frozen(original)):
        idata = tgs.draw_coefficients(run(model, draws=10), model, random_seed=1)
        means.append(tgs.predict(idata, X, model, random_seed=1, **offset)["mean"])
        ((_, _, error),) = tgs.sample_many({"one": model}, draws=5, **QUICK)
        assert error is None
    np.testing.assert_allclose(*means)
