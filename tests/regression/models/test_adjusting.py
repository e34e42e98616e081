"""Covariates and random intercepts: how they are read, integrated out and predicted with."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, sparse, stats
from scipy.special import softmax

import pymc_tgs as tgs
from pymc_tgs._regression.engine import windows
from pymc_tgs._regression.quadratic import factors, unswitched
from tests.exact import (
    INTERPRET,
    Z,
    all_models,
    assert_mean,
    assert_pips,
    correlated_data,
    exact_pips,
    fixed_prior,
    independent,
    model_probabilities,
    run,
    values,
)

X, Y = correlated_data(n=40, p=7)
Y = Y + 30 * X[:, 3]
X[:, 5] += X[:, 0]
APART, REST = [3, 5], [0, 1, 2, 4, 6]
WEIGHTS = np.linspace(0.5, 3, 40)
QUIET = {"tune": 20, "random_seed": 1, "progressbar": False}
TABLE = pd.DataFrame(X, columns=list("abcdefh")).assign(
    y=Y, g=np.arange(40) % 5, k=np.resize(list("uvwx"), 40)
)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("container", "slab", "weights", "step"),
    [
        (np.array, "g-prior", WEIGHTS, {}),
        (sparse.csr_array, "independent", None, {}),
        (pd.DataFrame, "independent", WEIGHTS, {"cache_bytes": 0}),
    ],
)
def test_flat_covariates_against_enumeration(container, slab, weights, step, monkeypatch):
    monkeypatch.setattr(windows, "WINDOW", 2)
    monkeypatch.setattr(windows, "ANCHORS", 1)
    root = np.ones(40) if weights is None else np.sqrt(weights)
    fixed = np.c_[np.ones(40), X[:, APART]] * root[:, None]
    contrasts = linalg.null_space(fixed.T).T * root
    design, y, c = contrasts @ X[:, REST], contrasts @ Y, 3.0
    models, probability = model_probabilities(design, y, c, slab=slab, intercept=False)
    beta = np.zeros(5)
    for chosen, share in zip(models.astype(bool), probability, strict=True):
        gram = design[:, chosen].T @ design[:, chosen]
        prior = (gram if slab == "g-prior" else np.eye(len(gram))) / c
        beta[chosen] += share * np.linalg.solve(gram + prior, design[:, chosen].T @ y)
    others = np.linalg.lstsq(fixed, root * (Y - X[:, REST] @ beta))[0]

    options = {"slab": slab, "slab_variance": c, "weights": weights, "standardize": False}
    model = fixed_prior(container(X), Y, covariates=APART, prior_inclusion=0.5, **options)
    assert model.coords["predictor"] == tuple(REST)
    idata = tgs.draw_coefficients(tgs.sample(model, 1000, **QUIET, **step), model, random_seed=1)
    assert_pips(idata, probability @ models)
    drawn = np.concatenate(
        [values(idata, "intercept")[..., None], values(idata, "beta_covariate")], -1
    )
    assert_mean(idata, drawn, others)
    expected = np.c_[np.ones(40), X[:, APART]] @ others + X[:, REST] @ beta
    error = 1 / np.sqrt(2000)  # a fitted value's sd is below the noise's, 1
    np.testing.assert_allclose(
        tgs.predict(idata, container(X), model)["mean"], expected, atol=Z * error
    )


def test_a_covariates_draws_have_the_least_squares_error():
    model = tgs.spike_and_slab(X, Y, covariates=APART, prior_inclusion=0.0)
    table = tgs.effects(tgs.sample(model, 2000, **QUIET), model, random_seed=1)
    fixed = np.c_[np.ones(40), X[:, APART]]
    variance = np.linalg.lstsq(fixed, Y)[1] / 35 * np.diag(np.linalg.inv(fixed.T @ fixed))[1:]
    np.testing.assert_allclose(table["sd"][:2], np.sqrt(variance), rtol=Z / np.sqrt(2 * 3500))
    assert table.index.tolist() == APART + REST and table["pip"].tolist() == [1, 1] + [0] * 5


def test_positions_are_those_of_x():
    model = tgs.spike_and_slab(X, Y, covariates=APART, always=6, prior_inclusion=0.3)
    np.testing.assert_array_equal(model["gamma_prior"].data, [0.3, 0.3, 0.3, 0.3, 1])
    with pytest.raises(ValueError, match="always names 3, which is in covariates"):
        tgs.spike_and_slab(X, Y, covariates=APART, always=3)


@pytest.mark.parametrize("slab", ["g-prior", "independent"])
def test_a_strong_column_in_always_points_to_covariates(slab):
    with pytest.warns(UserWarning, match=r"covariates=\[3\]"):
        fixed_prior(X, Y, always=3, slab=slab)
    fixed_prior(X, Y - 29 * X[:, 3], always=3, slab=slab)
    tgs.spike_and_slab(X, Y, always=3, slab=slab)  # a learnt slab widens


@pytest.mark.slow
def test_a_factor_as_a_covariate_frees_its_interactions():
    model = tgs.spike_and_slab_from_formula(
        "y ~ a * k", TABLE, covariates=["k", "d"], slab_variance=40, prior_inclusion=0.5
    )
    assert model.coords["predictor"] == ("a", "a:k")
    np.testing.assert_allclose(model["gamma_prior"].data, [2 / 3, 1 / 3])
    table = tgs.effects(tgs.sample(model, 200, **QUIET), model, reference="mean")
    assert table.index[:5].tolist() == ["k[u]", "k[v]", "k[w]", "k[x]", "d"]
    assert abs(table["mean"][:4].sum()) < 1e-9 and abs(table["mean"]["d"] - 30) < 1


def test_a_column_that_the_covariates_determine_is_never_included():
    with pytest.warns(UserWarning, match="covariates determine: 7"):
        model = fixed_prior(np.c_[X, X[:, 3] - X[:, 5]], Y, covariates=APART, prior_inclusion=0.5)
    contrasts = linalg.null_space(np.c_[np.ones(40), X[:, APART]].T).T
    exact = exact_pips(contrasts @ X[:, REST], contrasts @ Y, 40, independent(0.5), intercept=False)
    assert_pips(tgs.sample(model, 200, **QUIET), [*exact, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "nope"}, "covariates names 'nope'"),
        ({"covariates": ["a", "b", "g", "one", "row"]}, "none to select"),
        ({"covariates": "one"}, "only constant columns: 'one'"),
        ({"random_intercepts": "nope"}, "needs one column 'nope'"),
        ({"random_intercepts": "one"}, "'one' of X has only one level"),
        ({"random_intercepts": "a"}, "'a' of X looks like a measurement"),
        ({"random_intercepts": "row"}, "'row'.* can't be told from the noise"),
        ({"random_intercepts": "g", "slab": "g-prior"}, "does not go with random intercepts"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        tgs.spike_and_slab(TABLE[["a", "b", "g"]].assign(one=1, row=range(40)), Y, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow_after(1)
@pytest.mark.parametrize("container", [pd.DataFrame, np.array, sparse.csc_array])
def test_known_and_new_clusters(container):
    design, y = np.c_[X[:, :2], TABLE.g], X[:, 0] + 5.0 * TABLE.g + 0.1 * X[:, 6]
    model = tgs.spike_and_slab(container(design), y.to_numpy(), random_intercepts=2)
    idata = tgs.sample(model, 10, **QUIET | {"tune": 5}, compile_kwargs=INTERPRET)
    new = design[[0, 0, 0, 0]]
    new[:, 2] = [3, 77, 77, 78]
    idata = tgs.resample(idata, 2000, random_seed=1)
    found, drawn = (
        tgs.predict(idata, container(new), model, random_seed=1),
        tgs.draw_coefficients(idata, model),
    )
    fixed = values(drawn, "intercept") + values(drawn, "beta") @ new[0, :2]
    assert found["mean"][0] == pytest.approx((fixed + values(drawn, "intercept_2")[..., 3]).mean())
    assert (
        found.attrs["new_cluster_rows"] == 3
        and found["mean"][1] == found["mean"][2] != found["mean"][3]
    )
    standard = (found["draws"].values[..., 3] - fixed) / np.hypot(
        values(drawn, "sd_2"), values(drawn, "sigma")
    )
    assert abs(standard.var() - 1) < Z * np.sqrt(2 / 4000)
    with pytest.raises(ValueError, match=r"values of .2\["):
        other = design * [1, 1, 0] + np.outer(np.arange(40) // 8, [0, 0, 1])
        tgs.predict(idata, new, tgs.spike_and_slab(other, y.to_numpy(), random_intercepts=2))


@pytest.mark.slow
@pytest.mark.default_backend
def test_null_predictors_that_are_constant_within_clusters():
    rng, cluster = np.random.default_rng(5), np.repeat(np.arange(20), 15)
    design = np.c_[rng.normal(size=(300, 5)), rng.normal(size=(20, 15))[cluster]]
    y = 0.5 * design[:, 0] + rng.normal(size=20)[cluster] + rng.normal(size=300)
    naive = tgs.inclusion_probabilities(tgs.sample(tgs.spike_and_slab(design, y), 200, **QUIET))
    model = tgs.spike_and_slab(np.c_[design, cluster], y, random_intercepts=20)
    idata = tgs.sample(model, tune=300, random_seed=1, progressbar=False)
    pip = tgs.inclusion_probabilities(idata)["pip"]
    assert pip[0] > 0.99 and pip[5:].mean() < 0.25 < naive["pip"][5:].mean()
    assert np.ptp(values(idata, "gamma", "inclusion").mean(axis=1), axis=0).max() < 0.03


def parameters(rv):
    return [np.ravel(part.eval())[0] for part in rv.owner.inputs[2:]]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("count", "is_sparse"), [(18, False), (6, False), (18, True)])
def test_a_normal_mixed_model_needs_no_nuts(count, is_sparse, monkeypatch):
    """Against a grid over both standard deviations."""
    for module in (factors, unswitched) if is_sparse else ():
        monkeypatch.setattr(module, "is_dense", lambda matrix: False)
    rng, cluster = np.random.default_rng(0), np.arange(36) % count
    x, weights = stats.zscore(rng.normal(size=(36, 2))), rng.uniform(0.5, 2, count)[cluster]
    if count == 18:  # balanced, so that the predictors say nothing of the clusters
        x[18:] = -x[:18]
    y = 0.4 * x[:, 0] + rng.normal(size=count)[cluster] + rng.normal(size=36) / np.sqrt(weights)
    options = {"slab_variance": 1, "prior_inclusion": 0.5, "standardize": False, "weights": weights}
    model = tgs.spike_and_slab(np.c_[x, cluster], y, random_intercepts=2, **options)
    step = tgs.TemperedGibbs(model=model)
    assert set(step.vars) == set(model.value_vars)
    (centre, wide), slab = parameters(model["centred_intercept"]), parameters(model["slab"])[-1]
    x, is_same = x - np.average(x, 0, weights), cluster[:, None] == cluster
    sd, sigma = np.meshgrid(np.arange(0.05, 6, 0.1), np.arange(0.3, 2.5, 0.07))
    noise = sd[..., None, None] ** 2 * is_same + sigma[..., None, None] ** 2 * np.diag(1 / weights)
    logps = []
    for gamma in all_models(2):
        covariance = noise + wide**2 + slab**2 * (x * gamma) @ x.T
        squares = np.linalg.solve(covariance, y - centre) @ (y - centre)
        logps.append(-(squares + np.linalg.slogdet(covariance)[1]) / 2)
    log_prior = pm.logp(model["sd_2"], sd) + pm.logp(model["sigma"], sigma)
    mass, idata = softmax(logps + log_prior.eval()), run(model, step, 500, 50)
    assert_pips(idata, mass.sum(axis=(1, 2)) @ all_models(2))
    for name, grid in {"sd_2": sd, "sigma": sigma}.items():
        assert_mean(idata, values(idata, name), (mass * grid).sum())


@pytest.mark.slow
@pytest.mark.default_backend
@pytest.mark.parametrize(("count", "left"), [(8, []), (24, ["z_1"])])
def test_clustered_counts_against_quadrature(count, left):
    rng, cluster = np.random.default_rng(0), np.arange(72) % count
    x = stats.zscore(rng.normal(size=72) + rng.normal(size=count)[cluster])
    y = rng.poisson(np.exp(0.5 + 0.2 * x + 0.7 * rng.normal(size=count)[cluster]))
    options = {"family": "poisson", "slab_variance": 1, "prior_inclusion": 0.5}
    model = tgs.spike_and_slab(np.c_[x, cluster], y, random_intercepts=1, **options)
    step = tgs.TemperedGibbs(model=model)
    assert [var.name for var in model.value_vars if var not in step.vars] == left

    # The axes are the effect, whose first value stands for its absence, the intercept and the sd.
    b, a = np.r_[0, np.arange(-0.8, 1.2, 0.04)], np.arange(-3, 4, 0.05)
    sd, level = np.arange(0.02, 5, 0.04), np.arange(-8, 6, 0.02)  # the last is a cluster's own
    law = softmax(-(((level - a[:, None, None]) / sd[:, None]) ** 2) / 2, axis=-1)
    logp = pm.logp(model["centred_intercept"], a[:, None]) + pm.logp(model["sd_1"], sd)
    slab = stats.norm.logpdf(b[1:], *parameters(model["slab"])) + np.log(0.04)
    logp = logp.eval() + np.r_[0, slab][:, None, None]
    for rows in cluster == np.arange(count)[:, None]:
        means = np.exp(level[:, None] + b[:, None, None] * x[rows])
        likelihood = stats.poisson.pmf(y[rows], means).prod(axis=-1)
        logp += np.log(np.tensordot(likelihood, law, (1, 2)) + 1e-300)
    mass, idata = softmax(logp), run(model, step, 1000, 200)
    assert_pips(idata, [mass[1:].sum()])
    assert_mean(idata, values(idata, "sd_1"), mass.sum(axis=(0, 1)) @ sd)
    for power in (1, 2):
        drawn = values(idata, "centred_intercept") ** power
        assert_mean(idata, drawn, mass.sum(axis=(0, 2)) @ a**power)
