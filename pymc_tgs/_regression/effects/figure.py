"""`plot_effects`: the figure of a variable selection."""

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace, summary_interval
from pymc_tgs._summaries.plots import MAX_ROWS, axes_or_new, label_text, name_rows, plot_pips
from .contrasts import Reference
from .switched import switched_coefficients
from .table import number, ratio_scale, require_ratios, tabulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_effects(
    idata: Trace,
    model: pm.Model | None = None,
    *,
    reference: Reference = None,
    ratio: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the table of `effects` as a forest plot, beside the inclusion probabilities.

    Covariates come first, and then the likeliest rows. Of over 40, only those with a probability
    above 0.05 are shown, and at least 10. Each has its effect given inclusion, with ArviZ's
    default interval, and is fainter the less likely it is to be included. A column of very large or
    small values has its effect for a round step, as in "copper (per 100)".

    Parameters
    ----------
    idata, model, reference, ratio
        As for `effects`. Ratios get a log axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. It gives up its right side to the probabilities. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    idata, parts = switched_coefficients(idata, model, np.random.default_rng(0), reference)
    if ratio:
        require_ratios(parts)
    whole = tabulate(idata, parts, interval := summary_interval())
    is_selected = np.concatenate(
        [[part.indicator is not None] * len(part.labels) for part in parts]
    )
    order = np.lexsort((-whole["pip"], is_selected))
    if len(order) > MAX_ROWS:  # hopeless rows would set the scale
        order = order[: np.clip((whole["pip"] > 0.05).sum(), 10, MAX_ROWS)]
    table, rows, is_selected = whole.iloc[order], np.arange(len(order)), is_selected[order]
    steps = _steps(np.concatenate([part.spreads for part in parts])[order])
    columns = ["mean", *(f"{name}_if_in" for name in ("mean", *interval.labels))]
    sizes = steps * table[columns].to_numpy().T
    averaged, mean, low, high = np.exp(sizes) if ratio else sizes
    is_new, ax = ax is None, axes_or_new(ax, 10, 1.6 + 0.27 * len(rows))
    beside = _axes_beside(ax, is_new)
    if ratio:
        _log_axis(ax)
    ax.axvline(float(ratio), color="0.6", linewidth=0.8)
    strength = 0.3 + 0.7 * table["pip"].to_numpy()
    ax.hlines(rows, low, high, color="C0", linewidth=2, alpha=strength)
    mass = f"{interval.prob:.0%} interval"
    ax.scatter(mean, rows, 25, "C0", alpha=strength, label=f"if included, with its {mass}")
    ax.scatter(averaged, rows, 60, "0.1", marker="|", label="averaged over all models")
    pers = ("" if step == 1 else f" (per {step:g})" for step in steps)
    name_rows(ax, table.index)
    ax.set_yticks(
        rows, [label_text(name) + per for name, per in zip(table.index, pers, strict=True)]
    )
    shown = f" (the {len(rows)} likeliest of {len(whole)})" if len(whole) > len(rows) else ""
    scale = ratio_scale(whole.attrs["scale"]) if ratio else whole.attrs["scale"]
    ax.set_xlabel(f"Effect: {scale}{shown}".replace("$", r"\$"))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, ncols=2, fontsize="small")

    plot_pips(beside, *(table[name].where(is_selected) for name in ("pip", "mcse", "prior")))
    for row in rows[~is_selected]:
        beside.text(0.5, row, "adjusted for", ha="center", va="center", color="0.5", size="small")
    texts = [
        "" if np.isnan(m) else f"{number(m)}  ({number(a)}, {number(b)})"
        for m, a, b in zip(mean, low, high, strict=True)
    ]
    beside.set(ylim=ax.get_ylim(), xlabel="Inclusion probability")
    beside.set_yticks(rows, texts, fontsize="small")
    beside.tick_params(left=False, labelleft=False, labelright=True)
    beside.text(
        1.04, 1.01, "Effect if included", transform=beside.transAxes, size="small", va="bottom"
    )
    return ax


def _log_axis(ax: "Axes") -> None:
    from matplotlib.ticker import LogFormatter

    class Plain(LogFormatter):
        """It labels the ticks that there is room for, as 0.5 and not as a power."""

        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and f"{x:g}"

    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(Plain())
    ax.xaxis.set_minor_formatter(Plain(minor_thresholds=(2, 0.5)))


def _steps(spreads: Array) -> Array:
    """A power of ten near each. Counts and dummies, even rare ones, keep the step 1."""
    is_far = (spreads >= 5) | ((spreads > 0) & (spreads < 0.003))
    return 10.0 ** np.round(np.log10(np.where(is_far, spreads, 1.0)))


def _axes_beside(ax: "Axes", is_alone: bool) -> "Axes":
    if (place := ax.get_subplotspec()) is None:
        return ax.inset_axes((1.04, 0, 0.5, 1))
    # In a nested grid, long labels would also open a gap between the two.
    halves = (ax.figure.add_gridspec if is_alone else place.subgridspec)(1, 2, width_ratios=(2, 1))
    ax.set_subplotspec(halves[0])
    return ax.figure.add_subplot(halves[1])
