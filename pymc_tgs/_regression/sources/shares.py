"""Which of a regression's terms and scales the step moves, and which it leaves to NUTS."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._graph.layout import Layout, Space
from pymc_tgs._graph.target import Snapshot, Target, depends_on
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.models.statements import COVARIATES, INTERCEPT
from pymc_tgs._regression.quadratic.unswitched import FEW_TERMS, Terms
from pymc_tgs._regression.recognise.slab import Slab
from .integrated_scales import IntegratedScales
from .log_likelihood import Given
from .normal_variables import Normals
from .scales import FactoryScales, Scales

_MOST_INTEGRATED = 8  # elements. Each costs two factorisations in a draw


class Share(NamedTuple):
    """The step's."""

    terms: Sequence[Variable]  # which a draw renews so well that NUTS need not move them
    scales: Scales


def factory_share(
    snapshot: Snapshot, slab: Slab, design: Design, allowed: Collection[Variable],
    is_quadratic: bool,
) -> Share:  # fmt: skip
    terms = [prior.value for prior in slab.normals if prior.value in allowed]
    if slab.fields or not (is_quadratic or slab.columns.terms.shape[1] <= FEW_TERMS):
        terms = [var for var in terms if var.name in (INTERCEPT, COVARIATES)]
        terms = terms if Layout(terms, snapshot.point).size <= FEW_TERMS else []
    return Share(terms, FactoryScales(snapshot, slab, design, allowed, is_quadratic))


def quadratic_share(
    target: Target[Space], slab: Slab, normals: Normals, design: Design, terms: Terms,
    quadratic: Given, allowed: Collection[Variable], is_confounded: bool,
) -> Share | None:  # fmt: skip
    """For a model written by hand, whose terms a draw renews exactly.

    NUTS diverges on them if they are confounded with the predictors, and creeps if they are many.
    It keeps them only if they have to move together with more than the step can move.
    """
    snapshot, effects, (slope, curvature) = target.snapshot, slab.columns.effects, quadratic.graphs
    slabs = normals.owning(slab.columns.elements[: design.p])
    unswitched = [prior for prior in slab.normals if prior.value not in slabs]
    own = [prior.value for prior in unswitched]
    priors = [snapshot.factors[k] for prior in unswitched for k in (prior.name, *prior.potentials)]

    def others_in(*graphs: Variable) -> list[Variable]:
        used = set(ancestors(graphs)).difference(normals.layout.vars, slab.indicators)
        return [var for var in snapshot.value_vars if var in used]

    others = others_in(effects, slope, curvature, *priors)
    if not own or set(own) - set(allowed) or set(others) & set(snapshot.discrete_vars):
        return None
    has_offset = set(others_in(slope)) > set(others_in(curvature))
    has_scale = others_in(*priors) or (terms.count > 1 and others_in(effects))
    if not others or not (has_offset or has_scale or terms.count > FEW_TERMS):
        return Share(own, Scales()) if is_confounded else None
    means = (p.mean for p in slab.normals if p.value in slabs and p.mean is not None)
    if set(others) - set(allowed) or any(depends_on(mean, others) for mean in means):
        return None
    if Layout(others, snapshot.point).size > _MOST_INTEGRATED:
        return None
    return Share(own, IntegratedScales(others, target, normals, design, terms, quadratic))
