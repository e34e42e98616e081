"""The range of values that a discrete random variable can take."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import DiracDeltaRV, PartialObservedRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_tgs._graph.facts import Fact
from pymc_tgs._graph.terms import scalar_op, strip

Bounds = tuple[np.ndarray, np.ndarray]
_UNBOUNDED = (np.array(-np.inf), np.array(np.inf))
_ZERO, _ONE = np.array(0.0), np.array(1.0)


def _is_random(var: Variable) -> bool:
    op = var.owner.op if var.owner else None
    return isinstance(op, RandomVariable) or hasattr(op, "extended_signature")


def support_bounds(rv: Variable, fact_of: Callable[[Variable], Fact]) -> Bounds:
    """Bounds, by element, that hold whatever the other variables are. They may be infinite.

    They may be too wide: the variable's own logp gives the extra values no mass.
    """
    op, inputs = rv.owner.op, rv.owner.inputs
    name = getattr(op, "name", None)

    def bounds(var: Variable) -> Bounds:
        return _expression_bounds(var, fact_of)

    if isinstance(op, PartialObservedRV):
        low, high = bounds(inputs[0])
        return low.min(), high.max()
    if isinstance(op, CensoredRV | TruncatedRV):
        if isinstance(op, CensoredRV):
            (low, high), (lower, upper) = bounds(inputs[0]), inputs[1:3]
        else:
            *base_inputs, lower, upper = inputs
            base = op.base_rv_op.make_node(*base_inputs).default_output()
            low, high = support_bounds(base, fact_of)
        (least, lower_max), (upper_min, most) = bounds(lower), bounds(upper)
        return np.clip(low, least, upper_min), np.clip(high, lower_max, most)
    if type(op).__name__ in ("MarginalMixtureRV", "MixtureRV"):
        parts = [bounds(component) for component in inputs[2:]]
        return np.array(min(p[0].min() for p in parts)), np.array(max(p[1].max() for p in parts))
    if isinstance(op, DiracDeltaRV):
        return bounds(inputs[-1])
    if name == "bernoulli":
        return _ZERO, _ONE
    if name in ("poisson", "negative_binomial", "geometric", "discrete_weibull"):
        return _ZERO, _UNBOUNDED[1]
    if name == "categorical":
        return _ZERO, np.array(np.shape(fact_of(op.dist_params(rv.owner)[0]).value)[-1] - 1.0)
    if name == "discrete_uniform":
        lower, upper = op.dist_params(rv.owner)
        return bounds(lower)[0], bounds(upper)[1]
    if name in ("binomial", "beta_binomial"):
        return _ZERO, bounds(op.dist_params(rv.owner)[0])[1]
    if name in ("multinomial", "dirichlet_multinomial"):
        return _ZERO, bounds(op.dist_params(rv.owner)[0])[1][..., None]
    if name == "hypergeometric":
        good, _, drawn = op.dist_params(rv.owner)
        return _ZERO, np.minimum(bounds(good)[1], bounds(drawn)[1])
    return _UNBOUNDED


def _expression_bounds(var: Variable, fact_of: Callable[[Variable], Fact]) -> Bounds:
    """Interval arithmetic, for a limit such as ``first_change + 1``."""
    var = strip(var)
    if _is_random(var):
        return support_bounds(var, fact_of)
    fact = fact_of(var)
    if fact.constant:
        value = np.asarray(fact.value, float)
        return value, value
    scalar, op = scalar_op(var), var.owner.op if var.owner else None
    if isinstance(op, DimShuffle | Alloc) or isinstance(scalar, ps.Floor | ps.Cast):
        low, high = _expression_bounds(var.owner.inputs[0], fact_of)
        return np.floor(low.min()), np.ceil(high.max())
    if not isinstance(scalar, ps.Add | ps.Sub):
        return _UNBOUNDED
    lows, highs = zip(*(_expression_bounds(v, fact_of) for v in var.owner.inputs), strict=True)
    if isinstance(scalar, ps.Sub):
        return lows[0] - highs[1], highs[0] - lows[1]
    return reduce(np.add, lows), reduce(np.add, highs)
