import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_tgs import inclusion_probabilities, resample, summary
from pymc_tgs._compat.arviz import get_group, group_names, with_groups
from tests.summaries.traces import EFFECT, PIP, SAMPLE, both_formats, dense, strict, tilted

pytestmark = strict


@both_formats
def test_results_stay_right(build):
    trace = tilted()
    idata = build(**trace)
    equal = resample(idata, random_seed=0)
    assert type(equal) is type(idata)
    assert (get_group(equal, "sample_stats")["log_weight"] == 0).all()
    assert (get_group(idata, "sample_stats")["log_weight"] == trace["log_weight"]).all()
    beta, gamma = summary(equal, "beta"), inclusion_probabilities(equal)
    assert (abs(beta["mean"] - PIP * EFFECT) < 4 * beta["mcse_mean"]).all()
    assert (abs(gamma["pip"] - PIP) < 4 * gamma["mcse"]).all()


def test_groups_move_together_but_prior_and_warmup_stay():
    idata = dense(**tilted(draws=30))
    posterior = get_group(idata, "posterior")
    idata = with_groups(
        idata, log_likelihood=posterior, prior=posterior, warmup_posterior=posterior
    )
    equal = resample(idata, 12, random_seed=0)
    assert set(group_names(equal)) == set(group_names(idata))
    assert get_group(equal, "posterior")["beta"].shape == (4, 12, 3)
    xr.testing.assert_equal(get_group(equal, "log_likelihood"), get_group(equal, "posterior"))
    for name in ("prior", "warmup_posterior"):
        xr.testing.assert_equal(get_group(equal, name), posterior)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=20).filter(any), st.integers(1, 50))
def test_order_is_kept_and_counts_are_within_one(weights, draws):
    weights = np.array([weights])
    with np.errstate(divide="ignore"):
        log_weight = np.log(weights)
    idata = dense(np.zeros((*weights.shape, 1)), log_weight, t=np.arange(weights.size)[None])
    picks = get_group(resample(idata, draws, random_seed=0), "posterior")["t"].to_numpy()[0]
    assert (np.diff(picks) >= 0).all()
    assert (
        abs(np.bincount(picks, minlength=weights.size) - draws * weights / weights.sum()) < 1
    ).all()


def test_bad_input():
    idata = dense(**tilted(draws=10))
    with pytest.raises(ValueError, match="draws must be an integer of at least 1"):
        resample(idata, 0)
    thinned = xr.Dataset({"y": (SAMPLE, np.zeros((4, 5)))})
    with pytest.raises(ValueError, match="in posterior_predictive"):
        resample(with_groups(idata, posterior_predictive=thinned))
