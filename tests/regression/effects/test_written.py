"""The effects of a model written by hand are the slopes of its own linear predictor."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_tgs as tgs
from pymc_tgs._compat.arviz import make_container
from tests.exact import INTERPRET

RNG = np.random.default_rng(0)
X, Y, SD = RNG.normal(size=(12, 3)), np.resize([0, 1, 1], 12), np.array([0.5, 2.0, 3.0])
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SCALES = {
    "none": lambda value, tau: value,
    "minus": lambda value, tau: -value,
    "constant": lambda value, tau: value / -2.5,
    "learnt": lambda value, tau: tau * value,
    "divided": lambda value, tau: value / tau,
}
PRODUCTS = {
    "matrix": lambda X, b: X @ b,
    "summed": lambda X, b: (X * b / SD).sum(axis=1),
    "scaled columns": lambda X, b: (X / SD) @ b,
    "by term": lambda X, b: X[:, 0] * b[0] - 2 * b[1] * X[:, 1] + b[2] * X[:, 2] / 3,
}
LIKELIHOODS = {
    "normal": lambda eta: pm.Normal("y", eta, 2, observed=Y),
    "student": lambda eta: pm.StudentT("y", nu=4, mu=eta, sigma=2, observed=Y),
    "poisson": lambda eta: pm.Poisson("y", pm.math.exp(eta), observed=Y),
    "logit": lambda eta: pm.Bernoulli("y", logit_p=eta, observed=Y),
    "logit by hand": lambda eta: pm.Bernoulli("y", 1 / (1 + pt.exp(-eta)), observed=Y),
    "complement": lambda eta: pm.Bernoulli("y", 1 - 1 / (1 + pt.exp(eta)), observed=Y),
    "one minus": lambda eta: pm.Bernoulli("y", 1 - pt.sigmoid(-eta), observed=Y),
    "bounded": lambda eta: pm.NegativeBinomial("y", mu=9 * pt.sigmoid(eta), alpha=1, observed=Y),
    "probit": lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=Y),
    "negative binomial": lambda eta: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=1, observed=Y),
    "ordered": lambda eta: pm.OrderedLogistic("y", eta, [0, 1], observed=Y, compute_p=False),
    "ordered probit": lambda eta: pm.OrderedProbit("y", eta, [0, 1], observed=Y, compute_p=False),
    "censored": lambda eta: pm.Censored("y", pm.Normal.dist(eta, 2), None, 1, observed=Y),
    "zero-inflated": lambda eta: pm.ZeroInflatedPoisson("y", 0.5, pt.exp(eta), observed=Y),
    "potential": lambda eta: pm.Potential("y", Y * eta - pt.exp(eta)),
    "squares": lambda eta: pm.Potential("y", -(((Y - eta) / 2) ** 2)),
}


def prior_as_trace(model, *others):
    drawn = pm.draw([*model.free_RVs, *others], 20, random_seed=1, **INTERPRET)
    arrays = {
        rv.name: (("chain", "draw", *[f"{rv.name}_dim_0"] * rv.ndim), values[None])
        for rv, values in zip(model.free_RVs, drawn, strict=False)
    }
    return make_container(posterior=xr.Dataset(arrays)), drawn[len(arrays) :]


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@settings(max_examples=6)
@given(
    product=st.sampled_from(list(PRODUCTS)),
    scales=st.lists(st.sampled_from(list(SCALES)), min_size=4, max_size=4),
)
def test_effects_are_slopes_wherever_the_scales_stand(likelihood, product, scales):
    with pm.Model() as model:
        gamma, z = pm.Bernoulli("gamma", 0.7, shape=3), pm.Normal("z", shape=3)
        a, tau = pm.Normal("a"), pm.Uniform("tau", 2, 3)
        of_columns, of_effects, of_product, of_all = (SCALES[name] for name in scales)

        def predictor(X):
            part = PRODUCTS[product](of_columns(X, tau), of_effects(gamma * z, tau))
            return of_all(a + of_product(part, tau), tau)

        LIKELIHOODS[likelihood](predictor(pm.Data("X", X)))
        slopes = predictor(pt.as_tensor(np.eye(3))) - predictor(pt.zeros((3, 3)))
    idata, (exact,) = prior_as_trace(model, slopes)
    # The √2 in the probit of PyMC 5 has single precision.
    np.testing.assert_allclose(tgs.effects(idata, model)["mean"], exact.mean(axis=0), rtol=1e-7)


RATIOS = {
    "poisson": "rate",
    "negative binomial": "rate",
    **dict.fromkeys(("logit", "logit by hand", "complement", "one minus", "ordered"), "odds"),
    "zero-inflated": "ratio in the model",
    **dict.fromkeys(("normal", "student", "probit", "ordered probit", "bounded")),
    **dict.fromkeys(("softplus", "floor", "guessing")),
}
NEARLY = {
    "softplus": lambda eta: pm.Poisson("y", pt.log(1 + pt.exp(eta)), observed=Y),
    "floor": lambda eta: pm.Poisson("y", pm.Normal("c") ** 2 + pt.exp(eta), observed=Y),
    "guessing": lambda eta: pm.Bernoulli("y", 0.25 + 0.75 * pt.sigmoid(eta), observed=Y),
}


@pytest.mark.parametrize("likelihood", RATIOS)
def test_ratios_need_a_log_or_logit_link(likelihood):
    with pm.Model():
        effects = pm.Bernoulli("gamma", 0.7, shape=3) * pm.Normal("z", shape=3)
        (LIKELIHOODS | NEARLY)[likelihood](X @ effects)
        idata, _ = prior_as_trace(pm.modelcontext(None))
        if RATIOS[likelihood] is None:
            with pytest.raises(ValueError, match="needs a log or logit link"):
                tgs.effects(idata, ratio=True)
        else:
            assert tgs.effects(idata, ratio=True).attrs["scale"].startswith(RATIOS[likelihood])


def test_a_residual_in_a_potential_is_no_part_of_the_predictor():
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.7, shape=3) * pm.Normal("z", shape=3)
        pm.Potential("y", -(((Y - pm.Normal("a") - X @ effects) / pm.HalfNormal("s")) ** 2).sum())
    idata, (exact,) = prior_as_trace(model, effects)
    np.testing.assert_allclose(tgs.effects(idata, model)["mean"], exact.mean(axis=0))


def test_a_scale_that_differs_between_rows_is_refused():
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.7, shape=3) * pm.Normal("z", shape=3)
        LIKELIHOODS["poisson"](pm.HalfNormal("tau", shape=2)[Y] * (X @ effects))
    with pytest.raises(ValueError, match="can't be read"):
        tgs.effects(prior_as_trace(model)[0], model)


@pytest.mark.parametrize("product", PRODUCTS)
def test_predictions_are_of_the_models_own_predictor(product):
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.7, shape=3) * pm.Normal("z", shape=3)
        LIKELIHOODS["normal"](mean := 1 - PRODUCTS[product](pm.Data("X", X), effects))
    idata, (exact,) = prior_as_trace(model, mean)
    if product == "by term":
        with pytest.raises(ValueError, match="set_data"):
            tgs.predict(idata, X, model)
    else:
        np.testing.assert_allclose(tgs.predict(idata, X, model)["mean"], exact.mean(axis=0))


def test_a_matrix_that_the_model_centres_is_not_taken_for_x():
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.7, shape=3) * pm.Normal("z", shape=3)
        LIKELIHOODS["normal"]((pm.Data("X", X) - SD) @ effects)
    with pytest.raises(ValueError, match="transforms its matrix"):
        tgs.predict(prior_as_trace(model)[0], X, model)
