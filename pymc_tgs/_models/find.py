"""Find the regression inside a model."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._analysis.variables import read_stat
from pymc_tgs._compat.arviz import Trace, get_group
from pymc_tgs._compat.pymc import MODEL, extract_obs_data, rvs_in_graph
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.layout import Space
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.slab import Slab, find_slab
from pymc_tgs._graph.support import Supports
from pymc_tgs._graph.target import Snapshot, Target
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._models.ops import DesignProduct, MarginalLogp

SIGNATURE = "data_signature"
# By PyMC's names. A family's position is part of stored signatures, so only append.
_FAMILIES = ("normal", "bernoulli", "binomial", "negative_binomial")


@dataclass(frozen=True)
class Regression:
    model: pm.Model
    name: str
    family: str
    design: Design
    gamma: Variable
    y: np.ndarray
    rows: dict[str, np.ndarray]  # those of weights, trials and offset that it has
    factory_start: np.ndarray | None
    normal: NormalModel | None = None
    variance: Any = None  # the normal family's slab variance, as an expression
    slab: Slab | None = None  # for a model that is written by hand

    @property
    def from_summary(self) -> bool:
        return self.normal is not None and self.normal.from_summary

    def require_predictors(self, labels: pd.Index) -> None:
        """Refuse a trace that has other predictors than the model."""
        names, coords = self.design.indicators, self.model.coords.get("predictor")
        is_factory = coords is not None and labels.name == "predictor" and len(coords) == len(names)
        if len(labels) != len(names) or (is_factory and tuple(labels) != tuple(coords)):
            raise ValueError(
                f"idata has other predictors than model ({len(labels)} and {len(names)}, or other "
                "names). Pass the model that was sampled."
            )

    @cached_property
    def signature(self) -> float:
        """A number that tells these data from others, and that rounding changes only a little.

        It mixes the correlations of y with the columns, so it ignores units and the order of rows.
        """
        design = self.design
        y = self.y - self.y.mean() if self.normal is None else self.normal.response
        products = design.products(y[None])[0] if self.normal is None else self.normal.products
        correlations = products / np.sqrt(np.maximum(design.squares * (y @ y), 1e-300))
        mixed = correlations @ (2 + np.sin(np.arange(design.p) ** 2.0)) / np.sqrt(design.p)
        return float(mixed) + 10 * _FAMILIES.index(self.family)

    def require_data(self, idata: Trace) -> None:
        """Refuse a trace that was sampled with other data than the model has."""
        stored = read_stat(idata, SIGNATURE)
        group = get_group(idata, "observed_data")
        observed = None if group is None else group.get(self.name)
        if stored is not None:
            is_same = np.allclose(stored, self.signature, rtol=0, atol=1e-6)
        else:  # from another step method, or an earlier release
            is_same = observed is None or (
                observed.shape == self.y.shape and np.allclose(np.sort(observed), np.sort(self.y))
            )
        if not is_same:
            raise ValueError(
                f"idata was sampled with another response, family or X than {self.name!r} has in "
                "model. Pass the model that was sampled, or build it again from the same data."
            )


def regressions_in(model: pm.Model) -> list[Regression]:
    found = []
    for source in [*model.potentials, *model.observed_RVs]:
        graph = list(ancestors([source], blockers=model.free_RVs))
        for node in (var.owner for var in graph if var.owner):
            # With an X or y that is itself unknown, there is no one regression.
            if isinstance(node.op, MarginalLogp) and not rvs_in_graph(node.inputs[2:]):
                found.append(_marginal(model, source.name, node))
            elif isinstance(node.op, DesignProduct) and source in model.observed_RVs:
                found.append(_generalised(model, source, node.op, graph))
    return found


def find_regression(model: pm.Model | None, by_hand: bool = False) -> Regression:
    """With ``by_hand``, it may also be a textbook spike-and-slab that the step recognises."""
    try:
        model = pm.modelcontext(model)
    except TypeError:
        raise TypeError(
            "Pass the model that was sampled as model=, or use `with model:`."
        ) from None
    if not isinstance(model, MODEL):
        raise TypeError(
            f"model must be the pm.Model that was sampled, not a {type(model).__name__}."
        )
    found = regressions_in(model)
    if by_hand and not found:
        found = _written(model)
    if by_hand and len(found) != 1:
        raise ValueError(
            "model must hold one regression, from spike_and_slab, MarginalRegression or a textbook "
            f"X @ (gamma * beta) that the step recognises, and has {len(found)}. For any other, "
            "use pm.set_data and pm.sample_posterior_predictive."
        )
    if len(found) != 1:
        raise ValueError(
            "model must hold one regression from spike_and_slab or MarginalRegression, on "
            f"known data, and has {len(found)}. The trace of a hand-written model has its "
            "coefficients already, for pm.sample_posterior_predictive."
        )
    return found[0]


def _written(model: pm.Model) -> list[Regression]:
    snapshot, found = Snapshot(model, model.initial_point(random_seed=0), None), []
    supports, reals = Supports(snapshot), set(model.value_vars) - set(snapshot.discrete_vars)
    for var in snapshot.discrete_vars:
        low, high = supports.guarded(var)
        if var.ndim == 1 and (low == 0).all() and (high == 1).all():
            with suppress(Unrecognised):
                slab = find_slab(Target(snapshot, Space({var: (low, high)}, snapshot.point)), reals)
                name, design = slab.factors[0], Design(slab.matrix, centred=False)
                family = str(distribution_of(model[name]))
                rows = {"trials": np.zeros(0)} if family == "binomial" else {}
                gamma = model.values_to_rvs[var]
                found.append(
                    Regression(model, name, family, design, gamma, slab.y, rows, None, slab=slab)
                )
    return found


def _marginal(model: pm.Model, name: str, node: Any) -> Regression:
    gamma, variance, *data = node.inputs
    normal = node.op.model([value.eval(mode=INTERPRETED) for value in data])
    rows = {} if normal.design.weights is None else {"weights": normal.design.weights}
    return Regression(
        model,
        name,
        "normal",
        normal.design,
        gamma,
        normal.y,
        rows,
        node.op.factory_start,
        normal,
        variance,
    )


def _generalised(model: pm.Model, rv: Variable, op: DesignProduct, graph: list) -> Regression:
    named = (var for var in graph if isinstance(var, Constant) and var.name in ("offset", "trials"))
    rows = {var.name: var.data for var in named}
    y = extract_obs_data(model.rvs_to_values[rv])
    return Regression(
        model,
        rv.name,
        str(distribution_of(rv)),
        op.fixed_matrix,
        model["gamma"],
        y,
        rows,
        op.factory_start,
    )
