"""Match a trace to a model by names and labels, and put it in the model's order."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace, get_group, group_names, with_groups
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.models.find import Located
from pymc_tgs._regression.models.signature import (
    CHOICES,
    COLUMNS,
    COVARIATE,
    DATA,
    OTHERS,
    also_differing,
    cure_for,
    require_same,
    signatures,
)
from pymc_tgs._regression.models.statements import COVARIATES, cluster_names
from pymc_tgs._regression.tables.labels import listing
from pymc_tgs._summaries.estimates import imputations_of
from pymc_tgs._summaries.variables import (
    active_sets,
    checksum,
    posterior_of,
    read_variable,
    stats_about,
)


def matched(idata: Trace, regression: Located) -> Trace:
    """Refuse a trace of other data or priors. The order of columns or levels may differ."""
    if len(imputations_of(idata)) > 1:
        raise ValueError(
            "idata is pooled, and no one model has the data of all its imputations. Call this on "
            "each imputation's trace, before pool."
        )
    name, design, model = regression.indicator_name, regression.design, regression.model
    constants: Any = get_group(idata, "constant_data") or {}
    labels: Any = active_sets(idata, name)[1] if name else None
    is_marked = COLUMNS in constants and COLUMNS in model.named_vars
    orders = {
        names.dim: _order(posterior_of(idata), names.dim, model.coords[names.dim])
        for names in map(cluster_names, design.clusters)
    }
    if labels is not None:
        regression.require_predictors(labels, in_any_order=is_marked)
    columns, apart = np.arange(0), np.arange(0)
    if is_marked:
        others, columns = (
            _compared(idata, constants[key], regression) for key in (OTHERS, COLUMNS)
        )
        is_apart = pd.Index(model.coords[f"{OTHERS}_name"]).str.startswith(COVARIATE)
        apart = others[is_apart].argsort().argsort()
        orders |= {f"{OTHERS}_name": others, f"{COLUMNS}_name": columns}
    is_reordered = (np.diff(columns) < 0).any() or (np.diff(apart) < 0).any()
    require_same(regression, idata, is_reordered)
    if is_reordered:
        orders |= {
            "predictor": labels.get_indexer(design.indicators),
            "coefficient": columns,
            "covariate": apart,
        }
        is_intact = bool(stats_about(idata, read_variable(idata, "gamma")))
        return _recoded(_taken(idata, orders), regression, orders, is_intact)
    return _taken(idata, orders)


def _order(group: xr.Dataset | xr.DataArray, dim: str, labels: tuple) -> Array:
    """Where each of the model's labels is in the trace. A file may turn numbers into text."""
    ours, theirs = pd.Index(labels), group.get_index(dim) if dim in group.dims else pd.Index([])
    if ours.dtype.kind != theirs.dtype.kind:
        ours, theirs = ours.map(str), theirs.map(str)
    extra, lacking = theirs.difference(ours, False), ours.difference(theirs, False)
    if len(extra) or len(lacking):
        raise ValueError(
            f"idata has other columns, levels or clusters than model: it has "
            f"{listing(extra) or 'no other'} and lacks {listing(lacking) or 'none'}. Pass the "
            "model that was sampled, or build it again from the same data and arguments."
        )
    return theirs.get_indexer(ours)


def _compared(idata: Trace, theirs: xr.DataArray, regression: Located) -> Array:
    """The `_order` of some marks, which must agree."""
    model, dim = regression.model, f"{theirs.name}_name"
    labels, order = pd.Index(model.coords[dim]), _order(theirs, dim, model.coords[dim])
    data, prior = ~(np.abs(theirs.values[order] - model[theirs.name].data) < 1e-5).T
    if data.any():
        # The others are measured against the response, so they change with it.
        names = [regression.response] if theirs.name == OTHERS and data[0] else labels[data]
        raise ValueError(
            "idata was sampled with another response, family or X than model has: the values of "
            f"{listing(names)} differ, or their units.{also_differing(regression, idata)} "
            f"{cure_for(idata)}"
        )
    if prior.any():
        require_same(regression, idata, is_reordered=(np.diff(order) < 0).any())  # which says more
        what = (
            "family"
            if theirs.name == OTHERS
            else f"prior_inclusion, always, standardize or groups, for {listing(labels[prior])}"
        )
        raise ValueError(f"idata's model and this one differ in {what}. {cure_for(idata)}")
    return order


def _taken(idata: Trace, orders: dict[str, Array]) -> Trace:
    orders = {dim: order for dim, order in orders.items() if (np.diff(order) < 0).any()}
    if not orders:
        return idata
    groups: dict[str, Any] = {name: get_group(idata, name) for name in group_names(idata)}
    taken = {name: group.isel(orders, missing_dims="ignore") for name, group in groups.items()}
    return with_groups(idata, **taken)


def _recoded(idata: Trace, regression: Located, orders: dict[str, Array], is_intact: bool) -> Trace:
    """Whatever the trace holds by position, and not by label."""
    design, order = regression.design, orders["predictor"]
    posterior, places = posterior_of(idata), np.append(order.argsort(), -1)
    if "gamma_active" in posterior:
        posterior["gamma_active"] = posterior["gamma_active"].copy(
            data=places[posterior["gamma_active"]]
        )
    for name, part, dim in (
        ("slab", design, "coefficient"),
        (COVARIATES, design.covariates, "covariate"),
    ):
        if name in posterior and part is not None:
            values = posterior[name].values
            values = values[..., places[:-1]] if "predictor" in posterior[name].dims else values
            posterior[name] = posterior[name].dims, _in_our_coding(values, part, orders[dim])
    for dim, labels in (
        ("column", design.names),
        ("indicator", design.grouping and design.grouping.shown_owner),
    ):
        if dim in posterior.coords:
            posterior = posterior.assign_coords(
                {dim: (posterior[dim].dims, np.array(labels.tolist()))}
            )
    stats: Any = get_group(idata, "sample_stats")
    stats = stats.drop_vars([DATA, CHOICES], errors="ignore")
    for name, stat in list(stats.items()):
        if name.endswith(("gamma_probability", "gamma_correction")):
            stats[name] = stat.copy(data=stat.values[..., order])
        elif name.endswith("gamma_checksum"):
            stats[name] = stat.copy(data=checksum(posterior["gamma"].values)) + (
                0 if is_intact else np.nan
            )
    groups = {
        "posterior": posterior,
        "sample_stats": stats.assign_attrs({CHOICES: signatures(regression)[CHOICES]}),
    }
    if (inclusion := get_group(idata, "inclusion")) is not None:
        inclusion["gamma_position"] = inclusion["gamma_position"].copy(data=np.arange(len(order)))
        if "corrected" in inclusion.coords:
            inclusion = inclusion.assign_coords(corrected=places[inclusion["corrected"]])
        groups["inclusion"] = inclusion
    return with_groups(idata, **groups)


def _in_our_coding(coded: Array, design: Design, order: Array) -> Array:
    """Coefficients of the trace's coded columns. ``order`` is of those that users see."""
    if design.grouping is None:
        return coded[..., order]
    # The trace's terms have the same blocks as ours, in the order of their labels there.
    report, pool = design.grouping.report, design.grouping.pool
    terms, first = pool[report.indices[report.indptr[:-1]]], np.full(pool.max() + 1, len(order))
    np.minimum.at(first, terms, order)
    theirs = report[first[terms].argsort(kind="stable")][:, first[pool].argsort(kind="stable")]
    shown = coded.reshape(-1, design.p) @ theirs.T
    return (shown[:, order] @ report).reshape(coded.shape)
