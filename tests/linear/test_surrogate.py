"""Rare events and rare columns, where the surrogate is poor, against integration on a grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pymc_tgs as tgs
from pymc_tgs._linear import surrogate
from tests.exact import all_models, assert_mean, assert_pips, run, values

# Each row: a common column, a rare one, the number of people and of events among them.
CELLS = np.array([[0, 0, 150, 3], [1, 0, 130, 8], [0, 1, 9, 0], [1, 1, 11, 0]])
VARIANCE = 9.0


def exact_answer():
    """The PIPs, and the means of both coefficients. The intercept is at the mean of X."""
    X, people, events = CELLS[:, :2], CELLS[:, 2], CELLS[:, 3]
    X, evidence, means = X - people @ X / people.sum(), [], []
    slab, level = np.linspace(-15, 15, 151), np.linspace(-9, 0, 121)
    for gamma in all_models(2):
        grid = np.stack(np.meshgrid(level, *(slab if g else [0.0] for g in gamma)), -1)
        grid = grid.reshape(-1, 3)
        logp = stats.binom.logpmf(events, people, expit(grid[:, :1] + grid[:, 1:] @ X.T)).sum(1)
        logp += stats.norm(0, 10).logpdf(grid[:, 0])
        logp += (stats.norm(0, VARIANCE**0.5).logpdf(grid[:, 1:]) + np.log(0.2)) @ gamma
        evidence.append(logsumexp(logp))
        means.append(softmax(logp) @ grid[:, 1:])
    return softmax(evidence) @ all_models(2), softmax(evidence) @ means


@pytest.mark.parametrize("has_rare_moves", [True, False])
def test_a_rare_event_and_a_column_without_any(has_rare_moves, monkeypatch):
    if not has_rare_moves:
        monkeypatch.setattr("pymc_tgs._linear.rare._MOST_ROWS", 0)
    X = CELLS[:, :2].repeat(CELLS[:, 2], axis=0)
    y = np.concatenate([np.arange(people) < events for people, events in CELLS[:, 2:]])
    model = tgs.spike_and_slab(X, y, family="bernoulli", slab_variance=VARIANCE)
    step = tgs.TemperedGibbs(model=model)
    response = step._sources[0]._response
    assert isinstance(response, surrogate.SurrogateResponse)
    assert response._rare.positions.tolist() == [1] * has_rare_moves
    idata, (pips, means) = tgs.draw_coefficients(run(model, step, 1500), model), exact_answer()
    assert_pips(idata, pips, largest_error=0.01)
    assert_mean(idata, values(idata, "gamma"), pips)
    assert_mean(idata, values(idata, "beta"), means, largest_error=0.1)
