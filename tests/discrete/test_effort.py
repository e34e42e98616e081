"""The cheaper moves of unweighted draws: forests, Gibbs sweeps, and cliques of all pairs."""

from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_tgs as tgs
from pymc_tgs._discrete import whole_logp
from pymc_tgs._graph.cliques import design_probes
from pymc_tgs._jump import cells
from tests.exact import INTERPRET, assert_mean, enumerate_model, run, values
from tests.paths import most_neighbours

LINKS = {
    "none": [],
    "forest": [(0, 3), (3, 1), (3, 5), (2, 4)],
    "cycle": [(0, 1), (1, 2), (0, 2), (3, 4)],
    "all pairs": list(combinations(range(6), 2)),
}


def field(links):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        a, b = pm.Categorical("a", [0.2, 0.5, 0.3], shape=3), pm.Bernoulli("b", 0.3, shape=3)
        if links:
            x, (i, j) = pt.concatenate([a, b]), np.transpose(links)
            cliques = pt.as_tensor(rng.normal(0, 0.7, (len(links), 3, 3)))
            pm.Potential("pairs", cliques[np.arange(len(links)), x[i], x[j]])
    return model


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("shape", [*LINKS, "costly logp"])
def test_free_draws_keep_the_joint_distribution(shape, monkeypatch):
    monkeypatch.setattr(whole_logp, "WORK_BUDGET", 1)
    monkeypatch.setattr(whole_logp, "_MOST_REMEMBERED", 0)
    model = field(LINKS.get(shape, LINKS["cycle"]))
    states, probability = enumerate_model(model, a=range(3), b=[0, 1])
    step = tgs.TemperedGibbs(model=model, weighted=False, fast_paths=shape in LINKS)
    assert (getattr(step._sources[0], "forest", None) is not None) == (shape in ("none", "forest"))
    idata = run(model, step, draws=2500)

    def products(a, b):
        x = np.concatenate([a / 2, b], axis=-1)
        return x[..., :, None] * x[..., None, :]

    exact = np.tensordot(probability, products(**states), 1)
    assert_mean(idata, products(values(idata, "a"), values(idata, "b")), exact)
    assert_mean(idata, values(idata, "b_probability", "sample_stats"), probability @ states["b"])


def test_a_forest_crosses_ties_of_any_length_without_an_alarm():
    with pm.Model() as model:
        x = pm.Bernoulli("x", np.r_[0.3, np.full(29, 0.5)], initval=np.zeros(30, int))
        pm.Potential("equal", pt.switch(pt.eq(x[1:], x[:-1]), 0.0, -np.inf))
    idata = run(model, tgs.TemperedGibbs(model=model, weighted=False))
    assert_mean(idata, values(idata, "x"), 0.3)
    assert not values(idata, "alarms", "sample_stats").any()


def test_a_block_model_gets_cliques():
    i, j = np.triu_indices(40, 1)
    with pm.Model():
        z, p = pm.Categorical("z", np.ones(3) / 3, shape=40), pm.Beta("p", 1, 1, shape=2)
        pm.Bernoulli("y", pt.switch(pt.eq(z[i], z[j]), p[0], p[1]), observed=(i + j) % 2)
        assert most_neighbours(tgs.TemperedGibbs(compile_kwargs=INTERPRET)) == 39


@given(st.lists(st.integers(1, 6), min_size=2, max_size=30))
def test_probes_meet_every_pair_of_values(counts):
    scopes = np.array(list(combinations(range(len(counts)), 2)))
    probes = design_probes(scopes, np.array(counts), 150)
    for i, j in scopes:
        assert len(set(zip(probes[:, i], probes[:, j], strict=True))) == counts[i] * counts[j]


@given(st.integers(-20, 0), st.integers(9, 40), st.integers(1, 12), st.integers(2, 8))
def test_every_value_of_a_cell_gives_it_equally_often(lowest, highest, stride, room):
    one = cells.Cells(*(np.array([n]) for n in (lowest, highest, room, 0, 0, 0)))
    givers = {}
    for value in range(lowest, highest + 1):
        for k in range(room):
            cells.place.py_func(one, 0, value, stride, (k + 0.5) / room)
            cell = tuple(one.low[0] + one.stride[0] * np.arange(one.live[0]))
            givers.setdefault(cell, []).append(value)
    for cell, found in givers.items():
        assert found == np.repeat(cell, len(found) // len(cell)).tolist()


def test_one_bit_takes_few_flips():
    with pm.Model() as model:
        pm.Bernoulli("m", 0.3)
    assert values(run(model, draws=5), "n_flips", "sample_stats").max() <= 10


@pytest.mark.slow
@pytest.mark.default_backend
def test_a_change_point_does_not_run_to_an_end_before_the_means_fit():
    t = np.arange(2000)
    y = np.random.default_rng(0).normal(np.where(t < 1000, 3, 2.5), 1)
    with pm.Model() as model:
        s, mu = pm.DiscreteUniform("s", 0, 2000), pm.Normal("mu", 0, 10, shape=2)
        pm.Normal("y", pt.switch(t < s, mu[0], mu[1]), 1, observed=y)
    assert np.abs(values(run(model, draws=1, tune=50, chains=12), "s") - 1000).max() < 300
