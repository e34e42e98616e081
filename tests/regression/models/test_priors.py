"""The prior on the indicators as one distribution, and what users are told of the priors."""

import copy
import re
import warnings
from math import comb

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import betaln, softmax

import pymc_tgs as tgs
from pymc_tgs._regression.models import inclusion_prior
from tests.exact import INTERPRET, Z, all_models, assert_pips, default_posterior, independent, run

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(60, 5)), columns=list("abcdy"))
PARENTS = {3: [0, 1], 4: [0, 2], 5: [1, 2], 6: [3, 4, 5]}  # of a * b * c


def exact_prior(heredity, prior, always):
    models, rule = all_models(7), {"strong": all, "weak": any, "off": lambda _: True}[heredity]
    free, logp = ~np.isin(range(7), always), []
    for x in models:
        is_fine = x[~free].all() and all(rule(x[above]) for j, above in PARENTS.items() if x[j])
        if isinstance(prior, tuple):
            value = betaln(prior[0] + x[free].sum(), prior[1] + (1 - x[free]).sum())
        else:
            value = independent(np.asarray(prior)[free])(x[free])
        logp.append(value if is_fine else -np.inf)
    return models, softmax(logp)


def formula(heredity, prior, always):
    prior = pm.Beta.dist(*prior) if isinstance(prior, tuple) else prior
    return tgs.spike_and_slab_from_formula(
        "y ~ a * b * c", DATA, heredity=heredity, prior_inclusion=prior, always=always
    )


@settings(max_examples=15)
@given(
    st.sampled_from(["strong", "weak", "off"]),
    st.tuples(st.floats(0.5, 3), st.floats(0.5, 3))
    | st.lists(st.floats(0.05, 0.95), min_size=7, max_size=7),
    st.lists(st.integers(0, 6), max_size=2, unique=True),
)
def test_the_logp_and_the_stored_marginals_are_the_prior(heredity, prior, always):
    model, (models, probability) = (
        formula(heredity, prior, always),
        exact_prior(heredity, prior, always),
    )
    marginals = np.broadcast_to(model["gamma_prior"].data, 7)
    np.testing.assert_allclose(marginals, probability @ models, atol=1e-12)
    logp = model.compile_logp(model["gamma"], **INTERPRET)
    found = [logp({"gamma": x.astype(np.int8), "slab_mixing_logodds__": 0.0}) for x in models]
    np.testing.assert_allclose(softmax(found), probability, atol=1e-9)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
@pytest.mark.parametrize(("heredity", "prior"), [("weak", (1, 2)), ("strong", [0.6] * 7)])
def test_draws_follow_the_prior(heredity, prior, mode):
    (models, probability), count = exact_prior(heredity, prior, [1]), 2000
    with warnings.catch_warnings(action="error", category=UserWarning):
        draws = pm.draw(formula(heredity, prior, [1])["gamma"], count, random_seed=1, mode=mode)
    shares = np.bincount(draws @ 2 ** np.arange(6, -1, -1), minlength=len(models)) / count
    assert not shares[probability == 0].any()
    by_size = [np.bincount(models.sum(axis=1), p) for p in (shares, probability)]
    assert (np.abs(by_size[0] - by_size[1]) <= Z * np.sqrt(by_size[1] / count)).all()


@pytest.mark.parametrize("h", [0.1, 0.25, 0.5])
def test_many_parents_against_a_closed_form(h):
    """With all pairs of 18 terms, a draw without heredity would hardly ever obey it."""
    data = pd.DataFrame(RNG.normal(size=(30, 19))).add_prefix("x")
    model = tgs.spike_and_slab_from_formula("x18 ~ (.) ** 2", data, prior_inclusion=h)
    k, pairs = np.arange(19), np.array([comb(k, 2) for k in range(19)])
    mass = softmax(
        np.log([comb(18, j) for j in k]) + k * np.log(h / (1 - h)) - pairs * np.log1p(-h)
    )
    weights = inclusion_prior.parent_states(model["gamma"].owner.op.law).weights
    error = np.sqrt(weights @ weights / 4)
    marginals = model["gamma_prior"].data
    np.testing.assert_allclose(marginals[:18], mass @ k / 18, atol=Z * error)
    np.testing.assert_allclose(marginals[18:], h * mass @ pairs / 153, atol=Z * error)


def test_a_prior_that_cannot_be_drawn_says_so(monkeypatch):
    monkeypatch.setattr(inclusion_prior, "_MOST_LISTED", 3)
    with pytest.raises(NotImplementedError, match="heredity ties too many"):
        pm.draw(formula("strong", [0.5] * 7, [])["gamma"])


@pytest.mark.slow
def test_pymcs_default_step_samples_the_model(caplog):
    caplog.set_level("INFO", "pymc")
    model = tgs.spike_and_slab(DATA[["a", "b", "c"]], DATA.y + DATA.a / 3, prior_inclusion=0.4)
    idata = pm.sample(
        3000, tune=200, model=model, cores=1, chains=2, random_seed=1, progressbar=False
    )
    X, y = DATA[["a", "b", "c"]].to_numpy(), (DATA.y + DATA.a / 3).to_numpy()
    assert_pips(idata, default_posterior(X, y, log_prior=independent(0.4)).pips)
    assert "BinaryGibbsMetropolis" in caplog.text


RESPONSES = {
    "poisson": RNG.poisson(2, 60),
    "normal": DATA.y,
    "student-t": DATA.y,
    "gamma": np.exp(DATA.y),
    "ordinal": RNG.integers(1, 5, 60),
    "bernoulli": DATA.y > 0,
    "negative-binomial": RNG.poisson(2, 60),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("family", RESPONSES)
def test_pymcs_habits(family):
    data = DATA.assign(y=RESPONSES[family], g=np.arange(60) % 6)
    quiet = {"progressbar": False}
    with (
        warnings.catch_warnings(action="error", category=UserWarning),
        tgs.spike_and_slab_from_formula(
            "y ~ a * b + (1 | g)", data, family=family, covariates="c"
        ) as model,
    ):
        needs_nuts = family not in ("normal", "poisson", "bernoulli")
        shallow = {"nuts": {"max_treedepth": 3}} if needs_nuts else {}
        idata = run(model, draws=5, tune=5, chains=1, **shallow)
        ours = tgs.draw_coefficients(idata)["log_likelihood"]["y"]
        np.testing.assert_allclose(
            pm.compute_log_likelihood(idata, **quiet)["log_likelihood"]["y"], ours
        )
        assert np.isfinite(pm.stats.compute_log_prior(idata, **quiet)["log_prior"]["gamma"]).all()
        assert pm.sample_posterior_predictive(idata, **quiet)["posterior_predictive"][
            "y"
        ].shape == (1, 5, 60)
        assert tgs.draw_coefficients(idata)["posterior"]["beta"].shape == (
            1,
            5,
            3,
        )  # it still works
        prior = pm.sample_prior_predictive(200, random_seed=1)
        assert not np.isnan(prior["prior_predictive"]["y"]).any()
        point = model.initial_point()
        assert copy.copy(model).compile_logp()(point) == pytest.approx(model.compile_logp()(point))
        assert "gamma" not in [
            rv.name for rv in pm.do(model, {"gamma": np.zeros(3, "int8")}).free_RVs
        ]


@pytest.mark.parametrize("is_sparse", [True, False])
def test_the_priors_are_shown_once_and_kept(is_sparse, log, tmp_path):
    model = tgs.spike_and_slab(DATA[["a", "b", "c"]], DATA.y, prior_inclusion=0.2, always="b")
    idata = (
        tgs.sample(model, 20, tune=5, progressbar=False)
        if is_sparse
        else run(model, draws=20, tune=5)
    )
    idata.to_netcdf(tmp_path / "trace.nc")
    idata = az.from_netcdf(tmp_path / "trace.nc")
    stated = tgs.effects(tgs.resample(idata), model).attrs["priors"]
    assert stated[:2] == [
        "inclusion: probability 0.2 for each of 2; always 'b'",
        "slab: g-prior with c ~ hyper-g/n",
    ]
    assert [log.text.count(line) for line in stated] == [1, 1, 1]
    np.testing.assert_array_equal(idata["constant_data"]["gamma_prior"], [0.2, 1, 0.2])


def test_a_distribution_for_the_variance_is_stated():
    model = tgs.spike_and_slab(DATA[["a", "b"]], DATA.y, slab_variance=pm.InverseGamma.dist(2, 3))
    assert re.fullmatch(r"slab: g-prior with c ~ Inv.*Gamma\(2, 3\)", model.coords["statement"][1])
