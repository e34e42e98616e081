"""`draw_coefficients`: add to a trace what ArviZ needs of a regression."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_tgs._base.types import Array, Rng, Seed
from pymc_tgs._compat.arviz import Trace, get_group, with_groups
from pymc_tgs._regression.models.find import Located, find_regression
from pymc_tgs._summaries.variables import EFFECTS, posterior_of
from .coefficients import (
    BETA_COVARIATE,
    Coefficients,
    as_shown,
    coefficients,
    random_intercepts,
    units_of_data,
)
from .described import description
from .matching import matched
from .switched import parts_of

_LOG_LIKELIHOOD_BYTES = 2**28
_DRAWS = ("chain", "draw")


def draw_coefficients(
    idata: Trace,
    model: pm.Model | None = None,
    *,
    log_likelihood: bool | None = None,
    posterior_predictive: bool = False,
    random_seed: Seed = None,
) -> Trace:
    """Add ``beta``, ``intercept`` and ``sigma`` to the posterior, in the units of X and y.

    Each is drawn exactly, given that draw's indicators. ``beta`` is 0 for an excluded predictor,
    and `effects` summarises it. A whole factor has a coefficient for each level, and they sum
    to 0. Covariates get ``beta_covariate``. The ordinal family has ``cutpoints`` in place of an
    intercept, and the Cox family has neither.

    The result knows their names, levels and scale, though no row of X. So `effects` and
    `plot_effects` need no model for it, also once it is saved, and `pool` takes it.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The model that was sampled, from `spike_and_slab` or with a `MarginalRegression`.
    log_likelihood : bool, optional
        Add the pointwise log-likelihood, for ``az.loo`` after `resample`. By default it is added
        if there is one and it takes less than 256 MiB.
    posterior_predictive : bool
        Add a replicate of the response for each draw, for ArviZ's checks after `resample`.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        A new container. ``idata`` is left as it was.
    """
    regression, rng = find_regression(model), np.random.default_rng(random_seed)
    return _completed(idata, regression, rng, log_likelihood, posterior_predictive, reuse=False)


def with_log_likelihood(idata: Trace, regression: Located, rng: Rng) -> Trace:
    """Coefficients that the trace has already are kept."""
    return _completed(idata, regression, rng, True, False, reuse=True)


def _completed(
    idata: Trace, regression: Located, rng: Rng, log_likelihood: bool | None,
    posterior_predictive: bool, reuse: bool,
) -> Trace:  # fmt: skip
    added = {"beta", "intercept", "sigma"} if regression.normal else {"beta", "intercept"}
    for own in added.intersection(regression.model.named_vars):
        raise ValueError(f"The model has a variable {own!r}, which this would replace. Rename it.")
    lack = None if regression.family.has_likelihood else "Cox's partial likelihood has none"
    lack = "summary statistics lack the observations" if regression.from_summary else lack
    if lack and (log_likelihood or posterior_predictive):
        asked = "log_likelihood" if log_likelihood else "posterior_predictive"
        raise ValueError(f"{asked} needs a distribution for each row, and {lack}.")
    idata = matched(idata, regression)
    drawn = coefficients(idata, regression, rng, reuse)
    groups = {"posterior": _with_coefficients(posterior_of(idata), regression, drawn)}
    parts = parts_of(idata, regression, drawn)
    groups[EFFECTS] = description(with_groups(idata, **groups), parts, regression)
    if log_likelihood is None and not lack:
        log_likelihood = 8 * drawn.beta[..., 0].size * regression.design.n <= _LOG_LIKELIHOOD_BYTES
    if log_likelihood or posterior_predictive:
        design = regression.design
        by_row = {"observed_data": regression.y.astype(regression.family.dtype)}
        predictor = drawn.of_training_rows(design)
        for clusters in design.clusters:
            predictor += random_intercepts(idata, clusters, 0, rng)[..., clusters.codes]
        response = regression.family.at_draws(predictor, regression.rows, drawn.others)
        is_whole = regression.family.dtype == "int64"
        if log_likelihood:
            by_row["log_likelihood"] = (response.logpmf if is_whole else response.logpdf)(
                regression.y
            )
        if posterior_predictive:
            by_row["posterior_predictive"] = response.rvs(predictor.shape, random_state=rng)
        groups |= {k: _group(idata, k, regression.name, values) for k, values in by_row.items()}
    return with_groups(idata, **groups)


def _group(idata: Trace, group: str, name: str, values: Array) -> xr.Dataset:
    dims = _DRAWS if values.ndim > 1 else ()
    coords = {dim: posterior_of(idata)[dim] for dim in dims}
    coords[f"{name}_dim_0"] = np.arange(values.shape[-1])  # type: ignore[assignment]
    return (get_group(idata, group) or xr.Dataset()).assign(
        {name: xr.DataArray(values, coords, list(coords))}
    )


def _with_coefficients(
    posterior: xr.Dataset, regression: Located, drawn: Coefficients
) -> xr.Dataset:
    design, name, shape = regression.design, regression.indicator_name, drawn.beta.shape[:2]
    more_dims = [posterior[p].dims[2:] for p in regression.family.parameters if p in posterior]
    for key, value in regression.family.reported(drawn.others).items():
        posterior[key] = ((*_DRAWS, *(more_dims[0] if value.ndim > 2 else ())), value)
    if regression.normal:
        posterior["sigma"].attrs["units_of_data"] = units_of_data(regression)
    if apart := design.covariates:
        posterior[BETA_COVARIATE] = ((*_DRAWS, "covariate"), as_shown(apart, drawn.covariates))
        posterior = posterior.assign_coords(covariate=np.array(apart.shown.tolist()))
    if design.grouping is None and f"{name}_active" in posterior:
        attrs = {"sparse_of": "beta", "positions": f"{name}_active"}
        return posterior.assign(beta_active=(posterior[f"{name}_active"].dims, drawn.beta, attrs))
    beta = as_shown(design, drawn.matrix(design.p).toarray()).reshape(*shape, -1)
    if design.grouping is None:
        return posterior.assign(
            beta=(posterior[name].dims if name else (*_DRAWS, "beta_dim_0"), beta)
        )
    posterior = posterior.drop_vars(["beta", "coefficient", "indicator"], errors="ignore")
    return posterior.assign(beta=((*_DRAWS, "coefficient"), beta)).assign_coords(
        coefficient=np.array(design.shown.tolist()),
        indicator=("coefficient", design.grouping.shown_owner),
    )
