"""Control variates on the tables and on the compiled logp, against enumeration."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_tgs as tgs
from tests.exact import INTERPRET, enumerate_model, is_close, run, values
from tests.paths import Path, path_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIELD = np.array([[0.3, -0.2, 0.1], [-0.4, 0.0, 0.5]])


def lattice(penalty=0.0):
    """Six spins and a switch. A large penalty parts the states, and only jumps get across."""
    with pm.Model() as model:
        z, switch = pm.Bernoulli("z", 0.5, shape=(2, 3)), pm.Bernoulli("switch", 0.3)
        spin = 2 * z - 1
        agreement = (spin[1:] * spin[:-1]).sum() + (spin[:, 1:] * spin[:, :-1]).sum()
        pm.Potential("coupling", 0.4 * agreement + (FIELD * spin).sum() + switch * spin[0, 0])
        pm.Potential("tie", pt.switch(pt.eq(z[0, 1], z[1, 2]), 0.0, -penalty))
    states, probability = enumerate_model(model, z=[0, 1], switch=[0, 1])
    return model, probability @ np.c_[states["z"].reshape(-1, 6), states["switch"]]


def by_chain(idata, stat):
    parts = [values(idata, f"{name}_{stat}", "sample_stats") for name in ("z", "switch")]
    series = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
    weights = np.exp(values(idata, "log_weight", "sample_stats"))
    return np.einsum("cd,cdk->ck", weights / weights.sum(axis=1, keepdims=True), series)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("penalty", [0.0, 900.0, np.inf])
@pytest.mark.parametrize(
    "options", [{"weighted": True}, {}, {"fast_paths": False}], ids=["local", "unweighted", "logp"]
)
def test_less_variance_and_no_bias(options, penalty):
    model, exact = lattice(penalty)
    step = tgs.TemperedGibbs(model=model, flips_per_draw=300, compile_kwargs=INTERPRET, **options)
    assert (Path.LOCAL in path_of(step)) == options.get("fast_paths", True)
    idata = run(model, step, 40, 10, chains=20)
    plain = by_chain(idata, "probability")
    corrected = plain + by_chain(idata, "correction")
    assert is_close(corrected.mean(axis=0), stats.sem(corrected), exact)
    # Flows are of single coordinates, so they know less of a pair that can only move together.
    assert corrected.var(axis=0).sum() < plain.var(axis=0).sum() / (1 if penalty else 2)


@pytest.mark.slow
@pytest.mark.parametrize("flips", [100, 2000])
def test_two_errors_cover_the_exact_value(flips):
    model, exact = lattice()
    step = tgs.TemperedGibbs(model=model, flips_per_draw=flips, compile_kwargs=INTERPRET)
    idata = run(model, step, 40, 10, chains=200)
    found = [tgs.inclusion_probabilities(idata.isel(chain=[k]), "z") for k in range(200)]
    covered = np.mean([np.abs(t["pip"] - exact[:6]) <= 2 * t["mcse"] for t in found])
    assert 0.9 <= covered <= 0.99


def test_sample_keeps_them():
    with pm.Model() as model:
        z = pm.Bernoulli("z", [0.3, 0.3, 0.5, 0.2])
        pm.Normal("y", z[0] + z[1] + 0.5 * z[2] - 0.3 * z[3], 0.4, observed=1.2)
    states, probability = enumerate_model(model, z=[0, 1])
    idata = tgs.sample(model, 100, tune=10, random_seed=1, progressbar=False)
    table = tgs.inclusion_probabilities(idata)
    assert values(idata, "z_correction", "inclusion").any()
    assert is_close(table["pip"], table["mcse"], probability @ states["z"])


@pytest.mark.slow
@pytest.mark.parametrize("reason", ["one flip", "another variable"])
def test_where_there_are_none(reason):
    model, _ = lattice()
    if reason == "another variable":
        with model:
            pm.Normal("mu", model["switch"])
    step = tgs.TemperedGibbs(model=model, flips_per_draw=1 if reason == "one flip" else None)
    assert "z_probability" in step.stats_dtypes_shapes
    assert "z_correction" not in step.stats_dtypes_shapes
