"""What a trace keeps of its regression, so that `effects` needs neither the model nor its data."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pymc_tgs._compat.arviz import Trace
from pymc_tgs._regression.models.find import Located
from pymc_tgs._regression.models.signature import choices_apart_from_data
from pymc_tgs._regression.tables.grouping import Axis
from pymc_tgs._summaries.variables import EFFECTS_FORMAT, TraceVariable, read_variable
from .coefficients import BETA_COVARIATE
from .contrasts import Switched

_PREFIXES = {BETA_COVARIATE: "covariate_", "beta": ""}


def description(idata: Trace, parts: list[Switched], regression: Located) -> xr.Dataset:
    """Its arrays have the dimensions of the coefficients, and so follow a selection of them."""
    group, factors = xr.Dataset(), {}
    for part in parts:
        name = BETA_COVARIATE if part.indicator is None else "beta"
        (axis,), prefix = read_variable(idata, name).axes, _PREFIXES[name]
        is_plain = part.labels.inferred_type in ("string", "integer")
        arrays = {
            "label": np.array((part.labels if is_plain else part.labels.map(str)).tolist()),
            "spread": part.spreads,
            "position": np.arange(len(axis)),
        }
        arrays |= {} if part.indicator is None else {"owner": part.owners, "prior": part.prior}
        for key, values in arrays.items():
            group[prefix + key] = xr.DataArray(values, {axis.name: axis.to_numpy()}, [axis.name])
        group[f"{prefix}position"].attrs["count"] = len(axis)
        factors[name] = [[place, list(map(_listed, axes))] for place, axes in part.factors.items()]
    return group.assign_attrs(
        pymc_tgs_format=EFFECTS_FORMAT,
        indicator=regression.indicator_name or "",
        scale=parts[-1].scale,
        factors=json.dumps(factors, default=str),
        choices=json.dumps(choices_apart_from_data(regression), default=str),
    )


def _listed(axis: Axis) -> list:
    return [axis.name, axis.labels, None if axis.levels is None else axis.levels.tolist()]


def described_parts(idata: Trace, group: xr.Dataset) -> Iterator[Switched]:
    for name, listed in json.loads(group.attrs["factors"]).items():
        prefix, variable = _PREFIXES[name], read_variable(idata, name, "idata")
        position = group[f"{prefix}position"]
        is_whole = np.array_equal(position, np.arange(position.attrs["count"]))
        if not (is_whole and variable.axes[0].equals(group.get_index(position.dims[0]))):
            raise ValueError(
                "The coefficients of idata have been selected or reordered. Pass the whole trace, "
                "and select rows from the result."
            )
        factors = {
            place: tuple(Axis(a, b, c and pd.Index(c, dtype=object)) for a, b, c in axes)
            for place, axes in listed
        }
        labels, spreads = (
            pd.Index(group[f"{prefix}label"].values.tolist()),
            group[f"{prefix}spread"].values,
        )
        part = Switched(labels, variable.draws, spreads, group.attrs["scale"], factors)
        if name == "beta":
            owners, prior = group["owner"].values, group["prior"].values
            part = part._replace(
                indicator=_indicator(idata, group, variable), owners=owners, prior=prior
            )
        yield part


def _indicator(idata: Trace, group: xr.Dataset, beta: TraceVariable) -> TraceVariable:
    if name := group.attrs["indicator"]:
        return read_variable(idata, name, "idata")
    first = np.unique(group["owner"], return_index=True)[1]  # it is an expression, and not stored
    return TraceVariable("", [beta.axes[0][first]], beta.sample_shape, beta.draws[:, first] != 0)
