"""Labels through batched operations, hidden states by scan, and switches of counts."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import stats
from scipy.special import softmax

import pymc_tgs as tgs
from pymc_tgs._graph.loops import remove_loops
from pymc_tgs._graph.support import Supports
from pymc_tgs._graph.target import Snapshot
from tests.exact import INTERPRET, assert_mean, assert_pips, enumerate_model, run, values
from tests.generated import states
from tests.generated.compare import build_step, sample_and_compare
from tests.paths import Path, path_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
Y = np.random.default_rng(0).normal(size=40)


def assert_exact(case):
    step = build_step(case, None if case.costly else INTERPRET)
    assert case.path in path_of(step)
    assert sample_and_compare(case, step, seed=1) is None
    return path_of(step)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("kind", states.BATCHED)
def test_rows_stay_independent(kind):
    assert_exact(states.batched(np.random.default_rng(1), False, kind))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("layout", [(2, 3, (2,), 1), (3, 4, (), 1), (2, 5, (), 2)], ids=str)
def test_a_chain_by_scan(layout):
    assert Path.CELLS not in assert_exact(states.by_scan(np.random.default_rng(2), False, layout))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *(("Poisson", "two sites"), ("three rates", "linked sites")),
        *(("binomial", "thinned"), ("negative binomial", "one switch"), ("uniform", "one switch")),
    ],
)
def test_a_switch_moves_with_its_count(kind, form):
    case = states.switched(np.random.default_rng(3), False, kind, form)
    assert Path.SWITCHES in assert_exact(case)


@pytest.mark.slow
@pytest.mark.default_backend
@pytest.mark.filterwarnings("error:A chain is stuck")
def test_zero_inflated_abundance_beside_nuts():
    rng, seen = np.random.default_rng(0), 0.55 / 40
    y = rng.binomial(rng.poisson(40 * (rng.random(30) < 0.6))[:, None], seen, size=(30, 3))
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=30, initval=np.ones(30, int))
        N = pm.Poisson("N", z * pm.Gamma("rate", 80, 2), initval=np.full(30, 40))
        pm.Binomial("y", N[:, None], seen, observed=y)
    rate, count = np.linspace(15, 75, 121)[:, None], np.arange(200)
    share = np.linspace(0.005, 0.995, 100)[:, None, None]
    if_suitable = stats.poisson.pmf(count, rate) @ stats.binom.pmf(
        y, count[:, None, None], seen
    ).prod(axis=-1)
    by_site = share * if_suitable + (1 - share) * ~y.any(axis=1)
    prior = stats.gamma.logpdf(rate, 80, scale=0.5) + np.log(share * (1 - share))
    density = softmax(np.log(by_site).sum(axis=-1, keepdims=True) + prior)
    idata = run(model, draws=4000, tune=500)
    assert_pips(idata, (density * share * if_suitable / by_site).sum(axis=(0, 1)), "z")
    assert_mean(idata, values(idata, "share"), (density * share).sum())
    assert_mean(idata, values(idata, "rate") / 40, (density * rate).sum() / 40)


def test_an_inner_check_that_fails_is_not_taken_for_a_pass():
    """One invalid row takes the second component from every row, which ties them together."""
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.7, shape=3)
        parts = [pm.Normal.dist(3.0, 1.0, shape=3), pm.Normal.dist(0.0, 2.0 * z - 1)]
        pm.Mixture("y", [0.5, 0.5], parts, observed=[1.0, 1.5, 2.0])
    known, probability = enumerate_model(model, z=[0, 1])
    assert_pips(
        run(model, tgs.TemperedGibbs(model=model, compile_kwargs=INTERPRET), 200),
        probability @ known["z"],
        "z",
    )


def scanned(step, sequences=None, initial=None, steps=None):
    return pytensor.scan(step, sequences, initial, n_steps=steps)[0]


CUBE = pt.as_tensor(np.random.default_rng(1).normal(size=(5, 3, 3)))
LOOPS = {
    "taps": lambda z: scanned(lambda a, b: CUBE[0, a, b], [{"input": z, "taps": [-2, 1]}]),
    "an inner axis": lambda z: scanned(lambda a, M: M[:, a] * [1, 2, 3], [z, CUBE]),
    "vector indices": lambda z: scanned(lambda a: CUBE[:, pt.stack([a, 0]), a], [z]),
    "a slice": lambda z: scanned(lambda a, M: M[1:].sum(axis=0)[a], [z, CUBE]),
    "a past that is not used up": lambda z: scanned(
        lambda a, last: (a * 1.0, a * last), [z], [pt.constant(7.0, dtype=float), None]
    )[1],
    "fewer steps": lambda z: scanned(lambda a: pt.exp(a), [z], steps=3),
}


@pytest.mark.parametrize("loop", LOOPS)
def test_a_scan_without_its_loop_has_the_same_values(loop):
    with pm.Model() as model:
        pm.Potential("y", LOOPS[loop](pm.Categorical("z", np.ones(3) / 3, shape=5)))
    snapshot = Snapshot(model, {"z": np.array([2, 0, 1, 1, 2])}, None)
    before = snapshot.facts()[snapshot.factors["y"]].value
    remove_loops(snapshot)
    after = snapshot.facts(model.value_vars)[snapshot.factors["y"]]
    np.testing.assert_allclose(after.value, before, strict=True)
    assert after.width <= 2


@pytest.mark.parametrize(
    ("move", "first", "expected"),
    [
        (lambda last: pm.Bernoulli.dist(0.1 * last), 5, (0, 1)),
        (lambda last: pm.Binomial.dist(last, 0.9), 6, (0, 6)),
        (lambda last: pm.DiscreteUniform.dist(2, last + 1), 3, (2, None)),
    ],
)
def test_the_support_of_a_scan(move, first, expected):
    def step(last):
        return (state := move(last)), collect_default_updates([state])

    with pm.Model() as model:
        initial = [pt.constant(first, dtype="int64")]
        pm.CustomDist("z", dist=lambda size: scanned(step, None, initial, 4), dtype="int64")
    low, high = Supports(Snapshot(model, {"z": np.full(4, expected[0])}, None)).guarded(
        *model.value_vars
    )
    assert (low.min(), high.max() if high.max() < 2**60 else None) == expected


@pytest.mark.parametrize(
    ("mean", "op"),
    [
        (lambda z: pt.tanh(z).cumprod(), "Cum"),
        (lambda z: pt.tanh((z * Y).sum()), "Sum"),
        (lambda z: scanned(lambda a, last: a + last / 2, [z], [pt.zeros(())]), "Scan"),
    ],
)
def test_the_log_names_the_cause_of_the_slowest_path(mean, op, log):
    with pm.Model() as model:
        pm.Normal(
            "y",
            mean(pm.Categorical("z", np.ones(3) / 3, shape=40)) ** pm.HalfNormal("s"),
            observed=Y,
        )
        tgs.TemperedGibbs(compile_kwargs=INTERPRET)
        assert f"in the logp of 'y', {op}" in log.text and "depend on 40 values" in log.text
        assert "coefficients" not in log.text
        log.clear()
        tgs.TemperedGibbs([model["z"]], compile_kwargs=INTERPRET, fast_paths=False)
        assert "because" not in log.text


def test_a_mixture_gets_no_advice_about_regressions(log):
    with pm.Model():
        z, mu = pm.Bernoulli("z", 0.5, shape=20), pm.Normal("mu", shape=(2, 2))
        pm.MvNormal("y", mu[z], chol=pt.as_tensor(states.CHOL)[z], observed=Y.reshape(20, 2))
        tgs.TemperedGibbs(compile_kwargs=INTERPRET)
    assert [record.getMessage() for record in log.records if "Compiling" not in record.msg] == [
        "TemperedGibbs: unweighted draws of z from local terms, summed out while the step's own "
        "NUTS moves mu. Give target_accept to TemperedGibbs, not to pm.sample"
    ]
