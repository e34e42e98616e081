"""Rare events and rare columns, where the surrogate is poor, against integration on a grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pymc_tgs as tgs
from tests.exact import all_models, assert_mean, assert_pips, fixed_prior, run, values

# Each row: a common column, a rare one, the number of people and of events among them.
CELLS = np.array([[0, 0, 150, 3], [1, 0, 130, 8], [0, 1, 9, 0], [1, 1, 11, 0]])


def exact_answer(variance):
    """The PIPs, and the means of both coefficients. The intercept is at the mean of X."""
    X, people, events = CELLS[:, :2], CELLS[:, 2], CELLS[:, 3]
    X, evidence, means = X - people @ X / people.sum(), [], []
    common, rare = np.linspace(-4, 8, 61), np.linspace(-5 * variance**0.5, 5, 401)
    level = np.linspace(-8, -1, 71)  # in the rows without the rare column
    for gamma in all_models(2):
        axes = [axis if g else np.zeros(1) for g, axis in zip(gamma, (common, rare), strict=True)]
        grid = np.stack(np.meshgrid(level, *axes), -1).reshape(-1, 3)
        grid[:, 0] -= grid[:, 2] * X[0, 1]
        logp = stats.binom.logpmf(events, people, expit(grid[:, :1] + grid[:, 1:] @ X.T)).sum(1)
        logp += stats.norm(0, 10).logpdf(grid[:, 0])
        spacing = np.log([common[1] - common[0], rare[1] - rare[0]])
        logp += (stats.norm(0, variance**0.5).logpdf(grid[:, 1:]) + spacing) @ gamma
        evidence.append(logsumexp(logp))
        means.append(softmax(logp) @ grid[:, 1:])
    return softmax(evidence) @ all_models(2), softmax(evidence) @ means


@pytest.mark.slow
@pytest.mark.parametrize("variance", [9.0, 900.0])
def test_a_rare_event_and_a_column_without_any(variance):
    X = CELLS[:, :2].repeat(CELLS[:, 2], axis=0)
    y = np.concatenate([np.arange(people) < events for people, events in CELLS[:, 2:]])
    model = fixed_prior(X, y, family="bernoulli", slab_variance=variance)
    step, (pips, means) = tgs.TemperedGibbs(model=model), exact_answer(variance)
    idata = tgs.draw_coefficients(run(model, step, 1000), model)
    if variance > 9:
        assert step._states[0].memory.surrogate.curvature.rare.columns.tolist() == [1]
    assert_pips(idata, pips, largest_error=0.01)
    assert_mean(idata, values(idata, "gamma"), pips)
    scale = [1, variance**0.5]
    assert_mean(idata, values(idata, "beta") / scale, means / scale, largest_error=0.03)
