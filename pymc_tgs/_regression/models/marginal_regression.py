"""`MarginalRegression`: the normal likelihood of a set of indicators."""

from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._regression.models.design_ops import MarginalLogp
from pymc_tgs._regression.models.families import marginal_name
from pymc_tgs._regression.models.regression import Arguments, Regression
from pymc_tgs._regression.models.slab_variance import VARIANCE, add_variance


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
    standardize: bool | None = None,
    factors: str | None = None,
    groups: Any = None,
    check_data: bool = True,
) -> Variable:
    """Add log p(y | gamma) for a linear regression to the model, as ``<name>_marginal``.

    The coefficients, the intercept and the noise are integrated out. Use this in place of
    `spike_and_slab` to put a prior of your own on the indicators. PyMC can't replicate the
    response: use `predict`.

    Parameters
    ----------
    name : str
    gamma : variable
        One binary indicator for each predictor of X, after ``factors`` and ``groups``.
    X, observed : array, DataFrame or pm.Data
        The predictors and the response.
    slab, intercept, weights, standardize, factors, groups, check_data
        As for `spike_and_slab`.
    slab_variance : optional
        As for `spike_and_slab`. It may also be a scalar variable of the model. If it is learnt, the
        model gains ``slab_variance``, or ``<name>_slab_variance`` if it has that already.

    Examples
    --------
    >>> with pm.Model():
    ...     a, b = pm.Normal("a", -3, 1), pm.Normal("b", 0, 1)
    ...     gamma = pm.Bernoulli("gamma", logit_p=a + b * annotation)
    ...     pymc_tgs.MarginalRegression("y", gamma, X, observed=y)
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    model = pm.modelcontext(None)
    arguments = Arguments(
        family="normal", slab=slab, slab_variance=slab_variance, intercept=intercept,
        weights=weights, standardize=standardize, factors=factors, groups=groups,
        check_data=check_data,
    )  # fmt: skip
    given = {"X": X, "y": observed}
    data = {key: value for key, value in given.items() if isinstance(value, Variable)}
    fixed = {key: value for key, value in given.items() if key not in data}
    read = partial(_read, arguments, fixed, list(data))
    regression, gamma = read(*(value.eval() for value in data.values())), pt.as_tensor(gamma)
    p = len(regression.design.indicators)
    if gamma.ndim != 1 or gamma.type.shape[0] not in (None, p) or "float" in gamma.dtype:
        raise ValueError(
            f"gamma must be an integer vector with one indicator for each of the {p} predictors, "
            f"not {gamma.dtype} with the shape {gamma.type.shape}. Give it shape={p}."
        )
    unit: Any = regression.default_variance
    if regression.is_g_prior and data:
        unit = next(iter(data.values())).shape[0]  # pm.set_data may change it
    prefix = f"{name}_" if model.name_for(VARIANCE) in model.named_vars else ""
    variance = add_variance(regression.slab_variance, unit, regression.is_g_prior, prefix)
    op = MarginalLogp(regression, model.name_for(name), read if data else None)
    return pm.Potential(marginal_name(name), op(gamma, variance, *data.values())[0])


def _read(arguments: Arguments, fixed: dict, names: list[str], *values: Any) -> Regression:
    given = fixed | dict(zip(names, values, strict=True))
    return arguments.read_likelihood(arguments.read_design(given["X"]), given["y"])
