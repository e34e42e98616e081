"""Selection under any likelihood, beside NUTS, against importance sampling over all models."""

from itertools import cycle

import numpy as np
import pytest

import pymc_tgs as tgs
from pymc_tgs._regression.engine import windows
from pymc_tgs._regression.quadratic import factors, fitting, surrogate, unswitched
from pymc_tgs._regression.sources import collapsed
from tests.exact import assert_mean, run, values
from tests.generated.partner import partner_of
from tests.generated.regression import EFFECTS, LIKELIHOODS, TERMS, build
from tests.paths import Path, path_of

SAMPLING_ERROR = 0.002  # of the reference
UNSEEN = 0.0125  # a probability that 800 independent draws miss once in 20,000 runs


def check(likelihood, effects="product", other_terms="intercept", draws=400, **options):
    case = build(likelihood, effects, other_terms, np.random.default_rng(3), 2**14)
    step = tgs.TemperedGibbs(model=case.model, **options)
    assert Path.COLLAPSED in path_of(step)
    # The step takes s to sum missing responses out, or to move it with the terms integrated out.
    is_integrated = likelihood == "missing normal" or "random" in other_terms
    is_integrated &= Path.SURROGATE not in path_of(step)
    assert (case.model.rvs_to_values[case.model["s"]] in step.vars) == (
        is_integrated or likelihood == "missing logit"
    )
    idata = run(case.model, list(filter(None, [step, partner_of(step, case)])), draws, 40)

    def exact(series):
        return np.tensordot(case.probability, series, 1)

    def floor(known):
        """Batches show no error for a value that the draws have never met."""
        is_nearly_sure = known.dtype.kind == "i" and np.abs(exact(known) - 0.5) > 0.5 - UNSEEN
        return np.where(is_nearly_sure, UNSEEN, SAMPLING_ERROR)

    pips, gamma = values(idata, "gamma_probability", "sample_stats"), case.states["gamma"]
    assert_mean(idata, pips, exact(gamma), floor(gamma), largest_error=0.02)
    for name, known in case.states.items():
        for power in (1, 2):
            drawn, expected = np.tanh(values(idata, name)) ** power, exact(np.tanh(known) ** power)
            assert_mean(idata, drawn, expected, floor(known), largest_error=0.08)
    return path_of(step)


pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.usefixtures("spoilt_surrogate"),
]


QUADRATIC = ["normal", "log-normal", "missing normal"]
OTHERS = [name for name in LIKELIHOODS if name not in QUADRATIC]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("parts", list(zip(cycle(QUADRATIC), EFFECTS, cycle(TERMS))), ids=", ".join)
def test_quadratic_likelihoods(parts):
    assert (Path.SURROGATE in check(*parts)) == ("covariance" in parts)


@pytest.mark.slow
@pytest.mark.parametrize("parts", list(zip(OTHERS, cycle(EFFECTS), cycle(TERMS))), ids=", ".join)
def test_other_likelihoods(parts):
    assert Path.SURROGATE in check(*parts)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["normal", "Poisson", "Cox"])
def test_the_means_of_large_problems(likelihood, monkeypatch):
    """Windows, Gram rows on demand, and sparse terms that are shifted and not redrawn."""
    for module, name in [
        (collapsed, "FEW_TERMS"),
        (unswitched, "FEW_TERMS"),
        (fitting, "MOST_DENSE"),
    ]:
        monkeypatch.setattr(module, name, 0)
    for module in (factors, unswitched):
        monkeypatch.setattr(module, "is_dense", lambda matrix: False)
    monkeypatch.setattr(windows, "WINDOW", 1)
    monkeypatch.setattr(windows, "ANCHORS", 1)
    path = check(likelihood, "product", "centred random intercepts", 1000, cache_bytes=0)
    assert Path.WINDOWS in path


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["groups", "covariance"])
def test_steps_of_short_reach(effects, monkeypatch):
    monkeypatch.setattr(surrogate, "_MOST_REACH", 0.5)
    check("logit", effects, "covariate")
