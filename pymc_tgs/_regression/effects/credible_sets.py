"""Credible sets, with correlations taken from the model's design."""

from functools import partial

import pandas as pd
import pymc as pm

from pymc_tgs._compat.arviz import Trace
from pymc_tgs._regression.design.members import canonical_correlation
from pymc_tgs._regression.models.find import find_regression
from pymc_tgs._summaries.alarms import relay_alarms
from pymc_tgs._summaries.credible import find_credible_sets
from pymc_tgs._summaries.estimates import imputations_of
from pymc_tgs._summaries.variables import active_sets
from .matching import matched


def credible_sets(
    idata: Trace,
    model: pm.Model | list | None = None,
    *,
    coverage: float = 0.95,
    min_purity: float = 0.5,
) -> pd.DataFrame:
    """Find small sets of correlated predictors that each hold an effect.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The model that was sampled. It supplies the correlations. It may be from a factory, or a
        textbook spike-and-slab that the step recognises. For a trace of `pool` it is any one
        of the models, or their list.
    coverage : float
        The least posterior probability that a set has an included predictor.
    min_purity : float
        The least absolute correlation between two members of a set. For factors and groups it is
        the root mean square of their canonical correlations.

    Returns
    -------
    pandas.DataFrame
        One row for each set, with the columns ``predictors``, ``size``, ``coverage``,
        ``purity``, ``lead`` and ``lead_pip``. No predictor is in two sets, and those in
        ``always`` or ``covariates`` are in none.
    """
    regression = find_regression(model[0] if isinstance(model, list) else model, by_hand=True)
    relay_alarms(idata)
    design = regression.design
    if len(imputations_of(idata)) > 1:  # any imputation's correlations will do for the purity
        regression.require_predictors(active_sets(idata, regression.indicator_name)[1], False)
    else:
        idata = matched(idata, regression)
    return find_credible_sets(
        idata,
        design.correlation if design.members is None else partial(canonical_correlation, design),
        coverage=coverage,
        min_purity=min_purity,
        var_name=regression.indicator_name,
        forced=regression.inclusion.forced if regression.inclusion else [],
    )
