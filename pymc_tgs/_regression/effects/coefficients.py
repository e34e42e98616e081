"""Each draw's coefficients: those in a trace, or new ones where the sampler integrated them out."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._compat.arviz import Trace, get_group
from pymc_tgs._compat.pytensor import INTERPRETED, substituted
from pymc_tgs._regression.design.adjusted import AdjustedDesign
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.passes import take_columns
from pymc_tgs._regression.models.find import Located
from pymc_tgs._regression.models.signature import COLUMNS
from pymc_tgs._regression.models.statements import COVARIATES, INTERCEPT, cluster_names
from pymc_tgs._regression.recognise.slab import Slab
from pymc_tgs._regression.tables.clusters import Clusters
from pymc_tgs._summaries.variables import active_sets, posterior_of, read_variable, stored_variables

BETA_COVARIATE = "beta_covariate"
BLOCK = 2**18  # numbers in an array of linear predictors, where a job is done piece by piece


class Coefficients(NamedTuple):
    """Draws on the user's scale. ``beta`` is zero where ``positions`` is padded with -1."""

    positions: Array
    beta: Array
    others: dict[str, Array]  # the intercept and the family's parameters, if it has them
    covariates: Any = None  # by (chain, draw, coded column)

    def matrix(self, width: int) -> sparse.csr_array:
        """One row for each draw of each chain."""
        positions = self.positions.reshape(-1, self.positions.shape[-1])
        draw, slot = np.nonzero(positions >= 0)
        entries = self.beta.reshape(positions.shape)[draw, slot], (draw, positions[draw, slot])
        return sparse.csr_array(entries, shape=(len(positions), width))

    def take(self, draws: tuple) -> "Coefficients":
        """Those at an index of (chain, draw)."""
        others = {name: value[draws] for name, value in self.others.items()}
        covariates = None if self.covariates is None else self.covariates[draws]
        return Coefficients(self.positions[draws], self.beta[draws], others, covariates)

    def of_training_rows(self, design: Design) -> Array:
        apart = design.covariates and design.covariates.values
        return self.linear_predictor(design.raw_columns, design.n, apart)

    def linear_predictor(self, columns_at: Callable, rows: int, covariates: Any = None) -> Array:
        """(chain, draw, row), given a function from positions to those columns of X as rows."""
        out = np.zeros((*self.positions.shape[:2], rows))
        flat, beta = out.reshape(-1, rows), self.matrix(max(self.positions.max(), 0) + 1).tocsc()
        used, step = np.flatnonzero(np.diff(beta.indptr)), max(2**22 // max(rows, len(flat)), 1)
        for start in range(0, len(used), step):
            chosen = used[start : start + step]
            flat += beta[:, chosen].toarray() @ columns_at(chosen)
        if self.covariates is not None:
            out += self.covariates @ take_columns(covariates, np.arange(covariates.shape[1]))
        return out + np.expand_dims(self.others.get("intercept", 0.0), -1)


def as_shown(design: Design, coded: Any) -> Any:
    """The coefficients that users see, from those of the coded columns on the last axis."""
    return coded if design.grouping is None else _times(coded, design.grouping.report.T)


def _as_coded(design: Design, shown: Array) -> Array:
    return shown if design.grouping is None else _times(shown, design.grouping.report)


def _times(values: Any, matrix: sparse.sparray) -> Any:
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)


def coefficients(idata: Trace, regression: Located, rng: Rng, reuse: bool) -> Coefficients:
    """Those of each draw of a `matched` trace: its own if ``reuse`` allows, or new ones."""
    posterior, design = posterior_of(idata), regression.design
    if (slab := regression.slab) is not None:
        drawn = slab_on_draws(slab.columns.effects[: design.p], slab, regression.model, idata)
        sets, values = zip(*((np.flatnonzero(b), b[b != 0]) for b in drawn), strict=True)
        return Coefficients(_padded(sets, -1, posterior), _padded(values, 0.0, posterior), {})
    positions, apart = _positions(idata, regression), design.covariates

    def read(name: str) -> Array:
        return stored(posterior, name)

    def at_positions(name: str) -> Array:
        if f"{name}_active" in posterior:
            return read(f"{name}_active")
        values = _as_coded(design, read(name)) if name == "beta" else read(name)
        return np.take_along_axis(values, positions, -1) * (positions >= 0)

    has_beta = "beta" in stored_variables(idata) and "beta" not in regression.model.named_vars
    if regression.normal is None:
        others = {name: read(name) for name in regression.family.parameters}
        beta = at_positions("beta") if has_beta else at_positions("slab") / design.scale[positions]
        level = read(INTERCEPT) if INTERCEPT in regression.model.named_vars else 0.0
        covariates = apart and read(COVARIATES) / apart.scale
    elif reuse and has_beta and "sigma" in posterior and _same_units(idata, regression):
        if design.unrotated is not None:  # an earlier release may have left out other columns
            positions = np.broadcast_to(np.arange(design.p), (*positions.shape[:2], design.p))
        others = {name: read(name) for name in ("intercept", "sigma") if name in posterior}
        covariates = apart and _as_coded(apart, read(BETA_COVARIATE))
        return Coefficients(positions, at_positions("beta"), others, covariates)
    else:
        beta, level, sigma = _draw_normal(idata, regression, positions, rng)
        others = {"sigma": sigma}
        covariates = apart and _draw_covariates(regression, positions, beta, sigma, rng)
    if design.centred:
        level = level - (covariates @ apart.mean if apart else 0.0)  # type: ignore[operator]
        others["intercept"] = level - (beta * design.mean[positions]).sum(axis=-1)
    return Coefficients(positions, beta, others, covariates)


def random_intercepts(idata: Trace, clusters: Clusters, count: int, rng: Rng) -> Array:
    """By (chain, draw, cluster). New ones, up to ``count`` in all, follow their distribution."""
    posterior, names = posterior_of(idata), cluster_names(clusters)
    known, sd = stored(posterior, names.standard), stored(posterior, names.sd)
    new = rng.standard_normal((*sd.shape, max(count - known.shape[-1], 0)))
    return sd[..., None] * np.concatenate([known, new], axis=-1)


def stored(posterior: xr.Dataset, name: str) -> Array:
    if name not in posterior:
        raise ValueError(
            f"idata lacks {name!r}, which the regression needs. Sample with it stored."
        )
    return posterior[name].values


def units_of_data(regression: Located) -> Array:
    """What a change of the data's units would change. The indicators' posterior need not."""
    design, y = regression.design.unrotated or regression.design, regression.y
    return np.array([y.mean(), y.std(), design.mean.sum(), design.squares @ design.scale**2])


def _same_units(idata: Trace, regression: Located) -> bool:
    if COLUMNS in (get_group(idata, "constant_data") or {}):  # then they have been compared
        return True
    posterior, units = posterior_of(idata), units_of_data(regression)
    return np.allclose(posterior["sigma"].attrs.get("units_of_data", units), units, 1e-6, 0)


def _draw_normal(
    idata: Trace, regression: Located, positions: Array, rng: Rng
) -> tuple[Array, Array, Array]:
    normal, design, shape = regression.normal, regression.design, positions.shape[:2]
    assert normal is not None
    variances = np.reshape(list(on_draws(regression.variance, regression.model, idata)), shape)
    beta, sigma = np.zeros(positions.shape), np.zeros(shape)
    used, fitted, places = np.unique(positions[positions >= 0]), normal, positions
    if 0 < 2 * len(used) < design.n and len(used) * design.n <= 2**25:
        # Each fit then has as few rows as there are columns.
        fitted, places = normal.compressed(used), np.searchsorted(used, positions)
    fit = lru_cache(512)(lambda active, variance: fitted.fit(np.array(active, int), variance))
    for index in np.ndindex(shape):
        slots = np.flatnonzero(positions[index] >= 0)
        _, _, mean, root, residual = fit(tuple(places[index][slots]), float(variances[index]))
        sigma[index] = np.sqrt(residual / rng.chisquare(normal.dof))
        beta[index][slots] = mean + sigma[index] * (root @ rng.standard_normal(root.shape[1]))
    total = design.n if design.weights is None else design.weights.sum()
    level = normal.y_mean + sigma / np.sqrt(total) * rng.standard_normal(shape)
    return beta / design.scale[positions], level, sigma


def _draw_covariates(
    regression: Located, positions: Array, beta: Array, sigma: Array, rng: Rng
) -> Array:
    """Under their flat prior, they are the least-squares fit to what the predictors leave."""
    design, normal = regression.design, regression.normal
    assert isinstance(design, AdjustedDesign) and design.covariates and normal
    taken = np.einsum("cds,cdsk->cdk", beta, design.slopes[positions])
    mean = design.along(normal.y - normal.y_mean) - taken
    on_basis = mean + sigma[..., None] * rng.standard_normal(mean.shape)
    return on_basis @ design.to_coefficients.T / design.covariates.scale


def _positions(idata: Trace, regression: Located) -> Array:
    """The included columns by (chain, draw, slot), padded with -1."""
    name, posterior = regression.indicator_name, posterior_of(idata)
    if name is None:  # an expression, such as a group's indicator repeated for its columns
        sets = [np.flatnonzero(x) for x in on_draws(regression.gamma, regression.model, idata)]
    else:
        positions = active_sets(idata, name)[0]
        if regression.design.members is None:
            return positions if positions.shape[-1] else np.full((*positions.shape[:2], 1), -1)
        sets = [active[active >= 0] for chain in positions for active in chain]
    return _padded(list(map(regression.design.columns_of, sets)), -1, posterior)


def _padded(by_draw: Sequence[Array], filler: float, posterior: xr.Dataset) -> Array:
    padded = np.full((len(by_draw), max(1, *map(len, by_draw))), filler)
    for row, values in zip(padded, by_draw, strict=True):
        row[: len(values)] = values
    return padded.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)


def on_draws(graph: Variable, model: pm.Model, idata: Trace) -> Iterator[Array]:
    """The value of a model expression at each draw, chain by chain."""
    free, posterior = model.free_RVs, posterior_of(idata)
    inputs = [var for var in ancestors([graph], blockers=free) if var in free]
    function = pytensor.function(inputs, graph, mode=INTERPRETED, allow_input_downcast=True)
    count, values = posterior.sizes["chain"] * posterior.sizes["draw"], []
    for name in (var.name for var in inputs):
        if f"{name}_active" in posterior:
            draws = sparse.csr_array(read_variable(idata, name).draws)
            values.append(draws.astype(np.int8).toarray())
        else:
            values.append(np.concatenate(stored(posterior, name)))
    for k in range(count):
        yield function(*(value[k] for value in values))


def slab_on_draws(graph: Variable, slab: Slab, model: pm.Model, idata: Trace) -> Iterator[Array]:
    """The value at each draw of a graph in the slab's terms."""
    deviations = {p.deviation: p.value - p.mean for p in slab.normals if p.mean is not None}
    # The trace has the variables on their own scales, and the graph on the sampler's.
    values = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        value = model.rvs_to_values[rv]
        values[value] = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    (graph,) = substituted(substituted([graph], deviations), values)
    return (value.copy() for value in on_draws(graph, model, idata))
