"""Control variates: they lower the error, add no bias, and leave the standard errors honest."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_tgs as tgs
from pymc_tgs._jump import controls
from pymc_tgs._regression.engine import anchors, windows
from tests.exact import Z, all_models, exact_pips, fixed_prior, independent, is_close, run, values
from tests.paths import Path, path_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
P, PRIOR = 10, 0.25


def data(kind):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(80, P)), rng.normal(size=80)
    y = 0.8 * X[:, 0] + 0.35 * X[:, 4] + 0.3 * X[:, 7] + noise
    if kind == "twins":
        X[:, 1:4] = X[:, :1] + 0.05 * X[:, 1:4]
        X[:, 5] = X[:, 4] + 0.1 * X[:, 5]
    if kind == "collinear":  # some flips are closed in some states
        X[:, 1], X[:, 5] = X[:, 0], X[:, 4] + X[:, 7]
    return X, y


def regression(kind):
    X, y = data(kind)
    exact = exact_pips(X, y, 80, independent(PRIOR))
    return fixed_prior(X, y, prior_inclusion=PRIOR), exact


def tables(model, seeds, draws, **options):
    options |= {"tune": 16, "progressbar": False}
    traces = [tgs.sample(model, draws, random_seed=seed, **options) for seed in range(seeds)]
    found = [tgs.inclusion_probabilities(idata) for idata in traces]
    return traces, *(np.array([table[name] for table in found]) for name in ("pip", "mcse"))


def uncorrected(idata):
    idata = idata.copy()
    idata["inclusion"]["gamma_correction"] = 0 * idata["inclusion"]["gamma_correction"]
    return tgs.inclusion_probabilities(idata)["pip"].to_numpy()


@pytest.fixture
def few_anchors(monkeypatch):
    for module, settings in (
        (anchors, {"LEAST_COLUMNS": 0, "_LEAST": 3, "_MOST": 3}),
        (windows, {"WINDOW": 4, "ANCHORS": 6}),
    ):
        for name, value in settings.items():
            monkeypatch.setattr(module, name, value)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["twins", "independent"])
@pytest.mark.parametrize(
    ("draws", "flips", "weighted"), [(16, 100, False), (48, 100, True), (64, 1000, True)]
)
def test_two_errors_cover_the_exact_value(kind, draws, flips, weighted):
    model, exact = regression(kind)
    _, pip, mcse = tables(model, 200, draws, flips_per_draw=flips, weighted=weighted)
    # A probability within single precision of 1 has no error to speak of.
    covered = (np.abs(pip - exact) <= 2 * mcse).mean(axis=0)[exact < 1 - 1e-5]
    assert 0.9 <= covered.mean() <= 0.99
    assert covered.min() > 0.95 - Z * np.sqrt(0.95 * 0.05 / 200)
    assert pip.min() >= 0
    assert pip.max() <= 1


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", ["twins", "collinear"])
@pytest.mark.parametrize(
    "options",
    [{"weighted": True, "flips_per_draw": 200}, {}, {"cache_bytes": 0}],
    ids=["weighted", "anchored", "windows"],
)
def test_less_variance_and_no_bias(kind, options, few_anchors):
    model, exact = regression(kind)
    traces, pip, _ = tables(model, 20, 40, chains=1, **options)
    assert is_close(pip.mean(axis=0), stats.sem(pip), exact)
    pair = [4, 5] if kind == "twins" else [0, 1]  # they are anchors, as some others are not
    assert pip.var(axis=0)[pair].sum() < np.var(list(map(uncorrected, traces)), 0)[pair].sum() / 3


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [True, False])
def test_corners_tell_one_pair_from_another(weighted, monkeypatch):
    X, y = data("independent")
    # The difference of the first two columns is nearly that of the next two, and y follows it.
    signal = X[:, 0].copy()
    X[:, 0], X[:, 2] = X[:, 1] + signal + 0.1 * X[:, 8], X[:, 3] + signal + 0.1 * X[:, 9]
    model = fixed_prior(X[:, :8], y, prior_inclusion=PRIOR)
    options = {"chains": 1, "flips_per_draw": 5000, "weighted": weighted}
    _, pip, _ = tables(model, 20, 100, **options)
    assert is_close(
        pip.mean(axis=0), stats.sem(pip), exact_pips(X[:, :8], y, 80, independent(PRIOR))
    )
    monkeypatch.setattr(controls, "MOST_EDGES", 0)
    assert pip.var(axis=0).sum() < tables(model, 20, 100, **options)[1].var(axis=0).sum() / 2


def test_corners_solve_the_poisson_equation():
    rng = np.random.default_rng(0)
    across = np.arange(8)[:, None] ^ (1 << np.arange(3))
    jumps = 1e9 * rng.random((8, 3))
    jumps += jumps[across, np.arange(3)]
    wanted, slopes = rng.normal(size=(8, 2)), rng.normal(size=(3, 2))
    sums = np.einsum("ce,cek->ck", jumps, wanted[:, None] - wanted[across])
    found = controls.corner_slopes(sums, jumps, slopes) + all_models(3)[:, ::-1] @ slopes
    np.testing.assert_allclose(found - found[0], wanted - wanted[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [True, False])
def test_flows_through_forbidden_states_count(weighted):
    X, y = data("twins")
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.5, shape=P, initval=np.arange(P) < 2)
        tgs.MarginalRegression("y", gamma, X, observed=y, slab_variance=len(y))
        pm.Potential("two", pt.switch(pt.eq(gamma.sum(), 2), 0.0, -np.inf))
    step = tgs.TemperedGibbs(model=model, weighted=weighted)
    assert Path.REGRESSION in path_of(step)
    idata = run(model, step, 1500)  # long enough to meet the predictors with a PIP of 1e-5
    assert values(idata, "gamma_correction", "sample_stats").any()
    table = tgs.inclusion_probabilities(idata)
    exact = exact_pips(X, y, 80, lambda g: 0.0 if g.sum() == 2 else -np.inf)
    assert table["mcse"].max() < 0.002
    assert is_close(table["pip"], table["mcse"], exact)


def test_one_flip_a_draw_is_the_papers_algorithm():
    model, _ = regression("twins")
    default, papers = (
        run(model, tgs.TemperedGibbs(model=model, flips_per_draw=1, weighted=True, **options), 50)
        for options in ({}, {"explore": 5})
    )
    assert "gamma_correction" not in default["sample_stats"]
    np.testing.assert_array_equal(values(default, "gamma"), values(papers, "gamma"))
    assert (np.abs(np.diff(values(default, "gamma"), axis=1)).sum(axis=2) == 1).all()
