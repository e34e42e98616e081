"""Ready-made variable selection models."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from scipy.special import betaln

from pymc_tgs._arguments import require_choice, require_positive
from pymc_tgs._compat.pymc import constant_fold, rvs_in_graph
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.slab import INTERCEPT
from pymc_tgs._inputs import read_response, read_rows
from pymc_tgs._inputs.response import FAMILIES
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._models.marginal import SLABS, add_likelihood, read_design, read_normal
from pymc_tgs._models.ops import DesignProduct, HeredityLogp, MarginalLogp
from pymc_tgs._models.recipe import Recipe, leave_recipe
from pymc_tgs._models.variance import add_variance, choose_slab, require_own, scaled_design

_INTERCEPT_SD = 10.0


def spike_and_slab(
    X: Any,
    y: Any,
    *,
    family: str | None = None,
    slab: str | None = None,
    slab_variance: Any = None,
    prior_inclusion: Any = None,
    always: Any = None,
    intercept: bool = True,
    standardize: bool = False,
    weights: Any = None,
    trials: Any = None,
    offset: Any = None,
    factors: str | None = None,
    groups: Any = None,
) -> pm.Model:
    """Build a regression in which each predictor is either included or left out.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix
        One row for each observation. A large array is not copied, so do not change it while the
        model is in use.
    y : array or Series
    family : {"normal", "bernoulli", "binomial", "negative-binomial"}, optional
        The default is ``"normal"``. The links of the last three are logit, logit and log.
    slab : {"g-prior", "independent"}, optional
        The prior of the included coefficients. The g-prior, which does not depend on the units
        of X, is the normal family's default. The other families have only the independent slab.
    slab_variance : float, one for each predictor, a ``.dist`` or a name, optional
        The paper's c. The default is the number of rows for the g-prior, and 1 for the
        independent slab. In the normal family it is relative to the noise variance. A PyMC
        ``.dist``, ``"hyper-g/n"`` or ``"zellner-siow"`` lets the data set it, and the trace then
        has ``slab_variance``. One for each predictor needs, and chooses, the independent slab.
    prior_inclusion : float, one float for each predictor, or ``pm.Beta.dist(a, b)``, optional
        The default is min(5 / p, 1 / 2), for p predictors not in ``always``.
    always : column names or positions, optional
        Predictors that are in every model.
    intercept : bool
        It is flat in the normal family. Otherwise it is N(0, 10²) at the mean of X.
    standardize : bool
        Put the independent slab on columns scaled to unit standard deviation. Coefficients are
        still reported in the units of X.
    weights : array, optional
        For the normal family: row i has the noise variance σ² / weights[i].
    trials : int or array
        For the binomial family.
    offset : array, optional
        Added to the linear predictor, such as a log exposure. Not for the normal family.
    factors : {"whole", "levels", "contrasts"}, optional
        The indicators of a text or categorical column: one for the column, one for each level, or
        one for each level but the first. Only the last depends on the order of the levels. It is
        the default, with a warning.
    groups : dict, optional
        Columns that share one indicator, as in ``{"age": ["age1", "age2"]}``. It may also be a
        list of lists of columns, or one label for each predictor.

    Returns
    -------
    pymc.Model
        It has the indicators ``gamma`` on the dimension ``predictor``.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab(X, y, factors="whole", always=["age"]):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    is_assumed, family = family is None, "normal" if family is None else family
    require_choice(family, "family", FAMILIES)
    slab = choose_slab(slab, slab_variance, SLABS[family != "normal"])
    require_choice(slab, "slab", SLABS if family == "normal" else SLABS[1:])
    for name, value, families in (
        ("weights", weights, FAMILIES[:1]),
        ("trials", trials, FAMILIES[2:3]),
        ("offset", offset, FAMILIES[1:]),
    ):
        if value is not None and family not in families:
            raise ValueError(
                f"{name} does not apply to family={family!r}, only to "
                f"{', '.join(map(repr, families))}. Leave it out."
            )
    if isinstance(X, Variable) or isinstance(y, Variable):
        raise TypeError("X and y must be data. For pm.Data, use MarginalRegression in your model.")
    require_own(slab_variance)
    coding = {"intercept": intercept, "weights": weights, "standardize": standardize}
    coding |= {"factors": factors, "groups": groups}
    if family == "normal":
        regression = read_normal(X, y, slab=slab, variance=slab_variance, **coding)
        if is_assumed and len(np.unique(regression.y)) == 2 < len(regression.y):
            warnings.warn(
                "y has only two values, and the default is a linear model, whose predictions may "
                "leave their range. Pass family='bernoulli' for a logistic regression, or "
                "family='normal' to keep the linear one.",
                stacklevel=2,
            )
        return normal_model(regression, slab_variance, prior_inclusion, always)

    if family == "binomial" and trials is None:
        raise ValueError("family='binomial' needs trials: a number, or one for each row.")
    design = scaled_design(read_design(X, slab, **coding), slab_variance, slab)
    n, index = design.n, design.index
    trials = None if trials is None else read_rows(trials, n, index, "trials")
    offset = None if offset is None else read_rows(offset, n, index, "offset")
    y = read_response(y, design.predictors, family, trials).values.astype(np.int64)
    with _new_model(design) as model:
        gamma, _ = _indicators(design, prior_inclusion, always)
        sd, dim = pt.sqrt(add_variance(slab_variance, 1.0, is_g_prior=False)), "predictor"
        if design.members is not None:
            model.add_coord(dim := "column", design.names)
        coefficients = pm.Normal("slab", 0.0, sd, dims=dim)
        product = DesignProduct(design)
        product.factory_start = model.rvs_to_initial_values[gamma]
        predictor = product(design.by_column(gamma) * coefficients)
        if intercept:
            level = pm.Normal(INTERCEPT, 0.0, _INTERCEPT_SD)
            predictor = predictor + level
        if offset is not None:
            predictor = predictor + pt.constant(offset, name="offset")
        if family == "bernoulli":
            pm.Bernoulli("y", logit_p=predictor, observed=y)
        elif family == "binomial":
            pm.Binomial(
                "y",
                pt.constant(trials.astype(np.int64), name="trials"),
                logit_p=predictor,
                observed=y,
            )
        else:
            dispersion = pm.LogNormal("dispersion", 1.0, 1.5)
            failure = pm.math.sigmoid(pt.log(dispersion) - predictor)
            pm.NegativeBinomial("y", n=dispersion, p=failure, observed=y)
    return model


def shared_design(X: Any, options: Mapping[str, Any]) -> Design:
    """The design of ``spike_and_slab(X, y, **options)``, which may then stand for X with any y."""
    bound = inspect.signature(spike_and_slab).bind(X, None, **options)
    bound.apply_defaults()
    given = bound.arguments
    default = SLABS[given["family"] not in (None, "normal")]
    coding = {k: given[k] for k in ("intercept", "weights", "standardize", "factors", "groups")}
    return read_design(X, choose_slab(given["slab"], given["slab_variance"], default), **coding)


def normal_model(
    regression: NormalModel, slab_variance: Any, prior_inclusion: Any, always: Any
) -> pm.Model:
    design = regression.design
    forced = design.coding.positions(always, "always")
    columns = design.columns_of(forced)
    if regression.g_prior and len(forced) and regression.fit(columns, 1.0).logp == -np.inf:
        names = ", ".join(map(design.indicator_label, forced[:8]))
        raise ValueError(
            f"The columns in always ({names}) are constant "
            "or collinear, which the g-prior forbids. Remove the redundant ones. All the levels of "
            "a factor are: to keep it in, use factors='whole'."
        )
    with _new_model(design) as model:
        gamma, prior = _indicators(design, prior_inclusion, always)
        op = MarginalLogp(regression)
        op.factory_start = start = model.rvs_to_initial_values[gamma]
        variance = add_likelihood("y", gamma, op, slab_variance, [])[1]
    # A start that prior_inclusion forces, and that is impossible, gets the general path's error.
    if isinstance(variance, Constant) and start.sum() == len(forced):
        leave_recipe(model, op, Recipe(regression, float(variance.data), start, *prior))
    return model


def _new_model(design: Design) -> pm.Model:
    return pm.Model(coords={"predictor": design.indicators}, model=None)


def _indicators(design: Design, prior: Any, always: Any) -> tuple[Variable, tuple]:
    """gamma, and its prior as a `Recipe` has it."""
    forced = design.coding.positions(always, "always")
    size = len(design.indicators)
    free = size - len(forced)
    shapes = _beta_shapes(prior) if isinstance(prior, Variable) else None
    if prior is None or shapes:
        probability = np.full(size, 0.5 if shapes else min(5 / max(free, 1), 0.5))
    else:
        probability = np.array(design.coding.per_column(prior, "prior_inclusion"))
    valid = (probability >= 0) & (probability <= 1)
    if not valid.all():
        j = int(np.argmin(valid))
        raise ValueError(
            f"prior_inclusion must be a probability, and is {probability[j]} for column "
            f"{design.indicator_label(j)}. For k expected predictors out of p, pass k / p."
        )
    probability[forced] = 1.0
    heredity = design.grouping and design.grouping.heredity
    start = probability == 1
    if heredity:
        start = heredity.with_ancestors(start) & (probability > 0)
        if not heredity.allows(start):
            raise ValueError(
                "always has an interaction whose parents prior_inclusion excludes, which heredity "
                "forbids. Allow them, or pass heredity='off'."
            )
    start = start.astype(np.int8)
    gamma = pm.Bernoulli("gamma", probability, dims="predictor", dtype="int8", initval=start)
    if heredity:
        pm.Potential("heredity", HeredityLogp(heredity)(gamma)[0])
    if shapes:  # the inclusion probability is integrated out, which leaves a prior on the size
        (a, b), chosen = shapes, pt.maximum(gamma.sum() - len(forced), 0)
        constant = free * np.log(2) - betaln(a, b)
        pm.Potential("size_prior", pt.special.betaln(a + chosen, b + free - chosen) + constant)
    return gamma, (probability, shapes, len(forced), heredity)


def _beta_shapes(prior: Variable) -> tuple[float, float]:
    if distribution_of(prior) == "beta" and prior.ndim == 0:
        parameters = prior.owner.op.dist_params(prior.owner)
        if not rvs_in_graph(parameters):
            a, b = (float(constant_fold([value])[0]) for value in parameters)
            require_positive(min(a, b), "Each parameter of prior_inclusion")
            return np.float64(a), np.float64(b)
    raise ValueError(
        "prior_inclusion must be a number, one number for each predictor, or pm.Beta.dist(a, b) "
        "with numbers a and b. For any other prior, use MarginalRegression in a model of your own."
    )
