"""Coefficients, prediction, model comparison and credible sets."""

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from scipy import stats

import pymc_tgs as tgs
from tests.exact import (
    assert_mean,
    correlated_data,
    fixed_prior,
    is_close,
    model_probabilities,
    run,
    values,
)
from tests.regression.sources.test_regression import us_crime

X, y = correlated_data()


def closed_form(design, response, c, slab="g-prior"):
    """Model-averaged E[beta], E[beta²], E[sigma²] and the PIPs."""
    models, probability = model_probabilities(design, response, c, slab=slab)
    design, response = design - design.mean(axis=0), response - response.mean()
    first, second, noise = np.zeros(models.shape), np.zeros(models.shape), np.zeros(len(models))
    for k, chosen in enumerate(models.astype(bool)):
        gram, b = design[:, chosen].T @ design[:, chosen], design[:, chosen].T @ response
        spread = np.linalg.inv(gram + (gram if slab == "g-prior" else np.eye(len(b))) / c)
        noise[k] = (response @ response - b @ spread @ b) / (len(response) - 3)
        first[k, chosen] = spread @ b
        second[k, chosen] = (spread @ b) ** 2 + noise[k] * np.diag(spread)
    return [probability @ moment for moment in (first, second, noise, models)]


@pytest.mark.slow
def test_us_crime_coefficients():
    frame, crime = us_crime()
    first, second, _, _ = closed_form(frame.to_numpy(), crime.to_numpy(), 47)
    np.testing.assert_allclose(first[:2], [1.1652362, 0.031662947], rtol=1e-6)  # from BAS
    with fixed_prior(frame, crime, prior_inclusion=0.5) as model:
        idata = tgs.draw_coefficients(run(model, draws=4000), random_seed=1)
    table, beta = tgs.summary(idata, ["beta"]), values(idata, "beta")
    assert table.index[0] == "beta[M]"
    assert is_close(table["mean"], table["mcse_mean"], first)
    assert_mean(idata, (beta - first) ** 2 / (second - first**2), 1.0, largest_error=0.1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("sparse", [False, True])
def test_coefficients_and_predictions_are_on_the_users_scale(sparse):
    wide = X * [1, 10, 0.1, 1, 100, 1]
    scale = wide.std(axis=0)
    first, _, noise, pips = closed_form(wide / scale, y, 0.5, "independent")
    model = fixed_prior(wide, y, slab="independent", slab_variance=0.5, standardize=True)
    options = {"flips_per_draw": 1}  # so that the weights matter
    if sparse:
        idata = tgs.sample(model, 5000, random_seed=1, progressbar=False, **options)
    else:
        idata = run(model, tgs.TemperedGibbs(model=model, **options), 5000)
    idata = tgs.draw_coefficients(idata, model, random_seed=1)
    for table, exact in [
        (tgs.summary(idata, ["beta"]), first / scale),
        (tgs.summary(idata, ["beta"], given="gamma"), first / scale / pips),
        (tgs.summary(idata, ["intercept"]), y.mean() - wide.mean(axis=0) @ (first / scale)),
    ]:
        assert is_close(table["mean"], table["mcse_mean"], exact, floor=0)
    assert_mean(idata, values(idata, "sigma") ** 2, noise)
    new = wide.mean(axis=0) + np.outer([0, 2], scale)
    prediction = tgs.predict(idata, new, model, random_seed=1)
    draws = prediction["draws"].values
    error = draws.reshape(50, -1, 2).mean(axis=1).std(axis=0) / np.sqrt(50)
    for mean in (prediction["mean"], draws.mean(axis=(0, 1))):
        assert is_close(mean, error, y.mean() + np.array([0, 2 * first.sum()]))
    squares = ((draws[..., 0] - y.mean()) ** 2).reshape(50, -1).mean(axis=1)
    assert is_close(squares.mean(), stats.sem(squares), noise * (1 + 1 / 40))


def test_frames_are_coded_and_matched_by_name():
    frame = pd.DataFrame(
        {"a": X[:, 0], "flag": X[:, 2] > 2, "colour": np.resize(["red", "blue", "green"], 40)}
    )
    clean = np.c_[X[:, 0], X[:, 2] > 2, frame["colour"] == "green", frame["colour"] == "red"]
    before, means = frame.copy(), []
    for design, new in [
        (clean, clean[:5]),
        (frame, frame.iloc[:5, ::-1]),
        (pl.DataFrame(frame.to_dict("list")), frame[:5]),
    ]:
        model = fixed_prior(design, y)
        idata = tgs.sample(model, 30, tune=5, random_seed=1, progressbar=False)
        means.append(tgs.predict(idata, new, model, random_seed=1)["mean"].values)
    np.testing.assert_allclose(means[1:], [means[0]] * 2)
    assert tgs.predict(idata, frame.iloc[0], model, random_seed=1)["mean"].values == pytest.approx(
        means[2][:1]
    )
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(ValueError, match=r"colour.*pink"):
        tgs.predict(idata, frame.assign(colour="pink"), model)
    with pytest.raises(ValueError, match="other predictors"):
        tgs.draw_coefficients(idata, fixed_prior(X, y))
    with pytest.raises(ValueError, match="has no offset"):
        tgs.predict(idata, frame, model, offset=1.0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_loo_and_compare_after_resample():
    traces = {}
    for name, design in {"signal": X, "noise": X[:, 3:]}.items():
        with fixed_prior(design, y) as model:
            traces[name] = tgs.resample(
                tgs.draw_coefficients(run(model, draws=300), random_seed=1), random_seed=1
            )
    draw = {name: values(traces["signal"], name)[1, 7] for name in ("beta", "intercept", "sigma")}
    expected = stats.norm(draw["intercept"] + X @ draw["beta"], draw["sigma"]).logpdf(y)
    np.testing.assert_allclose(values(traces["signal"], "y", "log_likelihood")[1, 7], expected)
    assert list(az.compare(traces).index) == ["signal", "noise"]


def test_grouped_indicators():
    with pm.Model() as model:
        tgs.MarginalRegression(
            "y", pm.Bernoulli("g", 0.5, shape=3)[[0, 0, 1, 1, 2, 2]], X, observed=y
        )
        idata = tgs.draw_coefficients(run(model, draws=50))
    np.testing.assert_array_equal(
        values(idata, "beta") != 0, np.repeat(values(idata, "g"), 2, axis=-1)
    )


def test_credible_sets_hold_the_twins():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(300, 20))
    design[:, 7] = design[:, 3]
    response = design[:, 3] + design[:, 12] + rng.normal(size=300)
    with fixed_prior(design, response) as model:
        sets = tgs.credible_sets(run(model, draws=300))
    assert sorted(map(sorted, sets["predictors"])) == [[3, 7], [12]]
    np.testing.assert_allclose(sets["purity"], 1)


@pytest.mark.parametrize("argument", ["always", "covariates"])
def test_columns_that_are_in_every_model_form_no_sets(argument):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(300, 10))
    with fixed_prior(design, design[:, 7] + rng.normal(size=300), **{argument: [0, 1]}) as model:
        assert tgs.credible_sets(run(model, draws=50))["predictors"].tolist() == [(7,)]
