"""The samplers that the paper's experiments compare, against exact answers."""

import numpy as np
import pytest

from examples.paper import data, efficiency, normals, report, running, samplers
from examples.paper.normal_chains import gibbs_asymptotic_variance, run_chain
from tests import exact

NAMES = ["GS", "HBS", "TGS", "wTGS"]


def assert_runs(estimates, truth, largest_error):
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))
    assert error.max() < largest_error, "too noisy to show anything"
    assert exact.is_close(np.mean(estimates, axis=0), error, truth)


def small_problem(duplicate=False):
    X, y = exact.correlated_data(p=7)
    if duplicate:
        X[:, 3] = X[:, 2]
    return data.Problem(X, y, 20.0, 0.4), exact.exact_pips(X, y, 20.0, exact.independent(0.4))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("duplicate", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_regression_samplers_match_enumeration(name, duplicate):
    problem, pips = small_problem(duplicate)
    iterations = 400_000 if name == "GS" else 20_000  # GS is slow to swap identical columns
    runs = samplers.repeat(samplers.build(name, problem), 60, iterations, 0.1)
    assert_runs(runs.pips, pips, largest_error=0.003)


@pytest.mark.slow
def test_the_hamming_ball_reaches_every_chunk_of_a_wide_problem():
    problem = data.simulate(1, 150, 60, 2)
    problem = problem._replace(X=np.roll(problem.X, 127, axis=1))  # the pair straddles two chunks
    ball, gibbs = (
        samplers.repeat(samplers.build(name, problem), 60, iterations, 0.2, seed).pips[:, 126:130]
        for name, iterations, seed in [("HBS", 20_000, 0), ("GS", 500_000, 1)]
    )
    assert_runs(ball - gibbs, 0.0, largest_error=0.02)


@pytest.mark.parametrize("name", NAMES)
def test_running_estimates_end_at_the_estimate_of_the_whole_run(name):
    sampler = samplers.build(name, small_problem()[0])
    last = running.running_estimates(sampler, 1)[-1]
    sampler.start(np.random.default_rng(0))
    sampler.advance(running.BURN_IN_BLOCKS)
    np.testing.assert_allclose(last, sampler.advance(running.BLOCKS)[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["GS", "tempered", "mixed", "student-t"])
def test_normal_chains_recover_the_mean_and_covariance(form):
    covariance = np.array([[1.0, 1.2, -0.2], [1.2, 4.0, 0.3], [-0.2, 0.3, 0.5]])
    moments = []
    for rng in np.random.default_rng(0).spawn(60):
        chain = run_chain(form, covariance, 0.4, np.zeros(3), 20_000, rng, keep=20_000)
        weights = chain.weights / chain.weights.mean()
        second = (weights * chain.states.T) @ chain.states / len(weights)
        moments.append(np.append(chain.mean, second))
    assert chain.weight_variance(len(weights)) == pytest.approx(weights.var(), abs=1e-9)
    assert_runs(moments, np.append(np.zeros(3), covariance), largest_error=0.03)


@pytest.mark.parametrize("pattern", normals.PATTERNS)
def test_gibbs_has_its_exact_asymptotic_variance(pattern):
    covariance = np.eye(normals.SIZE) + 0.5 * normals.PATTERNS[pattern]
    value, error = normals.asymptotic_variance("GS", covariance, 1.0, 400, 10_000)
    assert error < 0.1 * value
    assert exact.is_close(value, error, gibbs_asymptotic_variance(covariance))


def test_efficiency_counts_the_cost_and_leaves_out_what_gibbs_never_moved():
    cell = {
        "GS": samplers.Runs(np.array([[0.2, 1.0, 0.00], [0.6, 1.0, 0.04]]), 1000, 2.0),
        "wTGS": samplers.Runs(np.array([[0.3, 0.9, 0.01], [0.5, 1.0, 0.02]]), 10, 1.0),
    }
    moved, likely = efficiency.gibbs_moved(cell), efficiency.gibbs_moved_and_likely(cell)
    assert efficiency.relative_efficiency(cell, "wTGS", "seconds", moved) == pytest.approx([8, 32])
    assert efficiency.relative_efficiency(cell, "wTGS", "iterations", likely) == pytest.approx(400)


def test_numbers_have_two_digits():
    values = [0.0012, 0.05, 9.96, 123, 999, np.nan]
    assert list(map(report.number, values)) == ["1.2e-3", "0.050", "10", "120", "1.0e3", "–"]
