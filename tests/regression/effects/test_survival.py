"""Survival curves of Cox's model."""

import numpy as np
import pandas as pd
import pytest

import pymc_tgs as tgs
from pymc_tgs._regression.effects.coefficients import Coefficients
from pymc_tgs._regression.effects.survival import log_baseline
from pymc_tgs._regression.models.find import find_regression
from tests.exact import assert_mean
from tests.regression.effects.test_report import QUIET

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def trial(rng, n=60):
    """Follow-up in whole years, and so with many ties. The baseline hazard is 0.3."""
    table = pd.DataFrame({"x": rng.normal(size=n), "known": rng.normal(0, 0.5, n)})
    death = np.ceil(rng.exponential(1 / (0.3 * np.exp(0.7 * table["x"] + table["known"]))))
    end = rng.integers(2, 7, n)
    return table.assign(time=np.minimum(death, end), dead=death <= end)


def model_of(table):
    formula = "Surv(time, dead) ~ x + offset(known)"
    return tgs.spike_and_slab_from_formula(formula, table, prior_inclusion=1 - 1e-9)


@pytest.fixture(scope="module")
def fitted():
    model = model_of(table := trial(np.random.default_rng(0)))
    return table, tgs.sample(model, 400, tune=30, **QUIET), model


def test_the_curves_given_each_slope(fitted):
    """With hazard steps E / R, the mean of exp(-r H) is the product of R / (R + r)."""
    table, idata, model = fitted
    idata, new = tgs.draw_coefficients(idata, model), pd.DataFrame({"x": [-1, 1.5], "known": 0.4})
    found = tgs.predict(idata, new, model, times=[3, 0.5, 1], random_seed=1)["survival"].values
    slope = idata["posterior"]["beta"].values
    risk = np.exp(slope * table["x"].values + table["known"].values)
    own, exact = np.exp(slope * new["x"].values + 0.4), {0: 1.0}
    for year in (1, 2, 3):
        died = (table["dead"] & (table["time"] == year)).values
        left, gone = risk[..., table["time"].values >= year].sum(-1), risk[..., died].sum(-1)
        sums = [(left - share * gone)[..., None] for share in np.arange(died.sum()) / died.sum()]
        exact[year] = exact[year - 1] * np.prod([s / (s + own) for s in sums], axis=0)
    assert (found[..., 1] == 1).all()
    assert_mean(idata, found[..., 0] - exact[3], 0.0)
    assert_mean(idata, found[..., 2] - exact[1], 0.0)


def test_the_baseline_is_calibrated_under_ties():
    """At the true slope. With the whole risk set for each tied event, it is too low."""
    rng, ranks = np.random.default_rng(1), []
    true = Coefficients(np.zeros((1, 200, 1), int), np.full((1, 200, 1), 0.7), {}, None)
    for _ in range(20):
        regression = find_regression(model_of(trial(rng, 400)))
        ranks.append(np.mean(log_baseline(regression, true, [], np.array([3]), rng) < np.log(0.9)))
    assert abs(np.mean(ranks) - 0.5) < 4 / np.sqrt(12 * 20)


@pytest.mark.parametrize("times", [-1, 7, [1, np.nan], "5", [], [[1]]])
def test_times_outside_the_follow_up_are_refused(fitted, times):
    with pytest.raises(ValueError, match="times must be"):
        tgs.predict(fitted[1], fitted[0][:2], fitted[2], times=times)
