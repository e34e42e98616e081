"""The draws of every coefficient of a model, with the indicator that switches each."""

from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.ops import distribution_of, strip
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.models.families import PARTIAL, marginal_name
from pymc_tgs._regression.models.find import (
    Located,
    regressions_in,
    sampled_model,
    written_regressions,
)
from pymc_tgs._regression.models.inclusion_prior import InclusionPrior
from pymc_tgs._summaries.estimates import draw_weights, imputations_of
from pymc_tgs._summaries.variables import TraceVariable, effects_of, read_variable
from .coefficients import Coefficients, coefficients, on_draws
from .contrasts import Reference, Switched, against_reference
from .described import described_parts
from .matching import matched

_PRIOR_DRAWS = 4000
_MOST_PRIOR_VALUES = 10**8  # drawn in all


class _Rows(NamedTuple):
    labels: pd.Index
    matrix: sparse.csr_array  # their effects, from the coefficients of the coded columns
    owners: Array  # their indicators


def switched_coefficients(
    idata: Trace, model: pm.Model | None, rng: Rng, reference: Reference
) -> tuple[Trace, list[Switched]]:
    """With the trace in the model's order, if there is a model."""
    group = effects_of(idata)
    if group is not None and (model is None or len(imputations_of(idata)) > 1):
        return idata, against_reference(list(described_parts(idata, group)), reference)
    model = sampled_model(model, " A trace of draw_coefficients needs none.")
    if len(regressions := regressions_in(model)) == 1:
        idata = matched(idata, regressions[0])
    elif regressions or not (regressions := list(written_regressions(model))):
        raise ValueError(
            "model must hold one regression from spike_and_slab or MarginalRegression, or a "
            "spike-and-slab whose coefficients TemperedGibbs integrates out. For any other, make "
            "gamma * beta a pm.Deterministic, and use summary(idata, given='gamma')."
        )
    for found in regressions:
        _require_shapes(idata, found)
    parts = (
        parts_of(idata, found, coefficients(idata, found, rng, reuse=True), len(regressions) == 1)
        for found in regressions
    )
    return idata, against_reference(list(chain(*parts)), reference)


def parts_of(
    idata: Trace, regression: Located, drawn: Coefficients, is_alone: bool = True
) -> list[Switched]:
    """The covariates, if there are any, and then the predictors."""
    design, apart, slab = regression.design, regression.design.covariates, regression.slab
    indicator, outcome = _indicator(idata, regression), regression.outcome
    scale = (slab and slab.scale) or regression.family.scale
    scale = scale.format(y=regression.response, outcome=1 if outcome is None else outcome)

    def coded_rows(design: Design) -> _Rows:
        if (grouping := design.grouping) is not None:
            return _Rows(grouping.shown, grouping.report, grouping.shown_owner)
        labels = design.names
        if isinstance(labels, pd.RangeIndex) and design is not apart:
            labels = indicator.labels()  # coords may name an array's columns
        return _Rows(labels, sparse.eye_array(design.p, format="csr"), np.arange(design.p))

    def switched(design: Design, rows: _Rows, coded: Array | sparse.sparray) -> Switched:
        terms = design.grouping.factor_terms if design.grouping else ()
        factors = {
            rows.labels.get_loc(t.shown[0]): t.axes for t in terms if t.shown[0] in rows.labels
        }
        spreads = np.sqrt(rows.matrix**2 @ _variances(design))
        return Switched(rows.labels, coded @ rows.matrix.T, spreads, scale, factors)

    likelihoods = [marginal_name(regression.name), PARTIAL]
    if slab is None:
        rows = coded_rows(design)
    else:
        rows, likelihoods = _written_rows(idata, regression, indicator, is_alone), slab.factors
        design = Design(design.values, centred=True)
    prior = np.broadcast_to(_prior(regression.gamma, regression.model, likelihoods), indicator.size)
    found = switched(design, rows, drawn.matrix(design.p))
    found = found._replace(indicator=indicator, owners=rows.owners, prior=prior[rows.owners])
    if apart is None:
        return [found]
    return [switched(apart, coded_rows(apart), np.concatenate(drawn.covariates)), found]


def _indicator(idata: Trace, regression: Located) -> TraceVariable:
    if name := regression.indicator_name:
        return read_variable(idata, name, "model")
    # An expression, such as a group's indicator repeated for its columns.
    values = np.array([x != 0 for x in on_draws(regression.gamma, regression.model, idata)])
    shape = draw_weights(idata).shape
    return TraceVariable("", [regression.design.indicators], shape, values)


def _variances(design: Design) -> Array:
    rows = design.n if design.weights is None else design.weights.sum()
    return design.squares * design.scale**2 / rows


def _require_shapes(idata: Trace, regression: Located) -> None:
    slab, model = regression.slab, regression.model
    for name in [regression.indicator_name, *(p.name for p in slab.normals)] if slab else []:
        variable = read_variable(idata, str(name), "model")
        shape = tuple(model[variable.name].shape.eval(mode=INTERPRETED).tolist())
        if variable.shape != shape:
            raise ValueError(
                f"{variable.name!r} has the shape {variable.shape} in idata and {shape} in model. "
                "Pass the model that was sampled."
            )


def _written_rows(
    idata: Trace, regression: Located, indicator: TraceVariable, is_alone: bool
) -> _Rows:
    """They are named after the elements of the model's own coefficients, and in their order."""
    slab, model = regression.slab, regression.model
    assert slab is not None
    variables = [read_variable(idata, prior.name, "model") for prior in slab.normals]
    owners = slab.columns.owner
    elements = slab.columns.elements[: len(owners)]
    if is_alone and len(variables) == 1 and len(variables[0].axes) == 1:
        labels = variables[0].labels()[elements]
        has_names = model.named_vars_to_dims.get(variables[0].name)
        if not has_names and np.array_equal(owners, elements) and len(indicator.axes) == 1:
            labels = indicator.labels()[owners]
    else:
        labels = pd.Index([label for v in variables for label in v.row_labels()])[elements]
    order = np.argsort(elements, kind="stable")
    return _Rows(labels[order], sparse.eye_array(len(order), format="csr")[order], owners[order])


def _prior(gamma: Variable, model: pm.Model, likelihoods: list[str]) -> Array | float:
    """The probability of each 1. It is NaN if a Potential bears on it, or it can't be drawn."""
    gamma, free = strip(gamma), set(model.free_RVs)
    above = free.intersection(ancestors([gamma]))
    for potential in model.potentials:
        if potential.name not in likelihoods and not above.isdisjoint(ancestors([potential])):
            return np.nan
    op = gamma.owner.op
    if isinstance(getattr(op, "law", None), InclusionPrior):
        return op.law.marginals()
    shape, count = gamma.shape.eval(mode=INTERPRETED), _PRIOR_DRAWS
    if distribution_of(gamma) == "bernoulli":  # its probability has less noise than its draws
        (gamma,) = op.dist_params(gamma.owner)
        count = 1 if len(above) == 1 else count
    count = min(count, max(_MOST_PRIOR_VALUES // int(np.prod(shape)), 1))
    with suppress(NotImplementedError):  # an improper prior
        draws = pm.draw(gamma, count, random_seed=0, mode=INTERPRETED)
        return np.broadcast_to(draws.mean(axis=0) if count > 1 else draws, shape).ravel()
    return np.nan
