"""`MarginalRegression`: the normal likelihood of a set of indicators."""

import logging
import warnings
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._arguments import require_choice
from pymc_tgs._compat.pymc import guard_prediction
from pymc_tgs._inputs import read_predictors, read_response, read_rows
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.members import exclusive_pairs, without_redundant
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._models.ops import MarginalLogp
from pymc_tgs._models.predictive import refuse_prediction
from pymc_tgs._models.variance import add_variance, choose_slab, is_per_predictor, scaled_design

_log = logging.getLogger("pymc.tgs")
SLABS = ("g-prior", "independent")


def MarginalRegression(
    name: str,
    gamma: Any,
    X: Any,
    *,
    observed: Any,
    slab: str | None = None,
    slab_variance: Any = None,
    intercept: bool = True,
    weights: Any = None,
    standardize: bool = False,
    factors: str | None = None,
    groups: Any = None,
) -> Variable:
    """Add log p(y | gamma) for a linear regression to the model, as a Potential.

    The coefficients, the intercept and the noise are integrated out. Use this in place of
    `spike_and_slab` to put a prior of your own on the indicators.

    Parameters
    ----------
    name : str
    gamma : variable
        One binary indicator for each predictor of X, after ``factors`` and ``groups``.
    X, observed : array, DataFrame or pm.Data
        The predictors and the response.
    slab, intercept, weights, standardize, factors, groups
        As for `spike_and_slab`.
    slab_variance : optional
        As for `spike_and_slab`. It may also be a scalar variable of the model.

    Examples
    --------
    >>> with pm.Model():
    ...     a, b = pm.Normal("a", -3, 1), pm.Normal("b", 0, 1)
    ...     gamma = pm.Bernoulli("gamma", logit_p=a + b * annotation)
    ...     pymc_tgs.MarginalRegression("y", gamma, X, observed=y)
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    pm.modelcontext(None)
    slab = choose_slab(slab, slab_variance, "g-prior")
    require_choice(slab, "slab", SLABS)
    given = {"X": X, "y": observed}
    data = {key: value for key, value in given.items() if isinstance(value, Variable)}
    options: dict[str, Any] = {
        "slab": slab,
        "intercept": intercept,
        "weights": weights,
        "standardize": standardize,
    }
    each = slab_variance if is_per_predictor(slab_variance) else None
    options |= {"variance": each, "factors": factors, "groups": groups}
    fixed = {key: value for key, value in given.items() if key not in data}
    read = partial(_read_named, list(data), **fixed, **options)
    regression = read(*(value.eval() for value in data.values()))
    op = MarginalLogp(regression, read if data else None)
    return add_likelihood(name, gamma, op, slab_variance, list(data.values()))[0]


def _read_named(names: list[str], *values: Any, **arguments: Any) -> NormalModel:
    return read_normal(**dict(zip(names, values, strict=True)), **arguments)


def read_normal(X: Any, y: Any, *, slab: str, variance: Any, **coding: Any) -> NormalModel:
    design = scaled_design(read_design(X, slab, **coding), variance, slab)
    y = read_response(y, design.predictors, "normal").values
    return NormalModel(design, y, slab == "g-prior", len(y) - design.centred)


def read_design(
    X: Any, slab: str, *,
    intercept: bool, weights: Any, standardize: bool, factors: str | None, groups: Any,
) -> Design:  # fmt: skip
    if isinstance(X, Design):  # shared by the tasks of sample_many
        return X
    predictors = read_predictors(X, factors, groups)
    if weights is not None:
        weights = read_rows(weights, predictors.values.shape[0], predictors.index, "weights")
        if not (weights > 0).all():
            raise ValueError(
                f"weights must be positive, and is not in row {np.argmin(weights > 0)}. To leave "
                "a row out, drop it from X and y."
            )
    design = Design(predictors, centred=bool(intercept), weights=weights, standardize=standardize)
    empty = np.flatnonzero(design.squares == 0)
    if design.members is not None:  # one such column does a group no harm
        owner = design.grouping.owner
        empty = empty[np.bincount(owner, design.squares)[owner[empty]] == 0]
    if len(empty):
        names = ", ".join(design.label(j) for j in empty[:5]) + (", ..." if len(empty) > 5 else "")
        fate = "never included" if slab == "g-prior" else "included with its prior probability"
        warnings.warn(f"X has constant columns: {names}. Such a column is {fate}.", stacklevel=4)
    if slab == "g-prior" and design.members is not None:
        design.members = without_redundant(design)
        pairs = [
            " and ".join(map(design.indicator_label, pair)) for pair in exclusive_pairs(design)
        ]
        if pairs:
            _log.warning(
                "Some factors or groups share a direction, as when one level of each marks the "
                "same rows: %s. The g-prior includes at most one of each pair. slab='independent' "
                "allows both.",
                "; ".join(pairs[:6]) + "; ..." * (len(pairs) > 6),
            )
    describe_scales(design, slab)
    return design


def describe_scales(design: Design, slab: str) -> None:
    """Say what the prior makes of the columns' scales."""
    spread = np.sqrt(design.squares[design.squares > 0])
    if slab == "independent" and design.standardized:
        _log.info("The independent slab applies to columns scaled to unit standard deviation.")
    elif slab == "independent" and len(spread):
        ratio = spread.max() / spread.min()
        _log.log(
            logging.WARNING if ratio > 30 else logging.INFO,
            "The independent slab applies to the columns of X unscaled, so their units matter. "
            "The largest standard deviation is %.3g times the smallest; standardize=True scales "
            "each to 1.",
            ratio,
        )


def add_likelihood(
    name: str, gamma: Any, op: MarginalLogp, variance: Any, data: list[Variable]
) -> tuple[Variable, Variable]:
    """The Potential, and the variance in it."""
    regression, gamma = op.first_model, pt.as_tensor(gamma)
    p = len(regression.design.indicators)
    if gamma.ndim != 1 or gamma.type.shape[0] not in (None, p) or "float" in gamma.dtype:
        raise ValueError(
            f"gamma must be an integer vector with one indicator for each of the {p} predictors, "
            f"not {gamma.dtype} with the shape {gamma.type.shape}. Give it shape={p}."
        )
    unit = regression.observations if regression.g_prior else 1.0
    if regression.g_prior and data:
        unit = data[0].shape[0]  # pm.set_data may change it
    variance = add_variance(variance, unit, regression.g_prior)
    potential = pm.Potential(name, op(gamma, variance, *data)[0])
    op.response_name = potential.name
    guard_prediction(potential, refuse_prediction)
    return potential, variance
