"""Write a `Regression` as a PyMC model."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.clusters import Clusters
from pymc_tgs._summaries.stored_priors import PRIORS, STATEMENT, prior_name
from .design_ops import DesignProduct, MarginalLogp
from .families import marginal_name
from .find import parts_of
from .regression import Regression
from .signature import MARK, marks_of
from .slab_variance import add_variance, require_own
from .statements import COVARIATES, INTERCEPT, WIDE, cluster_names, state_priors

_log = logging.getLogger("pymc.tgs")


def write_model(regression: Regression, is_quiet: bool = False) -> pm.Model:
    assert regression.inclusion is not None
    require_own(regression.slab_variance)
    with pm.Model(coords={"predictor": regression.design.indicators}, model=None) as model:
        gamma = regression.inclusion.write()
        unit, is_g_prior = regression.default_variance, regression.is_g_prior
        variance = add_variance(regression.slab_variance, unit, is_g_prior)
        op = MarginalLogp(regression, "y")  # which only the normal family uses
        if regression.normal is None:
            predictor = _linear_predictor(model, regression, gamma, variance)
            regression.family.write(predictor, regression)
        else:
            pm.Potential(marginal_name("y"), op(gamma, variance)[0])
        statements = state_priors(regression, model)
        _store_priors(model, regression.inclusion.marginals(), statements)
        for name, marks in {} if regression.from_summary else marks_of(regression).items():
            model.add_coords({f"{name}_name": marks.index, MARK: marks.columns})
            model.register_data_var(
                pt.constant(marks.to_numpy(), name), dims=(f"{name}_name", MARK)
            )
        op.factory_parts = parts_of(model)
    if not is_quiet:
        _log.info("Priors:\n  %s", "\n  ".join(statements))
    return model


def _linear_predictor(
    model: pm.Model, regression: Regression, gamma: Variable, variance: Variable
) -> Variable:
    design, dim, units = regression.design, "predictor", regression.family.units(regression)
    if design.members is not None:
        model.add_coord(dim := "column", design.names)
    coefficients = pm.Normal("slab", 0.0, units.unexplained * pt.sqrt(variance), dims=dim)
    predictor = DesignProduct(design, regression)(design.by_column(gamma) * coefficients)
    if design.centred and regression.family.has_intercept:
        predictor += pm.Normal(INTERCEPT, units.centre, WIDE * units.spread)
    if (covariates := design.covariates) is not None:
        effects = pm.Normal(COVARIATES, 0.0, WIDE * units.spread, shape=covariates.p)
        predictor += covariates.rows(0, design.n) @ effects
    for clusters in design.clusters:
        predictor += _random_intercepts(model, clusters, units.unexplained)[clusters.codes]
    return predictor + regression.rows["offset"] if "offset" in regression.rows else predictor


def _random_intercepts(model: pm.Model, clusters: Clusters, scale: float) -> Variable:
    names = cluster_names(clusters)
    model.add_coord(names.dim, clusters.labels)
    sd, standard = pm.HalfNormal(names.sd, 2.5 * scale), pm.Normal(names.standard, dims=names.dim)
    return pm.Deterministic(names.intercepts, sd * standard, dims=names.dim)


def _store_priors(model: pm.Model, marginals: Array, statements: list[str]) -> None:
    """A trace gets a model's constant data whatever the step. Text can travel only as labels."""
    is_shared = (marginals == marginals[0]).all()
    constant = pt.constant(
        marginals[0] if is_shared else marginals, prior_name("gamma"), dtype=float
    )
    model.register_data_var(constant, dims=None if is_shared else ("predictor",))
    model.add_coord(STATEMENT, statements)
    model.register_data_var(pt.constant(np.arange(len(statements)), PRIORS), dims=(STATEMENT,))
