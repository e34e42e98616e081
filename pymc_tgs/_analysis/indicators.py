"""Find the binary variable in a trace, its active sets and its probabilities."""

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._analysis.variables import Variable, inclusion_of, read_variable, stored_variables
from pymc_tgs._compat import Trace, get_group


def read_indicator(
    idata: Trace, var_name: str | None = None, argument: str = "var_name"
) -> Variable:
    """Read the named binary variable, or the obvious one."""
    variable = read_variable(
        idata, _default_name(idata) if var_name is None else var_name, argument
    )
    if not variable.is_binary():
        raise ValueError(
            f"{argument}: {variable.name!r} takes values other than 0 and 1. Name a binary "
            "variable, or use summary(idata) for this one."
        )
    return variable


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


def sorted_positions(variable: Variable) -> np.ndarray:
    """Return the (chain, draw, slot) positions of the ones, ascending and padded with -1."""
    rows = sparse.csr_array(variable.draws != 0)
    rows.sort_indices()
    sizes = np.diff(rows.indptr)
    positions = np.full((len(sizes), max(sizes.max(), 1)), -1, dtype=np.int32)
    positions[np.arange(positions.shape[1]) < sizes[:, None]] = rows.indices
    return positions.reshape(*variable.sample_shape, -1)


def stored_batches(idata: Trace, variable: Variable) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a sparse trace's (chain, batch, element) means and (chain, batch) log weights."""
    group = inclusion_of(idata)
    if group is None or variable.name not in group:
        return None
    group = group.transpose("chain", "batch", ...)
    return group[variable.name].to_numpy(), group["log_weight"].to_numpy()


def draw_probabilities(idata: Trace, variable: Variable) -> np.ndarray:
    """Return a dense trace's (chain, draw, element) Rao-Blackwellised values, or else its draws."""
    shape = (*variable.sample_shape, variable.size)
    stats = get_group(idata, "sample_stats")
    if stats is None or (name := f"{variable.name}_probability") not in stats:
        return variable.draws.reshape(shape)
    values = stats[name].transpose("chain", "draw", ...).to_numpy()
    if values.size != np.prod(shape):
        raise ValueError(
            f"idata holds different parts of {variable.name!r} in posterior and in sample_stats. "
            "Pass the whole trace, and select rows from the result."
        )
    return values.reshape(shape)


def _default_name(idata: Trace) -> str:
    arrays = stored_variables(idata)
    stats, inclusion = get_group(idata, "sample_stats") or (), inclusion_of(idata) or ()
    names = [name for name in arrays if name in inclusion or f"{name}_probability" in stats]
    if not names:
        names = [
            name
            for name, array in arrays.items()
            if array.dtype.kind in "biu" and read_variable(idata, name).is_binary()
        ]
    if "gamma" in names:
        return "gamma"
    if not names:
        raise ValueError("idata has no binary variable. Use summary(idata) for other variables.")
    if len(names) > 1:
        raise ValueError(f"idata has several binary variables. Set var_name to one of {names}.")
    return names[0]
