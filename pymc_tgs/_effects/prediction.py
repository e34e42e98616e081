"""Model-averaged prediction."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_tgs._analysis.resampling import systematic_picks
from pymc_tgs._analysis.weights import draw_weights
from pymc_tgs._arguments import require_choice
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._effects.coefficients import coefficients
from pymc_tgs._effects.written import written_coefficients
from pymc_tgs._inputs import read_rows
from pymc_tgs._inputs.containers import row_index
from pymc_tgs._inputs.levels import Unseen
from pymc_tgs._inputs.suspicions import warn_of_codes
from pymc_tgs._linear.passes import take_columns
from pymc_tgs._models.find import find_regression
from pymc_tgs._warnings import warn


def predict(
    idata: Trace,
    X: Any,
    model: pm.Model | None = None,
    *,
    offset: Any = None,
    trials: Any = None,
    weights: Any = None,
    unseen: str = "error",
    random_seed: Any = None,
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
        For the new rows. Each is required if the model has it.
    weights : number or array, optional
        The new rows' weights in the normal family, 1 by default.
    unseen : {"error", "average"}
        What to do with a level that the model has not met. ``"average"`` gives it the mean effect
        of its factor over the training rows, and warns of how many rows have such a level.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        ``"mean"`` (row): the posterior mean of the response. ``"draws"`` (chain, draw, row):
        posterior predictive draws, which are equally weighted. ``attrs["unseen_rows"]`` counts
        the rows with a new level.
    """
    require_choice(unseen, "unseen", ("error", "average"))
    regression, rng = find_regression(model, by_hand=True), np.random.default_rng(random_seed)
    if regression.from_summary:
        raise ValueError(
            "Summary statistics have no intercept or column means to predict with. Apply the "
            "beta of draw_coefficients to columns centred and scaled as the statistics were."
        )
    new = Unseen()
    values = regression.design.coding.apply(X, new if unseen == "average" else None)
    index = row_index(X)
    warn_of_codes(values, regression.design.names, "X")
    if new.count:
        warn(
            f"{new.count} of {values.shape[0]} rows have a level that the model has not met, and "
            f"get their factor's average effect: {'; '.join(list(new.rows)[:6])}."
        )
    rows = {}
    for name, given in (("offset", offset), ("trials", trials), ("weights", weights)):
        applies = name in (regression.family.by_row if name == "weights" else regression.rows)
        if given is None and applies and name != "weights":
            raise ValueError(f"The model has {name}, so predict needs {name}= for the new rows.")
        if given is not None and not applies:
            raise ValueError(f"The model has no {name}. Leave the argument out.")
        if given is not None:
            rows[name] = read_rows(given, values.shape[0], index, name)
    if np.any(rows.get("weights", 1) <= 0):
        raise ValueError("weights must be positive.")
    if np.any(rows.get("trials", 0) != np.abs(np.round(rows.get("trials", 0)))):
        raise ValueError("trials must be whole numbers of at least 0.")

    weight = draw_weights(idata)
    if regression.slab is None:
        drawn = coefficients(idata, regression, rng, reuse=True)
    else:
        drawn = written_coefficients(idata, regression)
    predictor = drawn.linear_predictor(partial(take_columns, values), values.shape[0])
    means = regression.family.at_draws(predictor, rows, drawn.scalars).mean()
    chosen = np.arange(len(weight))[:, None], systematic_picks(weight, weight.shape[1], rng)
    scalars = {name: value[chosen] for name, value in drawn.scalars.items()}
    draws = regression.family.at_draws(predictor[chosen], rows, scalars)
    data = {
        "mean": ("row", np.einsum("cd,cdr->r", weight, means)),
        "draws": (("chain", "draw", "row"), draws.rvs(predictor.shape, random_state=rng)),
    }
    coords = dict(zip(("chain", "draw", "row"), map(np.arange, predictor.shape), strict=True))
    coords |= {} if index is None else {"row": index.to_numpy()}
    return xr.Dataset(data, coords, {"unseen_rows": new.count})
