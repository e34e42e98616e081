"""The draws of every coefficient of a model, with the indicator that switches each."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.ops import distribution_of, strip
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.effects.coefficients import coefficients, on_draws
from pymc_tgs._regression.effects.contrasts import Rows, read_reference, rows_of
from pymc_tgs._regression.effects.matching import matched
from pymc_tgs._regression.effects.written import slab_on_draws
from pymc_tgs._regression.models.families import FAMILIES, PARTIAL, marginal_name
from pymc_tgs._regression.models.find import Located, regressions_in, sampled_model, slabs_in
from pymc_tgs._regression.models.inclusion_prior import InclusionPrior
from pymc_tgs._regression.recognise.slab import Slab, as_written
from pymc_tgs._summaries.variables import TraceVariable, read_variable

_PRIOR_DRAWS = 4000
_MOST_PRIOR_VALUES = 10**8  # drawn in all


class Switched(NamedTuple):
    """Some coefficients. Those of covariates have no indicator."""

    labels: pd.Index
    draws: Any  # one row for each draw of each chain; dense or sparse
    spreads: np.ndarray  # the standard deviations of their columns
    scale: str  # what the effects are, such as a log odds ratio
    indicator: TraceVariable | None = None
    owners: Any = None  # by coefficient: its element of the indicator
    prior: Any = 1.0  # likewise its prior probability, or NaN


def switched_coefficients(
    idata: Trace, model: pm.Model | None, rng: Generator, reference: Any
) -> tuple[Trace, list[Switched]]:
    """With the trace in the model's order."""
    model = sampled_model(model)
    if len(regressions := regressions_in(model)) == 1:
        idata = matched(idata, regressions[0])
        return idata, _of_regression(idata, regressions[0], rng, reference)
    slabs = [] if regressions else list(slabs_in(model))
    if not slabs:
        raise ValueError(
            "model must hold one regression from spike_and_slab or MarginalRegression, or a "
            "spike-and-slab whose coefficients TemperedGibbs integrates out. For any other, make "
            "gamma * beta a pm.Deterministic, and use summary(idata, given='gamma')."
        )
    read_reference(reference, None)
    return idata, [_of_slab(idata, *found, is_alone=len(slabs) == 1) for found in slabs]


def _of_regression(
    idata: Trace, regression: Located, rng: Generator, reference: Any
) -> list[Switched]:
    design, apart = regression.design, regression.design.covariates
    places = read_reference(reference, design.grouping)
    drawn = coefficients(idata, regression, rng, reuse=True)
    outcome = 1 if regression.outcome is None else regression.outcome
    scale = regression.family.scale.format(y=regression.response, outcome=outcome)

    def switched(design: Design, coded: Any) -> Switched:
        rows = Rows(design.names, sparse.eye_array(design.p, format="csr"), np.arange(design.p))
        rows = rows if design.grouping is None else rows_of(design.grouping, places)
        spreads = np.sqrt(rows.matrix**2 @ _variances(design))
        return Switched(rows.labels, coded @ rows.matrix.T, spreads, scale, owners=rows.owners)

    found = switched(design, drawn.matrix(design.p))
    if name := regression.indicator_name:
        indicator = read_variable(idata, name)
    else:  # an expression, such as a group's indicator repeated for its columns
        values = np.array([x != 0 for x in on_draws(regression.gamma, regression.model, idata)])
        indicator = TraceVariable("", [design.indicators], drawn.beta.shape[:2], values)
    if isinstance(found.labels, pd.RangeIndex) and design.grouping is None:
        found = found._replace(labels=indicator.labels())  # coords may name an array's columns
    prior = _prior(regression.gamma, regression.model, [marginal_name(regression.name), PARTIAL])
    prior = np.broadcast_to(prior, indicator.size)[found.owners]
    found = found._replace(indicator=indicator, prior=prior)
    return [switched(apart, np.concatenate(drawn.covariates)), found] if apart else [found]


def _variances(design: Design) -> np.ndarray:
    rows = design.n if design.weights is None else design.weights.sum()
    return design.squares * design.scale**2 / rows


def _of_slab(idata: Trace, snapshot: Snapshot, slab: Slab, is_alone: bool) -> Switched:
    try:
        slab = as_written(snapshot, slab)
    except Unrecognised:
        raise ValueError(
            f"The effects of {slab.normals[0].name} can't be read from the model: it does not show "
            "one linear predictor, with one scale for all rows and responses. Make the effects "
            "that you mean a pm.Deterministic, and use summary(idata, given=...)."
        ) from None
    model, owners = snapshot.model, slab.columns.owner
    gamma, elements = model.values_to_rvs[slab.indicators[0]], slab.columns.elements[: len(owners)]
    indicator = read_variable(idata, gamma.name, "model")
    variables = [read_variable(idata, prior.name, "model") for prior in slab.normals]
    for rv, variable in zip((gamma, *slab.normals), (indicator, *variables), strict=True):
        if variable.shape != snapshot.point[rv.name].shape:
            raise ValueError(
                f"{rv.name!r} has the shape {variable.shape} in idata and "
                f"{snapshot.point[rv.name].shape} in model. Pass the model that was sampled."
            )
    if is_alone and len(variables) == 1 and len(variables[0].axes) == 1:
        labels = variables[0].labels()[elements]
        has_names = model.named_vars_to_dims.get(variables[0].name)
        if not has_names and np.array_equal(owners, elements) and len(indicator.axes) == 1:
            labels = indicator.labels()[owners]
    else:
        labels = pd.Index([label for v in variables for label in v.row_labels()])[elements]
    order = np.argsort(elements, kind="stable")
    effects = slab_on_draws(slab.columns.effects[: len(owners)][order], slab, model, idata)
    draws = sparse.vstack([sparse.csr_array(row[None]) for row in effects])
    prior = np.broadcast_to(_prior(gamma, model, slab.factors), indicator.size)
    spreads, name = (
        np.sqrt(_variances(Design(slab.columns.matrix, centred=True)))[order],
        slab.factors[0],
    )
    scale = f"difference in the linear predictor of {name}"
    for family in FAMILIES.values() if slab.named else ():
        if family.distribution == distribution_of(model[name]):
            scale = family.scale.format(y=name, outcome=1)
    return Switched(
        labels[order], draws, spreads, scale, indicator, owners[order], prior[owners[order]]
    )


def _prior(gamma: Variable, model: pm.Model, likelihoods: list[str]) -> Any:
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
