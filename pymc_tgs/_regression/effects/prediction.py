"""Model-averaged prediction."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.arguments import require_fraction
from pymc_tgs._base.budgets import available_memory
from pymc_tgs._base.types import Array, Rng, Seed
from pymc_tgs._compat.arviz import Trace, summary_interval
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._regression.design.passes import take_columns, take_rows
from pymc_tgs._regression.models.find import Located, find_regression
from pymc_tgs._summaries.estimates import draw_weights, imputations_of
from pymc_tgs._summaries.resampling import systematic_picks
from pymc_tgs._summaries.variables import posterior_of
from .coefficients import BLOCK, coefficients, random_intercepts, slab_on_draws
from .matching import matched
from .new_rows import NewRows, read_new_rows
from .survival import log_baseline, read_times

_DIMS: tuple[str, ...] = ("chain", "draw", "row")


def predict(
    idata: Trace,
    X: Any,
    model: pm.Model | Sequence[pm.Model] | None = None,
    *,
    times: ArrayLike | None = None,
    ci_prob: float | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    unseen: str = "error",
    check_data: bool = True,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Predict the response of new rows, averaging over models and coefficients.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With or without the draws of `draw_coefficients`.
    X : array, DataFrame or sparse matrix
        Named columns are matched by name, and coded as they were for the model.
    model : pymc.Model, optional
        The model that was sampled. It may also be a textbook spike-and-slab that the step
        recognises, with an intercept and a noise that are the same for all rows. X is then the
        matrix that multiplies the coefficients, on the same scale. For a trace of `pool`, it is
        the list of the imputations' models.
    times : number or array, optional
        For Cox's model: the times at which to give survival, up to the end of the follow-up.
    ci_prob : float, optional
        The mass of the equal-tailed intervals. The default is ArviZ's.
    offset, trials : number or array
        For the new rows. Each is required if the model has it, unless its formula computes it from
        columns that X has.
    weights : number or array, optional
        The new rows' weights in the normal family, 1 by default.
    unseen : {"error", "average"}
        What to do with a level that the model has not met. ``"average"`` gives it the mean effect
        of its factor over the training rows, and warns of how many rows have such a level. A new
        cluster is always allowed: its random intercept is drawn from their distribution.
    check_data : bool
        False vouches for values that look like codes for missing data, and that training lacked.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        ``"mean"`` (row): the posterior mean of the response, with the interval of that mean from
        ``"mean_lower"`` to ``"mean_upper"``. ``"draws"`` (chain, draw, row): posterior predictive
        draws, which are equally weighted. ``attrs["unseen_rows"]`` counts the rows with a new
        level, and ``attrs["new_cluster_rows"]`` those in a new cluster.

        The ordinal family adds ``"probability"`` (row, level). Its mean and draws are of y if that
        was a number, and otherwise of the level's position from 0.

        Cox's mean and draws are of the hazard ratio to a row at the mean of X. ``times`` adds
        ``"survival"`` (chain, draw, row, time), which includes the uncertainty of the baseline
        hazard, and its ``"survival_mean"``, ``"survival_lower"`` and ``"survival_upper"``.
    """
    if ci_prob is not None:
        require_fraction(ci_prob, "ci_prob")
    given = {"offset": offset, "trials": trials, "weights": weights}
    rng, parts = np.random.default_rng(random_seed), []
    for trace, own in _by_imputation(idata, model):
        regression = find_regression(own, by_hand=True)
        if regression.from_summary:
            raise ValueError(
                "Summary statistics have no intercept or column means to predict with. Apply the "
                "beta of draw_coefficients to columns centred and scaled as the statistics were."
            )
        times = None if times is None else read_times(times, regression)
        rows = read_new_rows(X, regression, given, unseen, check_data)
        try:
            trace = matched(trace, regression)
        except ValueError as error:
            if own is not model:
                error.add_note("The models must be in the order of the traces that pool was given.")
            raise
        parts.append(_Forecast(trace, regression, rows, times, rng))
    shape = *draw_weights(idata).shape, rows.values.shape[0]
    coords: dict[str, Any] = dict(zip(_DIMS, map(np.arange, shape), strict=True))
    coords |= {} if rows.labels is None else {"row": rows.labels.to_numpy()}
    coords |= {} if times is None else {"time": times}
    if regression.levels is not None:
        levels = np.array(regression.levels)
        coords["level"] = levels if levels.dtype.kind in "biuf" else levels.astype(str)
    known = (len(clusters.combinations) for clusters in regression.design.clusters)
    is_new = list(map(np.greater_equal, rows.places, known))
    ci_prob = summary_interval(ci_prob).prob
    attrs = {"unseen_rows": rows.unseen, "new_cluster_rows": np.any(is_new, axis=0).sum()}
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    return xr.Dataset(_in_blocks(parts, sizes, ci_prob, rng), coords, attrs | {"ci_prob": ci_prob})


def _by_imputation(idata: Trace, model: object) -> list[tuple[Trace, Any]]:
    chains = imputations_of(idata)
    models = list(model) if isinstance(model, list | tuple) else [model]
    if len(models) != len(chains):
        raise ValueError(
            f"model must have one model for each imputation of idata, in the order given to pool: "
            f"a list of {len(chains)}, not {len(models)}."
        )
    traces = [idata.isel(chain=own) for own in chains] if len(chains) > 1 else [idata]
    return list(zip(traces, models, strict=True))


class _Forecast:
    """All that is drawn once for every new row, from one trace."""

    def __init__(self, idata: Trace, regression: Located, rows: NewRows, times: Any, rng: Rng):
        self._family, self._levels, self._rows = regression.family, regression.levels, rows
        self._weight = weight = draw_weights(idata)
        self._drawn = coefficients(idata, regression, rng, reuse=True)
        if regression.slab is not None:
            _require_own_matrix(regression)
            self._drawn = self._drawn._replace(others=_written_parameters(idata, regression))
        self._intercepts = [
            random_intercepts(idata, clusters, place.max() + 1, rng)
            for clusters, place in zip(regression.design.clusters, rows.places, strict=True)
        ]
        picks = systematic_picks(weight, weight.shape[1], rng)
        self._chosen = np.arange(len(weight))[:, None], picks
        self._baseline = None
        if times is not None:
            self._baseline = log_baseline(regression, self._drawn, self._intercepts, times, rng)

    def at(self, block: slice, rng: Rng) -> tuple[dict[str, Array], dict[str, Array]]:
        """For some rows: posterior means, and equally weighted draws."""
        family, drawn, chosen = self._family, self._drawn, self._chosen
        rows = self._rows.take(block)
        columns_at, count = partial(take_columns, rows.values), rows.values.shape[0]
        predictor = drawn.linear_predictor(columns_at, count, rows.covariates)
        for intercepts, place in zip(self._intercepts, rows.places, strict=True):
            predictor += intercepts[..., place]
        exact = {"mean": family.mean(predictor, rows.by_row, drawn.others)}
        others = {name: value[chosen] for name, value in drawn.others.items()}
        response = family.at_draws(predictor[chosen], rows.by_row, others)
        draws = response.rvs(predictor.shape, random_state=rng)
        if self._levels is not None:
            response = family.at_draws(predictor, rows.by_row, drawn.others)
            exact["probability"] = response.probabilities()
            if (levels := np.array(self._levels)).dtype.kind in "iuf":
                exact["mean"], draws = exact["probability"] @ levels, levels[draws]
        if self._baseline is not None:
            predictor += rows.by_row.get("offset", 0.0)
            log_hazard = predictor[..., None] + self._baseline[:, :, None]
            exact["survival"] = np.exp(-np.exp(np.minimum(log_hazard, 10)))
        means = {name: np.tensordot(self._weight, values, 2) for name, values in exact.items()}
        by_draw = {name: exact[name][chosen] for name in exact if name != "probability"}
        return means, by_draw | {"draws": draws}


def _in_blocks(parts: list[_Forecast], sizes: dict[str, int], ci_prob: float, rng: Rng) -> dict:
    """The result's variables, with their dimensions. Nothing else is as large as they are."""
    draws, times = sizes["chain"] * sizes["draw"], sizes.get("time", 0)
    if (needed := 8 * draws * sizes["row"] * (1 + times)) > available_memory():
        raise MemoryError(
            f"The draws for {sizes['row']:,} rows would take {needed / 1e9:,.0f} GB, more than is "
            "available. Predict for fewer rows or times at once, or thin the draws with resample."
        )
    step, result = max(BLOCK // (draws * max(times, sizes.get("level", 1))), 1), {}
    for start in range(0, sizes["row"], step):
        block = slice(start, start + step)
        means, by_draw = zip(*(part.at(block, rng) for part in parts), strict=True)
        found = {name: np.mean([part[name] for part in means], axis=0) for name in means[0]}
        joined = {name: np.concatenate([part[name] for part in by_draw]) for name in by_draw[0]}
        if times:
            found["survival_mean"] = found.pop("survival")
        for name in ("mean", "survival")[: 1 + bool(times)]:
            ends = np.quantile(joined[name], [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=(0, 1))
            found[f"{name}_lower"], found[f"{name}_upper"] = ends
        del joined["mean"]
        for name, values in (found | joined).items():
            dims = _DIMS if name in joined else _DIMS[2:]
            dims += ("level" if name == "probability" else "time",) * (values.ndim - len(dims))
            if name not in result:
                result[name] = xr.Variable(dims, np.empty([sizes[d] for d in dims], values.dtype))
            result[name][{"row": block}] = values
    return result


def _require_own_matrix(regression: Located) -> None:
    leaves = (var for var in ancestors([regression.model[regression.name]]) if var.owner is None)
    matrices = (var for var in leaves if isinstance(var.type, pt.TensorType) and var.ndim == 2)
    data = [var.eval(mode=INTERPRETED) for var in matrices]
    own = take_rows(regression.design.values, 0, regression.design.n)
    alike = [X for given in data for X in (given, given.T) if X.shape == own.shape]
    if alike and not any(np.array_equal(X, own) for X in alike):
        raise ValueError(
            f"The model transforms its matrix before it enters {regression.name!r}, so X might "
            "mean either. Use pm.set_data and pm.sample_posterior_predictive."
        )


def _written_parameters(idata: Trace, regression: Located) -> dict[str, Array]:
    """A textbook model's intercept and its family's parameter, which all rows must share."""
    slab, sizes = regression.slab, posterior_of(idata).sizes
    assert slab is not None and slab.named is not None
    graphs = {"offset": slab.named.predictor}
    graphs |= dict.fromkeys(regression.family.parameters, slab.named.parameter)
    found = {}
    for name, graph in graphs.items():
        ends = slab_on_draws(pt.stack([graph.min(), graph.max()]), slab, regression.model, idata)
        low, high = np.transpose(list(ends)).reshape(2, sizes["chain"], sizes["draw"])
        if not np.allclose(low, high, rtol=1e-9, atol=1e-12):
            raise ValueError(
                f"The {name} of {regression.name!r} differs from row to row, so X alone does not "
                "determine a new row's response. Use pm.set_data and "
                "pm.sample_posterior_predictive."
            )
        found[name] = low
    # A count's predictor is the log of its mean over the dispersion.
    found["intercept"] = found.pop("offset") + np.log(found.get("dispersion", 1.0))
    return found
