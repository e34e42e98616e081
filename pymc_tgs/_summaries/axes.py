"""What the plots share. Matplotlib is imported only when one is drawn."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ROWS = 40
MAX_LABEL = 32
PIP_LABEL = "Posterior inclusion probability"
PIP_LIMITS = (-0.03, 1.03)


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
    if len(text) > MAX_LABEL:
        # Long names often differ only at the end.
        text = f"{text[: MAX_LABEL // 2]}…{text[1 - MAX_LABEL // 2 :]}"
    return text.replace("$", r"\$")  # Matplotlib would read $...$ as mathematics.


def error_bars(pip: np.ndarray, mcse: np.ndarray) -> np.ndarray:
    """Two standard errors either way, as far as 0 and 1."""
    return np.minimum(2 * np.nan_to_num(mcse), [pip, 1 - pip])


def plot_pips(ax: "Axes", pip: np.ndarray, mcse: np.ndarray, prior: np.ndarray) -> None:
    """Plot each probability in a row of its own. ``prior`` is NaN where it is unknown."""
    rows = np.arange(len(pip))
    ax.errorbar(pip, rows, xerr=error_bars(pip, mcse), fmt="o", color="0.2", markersize=4)
    if np.isfinite(prior).any():
        ax.plot(prior, rows, "|", color="C3", markersize=9, markeredgewidth=1.5, label="prior")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    ax.set(xlabel=PIP_LABEL, xlim=PIP_LIMITS)
    ax.grid(axis="y", color="0.92")
