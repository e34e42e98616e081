"""The most probable models."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logit

from pymc_tgs._base.arguments import require_count
from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace
from .alarms import relay_alarms
from .estimates import draw_weights, estimate, imputations_of
from .inclusion import inclusion_table
from .variables import (
    TraceVariable,
    read_indicator,
    read_variable,
    sorted_positions,
    stored_variables,
)


def top_models(idata: Trace, n: int = 10, var_name: str | None = None) -> pd.DataFrame:
    """List the most probable models, by their weighted share of the draws.

    When the posterior is spread over far more models than there are draws, the leaders are
    partly those that were lucky. An ``mcse`` close to the ``probability`` shows this. Models
    with equal shares are ranked by their predictors' inclusion probabilities.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``.
    n : int, default 10
        The largest number of models to list.
    var_name : str, optional
        The binary variable. By default the only one, or ``"gamma"`` if there are several.

    Returns
    -------
    DataFrame
        ``predictors`` (a tuple of labels), ``size``, ``probability`` and its Monte Carlo
        standard error ``mcse``, with the most probable model first.
    """
    variable = read_indicator(idata, var_name)
    models, probability, mcse = rank_models(idata, variable, n)
    relay_alarms(idata)
    labels = variable.labels()
    table = pd.DataFrame({"predictors": [tuple(labels[model]) for model in models]})
    return table.assign(size=list(map(len, models)), probability=probability, mcse=mcse)


def rank_models(idata: Trace, variable: TraceVariable, n: int) -> tuple[list[Array], Array, Array]:
    """Return the positions in each of the `n` best models, their probabilities and errors."""
    require_count(n, "n")
    weights = draw_weights(idata)
    positions = sorted_positions(variable).reshape(weights.size, -1)
    models, which = np.unique(positions, axis=0, return_inverse=True)
    which = which.reshape(weights.shape)
    probability = np.bincount(which.ravel(), weights.ravel())
    pips = inclusion_table(idata, variable)["pip"].to_numpy()
    log_odds = np.append(logit(pips.clip(1e-9, 1 - 1e-9)), 0.0)[models].sum(axis=1)
    best = np.lexsort((-log_odds, -probability.round(12)))[: min(n, np.count_nonzero(probability))]
    share = partial(estimate, weights=weights, imputations=imputations_of(idata))
    mcse = np.array([share((which == model).astype(float)).mcse for model in best])
    return [model[model >= 0] for model in models[best]], probability[best], mcse


def coefficient_signs(
    idata: Trace, variable: TraceVariable, weights: Array, models: list, predictors: Array
) -> Array:
    """The sign of ``beta``'s mean by (predictor, model), or 0 if it has none or several."""
    signs = np.zeros((len(predictors), len(models)), int)
    beta = read_variable(idata, "beta") if "beta" in stored_variables(idata) else None
    if beta is None or not beta.is_switched_by(variable):
        return signs
    owners = np.arange(beta.size) if beta.owners is None else beta.owners
    positions = sorted_positions(variable).reshape(weights.size, -1)
    padded = [np.pad(m, (0, positions.shape[1] - len(m)), constant_values=-1) for m in models]
    shares = np.array([(positions == model).all(axis=1) * weights.ravel() for model in padded])
    for row, predictor in enumerate(predictors):
        own = np.flatnonzero(owners == predictor)
        if len(own) == 1:
            signs[row] = np.sign(shares @ beta.element(own[0]).ravel())
    return signs
