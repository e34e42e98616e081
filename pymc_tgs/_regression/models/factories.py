"""Ready-made variable selection models: from a matrix, from a formula, or as a likelihood."""

import inspect
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_tgs._base.arguments import require_choice
from pymc_tgs._base.types import Array
from pymc_tgs._regression.formula.reading import read_formula
from pymc_tgs._regression.tables.containers import unwrap
from pymc_tgs._regression.tables.labels import as_list
from pymc_tgs._regression.tables.levels import FACTORS
from .design_ops import MarginalLogp
from .families import marginal_name
from .keywords import BY_ROW, Arguments, ColumnNames
from .regression import Regression
from .slab_variance import VARIANCE, add_variance
from .writing import write_model


def spike_and_slab(
    X: Any,
    y: Any,
    *,
    family: str | None = None,
    slab: str | None = None,
    slab_variance: Any = None,
    prior_inclusion: Any = None,
    always: ColumnNames = None,
    intercept: bool = True,
    standardize: bool | None = None,
    weights: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    factors: str | None = None,
    groups: Any = None,
    event: ArrayLike | None = None,
    covariates: ColumnNames = None,
    random_intercepts: ColumnNames = None,
    check_data: bool = True,
) -> pm.Model:
    """Build a regression in which each predictor is either included or left out.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix
        One row for each observation. A large array is not copied, so do not change it while the
        model is in use.
    y : array or Series
    family : str, optional
        ``"normal"`` or ``"student-t"``. With a logit link: ``"bernoulli"``,
        ``"binomial"`` and ``"ordinal"``, the proportional odds model. With a log link:
        ``"poisson"``, ``"negative-binomial"`` and ``"gamma"``. For times to an event: ``"cox"``.
        The default is normal, or Bernoulli for a y of two values. The higher one then counts as 1.
    slab : {"g-prior", "independent"}, optional
        The prior of the included coefficients. The g-prior, which does not depend on the units
        of X, is the normal family's default. The other families have only the independent slab.
    slab_variance : float, one for each predictor, a ``.dist`` or a name, optional
        The paper's c. In the normal family it is relative to the noise variance. With a PyMC
        ``.dist``, ``"hyper-g/n"`` or ``"zellner-siow"`` the data set it, and the trace has
        ``slab_variance``. The default is ``"hyper-g/n"`` in the normal family, and otherwise
        ``pm.Exponential.dist(1)``. One for each predictor needs, and chooses, the independent slab.
    prior_inclusion : float, one float for each predictor, or ``pm.Beta.dist(a, b)``, optional
        The default is Beta(1, max(1, p / 5 - 1)), for p predictors not in ``always``. Its mean is
        min(5 / p, 1 / 2).
    always : column names or positions, optional
        Predictors that are in every model, under the same slab as the others.
    intercept : bool
        It is flat in the normal family. Otherwise it has a wide prior, at the mean of X.
    standardize : bool, optional
        Put the independent slab on columns scaled to unit standard deviation. Coefficients are
        still reported in the units of X. The default is True.
    weights : array, optional
        For the normal family: row i has the noise variance σ² / weights[i].
    trials : int or array
        For the binomial family.
    offset : array, optional
        Added to the linear predictor, such as a log exposure. Not for the normal family.
    factors : {"whole", "levels", "contrasts"}, optional
        The indicators of a text or categorical column: one for the column, which is the default;
        one for each level; or one for each level but the first, which depends on their order.
    groups : dict, optional
        Columns that share one indicator, as in ``{"age": ["age1", "age2"]}``. It may also be a
        list of lists of columns, or one label for each predictor.
    event : array
        For the Cox family: whether each time in y is that of an event, and not censored.
    covariates : column names or positions, optional
        Columns that are adjusted for and never selected, so they have no indicator. Their prior
        is flat in the normal family, and otherwise wide. The rest of X is then copied.
    random_intercepts : column names or positions, optional
        Columns whose levels are clusters, each with a normal effect of a learnt standard
        deviation. The normal family then has the slab and the variance of the others.
    check_data : bool
        False vouches for values that look like codes for missing data, such as -999, and for a row
        that looks like the totals of the others. Otherwise they are refused.

    Returns
    -------
    pymc.Model
        It has the indicators ``gamma`` on the dimension ``predictor``. In the normal family the
        coefficients are integrated out, so PyMC can't replicate y: use `predict`. The
        priors are logged, and a trace has them in its group ``constant_data``.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab(X, y, always=["age"]):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    arguments = Arguments(**{k: v for k, v in locals().items() if k not in ("X", "y")})
    if isinstance(X, Variable) or isinstance(y, Variable):
        raise TypeError("X and y must be data. For pm.Data, use MarginalRegression in your model.")
    arguments = arguments.for_response(y)
    return write_model(arguments.read(arguments.read_design(X), y))


def spike_and_slab_from_formula(
    formula: str, data: Any, *, heredity: str | None = "strong", **options: Any
) -> pm.Model:
    """Build a `spike_and_slab` model with one indicator for each term of a formula.

    A formula is Python code, and is run. Never take one from a source that you do not trust.
    This needs the extra ``formula``.

    Parameters
    ----------
    formula : str
        In the language of formulaic, such as ``"np.log(y) ~ a * b + bs(x, df=4)"`` or ``"y ~ ."``.
        It may call the caller's own functions. `predict` applies the same transforms to new rows.
        As in R, it may have ``(1 | group)`` and ``offset(...)``, and the response may be
        ``cbind(successes, failures)`` or ``Surv(time, event)``. Those two set the family.
    data : DataFrame or dict of columns
    heredity : {"strong", "weak", "off"}
        An interaction is allowed only beside all of the terms that it is made of, beside at least
        one of them, or freely.
    **options
        The keywords of `spike_and_slab`, with its defaults. ``weights``, ``trials``, ``offset`` and
        ``event`` may name a column. ``covariates`` names terms, or columns to add to the formula.

    Returns
    -------
    pymc.Model
        Its indicators are named as the terms are, such as ``wool`` and ``wool:tension``.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab_from_formula("breaks ~ wool * tension", warpbreaks):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    heredity = "off" if heredity is None or heredity is False else heredity
    require_choice(heredity, "heredity", ("strong", "weak", "off"))
    options = {name: value for name, value in options.items() if value is not None}
    # So that a mistake in them shows before any work. The formula may yet set the family.
    Arguments(**{key: value for key, value in options.items() if key not in BY_ROW})
    require_choice(factors := options.get("factors", "whole"), "factors", FACTORS)
    named = {key: options[key] for key in BY_ROW if isinstance(options.get(key), str)}
    caller: Any = inspect.currentframe().f_back  # type: ignore[union-attr]
    read = read_formula(
        formula,
        data,
        caller.f_globals | dict(caller.f_locals),
        heredity=heredity,
        factors=factors,
        intercept=options.pop("intercept", True),
        reserved=named.values(),
        covariates=as_list(options.get("covariates")),
        random_intercepts=as_list(options.get("random_intercepts")),
        check_data=options.get("check_data", True),
    )
    for key, column in named.items():
        table = unwrap(data, "data")
        if column not in table:
            raise ValueError(f"{key} names {column!r}, which is not a column of data.")
        options[key] = table[column]
    for key in read.rows.keys() & options.keys():
        raise ValueError(f"The formula already gives the {key}. Leave out {key}=.")
    if read.family and options.setdefault("family", read.family) != read.family:
        raise ValueError(
            f"The formula's response needs family={read.family!r}, not {options['family']!r}. "
            "Leave family out."
        )
    options["random_intercepts"] = [clusters.name for clusters in read.predictors.clusters]
    offset = read.rows.pop("offset", None)
    arguments = Arguments(intercept=read.has_intercept, **options, **read.rows).for_response(read.y)
    return write_model(arguments.read(arguments.read_design(read.predictors), read.y, offset))


def MarginalRegression(
    name: str,
    gamma: Variable,
    X: Any,
    *,
    observed: Any,
    slab: str | None = None,
    slab_variance: Any = None,
    intercept: bool = True,
    weights: ArrayLike | None = None,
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


def _read(arguments: Arguments, fixed: dict, names: list[str], *values: Array) -> Regression:
    given = fixed | dict(zip(names, values, strict=True))
    return arguments.read_likelihood(arguments.read_design(given["X"]), given["y"])
