"""Turn weighted draws into equally weighted ones."""

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_tgs._base.arguments import require_count
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._base.warnings import warn
from pymc_tgs._compat.arviz import Trace, get_group, group_names, with_groups
from .estimates import draw_weights
from .variables import has_all_draws, inclusion_of, posterior_of, read_variable, stat_arrays

_DENSE_BYTES = 2**28


def resample(
    idata: Trace, draws: int | None = None, *, random_seed: int | Rng | None = None
) -> Trace:
    """Return equally weighted draws, for the rest of ArviZ and PyMC.

    Each chain is resampled systematically and keeps its order, so autocorrelation still shows
    in ArviZ's diagnostics. Resampling adds a little noise: prefer `summary` and
    `inclusion_probabilities` on the original trace where they give what you need.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``. It is not changed.
    draws : int, optional
        The number of draws in each chain of the result. By default as many as in `idata`.
    random_seed : int or Generator, optional
        The source of randomness.

    Returns
    -------
    InferenceData or DataTree
        A new container with ``log_weight`` set to 0. Every group of posterior draws is
        resampled alike. Warm-up, prior and data groups are as they were. The sparse
        variables of ``pymc_tgs.sample`` become dense, if each takes at most 256 MiB.

    Examples
    --------
    >>> az.plot_trace(tgs.resample(idata, random_seed=1))  # doctest: +SKIP
    """
    inclusion = inclusion_of(idata)  # first, as it refuses a newer format
    weights = draw_weights(idata)
    if draws is None:
        draws = weights.shape[1]
    require_count(draws, "draws")
    rng = np.random.default_rng(random_seed)
    picks = systematic_picks(weights, draws, rng)

    groups = {}
    for name in group_names(idata):
        group = get_group(idata, name)
        # Prior draws have these dimensions too, but the weights do not belong to them.
        is_prior = "prior" in name.split("_") and name != "log_prior"
        unweighted = is_prior or name.startswith("warmup")
        if group is None or unweighted or not {"chain", "draw"} <= set(group.dims):
            continue
        if (shape := (group.sizes["chain"], group.sizes["draw"])) != weights.shape:
            raise ValueError(
                f"idata has {weights.shape} chains and draws in posterior but {shape} in "
                f"{name}. Delete that group, resample, and compute it from the result."
            )
        groups[name] = _take(group, picks)
    for stat in stat_arrays(idata).get("log_weight", ()):
        groups["sample_stats"][stat.name] = xr.zeros_like(groups["sample_stats"][stat.name])
    if inclusion is not None:
        groups["inclusion"] = inclusion.assign_attrs(draws=draws if has_all_draws(idata) else 0)
        groups["posterior"] = _dense(with_groups(idata, **groups))
    return with_groups(idata, **groups)


def _dense(idata: Trace) -> xr.Dataset:
    posterior = posterior_of(idata)
    stored = {
        a.attrs["sparse_of"]: a for a in posterior.data_vars.values() if "sparse_of" in a.attrs
    }
    variables = [read_variable(idata, name) for name in stored]
    dtypes = [np.dtype(float if "positions" in a.attrs else np.int8) for a in stored.values()]
    for variable, dtype in zip(variables, dtypes, strict=True):
        if (size := np.prod(variable.draws.shape) * dtype.itemsize) > _DENSE_BYTES:
            warn(
                f"{variable.name} would take {size / 1e9:.1f} GB as a dense array, so it stays "
                "sparse, which only this package can read. For ArviZ or PyMC, pass fewer draws."
            )
            return posterior
    posterior = posterior.drop_vars([array.name for array in stored.values()])
    for variable, dtype in zip(variables, dtypes, strict=True):
        (axis,) = variable.axes
        values = sparse.csr_array(variable.draws, dtype=dtype).toarray()
        values = values.reshape(*variable.sample_shape, -1)
        posterior[variable.name] = ("chain", "draw", axis.name), values
        posterior = posterior.assign_coords({axis.name: axis.to_numpy()})
    return posterior


def systematic_picks(weights: Array, count: int, rng: Rng) -> Array:
    """Return the (chain, count) draws that resampling keeps, in order."""
    picks = []
    for chain in weights:
        allowed = np.flatnonzero(chain)
        edges = np.cumsum(chain[allowed])
        points = (rng.random() + np.arange(count)) * (edges[-1] / count)
        picks.append(allowed[np.searchsorted(edges[:-1], points, side="right")])
    return np.stack(picks)


def _take(group: xr.Dataset, picks: Array) -> xr.Dataset:
    indexer = xr.Variable(("chain", "draw"), picks)
    # Loaded first, because file back ends are slow at picking single draws.
    taken = group.drop_vars("draw", errors="ignore").compute().isel(draw=indexer)
    return taken.assign_coords(draw=np.arange(picks.shape[1]))
