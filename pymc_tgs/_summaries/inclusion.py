"""Posterior inclusion probabilities."""

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import MIN_DRAWS, Trace
from . import alarms
from .estimates import (
    BATCH_R_HAT_LIMIT,
    R_HAT_LIMIT,
    batch_estimates,
    draw_weights,
    estimate,
    imputations_of,
    to_batches,
)
from .variables import (
    TraceVariable,
    has_all_draws,
    inclusion_of,
    read_for_probabilities,
    stat_arrays,
    stats_about,
)

# ArviZ's diagnostics are slow, so they refine only the estimates with the largest errors.
MAX_REFINED = 100
MAX_REFINED_IN_FORMAT_1 = 1000  # whose summaries must stay as they were
# Below this, the variation is the rounding of float32.
ROUNDING = 1e-7


def inclusion_probabilities(idata: Trace, var_name: str | None = None) -> pd.DataFrame:
    """Estimate the posterior probability that each element of a binary variable is 1.

    The estimates are weighted, and Rao-Blackwellised if the sampler recorded its conditional
    probabilities. Otherwise they come from the 0/1 draws. If the trace has the corrections of
    control variates, they are added.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``.
    var_name : str, optional
        The binary variable. By default the only one, or ``"gamma"`` if there are several.

    Returns
    -------
    DataFrame
        ``pip``, its Monte Carlo standard error ``mcse``, and ``r_hat``. The rows are in the
        variable's own order and indexed by its coordinates.

    Warns
    -----
    UserWarning
        If the chains disagree or an error is large, or the step has raised an alarm.

    Examples
    --------
    >>> tgs.inclusion_probabilities(idata).nlargest(10, "pip")  # doctest: +SKIP
    """
    return checked_inclusion(idata, read_for_probabilities(idata, var_name))


def checked_inclusion(idata: Trace, variable: TraceVariable) -> pd.DataFrame:
    """Return the table of `inclusion_probabilities`, and give its warnings."""
    table = inclusion_table(idata, variable)
    mcse, r_hat = table["mcse"].to_numpy(), table["r_hat"].to_numpy()
    limit = BATCH_R_HAT_LIMIT if variable.name in (inclusion_of(idata) or {}) else R_HAT_LIMIT
    return table.assign(mcse=alarms.checked_errors(idata, variable.row_label, mcse, r_hat, limit))


def inclusion_table(idata: Trace, variable: TraceVariable) -> pd.DataFrame:
    """Return the table of `inclusion_probabilities`, without its warnings."""
    if (batches := stored_batches(idata, variable)) is not None:
        pip, mcse, r_hat = batch_estimates(*batches, imputations_of(idata))
    else:
        pip, mcse, r_hat = _dense_estimates(idata, variable)
    return pd.DataFrame({"pip": pip, "mcse": mcse, "r_hat": r_hat}, index=variable.labels())


def _dense_estimates(idata: Trace, variable: TraceVariable) -> tuple[Array, ...]:
    values, weights = draw_probabilities(idata, variable), draw_weights(idata)
    is_corrected = f"{variable.name}_correction" in stat_arrays(idata)
    imputations = imputations_of(idata)
    batches = to_batches(values.reshape(weights.size, -1), weights)
    pip, mcse, r_hat = batch_estimates(*batches, imputations)
    if weights.shape[1] < MIN_DRAWS:
        return pip, np.full_like(pip, np.nan), np.full_like(pip, np.nan)
    refine = mcse > alarms.NEGLIGIBLE_MCSE / 2
    refine[np.argsort(-mcse)[: MAX_REFINED if is_corrected else MAX_REFINED_IN_FORMAT_1]] = True
    for position in np.flatnonzero(refine & (mcse > ROUNDING)):
        series = values[:, :, position].astype(float)
        result = estimate(
            series, weights, may_be_antithetic=not is_corrected, imputations=imputations
        )
        mcse[position], r_hat[position] = result.mcse, result.r_hat
    return pip, mcse, r_hat


def stored_batches(idata: Trace, variable: TraceVariable) -> tuple[Array, Array] | None:
    """Return a sparse trace's (chain, batch, element) means and (chain, batch) log weights."""
    group = inclusion_of(idata)
    if group is None or variable.name not in group:
        return None
    if not has_all_draws(idata):  # then only the draws that are left count
        return to_batches(variable.draws, draw_weights(idata))
    group = group.transpose("chain", "batch", ...)
    means = group[variable.name].to_numpy()
    if f"{variable.name}_correction" in group:
        means = means.copy()
        means[:, :, group["corrected"].to_numpy()] += group[f"{variable.name}_correction"].values
    return means, group["log_weight"].to_numpy()


def draw_probabilities(idata: Trace, variable: TraceVariable) -> Array:
    """Return a dense trace's (chain, draw, element) estimates, or else its draws.

    With their control variates, single estimates may lie outside [0, 1].
    """
    shape = (*variable.sample_shape, variable.size)
    stats = stats_about(idata, variable).get(f"{variable.name}_probability")
    if stats is None:
        return variable.draws.reshape(shape)
    values = stats[0].transpose("chain", "draw", ...).to_numpy()
    for correction in stat_arrays(idata).get(f"{variable.name}_correction", [])[:1]:
        if correction.size == values.size:
            values = values + correction.transpose("chain", "draw", ...).to_numpy()
    if values.size != np.prod(shape):
        raise ValueError(
            f"idata holds different parts of {variable.name!r} in posterior and in sample_stats. "
            "Pass the whole trace, and select rows from the result."
        )
    return values.reshape(shape)
