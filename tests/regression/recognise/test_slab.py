"""Which regressions have their coefficients integrated out, and what the log says of the others.

Building a step compares its reading of the model with the plain logp, so a path is also checked.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_tgs as tgs
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._regression.recognise.slab import find_slab
from pymc_tgs._regression.sources.collapsed import CollapsedSource
from tests.exact import INTERPRET, run
from tests.paths import Path, path_of

RNG = np.random.default_rng(0)
X, CLUSTER = RNG.normal(size=(24, 4)) + 1, np.arange(24) % 6
y, Y, COUNTS = RNG.normal(size=24), RNG.normal(size=(24, 2)), RNG.poisson(2, 24)


def gamma(shape=4, name="gamma"):
    return pm.Bernoulli(name, 0.4, shape=shape)


def beta(shape=4, name="beta"):
    return pm.Normal(name, shape=shape)


def poisson(predictor):
    pm.Poisson("y", pt.exp(predictor), observed=COUNTS)


def product():
    return X @ (gamma() * beta())


def in_two_samples():
    effects, level = gamma() * beta(), pm.Normal("a")
    pm.Poisson("y", pt.exp(level + X[:9] @ effects), observed=COUNTS[:9])
    pm.Gamma("size", 2.0, pt.exp(level - 0.5 * (X[9:] @ effects)), observed=np.exp(y[9:]))


def written_twice():
    g, b = gamma(), beta()
    pm.Potential("y", COUNTS @ (X @ (g * b)) - pt.exp(X @ (g * b)).sum())


def by_cluster():
    means = pm.Normal("a", pm.Normal("level") + X[:6] @ (gamma() * beta()), pm.HalfNormal("sd"))
    poisson(means[CLUSTER])


def by_scalars():
    return sum(gamma((), f"gamma{j}") * beta((), f"beta{j}") * X[:, j % 4] for j in range(6))


def in_each_class():
    predictors = X @ (gamma((4, 2)) * beta((4, 2))) + beta(2, "a")
    pm.Categorical("y", logit_p=pt.join(1, np.zeros((24, 1)), predictors), observed=COUNTS % 3)


def with_interaction():
    g = gamma(3)
    return X @ (pt.concatenate([g, g[:1] * g[1:2]]) * beta())


def with_penalty():
    pm.Potential("penalty", -abs(b := beta()).sum())
    return X @ (gamma() * b)


# The model, and the normal variables that move with the indicators besides beta.
RECOGNISED = {
    "flat intercept": (lambda: poisson(pm.Flat("a") + product()), "a"),
    "random slopes": (lambda: poisson(product() + y * beta(6, "a")[CLUSTER]), "a"),
    "covariates": (lambda: poisson(product() + Y @ beta(2, "a")), "a"),
    "a term of another kind": (lambda: poisson(product() + pm.Laplace("a", 0, 1)), ""),
    "a normal scale": (lambda: poisson(X @ (pm.Normal("a") * gamma() * beta())), ""),
    "a log scale": (lambda: poisson(X @ (pt.exp(pm.Normal("a")) * gamma() * beta())), ""),
    "a scale by row": (
        lambda: poisson(pm.Normal("a") + pm.Beta("w", 2, 2, shape=24) * product()),
        "",
    ),
    "non-centred": (lambda: poisson(X @ (gamma() * (pm.Normal("a") + 2 * beta()))), ""),
    "a switched intercept": (
        lambda: poisson(X @ ((g := gamma()) * beta()) + pm.Normal("a", g[0])),
        "",
    ),
    "collinear terms": (
        lambda: pm.Normal(
            "y",
            product() + pm.Normal("a", 0, 1e8) + pm.Normal("u", 0, 1e8, shape=6)[CLUSTER],
            observed=y,
        ),
        "",
    ),
    "one switch for all": (lambda: poisson(pm.Normal("a") + gamma(()) * (X @ beta())), "a"),
    "one predictor": (lambda: poisson(pm.Normal("a") + gamma(()) * beta(()) * y), "a"),
    "levels": (lambda: poisson(pm.Normal("a") + (gamma(6) * beta(6))[CLUSTER]), "a"),
    "reordered": (lambda: poisson(X @ (gamma()[::-1] * beta())), ""),
    "a column of zeros": (lambda: poisson((X * [1, 0, 1, 1] * gamma() * beta()).sum(1)), ""),
    "two products": (lambda: poisson(product() + Y @ (gamma(2, "g") * beta(2, "b"))), "b"),
    "two samples": (in_two_samples, "a"),
    "written twice": (written_twice, ""),
    "predictors of clusters": (by_cluster, "a level"),
    "classes": (in_each_class, "a"),
    "location and scale": (
        lambda: pm.Normal("y", product(), pt.exp(Y @ (gamma(2, "g") * beta(2, "b"))), observed=y),
        "b",
    ),
    "correlated responses": (
        lambda: pm.MvNormal("y", X @ (gamma((4, 2)) * beta((4, 2))), np.eye(2) + 1, observed=Y),
        "",
    ),
    "occupancy": (
        lambda: pm.Poisson("y", 0.1 + gamma(24, "z") * pt.exp(product()), observed=COUNTS),
        "",
    ),
}


@pytest.mark.slow_after(6)
@pytest.mark.parametrize("name", RECOGNISED)
def test_recognised(name, log):
    build, others = RECOGNISED[name]
    with pm.Model():
        build()
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET)
    assert Path.COLLAPSED in path_of(step), log.text
    assert {var.name for var in step._sources[0].extra_vars} == {"beta", *others.split()}


def test_scalar_indicators_jump_together():
    with pm.Model():
        poisson(by_scalars())
        (source,) = tgs.TemperedGibbs(compile_kwargs=INTERPRET)._sources
    assert source.design.p == source.target.layout.size == 6


def test_regressions_that_do_not_fit_together_take_turns():
    with tgs.spike_and_slab(X, y > 0, family="bernoulli"):
        pm.Normal("other", X @ (gamma(name="g") * beta()), observed=y)
        sources = tgs.TemperedGibbs(compile_kwargs=INTERPRET)._sources
    assert [type(source) for source in sources] == [CollapsedSource] * 2


def test_a_predictor_that_reaches_no_row_follows_its_prior():
    with pm.Model() as model:
        pm.Normal("y", pt.switch(np.arange(24) > pm.Normal("start", 20), product(), 0), observed=y)
    step = tgs.TemperedGibbs(model=model, rng=1, compile_kwargs=INTERPRET)
    _, (stats,) = step.step(model.initial_point() | {"start": np.array(30.0)})
    np.testing.assert_allclose(stats["gamma_probability"], 0.4, rtol=1e-5)


OBSTACLES = {
    "is not a Normal or MvNormal": lambda: X @ (gamma() * pm.Laplace("beta", 0, 1, shape=4)),
    "no indicator multiplies": lambda: X @ (gamma() * beta() ** 3),
    "an element of beta has several indicators": with_interaction,
    "beta also enters the logp outside": with_penalty,
    "gamma also enters 'y' outside": lambda: pt.tanh(X @ ((g := gamma()) * beta())) + g[0],
    "multiplies beta is not constant": lambda: (X + beta((24, 4), "error")) @ (gamma() * beta()),
    "also enters the predictor without": lambda: pt.switch(
        gamma(), X * beta(), X * [0, 0, 0, 1]
    ).sum(1),
    "has both a mean and a spike": lambda: (
        X @ pm.Normal("beta", (g := gamma()) / 2, pt.switch(g, pm.HalfNormal("sd"), 0.1))
    ),
    "element 3 of gamma switches no": lambda: X @ (gamma()[[0, 0, 1, 2]] * beta()),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("reason", OBSTACLES)
def test_the_log_says_what_stood_in_the_way(reason, log):
    with pm.Model():
        poisson(OBSTACLES[reason]())
        assert Path.COLLAPSED not in path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))
    assert reason in log.text


QUIET = {
    "mixture": lambda: pm.Normal("y", beta(2)[gamma(24)], observed=y),
    "outliers": lambda: pm.Normal("y", gamma(24) * beta(24), observed=y),
    "latent scale": lambda: pm.Normal("y", pm.Normal("z", 0, 1 + gamma(24)), observed=y),
    "occupancy": lambda: pm.Poisson("y", 0.1 + gamma(24) * pt.exp(X @ beta()), observed=COUNTS),
}


@pytest.mark.parametrize("name", QUIET)
def test_other_models_get_no_such_message(name, log):
    with pm.Model():
        QUIET[name]()
        tgs.TemperedGibbs(compile_kwargs=INTERPRET)
    assert "integrate" not in log.text


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("has_intercept", [False, True])
def test_target_accept_goes_to_the_variables_that_are_left(has_intercept):
    with pm.Model() as model:
        poisson(product() + (pm.Normal("a") if has_intercept else 0))
    step = tgs.TemperedGibbs(
        model=model, flips_per_draw=5, target_accept=0.9, compile_kwargs=INTERPRET
    )
    assert Path.COLLAPSED in path_of(step) and set(step.vars) == set(model.value_vars)
    assert ("tree_depth" in run(model, step, 5, 5, 1)["sample_stats"]) == has_intercept


LINEAR_MAPS = {
    "reversed": lambda xp, v: v[::-1],
    "repeated": lambda xp, v: v[np.arange(24) // 2],
    "weighted": lambda xp, v: v * y,
    "halved": lambda xp, v: -v / 2,
    "shifted": lambda xp, v: 1 - v,
    "smoothed": lambda xp, v: np.tri(24) @ v,
    "differenced": lambda xp, v: v - v[CLUSTER],
    "padded": lambda xp, v: xp.concatenate([np.ones(4), v[:20]]),
    "folded": lambda xp, v: v.reshape((6, 4)).T.reshape((24,)),
    "pooled": lambda xp, v: v.reshape((6, 4)).sum(axis=1)[CLUSTER],
    "masked": lambda xp, v: xp.where(y > 0, v, 0.5),
}


@settings(max_examples=15)
@given(st.lists(st.sampled_from(list(LINEAR_MAPS)), max_size=4), st.integers(0, 100))
def test_columns_reproduce_any_linear_predictor(names, seed):
    def predictor(xp, g, b, a):
        v = X @ (g * b)
        for name in names:
            v = LINEAR_MAPS[name](xp, v)
        return v + a

    with pm.Model() as model:
        poisson(predictor(pt, gamma(), beta(), pm.Normal("a")))
    snapshot, rng = Snapshot(model, model.initial_point(), None), np.random.default_rng(seed)
    columns = find_slab(snapshot, model.value_vars[:1], model.value_vars[1:]).columns
    point = {"gamma": rng.integers(2, size=4), "beta": rng.normal(size=4), "a": rng.normal(size=())}
    zeros = {name: 0 * value for name, value in point.items()}
    here, base = (snapshot.facts(point=at)[columns.effects].value for at in (point, zeros))
    effects = here - base
    found = columns.matrix @ effects[:4] + columns.terms @ effects[4:]
    expected = predictor(np, *point.values()) - predictor(np, 0, np.zeros(4), 0)
    np.testing.assert_allclose(found, expected, atol=1e-10)
