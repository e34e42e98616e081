"""The table and the figure of a discrete variable's values, and the warning of switched labels."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import pymc_tgs as tgs
from pymc_tgs._compat.arviz import get_group, make_container, with_groups
from tests.exact import Z, run

Y = np.array([3.0, 3.5, 4.4])


@pytest.fixture(scope="module")
def years():
    """The values begin at 3, and the last are never drawn."""
    with pm.Model(coords={"site": list("abc")}) as model:
        pm.Normal("y", pm.DiscreteUniform("z", 3, 10, dims="site"), 0.5, observed=Y)
    exact = stats.norm.pdf(Y[:, None], np.arange(3, 11), 0.5)
    return run(model, draws=400), exact / exact.sum(axis=1, keepdims=True)


def test_stored_probabilities_are_by_name_and_value(years):
    idata, exact = years
    table = tgs.state_probabilities(idata)
    assert table.index.tolist() == [(site, v) for site in "abc" for v in range(3, 11)]
    np.testing.assert_allclose(table["probability"], exact.ravel(), atol=1e-6)
    without_draws = with_groups(idata, posterior=get_group(idata, "posterior").rename(z="other"))
    np.testing.assert_array_equal(tgs.state_probabilities(without_draws), table)


def test_draws_are_counted_if_the_trace_does_not_say_where_the_values_begin(years):
    idata, exact = years
    stats = get_group(idata, "sample_stats").drop_vars("z_lowest_value")
    table = tgs.state_probabilities(with_groups(idata, sample_stats=stats))
    truth = exact[:, table.index.unique("z") - 3].ravel()
    assert (abs(table["probability"] - truth) < Z * np.sqrt(truth / 800) + 2 / 800).all()
    assert table["mcse"].max() > 0.005


def trace_of(z, coords=None, **others):
    posterior = xr.Dataset({"z": (["chain", "draw", *(coords or "i")][: z.ndim], z)}, coords)
    others = {name: (["chain", "draw", "k"], draws) for name, draws in others.items()}
    return make_container(posterior=posterior.assign(others))


def messages(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments)
    return " ".join(str(warning.message) for warning in caught)


def mixture_draws(count, rng):
    truth = np.arange(60) % count
    z = np.where(rng.random((3, 200, 60)) < 0.9, truth, rng.integers(count, size=(3, 200, 60)))
    return z, rng.normal(np.arange(count), 0.1, (3, 200, count))


@pytest.mark.parametrize("count", [2, 3, 6])
@pytest.mark.parametrize("start", [0, 90], ids=["from the start", "midway"])
def test_switched_labels_are_named_with_their_cure(count, start):
    z, mu = mixture_draws(count, np.random.default_rng(count))
    assert messages(tgs.summary, trace_of(z, mu=mu), "mu") == ""
    names = np.r_[1, 0, 2:count]
    z[1, start:], mu[1, start:] = names[z[1, start:]], mu[1, start:][:, names]
    idata = trace_of(z, mu=mu)
    for text in messages(tgs.summary, idata), messages(tgs.state_probabilities, idata):
        assert "labels of z have switched" in text and "ordered" in text and "draws" not in text
    with pm.Model(), pytest.raises(ValueError, match="have switched"):
        pm.Categorical("z", np.ones(count) / count, shape=60)
        tgs.most_likely_states(idata)


def test_another_partition_is_no_switch():
    z, mu = mixture_draws(3, np.random.default_rng(0))
    z[1], mu[1] = z[1][:, np.random.default_rng(0).permutation(60)], mu[1] + 1
    text = messages(tgs.summary, trace_of(z, mu=mu), "mu")
    assert "disagree" in text and "switched" not in text


@pytest.mark.filterwarnings("ignore:The (Monte Carlo|chains)")
@pytest.mark.parametrize(
    "rows",
    [
        pd.date_range("2021-01-01", periods=5, freq="MS"),
        [1, 2, 4, 8, 9],
        list("ab$d$"),
        [3, 1, 2, 2, 0],
    ],
)
@pytest.mark.parametrize("count", [2, 14])
def test_the_bands_have_the_probabilities(rows, count):
    z = np.random.default_rng(0).integers(count, size=(2, 100, 5))
    ax = tgs.plot_states(trace_of(z, {"row": rows}), ax=Figure().subplots())
    ax.figure.canvas.draw()
    assert len(ax.collections) == count and ax.get_xlabel() == "row"
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights.round(6)) == {0, *(z == 0).mean(axis=(0, 1)).round(6)}


@pytest.mark.filterwarnings("ignore:The (Monte Carlo|chains)")
def test_a_scalar_gets_bars():
    z = np.random.default_rng(0).integers(1890, 1893, size=(2, 100))
    bars = tgs.plot_states(trace_of(z), ax=Figure().subplots()).patches
    assert [bar.get_height() for bar in bars] == pytest.approx(np.bincount(z.ravel() - 1890) / 200)


def test_a_real_variable_is_refused():
    z, mu = mixture_draws(2, np.random.default_rng(0))
    with pytest.raises(ValueError, match="'mu' is not discrete"):
        tgs.state_probabilities(trace_of(z, mu=mu), "mu")


@pytest.mark.parametrize("count", [2, 3])
def test_a_sorted_trace_keeps_each_probability_with_its_name(count):
    with pm.Model(coords={"site": list("cab")}) as model:
        z = pm.Categorical("z", np.ones(count) / count, dims="site")
        pm.Normal("y", z, 0.1, observed=[1, 0, 0])
    idata = run(model, draws=20, tune=5).sel(site=list("abc"))
    assert tgs.state_probabilities(idata)["probability"][:, 1].tolist() == [0, 0, 1]
    assert count > 2 or tgs.inclusion_probabilities(idata)["pip"].tolist() == [0, 0, 1]


def test_labels_that_switch_at_every_draw():
    z, _ = mixture_draws(2, rng := np.random.default_rng(0))
    assert "switched" in messages(
        tgs.state_probabilities, trace_of(z ^ rng.integers(2, size=(3, 200, 1)))
    )


@pytest.mark.parametrize("certain", [0, 1, 7])
@pytest.mark.parametrize("sites", [8, 30, 300])
def test_a_doubtful_share_of_occupied_sites_is_no_switch(sites, certain):
    rng = np.random.default_rng(sites + certain)
    z = rng.random((4, 100, sites)) < rng.random((4, 100, 1))
    z[..., :certain] = True
    assert "switched" not in messages(tgs.state_probabilities, trace_of(1 * z))


@pytest.mark.filterwarnings("ignore:The (Monte Carlo|chains)")
def test_each_series_is_plotted_in_one_run():
    z = np.broadcast_to([1, 0], (2, 20, 5, 2))
    coords = {"day": pd.date_range("2021-01-01", periods=5), "site": ["b", "a"]}
    ticks = tgs.plot_states(trace_of(z, coords), ax=Figure().subplots()).get_xticklabels()
    assert [tick.get_text() for tick in ticks[4:6]] == ["b, 2021-01-05", "a, 2021-01-01"]
