"""Numbers by which a trace knows the data and the priors of the regression that it is from.

PyMC lets a step store nothing but numbers. So each choice is reduced to one, and so is each column
of a factory's data, as its *mark*. Rounding of the data hardly changes them, and they ignore the
order of the rows. The marks also ignore that of columns and levels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, repeat
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace, get_group
from pymc_tgs._regression.design.design import Design
from pymc_tgs._summaries.stored_priors import STATEMENT, stated_priors
from pymc_tgs._summaries.variables import read_stat, stored_variables
from .families import FAMILIES
from .find import Located
from .regression import Regression
from .slab_variance import MIXING, VARIANCE, variance_marks
from .statements import earlier_defaults

DATA, CHOICES = "data_signature", "model_signature"
COLUMNS, OTHERS, MARK = "column_signature", "other_signature", "signature_of"
COVARIATE = "covariate "  # before its label
_SCALES = "the columns' scales in the prior (standardize, or the units of X)"
_UNITS, _KIND = "the units of the coefficients", "the kind of data (rows or summary statistics)"
# Positions here are part of stored signatures, so only append.
_CHOICES = (
    *("slab", "slab_variance", "prior_inclusion", "always", "heredity", "intercept"),
    *(_SCALES, _UNITS, "factors or groups", "weights", "offset", "trials", "ld_size"),
    *("event", "covariates", "random_intercepts", _KIND),
)
_BY_COLUMN = ("prior_inclusion", "always", _SCALES, _UNITS, "factors or groups", "covariates")


def _mixed(values: ArrayLike) -> float:
    """One number that changes with any of them."""
    values = np.ravel(values)
    return float(
        values @ (2 + np.sin(np.arange(len(values)) ** 2.0)) / np.sqrt(max(len(values), 1))
    )


def signatures(regression: Regression) -> dict[str, Any]:
    """The sampler stats."""
    return {DATA: _of_data(regression), CHOICES: _of_choices(regression)}


def _of_data(regression: Regression) -> float:
    """It mixes the correlations of y with the columns, so it ignores their units."""
    normal, design = regression.normal, regression.design.unrotated or regression.design
    if normal and normal.published:
        return _mixed(normal.published.correlations)
    y = regression.y - regression.y.mean() if normal is None else normal.response
    if normal is not None and design is normal.design:
        products = normal.products  # which the sampler needs anyway
    else:
        products = design.products((y * design.row_scale)[None])[0]
    correlations = products / np.sqrt(np.maximum(design.squares * (y @ y), 1e-300))
    return _mixed(correlations) + 10 * list(FAMILIES).index(regression.family.name)


def _of_choices(regression: Regression) -> Array:
    normal, design = regression.normal, regression.design
    is_g_prior, grouping = regression.is_g_prior, design.grouping
    heredity = grouping and grouping.heredity
    log_squares = np.log(np.where(design.squares > 0, design.squares / design.n, 1.0))
    marks: dict[str, Any] = {
        "slab_variance": _mixed(
            variance_marks(regression.slab_variance, regression.default_variance)
        ),
        "slab": is_g_prior,
        "heredity": 1 + heredity.is_strong if heredity else 0,
        "intercept": design.centred,
        _SCALES: 0 if is_g_prior else _mixed(log_squares),
        # A normal model's coefficients can be drawn afresh, in any units.
        _UNITS: 0 if normal else _mixed(log_squares + 2 * np.log(design.scale)),
        "factors or groups": _mixed(np.log1p(design.by_column(np.arange(len(design.indicators))))),
    }
    if published := normal and normal.published:
        marks[_KIND] = 1
        marks[_SCALES] = 0 if is_g_prior else _mixed(2 * np.log(published.units / design.scale))
        marks["ld_size"] = np.log(published.ld_size) if published.ld_size < np.inf else 0
    if normal is None:
        marks[_UNITS] += np.log(regression.family.units(regression).unexplained)
    y = (regression.y - regression.y.mean()) / (regression.y.std() or 1.0)
    if covariates := design.covariates:
        marks["covariates"] = 1 + _mixed(covariates.products(y[None])[0] / design.n)
    for k, clusters in enumerate(design.clusters):
        between = np.square(np.bincount(clusters.codes, y)) @ (1 / np.bincount(clusters.codes))
        marks["random_intercepts"] = marks.get("random_intercepts", k) + 1 + between / design.n
    if prior := regression.inclusion:
        log_odds = logit(np.maximum(prior.probability[prior.probability < 1], 1e-300))
        shapes = prior.beta_shapes
        marks["prior_inclusion"] = _mixed(1000 + np.log(shapes) if shapes else log_odds)
        marks["always"] = _mixed(prior.probability == 1)
    ranks = np.unique(regression.y, return_inverse=True)[1] if regression.rows else 0
    for name, values in regression.rows.items():
        marks[name] = np.mean(np.arcsinh(values) * (1 + ranks / max(np.max(ranks), 1)))
    return np.array([marks.get(name, 0) for name in _CHOICES], float)


def choices_apart_from_data(regression: Regression) -> dict[str, object]:
    """Those that all imputations of a table must share."""
    design, marks = regression.design, dict(zip(_CHOICES, _of_choices(regression), strict=True))
    formula = getattr(getattr(design.coding, "whole", design.coding), "by_row", {})
    return {
        "family": regression.family.name,
        "the response": [regression.response, *map(str, regression.levels or [regression.outcome])],
        "the number of rows": design.n,
        "random_intercepts": [clusters.name for clusters in design.clusters],
        "the arguments with a value for each row": sorted(regression.rows),
        **{f"the {name}": total.values.name for name, total in formula.items()},
        **{name: round(marks[name], 6) for name in (*_CHOICES[:6], "factors or groups")},
        "standardize": bool(design.standardized and not regression.is_g_prior),
        "each predictor's slab_variance": round(_mixed(1000 + np.log(design.variances)), 6),
    }


def require_same(regression: Located, idata: Trace, is_reordered: bool | np.bool = False) -> None:
    """Refuse a trace that was sampled with other data or other priors than the model has.

    If its columns are in another order, the caller has compared what belongs to each of them.
    """
    data, stored = read_stat(idata, DATA), _stored_choices(idata)
    differing = _differing(regression, stored) if len(stored) else _doubtful(regression, idata)
    if regression.from_summary and len(stored) <= _CHOICES.index(_KIND):
        # Such a trace is signed with the statistics as its release had smoothed them.
        has_same_data, differing = True, [k for k in differing if k not in (_SCALES, _KIND)]
    elif is_reordered:
        has_same_data = True
    elif data is not None:
        has_same_data = np.allclose(data, _of_data(regression), rtol=0, atol=1e-6)
    else:  # from another step method, or the first release
        has_same_data = _has_response(get_group(idata, "observed_data") or {}, regression)
    if is_reordered:
        differing = [name for name in differing if name not in _BY_COLUMN]
    cure = cure_for(idata) + earlier_defaults(regression)
    differ = f"{'differ' if len(stored) else 'may differ'} in {', '.join(differing)}"
    if not has_same_data:
        raise ValueError(
            f"idata was sampled with another response, family or X than {regression.name!r} has in "
            f"model, or X is coded otherwise.{f' They also {differ}.' * bool(differing)} {cure}"
        )
    if differing:
        raise ValueError(f"idata's model and this one {differ}. {cure}")


def _stored_choices(idata: Trace) -> Sequence[float]:
    if (choices := read_stat(idata, CHOICES)) is not None:
        return choices[0, 0]
    return getattr(get_group(idata, "sample_stats"), "attrs", {}).get(CHOICES, ())  # of `sample`


def also_differing(regression: Located, idata: Trace) -> str:
    """A sentence on the arguments that may be why the data seem to differ."""
    stored = _stored_choices(idata)
    names = _differing(regression, stored) if len(stored) else []
    names = [name for name in names if name in ("intercept", "weights", "slab")]
    return f" They also differ in {', '.join(names)}." * bool(names)


def cure_for(idata: Trace) -> str:
    cure = "Pass the model that was sampled, or build it again from the same data and arguments."
    statements = stated_priors(idata)
    return cure + f" Its priors were: {'; '.join(statements[:2])}." * bool(statements)


def _differing(regression: Located, stored: Sequence[float]) -> list[str]:
    def differing(regression: Located) -> list[str]:
        pairs = zip(_CHOICES, chain(stored, repeat(0)), _of_choices(regression), strict=False)
        return [name for name, theirs, ours in pairs if not abs(theirs - ours) < 1e-5]

    if "event" in (found := differing(regression)):  # some traces are signed with its codes 1 and 2
        rows = regression.rows | {"event": regression.rows.get("event", 0 * regression.y) + 1}
        return min(found, differing(replace(regression, rows=rows)), key=len)
    return found


def _doubtful(regression: Located, idata: Trace) -> list[str]:
    """Without a signature: what the trace contradicts, or can't confirm of a changed default."""
    model, variables = regression.model, stored_variables(idata)
    learnt = [(name in variables) != (name in model.named_vars) for name in (VARIANCE, MIXING)]
    found: dict[str, object] = {"slab_variance": any(learnt)}
    found["family"] = regression.inclusion and not (
        regression.normal or {"slab", "beta"} & set(variables)
    )
    if (theirs := stated_priors(idata)) and (ours := model.coords.get(STATEMENT)):
        found["prior_inclusion"], found["the slab"] = theirs[0] != ours[0], theirs[1] != ours[1]
    else:
        found["prior_inclusion"] = regression.inclusion and "prior_inclusion" in regression.defaults
        found["standardize"] = not regression.is_g_prior and "standardize" in regression.defaults
    return [name for name, is_doubtful in found.items() if is_doubtful]


def _has_response(observed: Mapping, regression: Located) -> bool:
    y = observed.get(regression.name)
    return y is None or (
        y.shape == regression.y.shape and np.allclose(np.sort(y), np.sort(regression.y))
    )


def marks_of(regression: Regression) -> dict[str, pd.DataFrame]:
    """For the predictors' columns and for all else: a number for the data, one for the prior."""
    design, y, inclusion = regression.design, regression.y, regression.inclusion
    assert inclusion is not None
    scores = (y - y.mean()) / (y.std() or 1.0)
    vectors = {"y": y} | regression.rows
    others = {
        name: _mark(values.mean(), values.std(), values @ scores / len(y))
        for name, values in vectors.items()
    }
    if design.covariates is not None:
        labels = (f"{COVARIATE}{label}" for label in design.covariates.shown)
        others |= dict(zip(labels, _of_columns(design.covariates, scores)[0], strict=True))
    for clusters in design.clusters:
        counts, sums = np.bincount(clusters.codes), np.bincount(clusters.codes, scores)
        labels = (f"{clusters.name}[{label}]" for label in clusters.labels)
        others |= dict(zip(labels, np.log(counts) + sums / counts, strict=True))
    rest = pd.DataFrame({"data": others, "prior": 0.0})
    rest.iloc[0, 1] = list(FAMILIES).index(regression.family.name)

    data, widths = _of_columns(design.unrotated or design, scores)
    prior = inclusion.probability * np.pi + np.sqrt(inclusion.beta_shapes or (0, 0)) @ np.sqrt(
        [1, 2]
    )
    if (grouping := design.grouping) is not None:
        names = np.array([crc32(str(name).encode()) / 2**32 for name in design.indicators])
        prior = (prior + names * (np.bincount(grouping.shown_owner) > 1))[grouping.shown_owner]
    prior = prior if regression.is_g_prior else prior + np.log(widths)
    return {COLUMNS: pd.DataFrame({"data": data, "prior": prior}, design.shown), OTHERS: rest}


def _mark(mean: Array, sd: Array, covariance: Array) -> Array:
    sd = np.where(sd > 1e-12 * np.abs(mean), sd, 1.0)
    return np.arcsinh(mean / sd) + 0.7 * np.log(sd) + 3 * covariance / sd


def _of_columns(design: Design, scores: Array) -> tuple[Array, Array]:
    """By coefficient that users see: its column's mark, and that column's sd once scaled."""
    mean, scale, squares = design.mean, design.scale, design.squares / design.n
    covariance = design.products(scores[None])[0] * scale / design.n
    if (grouping := design.grouping) is not None:  # the levels of a factor share their spread
        pool, report = grouping.pool, grouping.report
        first = report.indices[report.indptr[:-1]]
        squares = (np.bincount(pool, squares)[pool] / np.bincount(pool)[pool])[first]
        mean, covariance, scale = report @ mean, report @ covariance, scale[first]
    sd = np.sqrt(squares)
    return _mark(mean, sd * scale, covariance), np.where(sd > 0, sd, 1.0)
