"""The differences between ArviZ 0.x (PyMC 5) and ArviZ 1 (PyMC 6)."""

from typing import Any, NamedTuple, TypeAlias

import arviz as az
import numpy as np
import xarray as xr

from pymc_tgs._base.types import Array

# arviz.InferenceData or xarray.DataTree. No one environment can name both.
Trace: TypeAlias = Any

USES_DATATREE = int(az.__version__.split(".")[0]) >= 1
_DATATREE: Any = getattr(xr, "DataTree", ())  # xarray has it from 2024.10

# ArviZ needs four draws in each half of a chain.
MIN_DRAWS = 8


class Interval(NamedTuple):
    """A credible interval: ``"hdi"`` or ``"eti"``, its mass, and its two column labels."""

    kind: str
    prob: float
    labels: tuple[str, str]


def group_names(idata: Trace) -> list[str]:
    """Return the names of the groups in a trace."""
    if isinstance(idata, _DATATREE):
        return list(idata.children)
    if not USES_DATATREE and isinstance(idata, az.InferenceData):
        return list(idata.groups())
    raise TypeError(
        "idata must be the InferenceData or DataTree that pm.sample or pymc_tgs.sample "
        f"returned, not a {type(idata).__name__}. Pass the whole result."
    )


def get_group(idata: Trace, name: str) -> xr.Dataset | None:
    """Return a group as a dataset that shares its arrays, or None if there is no such group."""
    if name not in group_names(idata):
        return None
    if isinstance(idata, _DATATREE):
        return idata.children[name].to_dataset()
    return idata[name].copy(deep=False)


def make_container(**datasets: xr.Dataset) -> Trace:
    """Put groups into the container that the installed PyMC returns."""
    if USES_DATATREE:
        return xr.DataTree.from_dict(datasets)
    return az.InferenceData(**datasets)


def with_groups(idata: Trace, **datasets: xr.Dataset) -> Trace:
    """Return a new container of the same type, with these groups replaced or added."""
    groups: dict[str, Any] = {name: get_group(idata, name) for name in group_names(idata)}
    groups.update(datasets)
    if isinstance(idata, _DATATREE):
        return xr.DataTree.from_dict({"/": idata.to_dataset(), **groups}, name=idata.name)
    return az.InferenceData(attrs=idata.attrs, **groups)


def ess(series: Array) -> float:
    """Return the effective sample size for the mean of a (chain, draw) array."""
    return float(az.ess(series, method="mean"))


def rhat(series: Array) -> float:
    """Return the split R-hat of a (chain, draw) array that is not constant."""
    # Split here, because ArviZ refuses a single chain even though it would split it.
    half = series.shape[1] // 2
    halves = np.concatenate([series[:, :half], series[:, -half:]])
    if (halves == halves[:, :1]).all():
        return 1.0 if (halves == halves[0, 0]).all() else np.inf
    return float(az.rhat(halves, method="identity"))


def summary_interval(prob: float | None = None) -> Interval:
    """Return the interval that ``az.summary`` reports, at its default mass or at `prob`."""
    if prob is None:
        prob = az.rcParams["stats.ci_prob"]
    if USES_DATATREE:
        kind = az.rcParams["stats.ci_kind"]
        stem = f"{kind}{int(prob * 100)}"
        return Interval(kind, prob, (f"{stem}_lb", f"{stem}_ub"))
    tail = 100 * (1 - prob) / 2
    return Interval("hdi", prob, (f"hdi_{tail:g}%", f"hdi_{100 - tail:g}%"))
