"""Pictures of a variable selection. Matplotlib is imported only when one is drawn."""

import re
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace
from .estimates import draw_weights, normalise
from .inclusion import draw_probabilities, inclusion_table, stored_batches
from .stored_priors import FROM_SUMMARY, stated_priors, stored_prior
from .top_models import coefficient_signs, rank_models
from .variables import read_for_probabilities, read_indicator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_NAMED = 80
DEFAULT_RUNNING = 5
SIGNS = {1: ("C0", "positive"), -1: ("C1", "negative"), 0: ("0.55", "no single sign")}
MOST_RANKED = 200  # more predictors than this are shown in their own order
VARIANT = re.compile(r"(?i)rs\d+|(chr)?(\d\d?|X|Y)[:_]\d{3,}|snp")
MAX_ROWS = 40
MAX_LABEL = 32
PIP_LABEL = "Posterior inclusion probability"
PIP_LIMITS = (-0.03, 1.03)


def plot_inclusion(
    idata: Trace,
    *,
    var_name: str | None = None,
    credible_sets: pd.DataFrame | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the inclusion probabilities, with bars of two Monte Carlo standard errors.

    Up to 40 predictors get a row each, and so do the likeliest 40 of up to 200 named ones. Named
    rows are sorted. More predictors get a Manhattan plot, which names those above 0.5, up to 80,
    and the first ten above 0.1. A factory's prior probabilities are marked.

    A locus keeps its order. It is known by summary statistics, by ``credible_sets``, or by names
    such as ``rs123`` and ``chr1:4567``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``.
    var_name : str, optional
        The binary variable. By default the only one, or ``"gamma"`` if there are several.
    credible_sets : DataFrame, optional
        The result of `credible_sets`. The members of each set are ringed in one colour.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    variable = read_for_probabilities(idata, var_name)
    table, prior = inclusion_table(idata, variable), stored_prior(idata, variable)
    table["prior"] = np.nan if prior is None else prior
    count = len(table)
    sets = _set_positions(credible_sets, table.index)
    if credible_sets is None and count <= MOST_RANKED and not _has_order(idata, table.index):
        table = table.nlargest(MAX_ROWS, "pip")
    pip, mcse, prior = table[["pip", "mcse", "prior"]].to_numpy().T
    if as_rows := len(pip) <= MAX_ROWS:
        ax = axes_or_new(ax, 7, 1.4 + 0.25 * len(pip))
        plot_pips(ax, pip, mcse, prior)
        name_rows(ax, table.index)
        ax.set_ylabel(f"The {len(pip)} likeliest of {count} predictors" * (count > len(pip)))
    else:
        ax = axes_or_new(ax, max(9, 0.15 * min(int(np.sum(pip >= 0.5)), MAX_NAMED)), 5.5)
        _manhattan(ax, table.index, pip, error_bars(pip, mcse))
        if np.isfinite(prior).any():
            ax.plot(prior, "-", color="C3", linewidth=1, drawstyle="steps-mid", label="prior")
            legend_beside(ax)
    rings = []
    for index, (name, members) in enumerate(sets):
        points = (pip[members], members) if as_rows else (members, pip[members])
        label = f"set {label_text(name)}"
        rings += ax.plot(*points, "o", color=f"C{index}", label=label, ms=10, mew=1.5, mfc="none")
    if rings:
        # The colours repeat after ten sets.
        marks = [line for line in ax.lines if line.get_label() == "prior"]
        legend_beside(ax, handles=marks + rings[:10])
    return ax


def plot_running(
    idata: Trace,
    predictors: Hashable | Iterable[Hashable] | None = None,
    *,
    var_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each chain's running estimate of some inclusion probabilities.

    Each predictor has a colour and each chain a line. Lines of one colour should come together.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``.
    predictors : label or list of labels, optional
        By default the five with the largest Monte Carlo error.
    var_name : str, optional
        The binary variable. By default the only one, or ``"gamma"`` if there are several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    variable = read_for_probabilities(idata, var_name)
    labels = variable.labels()
    if predictors is None:
        table = inclusion_table(idata, variable)
        chosen = np.lexsort((-table["pip"], -table["mcse"].fillna(0)))[:DEFAULT_RUNNING]
    else:
        chosen = _positions(predictors, labels, "predictors")
    if (batches := stored_batches(idata, variable)) is not None:
        values, weights, unit = batches[0], normalise(batches[1]), "Batches of draws"
    else:
        values, weights, unit = draw_probabilities(idata, variable), draw_weights(idata), "Draws"

    ax = axes_or_new(ax, 9, 4)
    steps = np.arange(1, weights.shape[1] + 1)
    marker = "." if len(steps) < 10 else ""
    handles = []
    for index, position in enumerate(chosen):
        sums = np.cumsum(weights * np.where(weights > 0, values[:, :, position], 0), axis=1)
        with np.errstate(invalid="ignore"):  # No estimate until a draw has weight.
            running = sums / np.cumsum(weights, axis=1)
        handles.append(ax.plot(steps, running.T, color=f"C{index}", lw=1, marker=marker)[0])
    names = [label_text(label) for label in labels[chosen]]
    legend_beside(ax, handles, names)
    ax.set(xlabel=unit, ylabel=PIP_LABEL, ylim=PIP_LIMITS)
    return ax


def plot_models(
    idata: Trace, n: int = 20, *, var_name: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a map of the most probable models: one column a model, one row a predictor.

    A column is as wide as its model is probable. Up to 40 rows go first to the predictors on which
    the models differ. If the trace has ``beta``, as after `draw_coefficients`, the colours are the
    signs of its means in each model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``.
    n : int, default 20
        The largest number of models to show.
    var_name : str, optional
        The binary variable. By default the only one, or ``"gamma"`` if there are several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    variable, weights = read_indicator(idata, var_name), draw_weights(idata)
    models, probability, _ = rank_models(idata, variable, n)
    used = np.unique(np.concatenate(models))
    included = np.stack([np.isin(used, model) for model in models], axis=1)
    share, in_all = included @ probability / probability.sum(), included.all(axis=1)
    rows = np.argsort(np.where(in_all, 1, np.abs(share - 0.5)), kind="stable")[:MAX_ROWS]
    rows = rows[np.argsort(-share[rows], kind="stable")]
    edges = np.append(0, np.cumsum(probability))

    ax = axes_or_new(ax, 8, 1.5 + 0.25 * len(rows))
    signs = coefficient_signs(idata, variable, weights, models, used[rows])
    for sign, (colour, name) in SIGNS.items():
        row, model = np.nonzero(included[rows] & (signs == sign))
        if len(row):
            colour = colour if signs.any() else "C0"
            ax.barh(row, probability[model], 0.9, edges[model], color=colour, label=name)
    if signs.any():
        legend_beside(ax, title="coefficient")
    for edge in edges[1:-1]:
        ax.axvline(edge, color="0.85", linewidth=0.6)
    name_rows(ax, variable.labels()[used[rows]])
    ax.set(xlabel="Cumulative posterior probability of the models", xlim=(0, edges[-1]))
    if len(used) > len(rows):
        common = in_all.sum() - np.take(in_all, rows).sum()
        note = f"; {common} others are in all" if common else ""
        ax.set_ylabel(f"{len(rows)} of the {len(used)} predictors in these models{note}")
    elif not len(used):
        ax.text(0.5, 0.5, "Only the empty model", ha="center", transform=ax.transAxes)
    return ax


def legend_beside(ax: "Axes", *entries: list, **options: object) -> None:
    ax.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)


def _has_order(idata: Trace, labels: pd.Index) -> bool:
    """Whether the predictors are positions, or variants along a locus."""
    if pd.api.types.infer_dtype(labels) != "string" or FROM_SUMMARY in stated_priors(idata):
        return True
    return sum(VARIANT.match(label) is not None for label in labels) > len(labels) / 2


def _manhattan(ax: "Axes", labels: pd.Index, pip: Array, bars: Array) -> None:
    ax.plot(pip, ".", color="0.2", markersize=4, rasterized=len(pip) > 5000)
    visible = np.flatnonzero(bars.max(axis=0) > 0.002)
    ax.errorbar(visible, pip[visible], yerr=bars[:, visible], fmt="none", color="0.5", lw=1)
    ranked = np.argsort(-pip, kind="stable")[:MAX_NAMED]
    least_pip = np.where(np.arange(len(ranked)) < 10, 0.1, 0.5)
    named = np.sort(ranked[pip[ranked] >= least_pip])
    # The names stand above the plot, as near to their points as they can without touching.
    gap = len(pip) / max(len(named), 50)
    steps = gap * np.arange(len(named))
    places = isotonic_regression(named - steps).x.clip(0, len(pip) - gap * len(named)) + steps
    for position, place in zip(named.tolist(), places, strict=True):
        ax.annotate(
            label_text(labels[position]),
            (position, pip[position]),
            xytext=(place, 1.03),
            textcoords=("data", "axes fraction"),
            arrowprops={"arrowstyle": "-", "color": "0.75", "lw": 0.5, "relpos": (0.5, 0)},
            rotation=90,
            ha="center",
            va="bottom",
            fontsize="x-small",
        )
    unnamed = np.count_nonzero(pip >= 0.5) - len(named)
    note = f" ({unnamed} more above 0.5 are not named)" if unnamed > 0 else ""
    ax.set(xlabel=f"Position of the predictor{note}", ylabel=PIP_LABEL, ylim=(-0.03, 1.15))


def _positions(wanted: object, labels: pd.Index, argument: str) -> Array:
    one_cell = isinstance(wanted, tuple) and labels.nlevels > 1 and not isinstance(wanted[0], tuple)
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str) and not one_cell
    names: list = list(wanted) if several else [wanted]  # type: ignore[call-overload]
    if (unknown := [name for name in names if name not in labels]) or not names:
        raise ValueError(
            f"{argument} must name predictors of this trace, such as {labels[:3].tolist()}. "
            f"Got {unknown[:3]}."
        )
    return labels.get_indexer_for(names)


def _set_positions(sets: pd.DataFrame | None, labels: pd.Index) -> list[tuple[Hashable, Array]]:
    if sets is None:
        return []
    if not isinstance(sets, pd.DataFrame) or "predictors" not in sets:
        raise TypeError("credible_sets must be the DataFrame that credible_sets() returned.")
    return [
        (name, _positions(list(members), labels, "credible_sets"))
        for name, members in sets["predictors"].items()
    ]


def axes_or_new(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        if not hasattr(ax, "errorbar"):
            raise TypeError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'pymc-tgs[plot]'") from error
    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def name_rows(ax: "Axes", labels: pd.Index) -> None:
    ax.set_yticks(np.arange(len(labels)), [label_text(label) for label in labels])
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)


def label_text(label: Hashable) -> str:
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = text.replace(" 00:00:00", "")  # a date
    if len(text) > MAX_LABEL:
        # Long names often differ only at the end.
        text = f"{text[: MAX_LABEL // 2]}…{text[1 - MAX_LABEL // 2 :]}"
    return text.replace("$", r"\$")  # Matplotlib would read $...$ as mathematics.


def error_bars(pip: Array, mcse: Array) -> Array:
    """Two standard errors either way, as far as 0 and 1."""
    return np.minimum(2 * np.nan_to_num(mcse), [pip, 1 - pip])


def plot_pips(ax: "Axes", pip: Array, mcse: Array, prior: Array) -> None:
    """Plot each probability in a row of its own. ``prior`` is NaN where it is unknown."""
    rows = np.arange(len(pip))
    ax.errorbar(pip, rows, xerr=error_bars(pip, mcse), fmt="o", color="0.2", markersize=4)
    if np.isfinite(prior).any():
        ax.plot(prior, rows, "|", color="C3", markersize=9, markeredgewidth=1.5, label="prior")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    ax.set(xlabel=PIP_LABEL, xlim=PIP_LIMITS)
    ax.grid(axis="y", color="0.92")
