"""Several imputations as one trace."""

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_tgs as tgs
from tests.exact import assert_pips, correlated_data, exact_pips, fixed_prior, run
from tests.regression.effects.test_report import QUIET
from tests.regression.effects.test_workflow import closed_form

X, y = correlated_data()
pytestmark = pytest.mark.filterwarnings("ignore:The Monte Carlo error", "ignore:.*more imputations")


def imputed(seed):
    table = pd.DataFrame(X.copy(), columns=list("abcdef"))
    table.loc[:15, "c"] = np.random.default_rng(seed).normal(2, 1, 16)
    return table


def fit(table, sparse=True, draws=200, response=y, **options):
    model = fixed_prior(table, response, **{"prior_inclusion": 0.5} | options)
    idata = tgs.sample(model, draws, tune=30, **QUIET) if sparse else run(model, draws=draws)
    return tgs.draw_coefficients(idata, model, random_seed=1), model


@pytest.mark.parametrize("sparse", [True, False])
def test_it_is_the_mixture_of_the_posteriors(sparse, tmp_path):
    tables = list(map(imputed, range(3)))
    traces, models = zip(*(fit(table, sparse) for table in tables), strict=True)
    tgs.pool(traces).to_netcdf(tmp_path / "pooled.nc")
    pooled = az.from_netcdf(tmp_path / "pooled.nc")
    pips = np.array([exact_pips(table.to_numpy(), y, 40) for table in tables])
    assert_pips(traces[0], pips[0])
    table = tgs.inclusion_probabilities(pooled)
    np.testing.assert_allclose(table["pip"], pips.mean(axis=0), atol=0.01)
    between = pips.std(axis=0, ddof=1) / np.sqrt(3)
    assert between[2] > 0.03 and table["r_hat"].max() < 1.02
    np.testing.assert_allclose(table["mcse"], between, atol=0.01)

    first, second, *_ = np.mean([closed_form(t.to_numpy(), y, 40)[:2] for t in tables], axis=0)
    sd, found = np.sqrt(second - first**2), tgs.effects(pooled)
    assert np.abs((found["mean"] - first) / sd).max() < 4 / np.sqrt(3 * 400 / 2)
    means = [tgs.predict(t, tables[0][:2], m)["mean"] for t, m in zip(traces, models, strict=True)]
    predicted = tgs.predict(pooled, tables[0][:2], list(models), ci_prob=0.68, random_seed=1)
    error = (predicted["mean_upper"] - predicted["mean_lower"]) / 2 * np.sqrt(2 / 1200)
    assert (np.abs(predicted["mean"] - np.mean(means, axis=0)) < 4 * error).all()
    with pytest.raises(ValueError, match="data"):
        tgs.predict(pooled, tables[0][:2], list(models)[::-1])
    assert len(tgs.top_models(pooled, 3)) == 3 and len(tgs.summary(pooled, "beta")) == 6
    assert tgs.resample(pooled)["posterior"].sizes["chain"] == 6
    for plot in (tgs.plot_effects, tgs.plot_inclusion, tgs.plot_models, tgs.plot_running):
        assert plot(pooled).has_data()


@pytest.mark.parametrize(
    ("change", "options", "named"),
    [
        (lambda table: table.drop(columns="e"), {}, "predictors: only one has 'e'"),
        (lambda table: table, {"prior_inclusion": 0.2}, "prior"),
        (lambda table: table, {"slab_variance": 3}, "slab_variance"),
        (lambda table: table, {"draws": 12}, "number of draws: 10 and 12"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_traces_that_differ_are_refused_by_name(change, options, named):
    one, other = fit(imputed(0), draws=10), fit(change(imputed(1)), **{"draws": 10} | options)
    with pytest.raises(ValueError, match=named):
        tgs.pool([one[0], other[0]])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("named", "pair"),
    [
        ("the event", [("Surv(time, d > 1) ~ a + b", {}), ("Surv(time, d > 2) ~ a + b", {})]),
        (
            "each predictor's slab_variance",
            [("d ~ a + b", {"slab": "independent", "slab_variance": c}) for c in ([1, 9], [9, 1])],
        ),
    ],
)
def test_other_events_and_variances_are_refused(named, pair):
    table = imputed(0).assign(time=np.exp(y))
    models = [tgs.spike_and_slab_from_formula(f, table, **options) for f, options in pair]
    traces = [tgs.draw_coefficients(tgs.sample(m, 2, tune=2, **QUIET), m) for m in models]
    with pytest.raises(ValueError, match=named):
        tgs.pool(traces)


@pytest.mark.parametrize("columns", ["c", ["c", "d"]])
@pytest.mark.parametrize("container", [pd.DataFrame, np.array, np.ma.masked_invalid])
def test_the_error_on_missing_values_points_here(columns, container):
    table = imputed(0)
    table.loc[3, columns] = np.nan
    with pytest.raises(ValueError, match=r"pymc_tgs\.pool"):
        tgs.spike_and_slab(container(table.to_numpy()), y)
