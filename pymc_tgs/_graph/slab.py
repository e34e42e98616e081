"""Recognise the textbook spike-and-slab regression, in which the coefficients are variables."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_tgs._graph.linear import Unrecognised, as_linear
from pymc_tgs._graph.ops import distribution_of, scalar_op, strip
from pymc_tgs._graph.target import Target, depends_on

INTERCEPT = "centred_intercept"
"""The factory's intercept, which is integrated out with the coefficients."""


class Slab(NamedTuple):
    """``y ~ family(offset + intercept + matrix @ (multiplier · beta))``, ``beta ~ N(0, sd)``.

    Element j of the multiplier and of sd may depend on column j's indicator, and on no other.
    """

    family: str
    factors: list[str]  # the names of the likelihood and the priors that this describes
    y: np.ndarray
    matrix: Any
    beta: Variable
    multiplier: Variable
    sd: Variable
    intercept: Variable | None  # set if it is to be integrated out with beta
    intercept_sd: Variable
    offset: Variable
    parameter: Variable  # the noise's sd, the number of trials, or the dispersion


def find_slab(target: Target, allowed: set[Variable]) -> Slab:
    """The regression on the target's indicators whose coefficients are among ``allowed``."""
    model = target.snapshot.model
    for beta in model.free_RVs:
        value = model.rvs_to_values[beta]
        is_normal = distribution_of(beta) == "normal"
        if is_normal and value in allowed and value.ndim == 1:
            with suppress(Unrecognised):
                return _match(target, beta, allowed)
    raise Unrecognised


def _parameters(target: Target, rv: Variable) -> list[Variable]:
    return target.snapshot.in_values(*rv.owner.op.dist_params(rv.owner))


def _normal_prior(target: Target, rv: Variable) -> tuple[Variable, Variable, Variable]:
    """The value variable and sd of an untransformed N(0, sd), and the one likelihood it enters."""
    snapshot = target.snapshot
    value = snapshot.model.rvs_to_values[rv]
    mean, sd = _parameters(target, rv)
    users = [
        k for k, graph in snapshot.factors.items() if k != rv.name and depends_on(graph, [value])
    ]
    centred = target.facts[mean].constant and not np.any(target.facts[mean].value)
    if snapshot.model.rvs_to_transforms[rv] is not None or not centred or len(users) != 1:
        raise Unrecognised
    if snapshot.model[users[0]] not in snapshot.model.observed_RVs:
        raise Unrecognised
    return value, sd, snapshot.model[users[0]]


def _likelihood(target: Target, rv: Variable) -> tuple[str, Variable, Variable]:
    """The family, its linear predictor and its other parameter."""
    family = distribution_of(rv)
    if family not in ("normal", "bernoulli", "binomial", "negative_binomial"):
        raise Unrecognised
    parameters = _parameters(target, rv)
    if family == "normal":
        return family, parameters[0], parameters[1]
    probability = strip(parameters[-1])
    if not isinstance(scalar_op(probability), ps.Sigmoid):
        raise Unrecognised
    logit = probability.owner.inputs[0]
    if family == "negative_binomial":
        return family, -logit, parameters[0]
    return "binomial", logit, parameters[0] if family == "binomial" else pt.constant(1.0)


def _match(target: Target, beta_rv: Variable, allowed: set[Variable]) -> Slab:
    snapshot, facts, gamma = target.snapshot, target.facts, target.layout.vars[0]
    model = snapshot.model
    beta, sd, observed = _normal_prior(target, beta_rv)
    family, predictor, parameter = _likelihood(target, observed)
    (y,) = snapshot.in_values(model.rvs_to_values[observed])
    if not facts[y].constant or y.ndim != 1 or facts.shape(predictor) != facts.shape(y):
        raise Unrecognised
    if depends_on(parameter, [gamma, beta]):
        raise Unrecognised
    matrix, multiplier, _ = as_linear(predictor, facts, beta)
    p, n = facts.shape(beta)[0], facts.shape(y)[0]
    sd = pt.broadcast_to(sd, (p,))
    links = [uses for part in (multiplier, sd) if (uses := facts[part].uses) is not None]
    is_factory, size = not isinstance(matrix, np.ndarray), target.layout.size
    owner = matrix.by_column(np.arange(len(matrix.indicators))) if is_factory else np.arange(p)
    own = (
        size == 1 or (u.shape[0] == p and (owner[u.tocoo().row] == u.indices).all()) for u in links
    )
    if not links or owner.max() + 1 != size or not all(own):
        raise Unrecognised
    factors, zeroed = [observed.name, beta_rv.name], [gamma, beta]
    intercept, intercept_sd = None, pt.constant(1.0)
    for rv in model.free_RVs:
        if is_factory and rv.name == INTERCEPT and model.rvs_to_values[rv] in allowed:
            with suppress(Unrecognised):
                value, value_sd, user = _normal_prior(target, rv)
                if user is observed:
                    intercept, intercept_sd = value, value_sd
                    factors.append(rv.name)
                    zeroed.append(value)
    zeros = {var: pt.constant(np.zeros_like(facts[var].value)) for var in zeroed}
    offset = graph_replace(predictor, zeros, strict=False)
    return Slab(
        family=family,
        factors=factors,
        y=np.asarray(facts[y].value, float),
        matrix=matrix,
        beta=beta,
        multiplier=multiplier,
        sd=sd,
        intercept=intercept,
        intercept_sd=intercept_sd,
        offset=offset,
        parameter=pt.broadcast_to(parameter, (n,)),
    )
