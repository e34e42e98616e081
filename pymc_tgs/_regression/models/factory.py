"""Ready-made variable selection models."""

from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_tgs._regression.models.regression import Arguments
from pymc_tgs._regression.models.writing import write_model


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
    event: Any = None,
    covariates: Any = None,
    random_intercepts: Any = None,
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
