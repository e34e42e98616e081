"""The regression engine on plain arrays, against the naive formulas."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._jump import draws
from pymc_tgs._jump.controls import zero_flows
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.engine import likelihoods, windows
from pymc_tgs._regression.engine.group_scan import GroupScan
from pymc_tgs._regression.engine.normal_model import NormalModel
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.engine.scan import ScanMemory
from tests.exact import all_models, correlated_data, exact_pips, is_close, marginal_logp


def pose(X, y, slab="g-prior", c=9.0, budget=2**20, prior=None):
    design, prior = Design(X, centred=True), prior or Prior(np.zeros(X.shape[1]))
    gram = Gram(design, None, budget)
    problem = NormalModel(design, y, slab == "g-prior", len(y) - 1).problem(gram, c, prior.log_odds)
    return problem, windows.choose_scan(prior, Attention.of("wtgs", 5.0, design.p), design, gram)


def assert_samples(problem, scan, exact):
    rng, memory = np.random.default_rng(0), ScanMemory()
    x, seen = np.zeros(len(exact), np.int64), []
    for draw in range(620):
        result = scan.draw(problem, x, Pace(False, 0, 6.0, tuning=draw < 20), memory, rng)
        x = result.x.copy()
        seen.append(result.probability)
    batches = np.reshape(seen[20:], (30, 20, -1)).mean(axis=1)
    assert stats.sem(batches).max() < 0.02
    assert is_close(batches.mean(axis=0), stats.sem(batches), exact)


@settings(max_examples=30)
@given(st.integers(0, 1000), st.integers(2, 30), st.sampled_from(["g-prior", "independent"]))
def test_ratios_and_evidence(seed, p, slab):
    (X, y), rng = correlated_data(50, p + 1, seed), np.random.default_rng(seed)
    problem, scan = pose(X, y, slab)
    x = rng.binomial(1, rng.random(), p + 1)  # above 16 columns the decomposition has to grow
    here = marginal_logp(X, y, x, 9, slab)
    flipped = [marginal_logp(X, y, x ^ flip, 9, slab) for flip in np.eye(p + 1, dtype=int)]
    ratios = scan.log_ratios(problem, x, np.arange(p + 1))
    np.testing.assert_allclose(ratios, np.subtract(flipped, here), atol=1e-8)
    active = np.flatnonzero(x)
    evidence = problem.log_evidence(active)
    assert evidence == pytest.approx(here - marginal_logp(X, y, 0 * x, 9, slab))


class OnDemand(Prior):
    """Exactly two or three predictors, told only when the kernel asks."""

    def of_size(self, size):
        self.by_size[size] = 0.0 if size in (0, 2, 3) else -np.inf
        return self.by_size[size]


@pytest.mark.parametrize("budget", [0, 2**20])
def test_a_draw_resumes_after_each_thing_that_it_needs(budget, monkeypatch):
    monkeypatch.setattr(windows, "WINDOW", 4)
    monkeypatch.setattr(windows, "ANCHORS", 2)
    (X, y), prior = correlated_data(), OnDemand(np.zeros(6))
    prior.by_size[:] = np.nan
    problem, scan = pose(X, y, budget=budget, prior=prior)
    assert scan.is_whole == (budget > 0)
    assert_samples(problem, scan, exact_pips(X, y, 9, lambda g: prior.of_size(g.sum())))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("dtype", [float, np.int8])
def test_a_leg_of_several_windows(dtype, monkeypatch):
    for name, value in {"WINDOW": 2, "ANCHORS": 2, "_MOST_LEGS": 2}.items():
        monkeypatch.setattr(windows, name, value)
    X, y = correlated_data(p=9)
    X = np.rint(3 * X).astype(dtype)
    problem, scan = pose(X, y, budget=200)
    assert scan.windows == 3
    assert_samples(problem, scan, exact_pips(X.astype(float), y, 9, lambda g: 0.0))


class Saturating(NamedTuple):
    scale: float


@likelihoods.log_ratio.register(Saturating)
def _ratio(likelihood, explained, change):
    return likelihood.scale * (np.log1p(explained + change) - np.log1p(explained))


@likelihoods.fill_additions.register(Saturating)
def _additions(likelihood, explained, columns, out):
    norm, dot, _ = columns
    for j in range(len(out)):
        out[j] = likelihoods.log_ratio(likelihood, explained, dot[j] ** 2 / norm[j])


@pytest.mark.slow
def test_a_new_likelihood_is_two_functions():
    X, y = correlated_data()
    problem, scan = pose(X, y)
    X, y, models = X - X.mean(axis=0), y - y.mean(), all_models(6)
    explained = np.array([y @ X[:, g > 0] @ np.linalg.pinv(X[:, g > 0]) @ y for g in models])
    exact = softmax(3 * np.log1p(explained) - models.sum(axis=1) / 2 * np.log(10)) @ models
    assert_samples(problem._replace(likelihood=Saturating(3.0)), scan, exact)


def test_what_rounding_has_spoilt_is_an_error():
    X, y = correlated_data()
    problem, scan = pose(X[:, [0, 0]] * 1e8, y, "independent")
    with pytest.raises(BeyondPrecision):
        scan.log_ratios(problem, np.array([1, 0]), np.array([1]))


def pose_groups(X, y, *slab, prior):
    """The same problem for the kernel of groups, each of one column."""
    problem, _ = pose(X, y, *slab, prior=prior)
    return problem, GroupScan(prior, Attention.of("wtgs", 5.0, X.shape[1]), problem.gram.design)


def nearly_collinear():
    """The last column is far enough from the first two, but makes them too near each other."""
    b, c, noise, y = np.random.default_rng(0).normal(size=(4, 50))
    return np.c_[b + 1e-3 * c + 1e-6 * noise, b, c], y


def test_refused_flips_leave_the_flows_at_zero():
    problem, scan = pose(*nearly_collinear(), prior=Prior(np.array([3.0, 3.0, 0.0])))
    rng, x, found = np.random.default_rng(0), np.zeros(3, np.int64), []
    for _ in range(50):
        flows = zero_flows(np.arange(3), 3)
        x = scan.draw(problem, x, Pace(True, 200, 0.0), ScanMemory(), rng, flows).x.copy()
        found.append(np.append(flows.by_lead, flows.by_corner))
    assert is_close(np.mean(found, axis=0), stats.sem(found), 0.0)


@pytest.mark.parametrize("grouped", [False, True])
def test_a_collinear_flip_is_refused_when_a_rebuild_is_due(grouped):
    (X, y), log_odds = nearly_collinear(), np.array([np.inf, np.inf, 0.0])
    problem, scan = (pose_groups if grouped else pose)(X, y, prior=Prior(log_odds))
    block, rng = scan._loaded(problem, np.array([1, 1, 0])), np.random.default_rng(0)
    block.use_rows(problem.gram.whole())
    block.run(Pace(True, 0, 0.0), rng)
    block.engine.work["updates_left"] = 0
    progress = draws.new_progress()
    assert Pace(True, 1, 0.0).run(block._engine_to_run(), block.walker, progress, rng) == draws.DONE
    assert (progress["flips"], block.walker.x.tolist()) == (1, [1, 1, 0])


@pytest.mark.parametrize("grouped", [False, True])
def test_a_fit_beyond_precision_is_an_error(grouped):
    X = correlated_data()[0]
    arguments = X, X[:, 0], "independent", 1e14
    problem, scan = (pose_groups if grouped else pose)(*arguments, prior=Prior(np.zeros(6)))
    with pytest.raises(BeyondPrecision):
        scan.log_ratios(problem, np.zeros(6, np.int64), np.array([0]))
