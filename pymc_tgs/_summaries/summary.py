"""The weighted counterpart of ``az.summary``."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_tgs._base.arguments import require_fraction
from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Interval, Trace, summary_interval
from . import alarms
from .estimates import draw_weights, estimate, imputations_of, interval_bounds
from .variables import TraceVariable, read_indicator, read_variable, stored_variables


def summary(
    idata: Trace,
    var_names: str | Iterable[str] | None = None,
    *,
    given: str | None = None,
    ci_prob: float | None = None,
    round_to: int | None = None,
) -> pd.DataFrame:
    """Summarise the posterior as ``az.summary`` does, with the importance weights applied.

    A trace without weights counts as equally weighted. For binary variables,
    `inclusion_probabilities` is more precise.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``.
    var_names : str or list of str, optional
        The variables to summarise. By default all, or with `given`, all others of its shape.
    given : str, optional
        A binary variable. Each element is summarised over the draws in which the matching
        element of `given`, or that of its factor or group, is 1, and is NaN if there are none.
    ci_prob : float, optional
        The mass of the credible interval. The default and the kind of interval are ArviZ's.
    round_to : int, optional
        The number of decimals. By default nothing is rounded.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, the two interval bounds, ``mcse_mean``, ``ess`` and ``r_hat``, with
        one row for each element.

    Warns
    -----
    UserWarning
        If the chains disagree or an error is large, or the step has raised an alarm.

    Examples
    --------
    The size of each effect, supposing that its predictor is in the model:

    >>> tgs.summary(tgs.draw_coefficients(idata, model), "beta", given="gamma")  # doctest: +SKIP
    """
    if ci_prob is not None:
        require_fraction(ci_prob, "ci_prob")
    interval = summary_interval(ci_prob)
    indicator = None if given is None else read_indicator(idata, given, "given")
    variables = _select(idata, var_names, indicator)
    weights = draw_weights(idata)
    alarms.relay_alarms(idata)
    imputations = imputations_of(idata)
    parts = [
        _summarise(variable, weights, imputations, indicator, interval) for variable in variables
    ]
    rows, disagree, imprecise = (np.concatenate(part) for part in zip(*parts, strict=True))
    table = pd.DataFrame(
        rows,
        index=[label for variable in variables for label in variable.row_labels()],
        columns=["mean", "sd", *interval.labels, "mcse_mean", "ess", "r_hat"],
        copy=False,
    )
    alarms.warn_about(
        idata,
        table.index.__getitem__,
        mcse=table["mcse_mean"].to_numpy(),
        r_hat=table["r_hat"].to_numpy(),
        disagree=disagree,
        imprecise=imprecise,
        severity=-table["ess"].to_numpy(),
    )
    table["mcse_mean"] = alarms.unknown_if_stuck(idata, table["mcse_mean"].to_numpy())
    return table if round_to is None else table.round(round_to)


def _select(
    idata: Trace, var_names: str | Iterable[str] | None, indicator: TraceVariable | None
) -> list[TraceVariable]:
    if var_names is None:
        variables = [read_variable(idata, name) for name in stored_variables(idata)]
        if indicator is not None:
            others = [variable for variable in variables if variable.name != indicator.name]
            variables = [variable for variable in others if variable.is_switched_by(indicator)]
            if not variables:
                raise ValueError(
                    f"given: no other variable has the shape of {indicator.name!r}. "
                    "For regression coefficients, call draw_coefficients first."
                )
    else:
        several = isinstance(var_names, Iterable) and not isinstance(var_names, str)
        names: list = list(var_names) if several else [var_names]
        variables = [read_variable(idata, name, "var_names") for name in names]
    if not variables:
        raise ValueError("var_names selects no variable. Name at least one from the posterior.")
    for variable in variables:
        if indicator is not None and not variable.is_switched_by(indicator):
            raise ValueError(
                f"given: {indicator.name!r} has shape {indicator.shape} but {variable.name!r} "
                f"has shape {variable.shape}. Leave {variable.name!r} out of var_names."
            )
    return variables


def _summarise(
    variable: TraceVariable,
    weights: Array,
    imputations: list[Array],
    indicator: TraceVariable | None,
    interval: Interval,
) -> tuple[Array, Array, Array]:
    """Return the rows, and masks of those where chains disagree and where the error is large."""

    def row(values: Array, given: Array | None) -> list[float]:
        mean, sd, *errors = estimate(values, weights, given, imputations=imputations)
        bounds = interval_bounds(values, weights if given is None else weights * given, interval)
        return [mean, sd, *bounds, *errors]

    if indicator is not None and variable.owners is not None:
        indicator = replace(indicator, draws=indicator.draws[:, variable.owners])
    # Most of a million predictors never enter the model, and they all have the same row.
    zeros = np.zeros(weights.shape)
    rows = np.tile(row(zeros, None if indicator is None else zeros), (variable.size, 1))
    share = np.zeros(variable.size)
    for position in (indicator or variable).ever_nonzero():
        values = variable.element(position)
        given = None if indicator is None else indicator.element(position)
        rows[position] = row(values, given)
        share[position] = weights[(values if given is None else given) != 0].sum()

    sd, mcse, ess, r_hat = (rows[:, column] for column in (1, 4, 5, 6))
    if indicator is None and variable.is_binary():
        return rows, *alarms.judge_probabilities(mcse, r_hat)
    return rows, *alarms.judge_means(ess, r_hat, np.where(sd > 0, share, 0))
