import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from pymc_tgs import inclusion_probabilities, plot_inclusion, plot_models, plot_running, top_models
from tests.summaries.traces import both_formats, dense, strict, tilted

pytestmark = strict
PLOTS = [plot_inclusion, plot_running, plot_models]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("p", [1, 60])
def test_awkward_names_render(plot, p, ax):
    gamma = np.random.default_rng(0).integers(2, size=(1, 5, p))
    names = [f"$\\nope{{${'long' * 20}{j}" for j in range(p)]
    assert plot(dense(gamma, names=names), ax=ax) is ax
    ax.figure.draw_without_rendering()


@both_formats
def test_inclusion_shows_the_pips_and_rings_the_sets(build, ax):
    idata = build(**tilted())
    pip = inclusion_probabilities(idata)["pip"]
    plot_inclusion(idata, credible_sets=pd.DataFrame({"predictors": [("c", "a")]}), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:, 0], pip)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[pip["c"], 2], [pip["a"], 0]])


@both_formats
def test_running_estimates_end_at_the_pip(build, ax):
    idata = build(**tilted())
    ends = [line.get_ydata()[-1] for line in plot_running(idata, "b", ax=ax).lines]
    assert len(ends) == 4
    assert np.mean(ends) == pytest.approx(inclusion_probabilities(idata)["pip"]["b"])


@both_formats
def test_model_map(build, ax):
    idata = build(**tilted())
    plot_models(idata, 2, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "b"]
    assert ax.get_xlim()[1] == pytest.approx(top_models(idata, 2)["probability"].sum())


@both_formats
@pytest.mark.parametrize("plot", PLOTS)
def test_empty_model(build, plot, ax):
    plot(build(np.zeros((1, 2, 3), int)), ax=ax)


def test_errors(monkeypatch):
    idata = dense(**tilted(draws=10))
    with pytest.raises(ValueError, match="predictors must name"):
        plot_running(idata, ["z"])
    with pytest.raises(TypeError, match="credible_sets must be"):
        plot_inclusion(idata, credible_sets=[("a",)])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pymc-tgs\[plot\]"):
        plot_models(idata)


def test_every_leading_predictor_is_named_and_none_overlap():
    gamma = np.zeros((1, 10, 280), int)
    gamma[:, :, [*range(100, 118), 3, 279]] = 1
    ax = plot_inclusion(dense(gamma, names=[f"predictor {j}" for j in range(280)]))
    ax.figure.draw_without_rendering()
    assert [text.get_text()[10:] for text in ax.texts] == list(map(str, [3, *range(100, 118), 279]))
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert all(left.x1 <= right.x0 for left, right in pairwise(boxes))


def test_the_model_map_shows_differences_and_signs(ax):
    gamma = np.ones((1, 10, 50), int)
    gamma[:, :4, 48], gamma[:, 4:, 49] = 0, 0
    idata = dense(gamma, names=list(map(str, range(50))))
    idata["posterior"]["beta"] = idata["posterior"]["gamma"] * np.r_[np.ones(49), -1]
    plot_models(idata, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()][-2:] == ["48", "49"]
    positive, negative = ax.containers
    assert (positive.get_label(), negative.get_label()) == ("positive", "negative")
    assert [bar.get_center()[1] for bar in negative] == [39]
