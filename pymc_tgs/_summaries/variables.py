"""Find a variable in a trace, and read it, whether it is stored densely or sparsely."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace, get_group

# A group has the number of the format that last changed it.
SPARSE_FORMAT, EFFECTS_FORMAT = 2, 3
EFFECTS = "effects"


@dataclass(frozen=True)
class TraceVariable:
    """The draws of a variable, with its elements numbered in C order."""

    name: str
    axes: list[pd.Index]
    sample_shape: tuple[int, int]
    # One row for each draw of each chain, one column for each element.
    draws: Array | sparse.csc_array
    owners: Array | None = None  # for coefficients in groups: each one's indicator

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def size(self) -> int:
        return self.draws.shape[1]

    def element(self, position: int) -> Array:
        """Return the (chain, draw) values of one element."""
        if isinstance(self.draws, np.ndarray):
            return self.draws[:, position].astype(float).reshape(self.sample_shape)
        stored = slice(*self.draws.indptr[position : position + 2])
        values = np.zeros(self.draws.shape[0])
        values[self.draws.indices[stored]] = self.draws.data[stored]
        return values.reshape(self.sample_shape)

    def ever_nonzero(self) -> Array:
        """Return the positions of the elements that are not 0 in every draw."""
        if isinstance(self.draws, np.ndarray):
            return np.flatnonzero(self.draws.any(axis=0))
        return np.flatnonzero(np.diff(self.draws.indptr))

    def is_switched_by(self, indicator: "TraceVariable") -> bool:
        if self.owners is None:
            return self.shape == indicator.shape
        return len(indicator.shape) == 1 and self.owners.max() < indicator.size

    def is_binary(self) -> bool:
        values = self.draws if isinstance(self.draws, np.ndarray) else self.draws.data
        return bool(((values == 0) | (values == 1)).all())

    def labels(self) -> pd.Index:
        """Return the coordinates of the elements."""
        if not self.axes:
            return pd.Index([self.name])
        return self.axes[0] if len(self.axes) == 1 else pd.MultiIndex.from_product(self.axes)

    def row_label(self, position: int) -> str:
        places = zip(self.axes, np.unravel_index(position, self.shape), strict=True)
        return replace(self, axes=[axis[[k]] for axis, k in places]).row_labels()[0]

    def row_labels(self) -> list[str]:
        """Return the names that ``az.summary`` gives to the elements."""
        if not self.axes:
            return [self.name]
        cells = itertools.product(*(map(str, axis.to_numpy()) for axis in self.axes))
        return [f"{self.name}[{', '.join(cell)}]" for cell in cells]


def posterior_of(idata: Trace) -> xr.Dataset:
    """Return the posterior group, which must hold draws."""
    posterior = get_group(idata, "posterior")
    if posterior is None or not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise ValueError(
            "idata has no posterior draws. Pass the result of a run that went on past tuning."
        )
    return posterior


def stat_arrays(idata: Trace, only: str | None = None) -> dict[str, list[xr.DataArray]]:
    """Return the sampler stats under their own names. Zarr traces prefix them with their step."""
    found: dict[str, list[xr.DataArray]] = {}
    group: Mapping = get_group(idata, "sample_stats") or {}
    for key in group:
        name = re.sub(r"^sampler_\d+__", "", str(key))
        if only in (None, name):
            found.setdefault(name, []).append(group[key])
    return found


def checksum(values: Array) -> Array:
    """Of each row. It changes with the order of the elements."""
    return values @ _checksum_weights(values.shape[-1])


@lru_cache(8)
def _checksum_weights(count: int) -> Array:
    return np.sin(np.arange(1, count + 1) ** 2.0)


def stats_about(idata: Trace, variable: TraceVariable) -> dict[str, list[xr.DataArray]]:
    """Return `stat_arrays`, or none if the draws have been reordered or edited since.

    The stats have no coords, and so would not have followed.
    """
    stored, draws = read_stat(idata, f"{variable.name}_checksum"), variable.draws
    if stored is not None and isinstance(draws, np.ndarray) and stored[..., 0].size == len(draws):
        some = slice(None, None, 1 + len(draws) // 200)
        if not np.allclose(checksum(draws[some]), stored[..., 0].ravel()[some], 1e-9, 1e-6):
            return {}
    return stat_arrays(idata)


def read_stat(idata: Trace, name: str) -> Array | None:
    """Return a scalar stat by (chain, draw, step), for all the steps that report it."""
    found = stat_arrays(idata, name).get(name, ())
    arrays = [array.variable.transpose("chain", "draw", ...) for array in found]
    parts = [array.to_numpy().reshape(*array.shape[:2], -1) for array in arrays]
    return np.concatenate(parts, axis=2) if parts else None


def inclusion_of(idata: Trace) -> xr.Dataset | None:
    """Return the batch means of a sparse trace, or None for a dense trace."""
    return _in_known_format(idata, "inclusion", SPARSE_FORMAT)


def effects_of(idata: Trace) -> xr.Dataset | None:
    """Return what `draw_coefficients` has stored of the names, levels and scale."""
    return _in_known_format(idata, EFFECTS, EFFECTS_FORMAT)


def _in_known_format(idata: Trace, name: str, newest: int) -> xr.Dataset | None:
    group = get_group(idata, name)
    if group is not None and (found := group.attrs.get("pymc_tgs_format", 1)) > newest:
        raise ValueError(
            f"idata has its group {name!r} in trace format {found}, and this pymc-tgs reads "
            f"formats up to {newest} there. Upgrade pymc-tgs."
        )
    return group


def has_all_draws(idata: Trace) -> bool:
    """Whether a sparse trace still has the draws that its batches were made of."""
    draws, group = posterior_of(idata)["draw"].to_numpy(), inclusion_of(idata)
    assert group is not None
    return np.array_equal(draws, np.arange(group.attrs.get("draws", len(draws))))


def stored_variables(idata: Trace) -> dict[str, xr.DataArray]:
    """Return the numeric posterior arrays, under the names that users know."""
    inclusion_of(idata)  # A newer format must not be read as this one.
    arrays = {
        str(array.attrs.get("sparse_of", name)): array
        for name, array in posterior_of(idata).data_vars.items()
        if {"chain", "draw"} <= set(array.dims) and array.dtype.kind in "biuf"
    }
    return {name: array.transpose("chain", "draw", ...) for name, array in arrays.items()}


def read_variable(idata: Trace, name: str, argument: str = "var_name") -> TraceVariable:
    """Read a variable. `argument` is the user's keyword, for the error message."""
    arrays = stored_variables(idata)
    if not isinstance(name, str) or name not in arrays:
        raise ValueError(f"{argument}: {name!r} is not in the posterior. Use {list(arrays)}.")
    array = arrays[name]
    chains, draws = array.shape[:2]
    if "sparse_of" not in array.attrs:
        axes = [array.get_index(dim) for dim in array.dims[2:]]
        values = array.to_numpy().reshape(chains * draws, -1)
        has_owners = array.dims[2:] == ("coefficient",) and "indicator" in array.coords
        owners = array["indicator"].to_numpy() if has_owners else None
        return TraceVariable(name, axes, (chains, draws), values, owners)

    slots = array
    if "positions" in array.attrs:
        slots = posterior_of(idata)[array.attrs["positions"]].transpose("chain", "draw", ...)
    inclusion = inclusion_of(idata)
    if inclusion is None:
        raise ValueError(
            f"idata stores {name!r} sparsely but has lost its 'inclusion' group, which names "
            "the predictors. Pass the whole result of pymc_tgs.sample."
        )
    batches = inclusion[slots.attrs["sparse_of"]].transpose("chain", "batch", ...)
    position = batches.coords.get(f"{batches.name}_position")
    if position is not None and not np.array_equal(position, np.arange(position.attrs["count"])):
        raise ValueError(
            f"idata stores {name!r} by position, and its predictors have been selected or "
            "reordered. Pass the whole trace, and select rows from the result."
        )
    predictors = batches.get_index(batches.dims[2])
    positions = slots.to_numpy().reshape(chains * draws, -1)
    filled = positions >= 0
    entries = np.ones(filled.sum()) if slots is array else array.to_numpy().ravel()[filled.ravel()]
    matrix = sparse.csc_array(
        (entries, (np.nonzero(filled)[0], positions[filled])),
        shape=(chains * draws, len(predictors)),
    )
    return TraceVariable(name, [predictors], (chains, draws), matrix)


def read_indicator(
    idata: Trace, var_name: str | None = None, argument: str = "var_name"
) -> TraceVariable:
    """Read the named binary variable, or the obvious one."""
    name = _default_name(idata) if var_name is None else var_name
    variable = read_variable(idata, name, argument)
    if not variable.is_binary():
        raise ValueError(
            f"{argument}: {variable.name!r} takes values other than 0 and 1. Name a binary "
            "variable, or use state_probabilities for labels and summary for real numbers."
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


def active_sets(idata: Trace, var_name: str | None = None) -> tuple[Array, pd.Index]:
    """Return the (chain, draw, slot) positions of the ones, and the labels that they index.

    The positions of a sparse trace keep their slots, so they line up with other variables on
    those slots. Unused slots hold -1.
    """
    variable = read_indicator(idata, var_name)
    stored = stored_variables(idata)[variable.name]
    if "sparse_of" in stored.attrs:
        return stored.to_numpy(), variable.labels()
    return sorted_positions(variable), variable.labels()


def sorted_positions(variable: TraceVariable) -> Array:
    """Return the (chain, draw, slot) positions of the ones, ascending and padded with -1."""
    rows = sparse.csr_array(variable.draws != 0)
    rows.sort_indices()
    sizes = np.diff(rows.indptr)
    positions = np.full((len(sizes), max(sizes.max(), 1)), -1, dtype=np.int32)
    positions[np.arange(positions.shape[1]) < sizes[:, None]] = rows.indices
    return positions.reshape(*variable.sample_shape, -1)
