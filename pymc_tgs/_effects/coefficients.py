"""Draw the coefficients that the sampler integrated out."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.stats import rv_discrete

from pymc_tgs._analysis.indicators import active_sets
from pymc_tgs._compat.arviz import Trace, get_group, with_groups
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.ops import strip
from pymc_tgs._models.find import Located, find_regression
from pymc_tgs._models.signature import require_same

_LOG_LIKELIHOOD_BYTES = 2**28
_DRAWS = ("chain", "draw")


class Coefficients(NamedTuple):
    """Draws on the user's scale. ``beta`` is zero where ``positions`` is padded with -1."""

    positions: np.ndarray
    beta: np.ndarray
    scalars: dict[str, np.ndarray]  # intercept, and sigma or dispersion, where the model has them

    def dense(self, width: int) -> np.ndarray:
        beta = np.zeros((*self.beta.shape[:2], width))
        chain, draw, slot = np.nonzero(self.positions >= 0)
        beta[chain, draw, self.positions[chain, draw, slot]] = self.beta[chain, draw, slot]
        return beta

    def linear_predictor(self, columns_at: Any, rows: int) -> np.ndarray:
        """(chain, draw, row), given a function from positions to those columns of X as rows."""
        out = np.zeros((*self.positions.shape[:2], rows))
        flat = out.reshape(-1, rows)
        draw, slot = np.nonzero(self.positions.reshape(len(flat), -1) >= 0)
        used, place = np.unique(
            self.positions.reshape(len(flat), -1)[draw, slot], return_inverse=True
        )
        beta = self.beta.reshape(len(flat), -1)[draw, slot]
        step = max(2**22 // max(rows, len(flat)), 1)
        for start in range(0, len(used), step):
            chosen, part = used[start : start + step], (place >= start) & (place < start + step)
            dense = np.zeros((len(flat), len(chosen)))
            dense[draw[part], place[part] - start] = beta[part]
            flat += dense @ columns_at(chosen)
        return out + np.expand_dims(self.scalars.get("intercept", 0.0), -1)


def draw_coefficients(
    idata: Trace,
    model: pm.Model | None = None,
    *,
    log_likelihood: bool | None = None,
    random_seed: Any = None,
) -> Trace:
    """Add ``beta``, ``intercept`` and ``sigma`` to the posterior, in the units of X and y.

    Each is drawn exactly, given that draw's indicators. ``beta`` is 0 for an excluded predictor,
    so `summary` gives model-averaged effects, and ``summary(idata, "beta", given="gamma")`` gives
    effects given inclusion. Only the normal family has ``sigma``. A whole factor has a coefficient
    for each level, and they sum to 0.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The model that was sampled, from `spike_and_slab` or with a `MarginalRegression`.
    log_likelihood : bool, optional
        Add the pointwise log-likelihood, for ``az.loo`` after `resample`. By default it is added
        if it takes less than 256 MiB.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        A new container. ``idata`` is left as it was.
    """
    regression = find_regression(model)
    for own in {"beta", "intercept", "sigma"}.intersection(regression.model.named_vars):
        raise ValueError(f"The model has a variable {own!r}, which this would replace. Rename it.")
    if log_likelihood and regression.from_summary:
        raise ValueError("log_likelihood needs the observations, and summary statistics lack them.")
    drawn = coefficients(idata, regression, np.random.default_rng(random_seed), reuse=False)
    posterior, design = _posterior(idata), regression.design
    posterior = posterior.assign({name: (_DRAWS, value) for name, value in drawn.scalars.items()})
    if "sigma" in drawn.scalars:
        posterior["sigma"].attrs["units_of_data"] = _units(regression)
    name = _indicator_name(regression)
    if design.grouping is not None:
        grouping = design.grouping
        beta = drawn.dense(design.p).reshape(-1, design.p) @ grouping.report.T
        posterior = posterior.drop_vars(["beta", "coefficient", "indicator"], errors="ignore")
        posterior["beta"] = ((*_DRAWS, "coefficient"), beta.reshape(*drawn.beta.shape[:2], -1))
        posterior = posterior.assign_coords(
            coefficient=np.array(grouping.shown.tolist()),
            indicator=("coefficient", grouping.shown_owner),
        )
    elif f"{name}_active" in posterior:
        attrs = {"sparse_of": "beta", "positions": f"{name}_active"}
        posterior["beta_active"] = (posterior[f"{name}_active"].dims, drawn.beta, attrs)
    else:
        dims = posterior[name].dims if name else (*_DRAWS, "beta_dim_0")
        posterior["beta"] = (dims, drawn.dense(design.p))
    groups = {"posterior": posterior}
    if log_likelihood is None and not regression.from_summary:
        log_likelihood = 8 * drawn.beta[..., 0].size * design.n <= _LOG_LIKELIHOOD_BYTES
    if log_likelihood:
        predictor = drawn.linear_predictor(design.raw_columns, design.n)
        pointwise = regression.family.at_draws(predictor, regression.rows, drawn.scalars)
        is_discrete = isinstance(pointwise.dist, rv_discrete)
        logp = (pointwise.logpmf if is_discrete else pointwise.logpdf)(regression.y)
        dim, coords = f"{regression.name}_dim_0", {d: posterior[d] for d in _DRAWS}
        for group, axes, value in (
            ("log_likelihood", (*_DRAWS, dim), logp),
            ("observed_data", dim, regression.y),
        ):
            dataset = get_group(idata, group) or xr.Dataset(coords=coords if value is logp else {})
            groups[group] = dataset.assign({regression.name: (axes, value)})
    return with_groups(idata, **groups)


def coefficients(idata: Trace, regression: Located, rng: Any, reuse: bool) -> Coefficients:
    """The coefficients of each draw: those in the trace if ``reuse`` allows, or new ones."""
    posterior, design = _posterior(idata), regression.design
    positions = _positions(idata, regression)
    require_same(regression, idata)
    names = "intercept", regression.family.parameter
    scalars = {name: posterior[name].values for name in names if name and name in posterior}

    def stored(name: str) -> np.ndarray:
        if f"{name}_active" in posterior:
            return posterior[f"{name}_active"].values
        values = posterior[name].values
        if name == "beta" and design.grouping is not None:  # back to the coded columns
            values = values.reshape(-1, values.shape[-1]) @ design.grouping.report
            values = values.reshape(*positions.shape[:2], -1)
        return np.take_along_axis(values, positions, -1) * (positions >= 0)

    has_beta = (
        "beta" in posterior or "beta_active" in posterior
    ) and "beta" not in regression.model.named_vars
    if regression.normal is None:
        beta = stored("beta") if has_beta else stored("slab") / design.scale[positions]
        level = posterior["centred_intercept"].values if design.centred else None
    elif reuse and has_beta and "sigma" in scalars and _same_units(posterior, regression):
        if design.unrotated is not None:  # an earlier release may have left out other columns
            positions = np.broadcast_to(np.arange(design.p), (*positions.shape[:2], design.p))
        return Coefficients(positions, stored("beta"), scalars)
    else:
        beta, level, sigma = _draw_normal(posterior, regression, positions, rng)
        scalars = {"sigma": sigma}
    if design.centred:
        scalars["intercept"] = level - (beta * design.mean[positions]).sum(axis=-1)
    return Coefficients(positions, beta, scalars)


def _units(regression: Located) -> np.ndarray:
    """What a change of the data's units would change. The indicators' posterior need not."""
    design, y = regression.design.unrotated or regression.design, regression.y
    return np.array([y.mean(), y.std(), design.mean.sum(), design.squares @ design.scale**2])


def _same_units(posterior: xr.Dataset, regression: Located) -> bool:
    units = _units(regression)
    return np.allclose(posterior["sigma"].attrs.get("units_of_data", units), units, 1e-6, 0)


def _draw_normal(
    posterior: xr.Dataset, regression: Located, positions: np.ndarray, rng: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    normal, design, shape = regression.normal, regression.design, positions.shape[:2]
    assert normal is not None
    variances = np.reshape(list(on_draws(regression.variance, regression, posterior)), shape)
    beta, sigma = np.zeros(positions.shape), np.zeros(shape)
    used, fitted, places = np.unique(positions[positions >= 0]), normal, positions
    if 0 < 2 * len(used) < design.n and len(used) * design.n <= 2**25:
        # Each fit then has as few rows as there are columns: 8 times as fast on 3,000 rows.
        fitted, places = normal.compressed(used), np.searchsorted(used, positions)
    fit = lru_cache(512)(lambda active, variance: fitted.fit(np.array(active, int), variance))
    for index in np.ndindex(shape):
        slots = np.flatnonzero(positions[index] >= 0)
        _, _, mean, root, residual = fit(tuple(places[index][slots]), float(variances[index]))
        sigma[index] = np.sqrt(residual / rng.chisquare(normal.dof))
        beta[index][slots] = mean + sigma[index] * (root @ rng.standard_normal(len(slots)))
    total = design.n if design.weights is None else design.weights.sum()
    level = normal.y_mean + sigma / np.sqrt(total) * rng.standard_normal(shape)
    return beta / design.scale[positions], level, sigma


def _posterior(idata: Trace) -> xr.Dataset:
    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise ValueError("idata has no posterior group. Pass the result of sampling.")
    return posterior


def _indicator_name(regression: Located) -> str | None:
    gamma = strip(regression.gamma)
    return gamma.name if gamma in regression.model.free_RVs else None


def _positions(idata: Trace, regression: Located) -> np.ndarray:
    """The included columns by (chain, draw, slot), padded with -1."""
    name, posterior = _indicator_name(regression), _posterior(idata)
    if name is None:  # an expression, such as a group's indicator repeated for its columns
        sets = [np.flatnonzero(x) for x in on_draws(regression.gamma, regression, posterior)]
    else:
        positions, labels = active_sets(idata, name)
        regression.require_predictors(labels)
        if regression.design.members is None:
            return positions if positions.shape[-1] else np.full((*positions.shape[:2], 1), -1)
        sets = [active[active >= 0] for chain in positions for active in chain]
    sets = list(map(regression.design.columns_of, sets))
    padded = np.full((len(sets), max(1, *map(len, sets))), -1)
    for row, active in zip(padded, sets, strict=True):
        row[: len(active)] = active
    return padded.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)


def on_draws(graph: Variable, regression: Located, posterior: xr.Dataset) -> Iterator[Any]:
    """The value of a model expression at each draw, chain by chain."""
    free = regression.model.free_RVs
    inputs = [var for var in ancestors([graph], blockers=free) if var in free]
    for name in (var.name for var in inputs if var.name not in posterior):
        raise ValueError(
            f"idata lacks {name!r}, which the regression needs. Sample with it stored."
        )
    function = pytensor.function(inputs, graph, mode=INTERPRETED, allow_input_downcast=True)
    values = [posterior[var.name].values for var in inputs]
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield function(*(value[index] for value in values))
