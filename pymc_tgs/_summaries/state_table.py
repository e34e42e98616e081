"""The probability of each value of a discrete variable, as a table and as a figure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace
from . import alarms
from .estimates import R_HAT_LIMIT, batch_estimates, draw_weights, imputations_of
from .inclusion import checked_inclusion
from .plots import axes_or_new, error_bars, label_text, legend_beside
from .states import choose_discrete, discrete_names, read_states
from .variables import inclusion_of, read_for_probabilities, stat_arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 10**7
_BLOCK = 2**22  # numbers
_MOST_COLOURS, _MOST_BANDS, _MOST_TICKS = 10, 200, 50


def state_probabilities(idata: Trace, var_name: str | None = None) -> pd.DataFrame:
    """Estimate the posterior probability of each value of each element of a discrete variable.

    The estimates average the step's exact conditional probabilities if it stored them. Otherwise
    they count the draws, and the table has the values that were drawn.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_name : str, optional
        By default the only discrete variable, not counting missing responses.

    Returns
    -------
    DataFrame
        ``probability`` and its Monte Carlo standard error ``mcse``, indexed by the variable's
        coords and then its value.

    Warns
    -----
    UserWarning
        If the labels have switched, the chains disagree or an error is large.

    Examples
    --------
    >>> tgs.state_probabilities(idata)["probability"].unstack()  # doctest: +SKIP
    """
    name = choose_discrete(discrete_names(idata)) if var_name is None else var_name
    if name in (inclusion_of(idata) or ()) or f"{name}_correction" in stat_arrays(idata):
        variable = read_for_probabilities(idata, name)
        pip, mcse = checked_inclusion(idata, variable)[["pip", "mcse"]].to_numpy().T
        columns = {"probability": np.c_[1 - pip, pip].ravel(), "mcse": mcse.repeat(2)}
        return pd.DataFrame(columns, _index(name, variable.axes, np.arange(2)))
    states, weights = read_states(idata, name), draw_weights(idata)
    if states.size * len(states.values) > _MOST_ROWS:
        raise ValueError(
            f"{name!r} has {states.size:,} elements and {len(states.values):,} values, and the "
            f"table may have {_MOST_ROWS:,} rows. Select elements with idata.sel, or use summary."
        )
    step = max(_BLOCK // max(weights.size, 32 * len(weights) * len(states.values)), 1)
    blocks = (states.batches(weights, slice(k, k + step)) for k in range(0, states.size, step))
    estimates = [batch_estimates(*block, imputations_of(idata)) for block in blocks]
    probability, mcse, r_hat = np.hstack(estimates)
    index = _index(name, states.axes, states.values)

    def label(row: int) -> str:
        *element, value = index[row] if states.axes else [index[row]]
        return f"{name}{f'[{label_text(tuple(element))}]' * bool(element)} = {value}"

    mcse = alarms.checked_errors(idata, label, mcse, r_hat, R_HAT_LIMIT)
    return pd.DataFrame({"probability": probability, "mcse": mcse}, index)


def _index(name: str, axes: list[pd.Index], values: Array) -> pd.Index:
    last = pd.Index(values, name=name)
    levels = [axis.to_flat_index().rename(axis.name) for axis in axes]
    return pd.MultiIndex.from_product([*levels, last]) if axes else last


def plot_states(idata: Trace, var_name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the table of `state_probabilities`, as a band for each value along the variable.

    Rising dates or numbers among its coords place the elements. Otherwise they stand in their
    order, in runs along the longest dimension. A scalar gets a bar for each value.

    Parameters
    ----------
    idata, var_name
        As for `state_probabilities`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = state_probabilities(idata, var_name)
    name, values = label_text(table.index.names[-1]), table.index.unique(-1).to_numpy()
    probability, mcse = table.to_numpy().T
    if table.index.nlevels > 1 and len(values) > _MOST_BANDS:
        raise ValueError(
            f"{name} has {len(values)} values, and the figure takes {_MOST_BANDS}. Use summary."
        )
    ax = axes_or_new(ax, 10, 3.2)
    ax.set_ylabel("Posterior probability")
    if table.index.nlevels == 1:
        ax.bar(values, probability, yerr=error_bars(probability, mcse), ecolor="0.4")
        ax.locator_params(axis="x", integer=True)
        ax.set_xlabel(name)
        return ax
    elements = table.index.droplevel(-1)[:: len(values)]
    heights = probability.reshape(-1, len(values))
    if elements.nlevels > 1:  # the longest dimension runs fastest, so that a series stays together
        axes = np.argsort(elements.levshape, kind="stable")
        order = np.lexsort([pd.factorize(elements.codes[k])[0] for k in axes[::-1]])
        elements, heights = elements.reorder_levels(axes.tolist())[order], heights[order]
    edges = _edges(ax, elements)
    heights = np.vstack([heights, heights[-1]]).T  # the last element has a right edge too
    bands = ax.stackplot(edges, heights, step="post", linewidth=0, antialiased=False)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1))
    if len(values) <= _MOST_COLOURS:
        legend_beside(ax, bands[::-1], list(values[::-1]), title=name)
        return ax
    from matplotlib.cm import ScalarMappable

    colours = ScalarMappable(cmap="viridis")
    for band, colour in zip(bands, colours.to_rgba(values), strict=True):
        band.set_facecolor(colour)
    ax.figure.colorbar(colours, ax=ax, label=name)
    return ax


def _edges(ax: "Axes", elements: pd.Index) -> Array:
    """Label the axis, and return where each element begins and the last ends."""
    ax.set_xlabel(label_text(tuple(elements.names)))
    kind = elements.inferred_type
    if kind in ("period", "date"):
        elements = elements.to_timestamp() if kind == "period" else pd.to_datetime(elements)
    is_scale = elements.dtype.kind in "iufM" and elements.is_monotonic_increasing
    if is_scale and elements.is_unique and len(elements) > 1:
        halves = (elements[1:] - elements[:-1]) / 2
        ends = elements[:1] - halves[:1], elements[-1:] + halves[-1:]
        return ends[0].append([elements[:-1] + halves, ends[1]]).to_numpy()
    ticks = np.arange(0, len(elements), 1 + (len(elements) - 1) // _MOST_TICKS)
    ax.set_xticks(ticks, list(map(label_text, elements[ticks])), rotation=90, fontsize="small")
    return np.arange(len(elements) + 1) - 0.5
