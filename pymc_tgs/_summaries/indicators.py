"""Find the binary variable in a trace, its active sets and its probabilities."""

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._compat.arviz import Trace
from pymc_tgs._summaries.estimates import to_batches
from pymc_tgs._summaries.variables import (
    TraceVariable,
    has_all_draws,
    inclusion_of,
    read_variable,
    stat_arrays,
    stored_variables,
)
from pymc_tgs._summaries.weights import draw_weights


def read_indicator(
    idata: Trace, var_name: str | None = None, argument: str = "var_name"
) -> TraceVariable:
    """Read the named binary variable, or the obvious one."""
    name = _default_name(idata) if var_name is None else var_name
    variable = read_variable(idata, name, argument)
    if not variable.is_binary():
        raise ValueError(
            f"{argument}: {variable.name!r} takes values other than 0 and 1. Name a binary "
            "variable, or use summary(idata) for this one. For a label, average the sampler stat "
            f"{variable.name}_value_probability over the draws of resample(idata)."
        )
    return variable


def read_for_probabilities(idata: Trace, var_name: str | None) -> TraceVariable:
    """Read a binary variable or, if its draws were not stored, the stat with its probabilities."""
    stored, stats = stored_variables(idata), stat_arrays(idata)
    unstored = {
        name: arrays[0].transpose("chain", "draw", ...)
        for key, arrays in stats.items()
        if (name := key.removesuffix("_probability")) != key and name not in stored
        if not name.endswith("_value")
    }
    has_own = inclusion_of(idata) or any(f"{name}_probability" in stats for name in stored)
    if var_name is None and unstored and not has_own:
        var_name = _choose_indicator(list(unstored))
    if not isinstance(var_name, str) or var_name not in unstored:
        return read_indicator(idata, var_name)
    array = unstored[var_name]
    chains, draws, *shape = array.shape
    axes = [pd.RangeIndex(size, name=f"{var_name}_dim_{k}") for k, size in enumerate(shape)]
    values = array.to_numpy().reshape(chains * draws, -1)
    return TraceVariable(var_name, axes, (chains, draws), values)


def active_sets(idata: Trace, var_name: str | None = None) -> tuple[np.ndarray, pd.Index]:
    """Return the (chain, draw, slot) positions of the ones, and the labels that they index.

    The positions of a sparse trace keep their slots, so they line up with other variables on
    those slots. Unused slots hold -1.
    """
    variable = read_indicator(idata, var_name)
    stored = stored_variables(idata)[variable.name]
    if "sparse_of" in stored.attrs:
        return stored.to_numpy(), variable.labels()
    return sorted_positions(variable), variable.labels()


def sorted_positions(variable: TraceVariable) -> np.ndarray:
    """Return the (chain, draw, slot) positions of the ones, ascending and padded with -1."""
    rows = sparse.csr_array(variable.draws != 0)
    rows.sort_indices()
    sizes = np.diff(rows.indptr)
    positions = np.full((len(sizes), max(sizes.max(), 1)), -1, dtype=np.int32)
    positions[np.arange(positions.shape[1]) < sizes[:, None]] = rows.indices
    return positions.reshape(*variable.sample_shape, -1)


def stored_batches(idata: Trace, variable: TraceVariable) -> tuple[np.ndarray, np.ndarray] | None:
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


def draw_probabilities(idata: Trace, variable: TraceVariable) -> np.ndarray:
    """Return a dense trace's (chain, draw, element) estimates, or else its draws.

    With their control variates, single estimates may lie outside [0, 1].
    """
    shape = (*variable.sample_shape, variable.size)
    stats = stat_arrays(idata).get(f"{variable.name}_probability")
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


def _default_name(idata: Trace) -> str:
    arrays = stored_variables(idata)
    stats, inclusion = stat_arrays(idata), inclusion_of(idata) or ()
    names = [name for name in arrays if name in inclusion or f"{name}_probability" in stats]
    if not names:
        integers = [name for name, array in arrays.items() if array.dtype.kind in "biu"]
        names = [name for name in integers if read_variable(idata, name).is_binary()]
    return _choose_indicator(names)


def _choose_indicator(names: list[str]) -> str:
    if "gamma" in names:
        return "gamma"
    if not names:
        raise ValueError("idata has no binary variable. Use summary(idata) for other variables.")
    if len(names) > 1:
        raise ValueError(f"idata has several binary variables. Set var_name to one of {names}.")
    return names[0]
