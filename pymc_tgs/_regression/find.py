"""Find the regression inside a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._regression.design import Design
from pymc_tgs._regression.normal import NormalModel
from pymc_tgs._regression.ops import DesignProduct, MarginalLogp


@dataclass(frozen=True)
class Regression:
    model: pm.Model
    name: str
    family: str
    design: Design
    gamma: Variable
    y: np.ndarray
    rows: dict[str, np.ndarray]  # those of weights, trials and offset that it has
    normal: NormalModel | None = None
    variance: Any = None  # the normal family's slab variance, as an expression

    @property
    def from_summary(self) -> bool:
        return self.normal is not None and self.normal.from_summary

    def require_predictors(self, labels: pd.Index) -> None:
        """Refuse a trace that has other predictors than the model."""
        names, coords = self.design.names, self.model.coords.get("predictor")
        is_factory = coords is not None and labels.name == "predictor" and len(coords) == len(names)
        if len(labels) != len(names) or (is_factory and tuple(labels) != tuple(coords)):
            raise ValueError(
                f"idata has other predictors than model ({len(labels)} and {len(names)}, or other "
                "names). Pass the model that was sampled."
            )


def regressions_in(model: pm.Model) -> list[Regression]:
    found = []
    for factor in [*model.potentials, *model.observed_RVs]:
        graph = list(ancestors([factor], blockers=model.free_RVs))
        for node in (var.owner for var in graph if var.owner):
            if isinstance(node.op, MarginalLogp):
                found.append(_marginal(model, factor.name, node))
            elif isinstance(node.op, DesignProduct) and factor in model.observed_RVs:
                found.append(_generalised(model, factor, node.op.fixed_matrix, graph))
    return found


def find_regression(model: pm.Model | None) -> Regression:
    try:
        model = pm.modelcontext(model)
    except TypeError:
        raise TypeError(
            "Pass the model that was sampled as model=, or use `with model:`."
        ) from None
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"model must be the pm.Model that was sampled, not a {type(model).__name__}."
        )
    found = regressions_in(model)
    if len(found) != 1:
        raise ValueError(
            "model must hold one regression from spike_and_slab or MarginalRegression, and has "
            f"{len(found)}. The trace of a hand-written model has its coefficients already, for "
            "pm.sample_posterior_predictive."
        )
    return found[0]


def _marginal(model: pm.Model, name: str, node: Any) -> Regression:
    gamma, variance, *data = node.inputs
    normal = node.op.model([value.eval() for value in data])
    rows = {} if normal.design.weights is None else {"weights": normal.design.weights}
    return Regression(model, name, "normal", normal.design, gamma, normal.y, rows, normal, variance)


def _generalised(model: pm.Model, rv: Variable, design: Design, graph: list) -> Regression:
    named = (var for var in graph if isinstance(var, Constant) and var.name in ("offset", "trials"))
    rows = {var.name: var.data for var in named}
    y = pm.pytensorf.extract_obs_data(model.rvs_to_values[rv])
    return Regression(model, rv.name, rv.owner.op.name, design, model["gamma"], y, rows)
