"""Look-alikes that a proof from the graph must not accept, and the audit behind the proofs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pytensor.gradient import grad_scale, zero_grad
from pytensor.tensor.math import Sum
from scipy.special import softmax

import pymc_tgs as tgs
from pymc_tgs._graph import ops
from pymc_tgs._regression.sources.collapsed import CollapsedSource
from tests.exact import (
    INTERPRET,
    all_models,
    assert_mean,
    assert_pips,
    correlated_data,
    enumerate_model,
    fixed_prior,
    marginal_logp,
    run,
    values,
)
from tests.paths import Path, inspector, path_of

X, y = correlated_data(n=15, p=3)


def growth():
    with pm.Model() as model:
        rates = pm.Normal("r", 0, 0.5, shape=2)
        pm.Normal("y", pt.cumprod(1 + rates), 0.5, observed=[1.5, 3.0])
    return model, tgs.ContinuousTemperedGibbs([rates], model=model, compile_kwargs=INTERPRET)


@pytest.mark.slow
def test_cumprod_is_not_linear():
    a, b = np.meshgrid(*[np.linspace(-4, 5, 700)] * 2)
    density = softmax(-2 * (a**2 + b**2 + (0.5 - a) ** 2 + (3 - (1 + a) * (1 + b)) ** 2))
    idata = run(*growth(), draws=500)
    assert_mean(idata, values(idata, "r"), [(density * a).sum(), (density * b).sum()])


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: zero_grad(x).sum(),
        lambda x: x.prod(),  # its conditionals are normal, but it has no second derivative
        lambda x: grad_scale(x, 0.5).sum(),
        lambda x: x[x > 0].shape[0] * 1.0,
        lambda x: pt.sum(x, dtype="int64", acc_dtype="float64"),
    ],
)
def test_what_only_looks_quadratic_is_refused(mean):
    with pm.Model(), pytest.raises(ValueError, match="conditional of x is not normal"):
        pm.Potential("fit", -((mean(x := pm.Normal("x", shape=2)) - 1) ** 2))
        tgs.ContinuousTemperedGibbs([x], compile_kwargs=INTERPRET)


def laplace_called_normal(name, mean, sd, **kwargs):
    def logp(value, mean, sd):
        return pm.logp(pm.Laplace.dist(mean, sd), value)

    return pm.CustomDist(name, mean, sd, logp=logp, class_name="normal", **kwargs)


@pytest.mark.parametrize("where", ["prior", "likelihood"])
def test_a_name_is_no_proof(where, log):
    prior, likelihood = (laplace_called_normal, pm.Normal)[:: 1 if where == "prior" else -1]
    with pm.Model():
        effects = pm.Bernoulli("gamma", 0.5, shape=3) * prior("beta", 0.0, 1.0, shape=3)
        likelihood("y", X @ effects, 1.0, observed=y)
        path = path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))
    assert Path.COLLAPSED not in path if where == "prior" else Path.SURROGATE in path
    assert "passes over" not in log.text, "the proof must refuse it, and not only the check"


def test_a_name_gives_no_support():
    with pm.Model():
        pm.Bernoulli("x", 0.5)
        logp = lambda value: pm.logp(pm.Poisson.dist(3), value)  # noqa: E731
        count = pm.CustomDist("count", logp=logp, class_name="bernoulli", dtype="int64")
        assert ops.distribution_of(count) is None
        assert "count_probability" not in tgs.TemperedGibbs().stats_dtypes_shapes


def test_a_subclass_of_an_op_is_unknown():
    class Own(Sum):
        pass

    assert ops.op_of(Own(axis=None)(pt.vector()).owner) is None
    assert isinstance(ops.op_of(pt.vector().sum().owner), Sum)


def test_products_of_small_integers_wrap_around(log):
    design = np.full((2, 14), 50, np.int8)
    with pm.Model():
        z = pm.Bernoulli("z", 0.1, shape=14, dtype="int8")
        pm.Normal("y", pt.dot(design, z), 30, observed=[0, -90])
        assert Path.PREDICTOR not in path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))
    assert "passes over" not in log.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "weights",
    [
        lambda k: pt.ones(k),
        lambda k: pt.as_tensor(np.arange(1.0, 9))[:k],
        lambda k: pt.as_tensor(np.arange(1.0, 7))[np.arange(6) < k],
    ],
)
def test_number_of_categories_that_depends_on_a_variable(weights):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 1, 6)
        z = pm.Categorical("z", p=weights(k) / weights(k).sum())
        pm.Normal("y", pt.arange(k)[z], 3, observed=2.0)  # undefined where z >= k
    states = np.array([(k, z) for k in range(1, 7) for z in range(k)])
    prior = np.concatenate([(w := weights(pt.constant(k)).eval()) / w.sum() for k in range(1, 7)])
    exact = softmax(np.log(prior) - (states[:, 1] - 2) ** 2 / 18) @ states
    idata = run(model, tgs.TemperedGibbs(model=model, compile_kwargs=INTERPRET, flips_per_draw=20))
    assert_mean(idata, np.stack([values(idata, n) for n in "kz"], -1), exact, largest_error=0.06)


@pytest.mark.slow
def test_number_of_categories_without_a_bound():
    with pm.Model() as model:
        k = 1 + abs(pm.Poisson("k", 2))
        pm.Categorical("z", p=pt.ones(k) / k)
    assert_mean(idata := run(model, draws=1500), values(idata, "z") / 2, 0.5)


@pytest.mark.slow
def test_number_of_categories_that_a_real_variable_sets():
    with pm.Model() as model:
        k = 1 + pt.ceil(pm.Exponential("k", 0.5)).astype(int)
        z = pm.Categorical("z", p=pt.ones(k) / k)
    steps = [tgs.TemperedGibbs([z], model=model), pm.Metropolis([model["k"]], model=model)]
    with pytest.raises(ValueError, match=r"categories of z .* fixed length"):
        run(model, steps, draws=200)


def test_a_limit_that_is_cast_to_a_flag():
    with pm.Model() as model:
        a = pm.DiscreteUniform("a", 2, 3)
        pm.DiscreteUniform("b", a.astype(bool), 3)
    assert_mean(idata := run(model, draws=500), values(idata, "b"), 2.0)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("tie", ["prior", "nearly", "other's prior", "likelihood", "potential"])
def test_a_tie_makes_the_variables_jump_together(tie):
    with pm.Model() as model:
        slack = 1e-14 * (tie == "nearly")
        if tie in ("prior", "nearly"):
            k = pm.DiscreteUniform("k", 0, 3)
            p = pt.switch(np.arange(3) < k, np.float64(1 - slack), np.float64(slack))
            gamma = pm.Bernoulli("gamma", p, initval=[1, 0, 0])
        elif tie == "other's prior":
            gamma = pm.Bernoulli("gamma", 0.5, shape=3, initval=[1, 0, 0])
            pm.Categorical("k", pt.eye(4)[gamma.sum()])
        else:
            gamma = pm.Bernoulli("gamma", 0.5, shape=3, initval=[1, 0, 0])
            equal = pt.eq(pm.DiscreteUniform("k", 0, 3), gamma.sum())
            if tie == "likelihood":
                pm.Bernoulli("equal", equal * 1.0, observed=1)
            else:
                pm.Potential("equal", pt.log(equal * 1.0))
        tgs.MarginalRegression("y", gamma, X, observed=y, slab_variance=len(y))
    states, probability = enumerate_model(model, k=range(4), gamma=[0, 1])
    assert_pips(run(model, draws=300), probability @ states["gamma"])


@pytest.mark.slow
def test_a_loose_tie_keeps_the_regression_kernel():
    with pm.Model() as model:
        rate = pt.as_tensor([0.1, 0.6])[pm.Bernoulli("dense", 0.5)]
        gamma = pm.Bernoulli("gamma", pt.set_subtensor(pt.full(3, rate)[1], 1.0))
        tgs.MarginalRegression("y", gamma, X, observed=y, slab_variance=len(y))
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET, flips_per_draw=20)
    assert Path.REGRESSION in path_of(step)
    states, probability = enumerate_model(model, dense=[0, 1], gamma=[0, 1])
    assert_pips(run(model, step), probability @ states["gamma"])


def test_the_audit_catches_a_false_proof(monkeypatch):
    monkeypatch.setattr(ops, "multiplies_elements", lambda op: False)
    monkeypatch.setattr(ops, "is_linear", lambda op: True)
    with pytest.raises(SamplingError, match=r"can't be trusted.*out of vars"):
        run(*growth(), draws=20)


def spoilt_cliques():
    z = pm.Bernoulli("z", 0.5, shape=3)
    pm.Normal("y", z[0] + z[1] * z[2], observed=1.0)
    return lambda source: np.multiply(source._engine.values, 1.1, out=source._engine.values)


def spoilt_predictor():
    design = np.random.default_rng(0).normal(size=(5, 14))
    pm.Laplace("y", design @ pm.Bernoulli("z", 0.5, shape=14), 1, observed=np.ones(5))
    return lambda source: np.multiply(source._columns, 1.1, out=source._columns)


def spoilt_marginal():
    tgs.MarginalRegression("y", pm.Bernoulli("z", 0.5, shape=3), X, observed=y)
    return lambda source: np.multiply(source.model.products, 0.9, out=source.model.products)


def spoilt_collapsed():
    predictor = X @ (pm.Bernoulli("z", 0.5, shape=3) * pm.Normal("beta", shape=3))
    pm.Binomial("y", 9, logit_p=predictor, observed=np.clip(y, 0, 8).astype(int))
    return lambda source: np.add.at(source._given.at({}), np.arange(len(y)), 1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "build", [spoilt_cliques, spoilt_predictor, spoilt_marginal, spoilt_collapsed]
)
def test_every_fast_source_is_audited_late_in_the_run(build):
    with pm.Model() as model:
        spoil = build()
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET, flips_per_draw=5)

    def spoil_later(trace, draw):
        if draw.draw_idx == 300:
            spoil(step._sources[0])

    with pytest.raises(SamplingError, match=r"can't be trusted.*fast_paths=False"):
        run(model, step, draws=1100, tune=10, chains=1, callback=spoil_later)


def test_a_source_that_is_wrong_from_the_start_is_passed_over(monkeypatch, log):
    monkeypatch.setattr("pymc_tgs._chain.inspector._ABSOLUTE", -1.0)
    with tgs.spike_and_slab(X, y):
        assert Path.REGRESSION not in path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))
    assert "passes over a faster path" in log.text


def test_the_general_path_can_be_forced():
    model = fixed_prior(X, y)
    step = tgs.TemperedGibbs(model=model, fast_paths=False, compile_kwargs=INTERPRET)
    assert path_of(step) == Path.LOGP | Path.THROUGH_PYTHON
    exact = softmax([marginal_logp(X, y, gamma, 15) for gamma in all_models(3)]) @ all_models(3)
    assert_pips(run(model, step, draws=200), exact)


def test_the_audit_allows_for_a_column_that_makes_others_collinear():
    b, c, noise = np.random.default_rng(0).normal(size=(3, 15))
    model = tgs.spike_and_slab(np.c_[b + 1e-3 * c + 1e-6 * noise, b, c], y)
    (source,), point = tgs.TemperedGibbs(model=model)._sources, {"gamma": np.int8([1, 1, 0])}
    assert source.target.logp({"gamma": np.ones(3)}) == -np.inf
    for number in range(12):
        inspector(source).audit(point, number)


def test_the_audit_allows_for_probabilities_that_round_to_one():
    design, counts = np.c_[X[:, 0], 500 + X[:, 1]], np.arange(15) % 4
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.5, shape=2) * pm.Normal("beta", 0, 5, shape=2)
        pm.NegativeBinomial("y", n=2, p=pm.math.sigmoid(-(design @ effects)), observed=counts)
    (source,) = tgs.TemperedGibbs(model=model)._sources
    assert isinstance(source, CollapsedSource)
    for number in range(12):
        inspector(source).audit({"gamma": np.array([1, 0]), "beta": np.array([0.1, -5.0])}, number)
