"""Model-averaged prediction."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.arguments import require_choice
from pymc_tgs._base.types import Array, Rng, Seed
from pymc_tgs._base.warnings import warn
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.passes import take_columns, take_rows
from pymc_tgs._regression.formula.reading import FormulaCoding
from pymc_tgs._regression.models.find import Located, find_regression
from pymc_tgs._regression.models.statements import cluster_names
from pymc_tgs._regression.tables.clusters import Clusters, new_rows
from pymc_tgs._regression.tables.columns import read_rows
from pymc_tgs._regression.tables.containers import row_index
from pymc_tgs._regression.tables.levels import Unseen
from pymc_tgs._regression.tables.suspicions import refuse_codes
from pymc_tgs._summaries.estimates import draw_weights
from pymc_tgs._summaries.resampling import systematic_picks
from pymc_tgs._summaries.variables import posterior_of
from .coefficients import coefficients, slab_on_draws, stored
from .matching import matched


def predict(
    idata: Trace,
    X: Any,
    model: pm.Model | None = None,
    *,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    unseen: str = "error",
    check_data: bool = True,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Predict the response of new rows, averaging over models and coefficients.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With or without the draws of `draw_coefficients`.
    X : array, DataFrame or sparse matrix
        Named columns are matched by name, and coded as they were for the model.
    model : pymc.Model, optional
        The model that was sampled. It may also be a textbook spike-and-slab that the step
        recognises, with an intercept and a noise that are the same for all rows. X is then the
        matrix that multiplies the coefficients, on the same scale.
    offset, trials : number or array
        For the new rows. Each is required if the model has it, unless its formula computes it from
        columns that X has.
    weights : number or array, optional
        The new rows' weights in the normal family, 1 by default.
    unseen : {"error", "average"}
        What to do with a level that the model has not met. ``"average"`` gives it the mean effect
        of its factor over the training rows, and warns of how many rows have such a level. A new
        cluster is always allowed: its random intercept is drawn from their distribution.
    check_data : bool
        False vouches for values that look like codes for missing data, and that training lacked.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        ``"mean"`` (row): the posterior mean of the response. ``"draws"`` (chain, draw, row):
        posterior predictive draws, which are equally weighted. ``attrs["unseen_rows"]`` counts
        the rows with a new level, and ``attrs["new_cluster_rows"]`` those in a new cluster.

        The ordinal family adds ``"probability"`` (row, level). Its mean and draws are of y if that
        was a number, and otherwise of the level's position from 0. The Cox family has no
        distribution of times: its mean and draws are of the hazard ratio to a row at the mean of X.
    """
    require_choice(unseen, "unseen", ("error", "average"))
    regression, rng = find_regression(model, by_hand=True), np.random.default_rng(random_seed)
    if regression.from_summary:
        raise ValueError(
            "Summary statistics have no intercept or column means to predict with. Apply the "
            "beta of draw_coefficients to columns centred and scaled as the statistics were."
        )
    design, family, new = regression.design, regression.family, Unseen()
    index, table = row_index(X), new_rows(X, design.clusters)
    allowed = new if unseen == "average" else None
    values = design.coding.apply(table, allowed)
    covariates = design.covariates and design.covariates.coding.apply(table, allowed)
    if index is not None and len(index) != values.shape[0]:  # a Series that is one row
        index = None
    if check_data:
        _refuse_codes(design, table, values, covariates)
    if new.count:
        warn(
            f"{new.count} of {values.shape[0]} rows have a level that the model has not met, and "
            f"get their factor's average effect: {'; '.join(list(new.rows)[:6])}."
        )
    given = {"offset": offset, "trials": trials, "weights": weights}
    rows = _read_rows(given, regression, table, values.shape[0], index)
    places = [clusters.place(table) for clusters in design.clusters]

    idata = matched(idata, regression)
    weight = draw_weights(idata)
    drawn = coefficients(idata, regression, rng, reuse=True)
    if regression.slab is not None:
        _require_own_matrix(regression)
        drawn = drawn._replace(others=_written_parameters(idata, regression))
    predictor = drawn.linear_predictor(partial(take_columns, values), values.shape[0], covariates)
    is_new = np.zeros(values.shape[0], bool)
    for clusters, place in zip(design.clusters, places, strict=True):
        predictor += random_intercepts(idata, clusters, place, rng)
        is_new |= place >= len(clusters.combinations)
    mean = np.einsum("cd,cdr->r", weight, family.mean(predictor, rows, drawn.others))
    chosen = np.arange(len(weight))[:, None], systematic_picks(weight, weight.shape[1], rng)
    others = {name: value[chosen] for name, value in drawn.others.items()}
    draws = family.at_draws(predictor[chosen], rows, others).rvs(predictor.shape, random_state=rng)
    coords = dict(zip(("chain", "draw", "row"), map(np.arange, predictor.shape), strict=True))
    coords |= {} if index is None else {"row": index.to_numpy()}
    data: dict[str, Any] = {}
    if regression.levels is not None:
        by_draw = family.at_draws(predictor, rows, drawn.others).probabilities()
        data["probability"] = ("row", "level"), np.einsum("cd,cdrk->rk", weight, by_draw)
        levels = np.array(regression.levels)
        coords["level"] = levels if levels.dtype.kind in "biuf" else levels.astype(str)
        if levels.dtype.kind in "iuf":
            mean, draws = data["probability"][1] @ levels, levels[draws]
    data = {"mean": ("row", mean), "draws": (("chain", "draw", "row"), draws), **data}
    return xr.Dataset(data, coords, {"unseen_rows": new.count, "new_cluster_rows": is_new.sum()})


def _require_own_matrix(regression: Located) -> None:
    leaves = (var for var in ancestors([regression.model[regression.name]]) if var.owner is None)
    matrices = (var for var in leaves if isinstance(var.type, pt.TensorType) and var.ndim == 2)
    data = [var.eval(mode=INTERPRETED) for var in matrices]
    own = take_rows(regression.design.values, 0, regression.design.n)
    alike = [X for given in data for X in (given, given.T) if X.shape == own.shape]
    if alike and not any(np.array_equal(X, own) for X in alike):
        raise ValueError(
            f"The model transforms its matrix before it enters {regression.name!r}, so X might "
            "mean either. Use pm.set_data and pm.sample_posterior_predictive."
        )


def _written_parameters(idata: Trace, regression: Located) -> dict[str, Array]:
    """A textbook model's intercept and its family's parameter, which all rows must share."""
    slab, sizes = regression.slab, posterior_of(idata).sizes
    assert slab is not None and slab.named is not None
    graphs = {"offset": slab.named.predictor}
    graphs |= dict.fromkeys(regression.family.parameters, slab.named.parameter)
    found = {}
    for name, graph in graphs.items():
        ends = slab_on_draws(pt.stack([graph.min(), graph.max()]), slab, regression.model, idata)
        low, high = np.transpose(list(ends)).reshape(2, sizes["chain"], sizes["draw"])
        if not np.allclose(low, high, rtol=1e-9, atol=1e-12):
            raise ValueError(
                f"The {name} of {regression.name!r} differs from row to row, so X alone does not "
                "determine a new row's response. Use pm.set_data and "
                "pm.sample_posterior_predictive."
            )
        found[name] = low
    # A count's predictor is the log of its mean over the dispersion.
    found["intercept"] = found.pop("offset") + np.log(found.get("dispersion", 1.0))
    return found


def _refuse_codes(design: Design, table: Any, values: Any, covariates: Any) -> None:
    if isinstance(coding := getattr(design.coding, "whole", design.coding), FormulaCoding):
        return coding.refuse_codes(table)
    refuse_codes(values, design.names, "X_new", design.values)
    if design.covariates:
        refuse_codes(covariates, design.covariates.names, "X_new", design.covariates.values)


def _read_rows(
    given: dict, regression: Located, X: Any, count: int, index: pd.Index | None
) -> dict:
    rows = {}
    for name, values in given.items():
        applies = name in (regression.family.by_row if name == "weights" else regression.rows)
        if values is None and applies and name != "weights":
            values = regression.design.coding.rows_of(name, X)
            if values is None:
                raise ValueError(
                    f"The model has {name}, so predict needs {name}= for the new rows."
                )
        if values is not None and not applies:
            raise ValueError(f"The model has no {name}. Leave the argument out.")
        if values is not None:
            rows[name] = read_rows(values, count, index, name)
    if np.any(rows.get("weights", 1) <= 0):
        raise ValueError("weights must be positive.")
    if np.any(rows.get("trials", 0) != np.abs(np.round(rows.get("trials", 0)))):
        raise ValueError("trials must be whole numbers of at least 0.")
    return rows


def random_intercepts(idata: Trace, clusters: Clusters, places: Array, rng: Rng) -> Array:
    """By (chain, draw, row). The rows of a new cluster share a draw from the distribution."""
    posterior, names = posterior_of(idata), cluster_names(clusters)
    known, sd = stored(posterior, names.standard), stored(posterior, names.sd)
    new = rng.standard_normal((*sd.shape, max(places.max() + 1 - known.shape[-1], 0)))
    return sd[..., None] * np.concatenate([known, new], axis=-1)[..., places]
