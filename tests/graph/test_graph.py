"""What is proved from the graph, against brute force on random models."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_tgs as tgs
from pymc_tgs._discrete.local_terms import LocalSource
from pymc_tgs._discrete.updated_predictor import PredictorSource
from pymc_tgs._discrete.whole_logp import LogpSource
from pymc_tgs._graph.facts import Facts
from pymc_tgs._jump.pace import Pace
from tests.exact import INTERPRET
from tests.paths import Path, inspector, path_of

SIZE = 6
RNG = np.random.default_rng(0)
TABLE, SPARSE = RNG.normal(size=(3, 3)), np.eye(SIZE, k=1) + np.eye(SIZE, k=-3)

# Each maps a float vector v and the integer vector x, both of length SIZE, to another.
MOVES = [
    lambda v, x: pt.tanh(v) * x,
    lambda v, x: v[::-1],
    lambda v, x: v[np.array([2, 2, 0, 5, 1, 3])] + 1,
    lambda v, x: pt.roll(v, 2) * v,
    lambda v, x: v.reshape((2, 3)).T.ravel(),
    lambda v, x: pt.repeat(v.reshape((3, 2)).sum(axis=1), 2),
    lambda v, x: (v.reshape((2, 3)) * v.reshape((2, 3)).max(axis=0)).ravel(),
    lambda v, x: pt.set_subtensor(v[1:3], v[4:] ** 2),
    lambda v, x: pt.inc_subtensor(v[np.array([0, 0, 4])], v[1:4]),
    lambda v, x: pt.inc_subtensor(v[x], 1.0),
    lambda v, x: SPARSE @ v,
    lambda v, x: v @ SPARSE,
    lambda v, x: v[x],
    lambda v, x: v + pt.as_tensor(TABLE)[x, x[::-1]],
    lambda v, x: v * pt.as_tensor(TABLE)[:, x].sum(axis=0),
    lambda v, x: pt.stack([v, v[::-1], -v], axis=1)[np.arange(SIZE), x],
    lambda v, x: v + pt.as_tensor(TABLE)[x[0], 1],
    lambda v, x: pt.concatenate([v[: x[2]], v[::-1]])[:SIZE],
    lambda v, x: v + v[x > 0].sum(),
    lambda v, x: pt.cumsum(v),
    lambda v, x: pt.sort(v),
    lambda v, x: pt.special.softmax(v.reshape((2, 3)), axis=1).ravel(),
    lambda v, x: pt.stack([v[3], v[1], v[0] * v[5], 2.0, v[2], v[4]]),
]
ENDINGS = [
    lambda v: v,
    lambda v: -0.5 * v.sum() + v[0],
    lambda v: pt.dot(v, v[::-1]) / 7,
    lambda v: (v[:2, None] * v[None, 3:]).mean() - v,
    lambda v: pm.logp(pm.Normal.dist(v, 1 + v**2), 0.3),
    lambda v: pt.switch(v[1] > v[2] + 1, -np.inf, 0.0) + v.sum(),
]
programs = st.lists(st.sampled_from(range(len(MOVES))), min_size=1, max_size=3)


def compose(program, x):
    v = x * np.linspace(0.3, 1.1, SIZE)
    for move in program:
        v = MOVES[move](v, x)
    return v


@pytest.mark.slow
@settings(max_examples=120)
@given(programs)
def test_no_dependence_is_missed(program):
    x, rng = pt.lvector("x"), np.random.default_rng(1)
    v = compose(program, x)
    uses = Facts({x: np.zeros(SIZE, int)}, [x])[v].uses.toarray()
    function = pytensor.function([x], v, **INTERPRET)
    for state in rng.integers(3, size=(4, SIZE)):
        for i in range(SIZE):
            changed = function(state) != function((state + (np.arange(SIZE) == i)) % 3)
            assert not (changed & ~uses[:, i]).any()


@pytest.mark.parametrize("move", [0, 1, 2, 3, 4, 6, 7, 8, 10, 11, 13, 14, 15, 16, 21, 22])
def test_local_operations_stay_local(move):
    x = pt.lvector("x")
    assert Facts({x: np.zeros(SIZE, int)}, [x])[compose([move], x)].width <= 3


@pytest.mark.slow
@settings(max_examples=25)
@given(programs, st.sampled_from(range(len(ENDINGS))))
def test_sources_give_the_conditionals_of_the_plain_logp(program, ending):
    with pm.Model() as model:
        x = pm.Categorical("x", [0.5, 0.3, 0.2], shape=SIZE)
        pm.Potential("random", ENDINGS[ending](compose(program, x)))
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET)
    plain, (chosen,) = model.compile_logp(**INTERPRET), step._sources
    assert isinstance(chosen, LocalSource)
    for source in (chosen, LogpSource(chosen.target, step._settings)):
        rng, point = np.random.default_rng(2), model.initial_point()
        if np.isfinite(plain(point)):
            state = inspector(source).trial(point, Pace(False, 0, 2.0), rng).values["x"]
            near = [np.where(np.arange(SIZE) == i, v, state) for i in range(SIZE) for v in range(3)]
            expected = np.array([plain({"x": x}) for x in near]) - plain({"x": state})
            np.testing.assert_allclose(source._walker.log_mass, expected, atol=1e-8)


def test_a_rare_interaction_is_not_taken_for_independence():
    with pm.Model():
        x = pm.Bernoulli("x", 0.5, shape=40)
        pm.Potential("needle", 50.0 * pt.all(pt.eq(x, np.arange(40) % 2)))
        assert Path.LOGP in path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))


def test_lattice_spellings_are_local():
    adjacent = np.kron(np.eye(8), np.eye(8, k=1)) + np.eye(64, k=8)
    energies = [
        lambda s: (s[1:] * s[:-1]).sum() + (s[:, 1:] * s[:, :-1]).sum(),
        lambda s: (s * (pt.roll(s, 1, 0) + pt.roll(s, 1, 1))).sum(),
        lambda s: s.ravel() @ adjacent @ s.ravel(),
    ]
    for energy in energies:
        with pm.Model():
            pm.Potential("ising", 0.4 * energy(2 * pm.Bernoulli("x", 0.5, shape=(8, 8)) - 1))
            assert Path.LOCAL in path_of(tgs.TemperedGibbs())


def test_parameter_checks_do_not_couple_labels():
    with pm.Model():
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=100)
        mu, sd = pm.Normal("mu", shape=3), pm.HalfNormal("sd", shape=3)
        pm.Normal("y", mu[z], sd[z], observed=np.zeros(100))
        assert Path.INDEPENDENT in path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([pm.Laplace, pm.Gumbel, pm.Logistic]))
def test_linear_predictor_gives_the_conditionals_of_the_plain_logp(seed, likelihood):
    rng = np.random.default_rng(seed)
    design, effects, order = rng.normal(size=(5, 14)), rng.normal(size=(3, 14)), rng.permutation(14)
    with pm.Model() as model:
        x = pm.Categorical("x", [0.5, 0.3, 0.2], shape=14)
        mean = design @ (pm.Normal("scale", 1) * pt.as_tensor(effects)[x[order], np.arange(14)])
        likelihood("y", mean + x[0], 3.0, observed=rng.normal(size=5))
        (source,) = tgs.TemperedGibbs(compile_kwargs=INTERPRET)._sources
    assert isinstance(source, PredictorSource)
    plain, point = model.compile_logp(**INTERPRET), model.initial_point()
    point |= inspector(source).trial(point, Pace(False, 0, 2.0), rng).values
    near = [np.where(np.arange(14) == i, v, point["x"]) for i in range(14) for v in range(3)]
    expected = np.array([plain(point | {"x": x}) for x in near]) - plain(point)
    np.testing.assert_allclose(source._walker.log_mass, expected, atol=1e-8)
