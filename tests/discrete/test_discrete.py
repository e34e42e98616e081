"""The discrete step against enumeration and quadrature, on every general source."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import sparse, stats
from scipy.special import softmax

import pymc_tgs as tgs
from pymc_tgs import _choose
from pymc_tgs._discrete import whole_logp
from tests.exact import (
    INTERPRET,
    all_models,
    assert_mean,
    assert_pips,
    enumerate_model,
    estimate,
    is_close,
    run,
    values,
)
from tests.paths import Path, most_neighbours, path_of


@pytest.fixture(params=["local", "logp", "blocks"])
def source(request, monkeypatch):
    """Send a small model down each path in turn."""
    if request.param != "local":
        monkeypatch.setattr(_choose._Chooser, "_first", lambda *arguments: None)
    if request.param == "blocks":
        monkeypatch.setattr(whole_logp, "LARGEST_WHOLE", 0)
        monkeypatch.setattr(whole_logp, "BLOCK", 3)
    return request.param


def coupled():
    with pm.Model() as model:
        x = pm.Bernoulli("x", [0.1, 0.3, 0.6, 0.05])
        pm.Potential("tie", 3.0 * pt.neq(x[0], x[1]) + 2.0 * x[2] * x[3] * x[0])
    return model


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("variant", ["wtgs", "tgs"])
@pytest.mark.parametrize(("weighted", "flips"), [(True, 1), (True, 20), (False, 1), (False, 20)])
def test_variants_and_kinds_of_draw(variant, weighted, flips):
    model = coupled()
    states, probability = enumerate_model(model, x=[0, 1])
    step = tgs.TemperedGibbs(model=model, variant=variant, weighted=weighted, flips_per_draw=flips)
    idata = run(model, step, draws=5000 if flips == 1 else 1000, tune=300)
    x, exact = values(idata, "x"), probability @ states["x"]
    assert_mean(idata, x, exact)
    assert_mean(idata, x[..., 0] * x[..., 2], probability @ (states["x"][:, 0] * states["x"][:, 2]))
    assert_pips(idata, exact, "x")
    made = values(idata, "n_flips", "sample_stats")
    if weighted and flips == 1:
        assert (np.abs(np.diff(x, axis=1)).sum(axis=-1) == 1).all()
        assert not is_close(*estimate(idata, x, weighted=False), exact), "the weights must matter"
    if weighted:
        assert (made == flips).all()
    else:
        assert (values(idata, "log_weight", "sample_stats") == 0).all()
        assert 0.6 < made.mean() / flips < 1.6


@pytest.mark.slow_after(1)
def test_several_variables_of_several_kinds(source):
    with pm.Model() as model:
        a = pm.Categorical("a", [0.2, 0.5, 0.3], shape=(1, 2))
        b = pm.DiscreteUniform("b", -2, 1)
        c = pm.Binomial("c", 3, 0.4)
        d = pm.Bernoulli("d", 0.3)
        pm.Normal("y", a[0, 0] * b + c * d - a[0, 1], 1.0, observed=0.5)
    states, probability = enumerate_model(model, a=range(3), b=range(-2, 2), c=range(4), d=[0, 1])
    step = tgs.TemperedGibbs(model=model, flips_per_draw=30)
    assert Path[source.upper()] in path_of(step)
    idata = run(model, step, draws=2000)
    for name, state in states.items():
        assert_mean(
            idata, values(idata, name), np.tensordot(probability, state, 1), largest_error=0.05
        )
    by_value = [probability[states["b"] == value].sum() for value in range(-2, 2)]
    assert_mean(idata, values(idata, "b_value_probability", "sample_stats"), by_value)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("weighted", [True, False])
def test_sum_constraint_on_which_gibbs_never_moves(source, weighted):
    with pm.Model() as model:
        x = pm.Bernoulli("x", [0.1, 0.3, 0.5, 0.7, 0.8], initval=[1, 1, 0, 0, 0])
        pm.Potential("two", pt.switch(pt.eq(x.sum(), 2), 0.0, -np.inf))
    states, probability = enumerate_model(model, x=[0, 1])
    idata = run(
        model, tgs.TemperedGibbs(model=model, weighted=weighted, flips_per_draw=1), draws=5000
    )
    assert (values(idata, "x").sum(axis=-1) == 2).all()
    assert_mean(idata, values(idata, "x"), probability @ states["x"])


@pytest.mark.slow
def test_chain_with_forbidden_transitions(source):
    transition = np.array([[0.6, 0.4, 0.0], [0.0, 0.5, 0.5], [0.3, 0.0, 0.7]])
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(3) / 3, shape=5)
        pm.Potential("chain", pt.log(pt.as_tensor(transition)[z[:-1], z[1:]]).sum())
        pm.Normal("y", z, 1.0, observed=[0.0, 1.5, 0.2, 2.0, 1.0])
    states, probability = enumerate_model(model, z=range(3))
    idata = run(model, tgs.TemperedGibbs(model=model, flips_per_draw=60), draws=2000)
    z = values(idata, "z")
    assert (transition[z[..., :-1], z[..., 1:]] > 0).all()
    assert_mean(idata, z, probability @ states["z"])


@pytest.mark.slow
def test_log_odds_of_ten_thousand_keep_their_ratio(source):
    """Both modes are left through states whose rates differ only in logs."""
    with pm.Model() as model:
        x = pm.Bernoulli("x", [0.2, 0.5, 0.7])
        pm.Potential("one", -1e4 * (x.sum() - 1) ** 2)
    states, probability = enumerate_model(model, x=[0, 1])
    idata = run(model, tgs.TemperedGibbs(model=model, flips_per_draw=21))
    assert np.isfinite(values(idata, "log_weight", "sample_stats")).all()
    assert_mean(idata, values(idata, "x"), probability @ states["x"])


@pytest.mark.slow
def test_supports_that_are_bounded_indirectly():
    with pm.Model() as model:
        first = pm.DiscreteUniform("first", 0, 2)
        pm.DiscreteUniform("second", first + 1, 4)
        pm.Truncated("count", pm.Poisson.dist(2.0), upper=3)
        pm.ZeroInflatedBinomial("inflated", 0.6, 2, 0.5)
    idata = run(model, draws=2000)
    poisson = softmax(stats.poisson(2.0).logpmf(np.arange(4)))
    for name, mean in {
        "first": 1,
        "second": 3,
        "count": poisson @ np.arange(4),
        "inflated": 0.6,
    }.items():
        assert_mean(idata, values(idata, name), mean)


def test_weighted_draws_of_a_multinomial_move_through_forbidden_totals():
    with pm.Model() as model:
        pm.Multinomial("x", 4, [0.1, 0.3, 0.6])
    idata = run(model, tgs.TemperedGibbs(model=model, weighted=True))
    assert_mean(idata, values(idata, "x"), [0.4, 1.2, 2.4])


def test_imputed_values():
    seen = np.ma.masked_invalid([1, np.nan, 0, np.nan])
    y = np.array([1.0, 0.9, 0.1, -0.3])
    with pm.Model() as model, pytest.warns(UserWarning, match="imputed"):
        pm.Normal("y", pm.Bernoulli("x", 0.4, observed=seen), 0.7, observed=y)
    step = tgs.TemperedGibbs(model=model)
    assert Path.INDEPENDENT in path_of(step)
    one, zero = 0.4 * stats.norm(1, 0.7).pdf(y), 0.6 * stats.norm(0, 0.7).pdf(y)
    assert_pips(run(model, step, draws=100), (one / (one + zero))[[1, 3]], "x_unobserved")


@pytest.mark.slow
@pytest.mark.parametrize("first", ["nuts", "tempered"])
@pytest.mark.default_backend
def test_beside_nuts(first):
    y = np.array([0.3, 1.9, 2.2, -0.4])
    with pm.Model() as model:
        mu = pm.Normal("mu", 1, 1)
        z = pm.Bernoulli("z", 0.3, shape=4)
        pm.Normal("y", z * mu, 0.8, observed=y)
        steps = [pm.NUTS([mu]), tgs.TemperedGibbs(flips_per_draw=3)]
    grid = np.linspace(-5, 7, 2001)
    one, zero = 0.3 * stats.norm(grid[:, None], 0.8).pdf(y), 0.7 * stats.norm(0, 0.8).pdf(y)
    density = softmax(stats.norm(1, 1).logpdf(grid) + np.log(one + zero).sum(axis=1))
    idata = run(model, steps if first == "nuts" else steps[::-1], draws=2500, tune=300)
    assert_mean(idata, values(idata, "mu"), density @ grid)
    assert_mean(idata, values(idata, "z"), density @ (one / (one + zero)))
    assert_pips(idata, density @ (one / (one + zero)), "z")


@pytest.mark.slow
def test_two_steps_in_one_model():
    with pm.Model() as model:
        a, b = pm.Bernoulli("a", 0.2, shape=2), pm.Bernoulli("b", 0.6, shape=3)
        pm.Normal("y", a.sum() + b[0] - b[1] * a[0], 0.6, observed=1.2)
        steps = [
            tgs.TemperedGibbs([var], flips_per_draw=3, compile_kwargs=INTERPRET) for var in (a, b)
        ]
    states, probability = enumerate_model(model, a=[0, 1], b=[0, 1])
    idata = run(model, steps, draws=2000)
    for name in "ab":
        assert_pips(idata, probability @ states[name], name)
    table = tgs.summary(idata, ["a"])
    assert is_close(table["mean"], table["mcse_mean"], probability @ states["a"])


class BlackBox(Op):
    itypes, otypes = [pt.lvector], [pt.dscalar]

    def __init__(self, function):
        self.function = function

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(self.function(inputs[0]), float)


@pytest.mark.slow
def test_black_box_logp():
    slopes = np.linspace(-2, 2, 14)
    with pm.Model() as model:
        x = pm.Bernoulli("x", 0.5, shape=14)
        pm.Potential("box", BlackBox(lambda x: -((x @ slopes - 1) ** 2))(x))
        step = tgs.TemperedGibbs(flips_per_draw=20)
    assert Path.THROUGH_PYTHON in path_of(step)
    states = all_models(14)
    assert_pips(run(model, step, draws=300), softmax(-((states @ slopes - 1) ** 2)) @ states, "x")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("blocks", [False, True])
def test_linear_predictor_under_any_likelihood(blocks, monkeypatch):
    monkeypatch.setattr(whole_logp, "LARGEST_WHOLE", 0 if blocks else 32)
    rng = np.random.default_rng(0)
    X, effects = rng.normal(size=(12, 13)), rng.normal(0, 0.5, 13)
    y = X @ (effects * rng.integers(2, size=13)) + rng.standard_t(3, 12)
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.3, shape=13)
        pm.StudentT("y", nu=3, mu=0.2 + X @ (gamma * effects), observed=y)
        step = tgs.TemperedGibbs(flips_per_draw=40)
    assert Path.PREDICTOR in path_of(step)
    assert (Path.BLOCKS in path_of(step)) == blocks
    states = all_models(13)
    density = stats.t(3).logpdf(y - 0.2 - (states * effects) @ X.T).sum(axis=1)
    assert_pips(run(model, step), softmax(density + states.sum(axis=1) * np.log(3 / 7)) @ states)


@pytest.mark.slow
def test_long_hidden_markov_chain_against_forward_backward():
    rng, length = np.random.default_rng(0), 150
    transition = 0.1 + 0.7 * np.eye(3)
    y = rng.normal(np.repeat(rng.integers(3, size=15), 10), 0.8)
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(3) / 3, shape=length)
        pm.Potential("chain", pm.logp(pm.Categorical.dist(pt.as_tensor(transition)[z[:-1]]), z[1:]))
        pm.Normal("y", pt.arange(3)[z], 0.8, observed=y)
        step = tgs.TemperedGibbs(flips_per_draw=2000)
    assert most_neighbours(step) == 2
    emission = stats.norm(np.arange(3), 0.8).pdf(y[:, None])
    forward, backward = emission.copy(), np.ones((length, 3))
    for t in range(1, length):
        forward[t] *= forward[t - 1] @ transition / forward[t - 1].sum()
        backward[-t - 1] = transition @ (emission[-t] * backward[-t]) / backward[-t].sum()
    exact = forward * backward / (forward * backward).sum(axis=1, keepdims=True)
    idata = run(model, step)
    assert_mean(idata, values(idata, "z_value_probability", "sample_stats"), exact, floor=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_standard_errors_are_calibrated():
    model = coupled()
    states, probability = enumerate_model(model, x=[0, 1])
    exact = probability @ states["x"]
    idata = run(model, tgs.TemperedGibbs(model=model, flips_per_draw=2), 300, 20, chains=400)
    covered = []
    for pair in range(200):
        part = idata.isel(chain=[2 * pair, 2 * pair + 1])
        pips, means = tgs.inclusion_probabilities(part), tgs.summary(part)
        errors = [(pips["pip"], pips["mcse"]), (means["mean"], means["mcse_mean"])]
        covered.append([np.abs(mean.values - exact) < 2 * error.values for mean, error in errors])
    coverage = np.mean(covered, axis=(0, 2))
    assert ((coverage >= 0.90) & (coverage <= 0.99)).all(), coverage


@pytest.mark.slow
def test_a_linear_predictor_of_zero_stays_zero():
    """Rounding left over from earlier flips would make the Poisson rate negative."""
    rates = np.random.default_rng(0).uniform(0.05, 0.4, (6, 14))
    with pm.Model() as model:
        pm.Poisson("y", pt.dot(rates, pm.Bernoulli("z", 0.2, shape=14)), observed=np.zeros(6, int))
        step = tgs.TemperedGibbs(flips_per_draw=100)
    assert Path.PREDICTOR in path_of(step)
    odds = np.exp(-rates.sum(axis=0)) / 4
    assert_mean(idata := run(model, step), values(idata, "z").sum(-1) == 0, np.prod(1 / (1 + odds)))


def test_a_linear_predictor_at_a_threshold_takes_the_plain_logp():
    with pm.Model():
        cost = pt.dot(np.full((2, 14), 0.1), pm.Bernoulli("z", 0.1, shape=14))
        pm.Potential("budget", pt.switch(0.3 - cost >= 0, 0.0, -np.inf))
        assert Path.PREDICTOR not in path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))


@pytest.mark.slow
@pytest.mark.parametrize("undefined", ["index", "nan"])
def test_factors_may_be_undefined_outside_a_dependent_support(undefined):
    with pm.Model() as model:
        a = pm.DiscreteUniform("a", 0, 3)
        b = pm.DiscreteUniform("b", 0, 3 - a)
        mean = pt.as_tensor(np.sqrt(3.0 - np.arange(4)))[a + b]
        pm.Normal("y", mean if undefined == "index" else pt.sqrt(3.0 - a - b), observed=0.3)
    states = np.array([(a, b) for a in range(4) for b in range(4 - a)])
    probability = softmax(-np.log(4 - states[:, 0]) - (np.sqrt(3 - states.sum(1)) - 0.3) ** 2 / 2)
    idata = run(model, draws=2000)
    assert_mean(idata, np.stack([values(idata, name) for name in "ab"], -1), probability @ states)


def test_sparse_data():
    design = sparse.csr_matrix(np.eye(3) + np.eye(3, k=1))
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=3)
        mean = pytensor.sparse.dot(pytensor.shared(design), z * 1.0)
        pm.Normal("y", mean, observed=[2.0, 0.0, 1.0])
    states, probability = enumerate_model(model, z=[0, 1])
    assert_pips(run(model, draws=100), probability @ states["z"], "z")
