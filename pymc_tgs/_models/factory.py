"""Ready-made variable selection models."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._graph.slab import INTERCEPT
from pymc_tgs._models.find import parts_of
from pymc_tgs._models.ops import DesignProduct, MarginalLogp
from pymc_tgs._models.regression import Arguments, Regression
from pymc_tgs._models.variance import add_variance, require_own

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
    standardize: bool | None = None,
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
    standardize : bool, optional
        Put the independent slab on columns scaled to unit standard deviation. Coefficients are
        still reported in the units of X. The default is False, with a warning if the units matter.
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
        It has the indicators ``gamma`` on the dimension ``predictor``. In the normal family the
        coefficients are integrated out, so PyMC can't replicate y: use `predict`.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab(X, y, factors="whole", always=["age"]):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    arguments = Arguments(**{k: v for k, v in locals().items() if k not in ("X", "y")})
    if isinstance(X, Variable) or isinstance(y, Variable):
        raise TypeError("X and y must be data. For pm.Data, use MarginalRegression in your model.")
    return write_model(arguments.read(arguments.read_design(X), y))


def write_model(regression: Regression) -> pm.Model:
    assert regression.inclusion is not None
    require_own(regression.slab_variance)
    with pm.Model(coords={"predictor": regression.design.indicators}, model=None) as model:
        gamma = regression.inclusion.write()
        unit, is_g_prior = regression.default_variance, regression.is_g_prior
        variance = add_variance(regression.slab_variance, unit, is_g_prior)
        if regression.normal is None:
            predictor = _linear_predictor(model, regression, gamma, variance)
            regression.family.write(predictor, regression.y, regression.rows)
        else:
            op = MarginalLogp(regression, "y")
            # Under the response's own name, PyMC would pass off its value as a replicate.
            pm.Potential("y_marginal", op(gamma, variance)[0])
            op.factory_parts = parts_of(model)
    return model


def _linear_predictor(model: pm.Model, regression: Regression, gamma: Any, variance: Any) -> Any:
    design, dim = regression.design, "predictor"
    if design.members is not None:
        model.add_coord(dim := "column", design.names)
    coefficients = pm.Normal("slab", 0.0, pt.sqrt(variance), dims=dim)
    predictor = DesignProduct(design, regression)(design.by_column(gamma) * coefficients)
    if design.centred:
        predictor += pm.Normal(INTERCEPT, 0.0, _INTERCEPT_SD)
    return predictor + regression.rows["offset"] if "offset" in regression.rows else predictor
