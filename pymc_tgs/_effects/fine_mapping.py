"""Credible sets, with correlations taken from the model's design."""

import pandas as pd
import pymc as pm

from pymc_tgs._analysis.alarms import relay_alarms
from pymc_tgs._analysis.credible import find_credible_sets
from pymc_tgs._analysis.indicators import active_sets
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._graph.ops import strip
from pymc_tgs._models.find import find_regression


def credible_sets(
    idata: Trace, model: pm.Model | None = None, *, coverage: float = 0.95, min_purity: float = 0.5
) -> pd.DataFrame:
    """Find small sets of correlated predictors that each hold an effect.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The model that was sampled. It supplies the correlations.
    coverage : float
        The least posterior probability that a set has an included predictor.
    min_purity : float
        The least absolute correlation between two members of a set.

    Returns
    -------
    pandas.DataFrame
        One row for each set, with the columns ``predictors``, ``size``, ``coverage``,
        ``purity``, ``lead`` and ``lead_pip``. No predictor is in two sets.
    """
    regression = find_regression(model)
    relay_alarms(idata)
    name = strip(regression.gamma).name
    regression.require_predictors(active_sets(idata, name)[1])
    regression.require_data(idata)
    return find_credible_sets(
        idata,
        regression.design.correlation,
        coverage=coverage,
        min_purity=min_purity,
        var_name=name,
    )
