"""Ready-made variable selection models."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import betaln

from pymc_tgs._arguments import require_choice, require_positive
from pymc_tgs._compat.pymc import constant_fold, rvs_in_graph
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.slab import INTERCEPT
from pymc_tgs._inputs import read_response, read_rows
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._models.marginal import SLABS, add_likelihood, read_design, read_normal
from pymc_tgs._models.ops import DesignProduct, MarginalLogp

_FAMILIES = ("normal", "bernoulli", "binomial", "negative-binomial")
_INTERCEPT_SD = 10.0


def spike_and_slab(
    X: Any,
    y: Any,
    *,
    family: str = "normal",
    slab: str | None = None,
    slab_variance: float | None = None,
    prior_inclusion: Any = None,
    always: Any = None,
    intercept: bool = True,
    standardize: bool = False,
    weights: Any = None,
    trials: Any = None,
    offset: Any = None,
) -> pm.Model:
    """Build a regression in which each predictor is either included or left out.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix
        One row for each observation. Categorical columns are dummy-coded. A large array is not
        copied, so do not change it while the model is in use.
    y : array or Series
    family : {"normal", "bernoulli", "binomial", "negative-binomial"}
        The links of the last three are logit, logit and log.
    slab : {"g-prior", "independent"}, optional
        The prior of the included coefficients. The g-prior, which does not depend on the units
        of X, is the normal family's default. The other families have only the independent slab.
    slab_variance : float, optional
        The paper's c. The default is the number of rows for the g-prior, and 1 for the
        independent slab. In the normal family it is relative to the noise variance.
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

    Returns
    -------
    pymc.Model
        It has the indicators ``gamma`` on the dimension ``predictor``.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab(X, y, always=["age"]):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    require_choice(family, "family", _FAMILIES)
    slab = slab if slab is not None else "g-prior" if family == "normal" else "independent"
    require_choice(slab, "slab", SLABS if family == "normal" else SLABS[1:])
    for name, value, families in (
        ("weights", weights, _FAMILIES[:1]),
        ("trials", trials, _FAMILIES[2:3]),
        ("offset", offset, _FAMILIES[1:]),
    ):
        if value is not None and family not in families:
            raise ValueError(
                f"{name} does not apply to family={family!r}, only to "
                f"{', '.join(map(repr, families))}. Leave it out."
            )
    if isinstance(X, Variable) or isinstance(y, Variable):
        raise TypeError("X and y must be data. For pm.Data, use MarginalRegression in your model.")
    if family == "normal":
        regression = read_normal(
            X, y, slab=slab, intercept=intercept, weights=weights, standardize=standardize
        )
        return normal_model(regression, slab_variance, prior_inclusion, always)

    if family == "binomial" and trials is None:
        raise ValueError("family='binomial' needs trials: a number, or one for each row.")
    slab_variance = 1.0 if slab_variance is None else slab_variance
    require_positive(slab_variance, "slab_variance")
    design = read_design(X, slab, intercept, None, standardize)
    n, index = design.n, design.index
    trials = None if trials is None else read_rows(trials, n, index, "trials")
    offset = None if offset is None else read_rows(offset, n, index, "offset")
    y = read_response(y, design.predictors, family, trials).values.astype(np.int64)
    with _new_model(design) as model:
        gamma = _indicators(design, prior_inclusion, always)
        coefficients = pm.Normal("slab", 0.0, np.sqrt(np.float64(slab_variance)), dims="predictor")
        product = DesignProduct(design)
        product.factory_start = model.rvs_to_initial_values[gamma]
        predictor = product(gamma * coefficients)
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
    slab = given["slab"] or SLABS[given["family"] != "normal"]
    return read_design(X, slab, given["intercept"], given["weights"], given["standardize"])


def normal_model(
    regression: NormalModel, slab_variance: Any, prior_inclusion: Any, always: Any
) -> pm.Model:
    design = regression.design
    forced = design.coding.positions(always, "always")
    if regression.g_prior and len(forced) and regression.fit(forced, 1.0).logp == -np.inf:
        names = ", ".join(design.label(j) for j in forced[:8])
        raise ValueError(
            f"The columns in always ({names}) are constant "
            "or collinear, which the g-prior forbids. Remove the redundant ones."
        )
    with _new_model(design) as model:
        gamma = _indicators(design, prior_inclusion, always)
        op = MarginalLogp(regression)
        op.factory_start = model.rvs_to_initial_values[gamma]
        add_likelihood("y", gamma, op, slab_variance, [])
    return model


def _new_model(design: Design) -> pm.Model:
    return pm.Model(coords={"predictor": design.names}, model=None)


def _indicators(design: Design, prior: Any, always: Any) -> Variable:
    forced = design.coding.positions(always, "always")
    free = design.p - len(forced)
    shapes = _beta_shapes(prior) if isinstance(prior, Variable) else None
    if prior is None or shapes:
        probability = np.full(design.p, 0.5 if shapes else min(5 / max(free, 1), 0.5))
    else:
        probability = np.array(design.coding.per_column(prior, "prior_inclusion"))
    valid = (probability >= 0) & (probability <= 1)
    if not valid.all():
        j = int(np.argmin(valid))
        raise ValueError(
            f"prior_inclusion must be a probability, and is {probability[j]} for column "
            f"{design.label(j)}. For k expected predictors out of p, pass k / p."
        )
    probability[forced] = 1.0
    start = (probability == 1).astype(np.int8)
    gamma = pm.Bernoulli("gamma", probability, dims="predictor", dtype="int8", initval=start)
    if shapes:  # the inclusion probability is integrated out, which leaves a prior on the size
        (a, b), size = shapes, pt.maximum(gamma.sum() - len(forced), 0)
        constant = free * np.log(2) - betaln(a, b)
        pm.Potential("size_prior", pt.special.betaln(a + size, b + free - size) + constant)
    return gamma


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
