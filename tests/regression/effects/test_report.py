"""Ratios, tables that need no model, and intervals for a mean."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_tgs as tgs
from pymc_tgs._regression.effects import prediction
from tests.exact import fixed_prior
from tests.regression.effects.test_stored import BIRTHS, FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def births():
    formula = "low ~ lwt + race * smoke"
    model = tgs.spike_and_slab_from_formula(formula, BIRTHS, covariates=["age"])
    return tgs.draw_coefficients(tgs.sample(model, 50, tune=30, **QUIET), model), model


def test_ratios_are_the_exp_of_the_effects(births):
    logs, ratios = (tgs.effects(*births, ratio=ratio) for ratio in (False, True))
    same = [name for name in logs if name in ("pip", "prior", "mcse") or name.startswith("sd")]
    sizes = logs.columns.drop(same)
    np.testing.assert_allclose(ratios[sizes], np.exp(logs[sizes]))
    np.testing.assert_allclose(ratios.drop(columns=sizes), logs[same])
    assert ratios.attrs["scale"].startswith("odds ratio") and "sd" not in ratios
    ax = tgs.plot_effects(*births, ratio=True)
    assert ax.get_xscale() == "log" and "Effect: odds ratio" in ax.get_xlabel()


@pytest.mark.parametrize("reference", [None, "mean", {"race": 3}])
def test_no_model_is_needed_and_no_row_is_kept(births, reference):
    idata, model = births
    expected = tgs.effects(idata, model, reference=reference)
    pd.testing.assert_frame_equal(tgs.effects(idata, reference=reference), expected)
    with pm.Model():
        pd.testing.assert_frame_equal(tgs.effects(idata, reference=reference), expected)
    assert max(idata["effects"].sizes.values()) < 20


@pytest.mark.slow
def test_a_saved_file_gives_the_same_table_in_a_new_process(births, tmp_path):
    births[0].to_netcdf(tmp_path / "fit.nc")
    code = "import arviz, pymc_tgs, sys; idata = arviz.from_netcdf(sys.argv[1]); "
    code += "print(pymc_tgs.effects(idata, ratio=True, reference={'race': 2}).to_csv())"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.nc"], text=True)
    assert tgs.effects(births[0], ratio=True, reference={"race": 2}).to_csv() in printed


@pytest.mark.parametrize("name", ["effects", "pooled"])
def test_stored_traces_of_format_3(name):
    table = tgs.effects(az.from_netcdf(FOLDER / f"format3_{name}.nc"), ratio=True)
    expected = pd.read_csv(FOLDER / f"format3_{name}.csv", index_col=0)
    assert table.index.equals(expected.index)
    np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-6)


def test_selected_coefficients_get_no_wrong_names(births):
    (dim,) = births[0]["posterior"]["beta"].dims[2:]
    with pytest.raises(ValueError, match="selected or reordered"):
        tgs.effects(births[0].isel(**{dim: slice(1, None)}))


@pytest.mark.parametrize("block", [2**18, 9000])
def test_the_interval_for_a_mean_is_students(block, monkeypatch):
    monkeypatch.setattr(prediction, "BLOCK", block)
    rng, n, c, draws = np.random.default_rng(0), 20, 20, 2000
    x, new = stats.zscore(rng.normal(size=n)), np.linspace(-2, 2, 5)
    y = x + rng.normal(size=n)
    model = fixed_prior(np.c_[x, rng.normal(size=n)], y, prior_inclusion=[1 - 1e-12, 1e-12])
    idata = tgs.sample(model, draws, tune=5, **QUIET)
    found = tgs.predict(idata, np.c_[new, 0 * new], model, ci_prob=0.8, random_seed=1)
    slope = c / (1 + c) * (x @ y) / n
    noise = (n * y.var() - slope * (x @ y)) / (n - 1)
    exact = stats.t(n - 1, y.mean() + slope * new, np.sqrt(noise * (1 + c / (1 + c) * new**2) / n))
    for end, share in {"mean_lower": 0.1, "mean_upper": 0.9}.items():
        assert np.abs(exact.cdf(found[end]) - share).max() < 4 * np.sqrt(0.09 / (2 * draws))
