"""The likelihoods that are known by name, and not only by their graphs."""

from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._compat.distributions import LawRV
from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph.ops import distribution_of, scalar_op, strip
from pymc_tgs._graph.target import Snapshot


class Named(NamedTuple):
    family: str  # "normal", "binomial" or "negative_binomial"
    y: Variable
    predictor: Variable  # the mean, or the log odds
    parameter: Variable  # the noise's sd, the number of trials, or the dispersion


def named_likelihood(snapshot: Snapshot, name: str) -> Named | None:
    rv = snapshot.model[name]
    family, op = distribution_of(rv), getattr(rv.owner, "op", None)
    if isinstance(op, LawRV):
        family = "in log means" if op.law.name == "negative-binomial" else None
    is_known = family in ("normal", "bernoulli", "binomial", "negative_binomial", "in log means")
    if not is_known or rv not in snapshot.model.observed_RVs:
        return None
    observed = snapshot.model.rvs_to_values[rv]
    y, *parameters = snapshot.in_values(observed, *rv.owner.op.dist_params(rv.owner))
    if family == "normal":
        return Named(family, y, _without_log_exp(parameters[0]), parameters[1])
    if family == "in log means":  # the factory's
        return Named("negative_binomial", y, parameters[0] - pt.log(parameters[1]), parameters[1])
    probability = strip(parameters[-1])
    if not isinstance(scalar_op(probability), ps.Sigmoid):
        return None
    logit = _without_log_exp(probability.owner.inputs[0])
    if family == "negative_binomial":
        return Named(family, y, -logit, parameters[0])
    return Named("binomial", y, logit, parameters[0] if family == "binomial" else pt.constant(1.0))


def _without_log_exp(graph: Variable) -> Variable:
    logs = (var for var in ancestors([graph]) if isinstance(scalar_op(var), ps.Log))
    arguments = {var: strip(var.owner.inputs[0]) for var in logs}
    found = {
        var: argument.owner.inputs[0]
        for var, argument in arguments.items()
        if isinstance(scalar_op(argument), ps.Exp)
    }
    return substituted([graph], found)[0]
