"""The draws of every coefficient of a model, with the indicator that switches each."""

from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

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
from pymc_tgs._summaries.estimates import draw_weights
from pymc_tgs._summaries.variables import TraceVariable, read_variable
from .coefficients import coefficients, on_draws
from .contrasts import Reference, Rows, read_reference, rows_of
from .matching import matched

_PRIOR_DRAWS = 4000
_MOST_PRIOR_VALUES = 10**8  # drawn in all


class Switched(NamedTuple):
    """Some coefficients. Those of covariates have no indicator."""

    labels: pd.Index
    draws: Array | sparse.sparray  # one row for each draw of each chain
    spreads: Array  # the standard deviations of their columns
    scale: str  # what the effects are, such as a log odds ratio
    indicator: TraceVariable | None = None
    owners: Any = None  # by coefficient: its element of the indicator
    prior: Any = 1.0  # likewise its prior probability, or NaN


def switched_coefficients(
    idata: Trace, model: pm.Model | None, rng: Rng, reference: Reference
) -> tuple[Trace, list[Switched]]:
    """With the trace in the model's order."""
    model = sampled_model(model)
    if len(regressions := regressions_in(model)) == 1:
        idata = matched(idata, regressions[0])
    elif regressions or not (regressions := list(written_regressions(model))):
        raise ValueError(
            "model must hold one regression from spike_and_slab or MarginalRegression, or a "
            "spike-and-slab whose coefficients TemperedGibbs integrates out. For any other, make "
            "gamma * beta a pm.Deterministic, and use summary(idata, given='gamma')."
        )
    parts = (_of(idata, found, rng, reference, len(regressions) == 1) for found in regressions)
    return idata, list(chain(*parts))


def _of(
    idata: Trace, regression: Located, rng: Rng, reference: Reference, is_alone: bool
) -> list[Switched]:
    design, apart, slab = regression.design, regression.design.covariates, regression.slab
    places, indicator = read_reference(reference, design.grouping), _indicator(idata, regression)
    outcome = 1 if regression.outcome is None else regression.outcome
    scale = regression.family.scale.format(y=regression.response, outcome=outcome)

    def coded_rows(design: Design) -> Rows:
        if design.grouping is not None:
            return rows_of(design.grouping, places)
        labels = design.names
        if isinstance(labels, pd.RangeIndex) and design is not apart:
            labels = indicator.labels()  # coords may name an array's columns
        return Rows(labels, sparse.eye_array(design.p, format="csr"), np.arange(design.p))

    def switched(design: Design, rows: Rows, coded: Array | sparse.sparray) -> Switched:
        spreads = np.sqrt(rows.matrix**2 @ _variances(design))
        return Switched(rows.labels, coded @ rows.matrix.T, spreads, scale, owners=rows.owners)

    likelihoods = [marginal_name(regression.name), PARTIAL]
    if slab is None:
        rows = coded_rows(design)
    else:
        rows, likelihoods = _written_rows(idata, regression, indicator, is_alone), slab.factors
        design = Design(design.values, centred=True)
    drawn = coefficients(idata, regression, rng, reuse=True)
    prior = np.broadcast_to(_prior(regression.gamma, regression.model, likelihoods), indicator.size)
    found = switched(design, rows, drawn.matrix(design.p))
    found = found._replace(indicator=indicator, prior=prior[rows.owners])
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


def _written_rows(
    idata: Trace, regression: Located, indicator: TraceVariable, is_alone: bool
) -> Rows:
    """They are named after the elements of the model's own coefficients, and in their order."""
    slab, model = regression.slab, regression.model
    assert slab is not None
    variables = [read_variable(idata, prior.name, "model") for prior in slab.normals]
    for variable in (indicator, *variables):
        shape = tuple(model[variable.name].shape.eval(mode=INTERPRETED).tolist())
        if variable.shape != shape:
            raise ValueError(
                f"{variable.name!r} has the shape {variable.shape} in idata and {shape} in model. "
                "Pass the model that was sampled."
            )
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
    return Rows(labels[order], sparse.eye_array(len(order), format="csr")[order], owners[order])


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
