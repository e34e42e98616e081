"""Find the regression inside a model."""

from typing import Any, NamedTuple

import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._regression.design import Design
from pymc_tgs._regression.normal import NormalModel
from pymc_tgs._regression.ops import DesignProduct, MarginalLogp


class Marginal(NamedTuple):
    """A normal regression. ``gamma`` and ``variance`` are expressions in the model's variables."""

    name: str
    design: Design
    gamma: Variable
    variance: Variable
    regression: NormalModel


class Generalised(NamedTuple):
    """A regression of one of `spike_and_slab`'s other families."""

    name: str
    design: Design
    gamma: Variable
    family: str
    y: Any
    trials: Any
    offset: Any


def find_regression(model: pm.Model | None) -> Marginal | Generalised:
    try:
        model = pm.modelcontext(model)
    except TypeError:
        raise TypeError(
            "Pass the model that was sampled as model=, or use `with model:`."
        ) from None
    found: list[Marginal | Generalised] = []
    for factor in [*model.potentials, *model.observed_RVs]:
        graph = list(ancestors([factor], blockers=model.free_RVs))
        for node in (var.owner for var in graph if var.owner):
            if isinstance(node.op, MarginalLogp):
                gamma, variance, *data = node.inputs
                regression = node.op.model([value.eval() for value in data])
                found.append(Marginal(factor.name, regression.design, gamma, variance, regression))
            elif isinstance(node.op, DesignProduct) and factor in model.observed_RVs:
                found.append(_generalised(model, factor, node.op.fixed_matrix, graph))
    if len(found) != 1:
        raise ValueError(
            f"model must hold one regression from spike_and_slab or MarginalRegression, and has "
            f"{len(found)}. The trace of a hand-written model has its coefficients already, for "
            "pm.sample_posterior_predictive."
        )
    return found[0]


def _generalised(model: pm.Model, rv: Variable, design: Design, graph: list) -> Generalised:
    family = rv.owner.op.name
    offsets = [var.data for var in graph if isinstance(var, Constant) and var.name == "offset"]
    trials = rv.owner.op.dist_params(rv.owner)[0].data if family == "binomial" else None
    y = pm.pytensorf.extract_obs_data(model.rvs_to_values[rv])
    return Generalised(
        rv.name, design, model["gamma"], family, y, trials, next(iter(offsets), None)
    )
