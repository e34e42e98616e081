"""Models written in a Python loop: their graphs are long, and reach a variable by many paths."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_tgs as tgs
from pymc_tgs._graph import evaluate, support, unrolled
from pymc_tgs._graph.layout import Layout
from pymc_tgs._graph.target import Snapshot
from tests.exact import assert_mean, assert_pips, enumerate_model, run, values
from tests.paths import Path, path_of


def epidemic(weeks, rate, people):
    susceptible, ill = people, 2
    for week in range(weeks):
        ill = pm.Binomial(f"ill_{week}", susceptible, 1 - pm.math.exp(-rate * ill), initval=1)
        susceptible = susceptible - ill
        pm.Binomial(f"reported_{week}", ill, 0.5, observed=1)


def hidden_states():
    state, moves, mu = 0, pm.Dirichlet("moves", np.ones((3, 3))), pm.Normal("mu", shape=(3, 2))
    for time in range(4):
        state = pm.Categorical(f"state_{time}", moves[state])
        pm.Normal(f"y_{time}", mu[state, ::-1], pm.math.exp(mu[-1 - state, 0]), observed=[0.3, 1])


def occupancy():
    z, p = pm.Bernoulli("z", 0.5, shape=5), pm.Beta("p", 2, 2, shape=(5, 2))
    for year in range(3):
        z = pm.Bernoulli(f"z_{year}", 0.2 + 0.7 * p[np.arange(5), z] * z.mean())
        pm.Poisson(f"y_{year}", pt.concatenate([0.1 + z, p.max(axis=0)]), observed=np.arange(7))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "build", [lambda: epidemic(4, pm.Gamma("rate", 2, 20), 9), hidden_states, occupancy]
)
def test_an_unrolled_graph_gives_pymcs_logp(build, monkeypatch):
    monkeypatch.setattr(evaluate, "LEAST_NODES", 0)
    monkeypatch.delattr(evaluate.compat, "jitted")  # so that it can't be compiled instead
    with pm.Model() as model:
        build()
    snapshot, rng = Snapshot(model, model.initial_point(), None), np.random.default_rng(0)
    total = sum(graph.sum() for graph in snapshot.factors.values())
    function = snapshot.evaluator([total], Layout(snapshot.discrete_vars, snapshot.point), 1, True)
    assert function.is_native
    logp, found = model.compile_logp(), []
    for _ in range(30):
        point = snapshot.jittered(rng)
        for var in snapshot.discrete_vars:
            point[var.name] = rng.integers(2 + (var.ndim == 0), size=point[var.name].shape)
        found.append(logp(point))
        np.testing.assert_allclose(function.at(point)[0], found[-1], rtol=1e-6)
    assert np.isfinite(found).sum() > 3


@pytest.mark.slow
def test_a_long_epidemic_against_the_forward_algorithm(monkeypatch):
    weeks, people, rate, derived, programs = 36, 50, 0.04, [], []
    derive, jitted = support.Supports._derive, unrolled.Unrolled.jitted
    monkeypatch.setattr(support.Supports, "_derive", lambda *a: derived.append(1) or derive(*a))
    monkeypatch.setattr(unrolled.Unrolled, "jitted", lambda a: programs.append(1) or jitted(a))
    with pm.Model() as model:
        epidemic(weeks, rate, people)
        step = tgs.TemperedGibbs()
    assert len(derived) < 20 * weeks and programs

    # By the numbers who are susceptible and ill: the mass, and that times the first week's cases.
    counts, mass = np.arange(people + 1), np.zeros((2, people + 1, people + 1))
    mass[:, people, 2] = 1
    for week in range(weeks):
        new = np.zeros_like(mass)
        for cases in counts[1:]:
            chance = stats.binom.pmf(cases, counts[:, None], 1 - np.exp(-rate * counts))
            moved = (mass * chance).sum(axis=2) * stats.binom.pmf(1, cases, 0.5)
            new[:, : people + 1 - cases, cases] = moved[:, cases:] * [[1], [1 if week else cases]]
        mass = new
    idata = run(model, step, draws=250, tune=70)
    assert_mean(idata, values(idata, "ill_0"), mass[1].sum() / mass[0].sum(), largest_error=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("has_coefficients", [False, True])
def test_a_recursion_in_two_terms(has_coefficients):
    """Its first step is reached by 10^8 paths."""
    X = np.random.default_rng(0).normal(size=(3, 6))
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=6)
        a = b = X @ (z * pm.Normal("beta", shape=6)) if has_coefficients else 0.9 * z[:3] + z[3:]
        for _ in range(40):
            a, b = (a + b) / 2, a - b / 300
        pm.Normal("y", a, observed=X[:, 0]) if has_coefficients else pm.Potential("y", a.sum())
        step = tgs.TemperedGibbs(compile_kwargs={"mode": "FAST_COMPILE"})
    assert (Path.COLLAPSED if has_coefficients else Path.LOCAL) in path_of(step)
    if not has_coefficients:
        states, probability = enumerate_model(model, z=[0, 1])
        assert_pips(run(model, step, draws=50, tune=10), probability @ states["z"], "z")
