"""A trace is used only with the model that it is from, and the error says what differs."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_tgs as tgs
from tests.exact import correlated_data, run

VALUES, Y = correlated_data(n=60, p=4)
X = pd.DataFrame(VALUES, columns=list("abcd")).assign(f=np.resize(list("uvw"), 60))
WEIGHTS = np.linspace(1, 2, 60)
USUAL = {"factors": "whole", "slab": "independent", "standardize": False}
USUAL |= {"slab_variance": 1, "prior_inclusion": 0.5}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def build(family, rows=slice(None), **options):
    y = Y if family == "normal" else Y > 3
    return tgs.spike_and_slab(X.iloc[rows], y[rows], family=family, **USUAL | options)


@pytest.fixture(scope="module")
def traces():
    models = {family: build(family) for family in ("normal", "bernoulli")}
    return {k: tgs.sample(model, 10, tune=5, progressbar=False) for k, model in models.items()}


@pytest.mark.parametrize(
    ("family", "options", "named"),
    [
        ("normal", {"slab": "g-prior", "slab_variance": 1}, "slab,"),
        ("normal", {"slab_variance": 3}, "slab_variance"),
        ("normal", {"slab_variance": [1, 1, 1, 4, 1]}, "scales"),
        ("normal", {"prior_inclusion": 0.2}, "prior_inclusion"),
        ("normal", {"prior_inclusion": pm.Beta.dist(1, 1)}, "prior_inclusion"),
        ("normal", {"always": "b"}, "always"),
        ("normal", {"intercept": False}, "intercept"),
        ("normal", {"standardize": True}, "standardize"),
        ("normal", {"weights": WEIGHTS}, "weights"),
        ("normal", {"factors": "levels"}, "other predictors"),
        ("bernoulli", {"standardize": True}, "standardize"),
        ("bernoulli", {"slab_variance": 3}, "slab_variance"),
        ("bernoulli", {"offset": WEIGHTS}, "offset"),
    ],
)
def test_another_model_is_refused(traces, family, options, named):
    with pytest.raises(ValueError, match=named):
        tgs.draw_coefficients(traces[family], build(family, **options))
    with pytest.raises(ValueError, match=named):
        tgs.predict(traces[family], X, build(family, **options))


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_the_same_model_built_again_is_accepted(traces, family):
    models = build(family), build(family, slice(None, None, -1))
    first, second = (tgs.predict(traces[family], X, m, random_seed=1)["mean"] for m in models)
    assert np.corrcoef(first, second)[0, 1] > 0.95  # only the coefficients' draws may differ


def test_a_trace_of_pm_sample_knows_its_heredity():
    def formula(heredity):
        data = X.assign(y=Y)
        return tgs.spike_and_slab_from_formula(
            "y ~ a * c", data, heredity=heredity, slab_variance=9
        )

    idata = run(formula("strong"), draws=10, tune=5)
    tgs.draw_coefficients(idata, formula("strong"))
    with pytest.raises(ValueError, match="differ in heredity"):
        tgs.draw_coefficients(idata, formula("weak"))


def test_a_trace_of_two_steps_knows_its_model():
    def written(slab):
        with pm.Model() as model:
            pm.Bernoulli("other", 0.3)
            gamma = pm.Bernoulli("gamma", 0.5, shape=2)
            tgs.MarginalRegression("y", gamma, X[["a", "b"]], observed=Y, slab_variance=slab)
        return model

    model = written(5)
    steps = [tgs.TemperedGibbs([rv], model=model) for rv in model.free_RVs]
    idata = run(model, steps, draws=10, tune=5)
    assert "beta" in tgs.draw_coefficients(idata, model)["posterior"]
    with pytest.raises(ValueError, match="differ in slab_variance"):
        tgs.draw_coefficients(idata, written(6))


def test_resampling_and_saving_keep_the_signature(traces, tmp_path):
    tgs.resample(traces["normal"]).to_netcdf(tmp_path / "trace.nc")
    with pytest.raises(ValueError, match="differ in slab_variance"):
        tgs.predict(az.from_netcdf(tmp_path / "trace.nc"), X, build("normal", slab_variance=3))
