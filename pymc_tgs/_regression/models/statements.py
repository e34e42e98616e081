"""A factory's priors in words, and the names of its variables."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_tgs._regression.formula.reading import FormulaCoding
from pymc_tgs._regression.tables.clusters import Clusters
from pymc_tgs._regression.tables.labels import listing
from pymc_tgs._summaries.stored_priors import FROM_SUMMARY
from .regression import Regression
from .slab_variance import VARIANCE

INTERCEPT, COVARIATES = "centred_intercept", "standardised_covariate_effects"
WIDE = 10.0  # the prior sd of the intercept and of a standardised covariate's effect


class ClusterNames(NamedTuple):
    dim: str
    sd: str
    standard: str  # the intercepts over their sd
    intercepts: str


def cluster_names(clusters: Clusters) -> ClusterNames:
    return ClusterNames(*(f"{part}_{clusters.key}" for part in ("level", "sd", "z", "intercept")))


def state_priors(regression: Regression, model: pm.Model) -> list[str]:
    design, normal = regression.design, regression.normal
    lines = [_inclusion(regression), _slab(regression, model)]
    if design.covariates is not None:
        sd = WIDE * regression.family.units(regression).spread
        prior = "flat" if normal else f"Normal(0, {sd:.3g}) for each standard deviation"
        lines.append(f"covariates ({listing(design.covariates.indicators)}): {prior}")
    if regression.from_summary:
        return [*lines, FROM_SUMMARY]
    if normal:
        return [*lines, f"{'intercept and ' * design.centred}log sigma: flat"]
    names = [INTERCEPT, *(cluster_names(clusters).sd for clusters in design.clusters)]
    lines += [model[name].str_repr() for name in names if name in model.named_vars]
    return lines + regression.family.priors(model)


def earlier_defaults(regression: Regression) -> str:
    """For an error about a trace: how to spell out the defaults that it may have been made with."""
    design, inclusion = regression.design, regression.inclusion
    values: dict[str, object] = {"family": "'normal'"} if regression.outcome is not None else {}
    if isinstance(getattr(design.coding, "whole", design.coding), FormulaCoding):
        values |= {"slab_variance": "'hyper-g/n'", "prior_inclusion": "pm.Beta.dist(1, 1)"}
        values["standardize"] = True
        notes = (
            ", and slab='independent' if a level has under 10 rows. If it was made with a "
            "slab_variance of its own, it needs that and standardize=False"
        )
    else:
        is_g_prior = regression.is_g_prior or (
            regression.outcome is not None
            and "family" in regression.defaults
            and not design.clusters
        )
        values["slab_variance"], notes = design.n if is_g_prior else 1, ""
        if inclusion:
            values["prior_inclusion"] = "min(5 / p, 0.5)"
            notes = ", where p counts the predictors that are not in always"
        values |= {"standardize": False, "factors": "'contrasts'"}
    listed = [f"{name}={value}" for name, value in values.items() if name in regression.defaults]
    if not listed:
        return ""
    return f" A trace from before the defaults changed needs {', '.join(listed)}{notes}."


def _inclusion(regression: Regression) -> str:
    prior, names = regression.inclusion, regression.design.indicators
    assert prior is not None
    free = np.delete(prior.probability, prior.forced)
    if prior.beta_shapes:
        parts = ["one probability ~ Beta({:g}, {:g}) for all".format(*prior.beta_shapes)]
    elif len(free) and free.min() < free.max():
        parts = [f"probabilities from {free.min():.3g} to {free.max():.3g}"]
    else:
        parts = [f"probability {free[0]:.3g} for each of {len(free)}"] if len(free) else []
    if prior.heredity:
        parts.append(f"{'strong' if prior.heredity.is_strong else 'weak'} heredity")
    if len(prior.forced):
        parts.append(f"always {listing(names[prior.forced])}")
    return f"inclusion: {'; '.join(parts)}"


def _slab(regression: Regression, model: pm.Model) -> str:
    variance, design = regression.slab_variance, regression.design
    if isinstance(variance, str):
        c = f"c ~ {variance}"
    elif isinstance(variance, Variable) and VARIANCE in model.named_vars:
        c = "c" + pm.printing.str_for_dist(model[VARIANCE]).removeprefix(VARIANCE)
    elif isinstance(variance, Variable):
        c = "c as given"
    elif len(design.variances):
        c = "c as given for each predictor"
    else:
        c = f"c = {regression.default_variance if variance is None else variance:.4g}"
    if regression.is_g_prior:
        return f"slab: g-prior with {c}"
    unit = (
        "sigma" if regression.normal else f"{regression.family.units(regression).unexplained:.3g}"
    )
    columns = "standardised columns" if design.standardized else "the columns as they are"
    return f"slab: normal with variance c{f' * {unit}^2' * (unit != '1')}, {c}, on {columns}"
