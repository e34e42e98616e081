"""Where the linear predictor that a model's writer had in mind ends, and its link begins."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from math import prod, sqrt
from types import UnionType

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import logit

from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph import ops
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.predictor import Region, combines

_RATIO = "log ratio in the model of {y}"
# From the values of a distribution's real parameters, up to a constant factor.
_MEANS: dict[str | None, Callable[[list[Array]], Array]] = {
    **dict.fromkeys(("bernoulli", "binomial", "poisson"), lambda values: values[-1]),
    "negative_binomial": lambda values: (1 / values[-1] - 1) * (values[0] if values[1:] else 1),
}


def parameters_of(rv: Variable, model: pm.Model) -> Iterator[Variable]:
    """The real ones, and those of any distributions that it is made of, as a mixture is."""
    for part in rv.owner.inputs:
        is_random = isinstance(
            getattr(part.owner, "op", None), RandomVariable | pm.SymbolicRandomVariable
        )
        if is_random and isinstance(part.type, pt.TensorType) and part not in model.basic_RVs:
            yield from parameters_of(part, model)
        elif getattr(part.type, "dtype", "").startswith("float"):
            yield part


def link_arguments(
    region: Region, graphs: Sequence[Variable], facts: Facts, is_logp: bool, family: str | None
) -> dict[Variable, float]:
    """The last linear tensors after the product, and what multiple of each is the predictor.

    The graphs are a distribution's parameters or, if ``is_logp``, a Potential. That goes on
    linearly beyond its predictor, which ends where it first meets the response or is used twice.
    """
    users: dict[Variable, list[Apply]] = defaultdict(list)
    for node in region.reach.nodes:
        for part in dict.fromkeys(node.inputs):
            users[part].append(node)

    def goes_on(var: Variable, node: Apply) -> bool:
        out = node.outputs[0]
        if out not in region.origin or combines(node):
            return False
        if is_logp:
            others = (
                p for p in node.inputs if isinstance(p.type, pt.TensorType) and not region.reach[p]
            )
            has_rows = any(np.ptp(1.0 * facts[part].value) > 0 for part in others)
            is_elementwise = ops.scalar_op(out) is not None and not isinstance(
                ops.scalar_op(out), ps.Add
            )
            if len(users[var]) > 1 or (has_rows and is_elementwise):
                return False
        meets_cutpoints = ops.scalar_op(out) is not None and prod(facts.shape(out)) > prod(
            facts.shape(var)
        )
        return not (meets_cutpoints and (is_logp or family == "categorical"))

    found, waiting = {}, list(region.predictors)
    while waiting:
        if (var := waiting.pop()) in graphs:
            found[var] = 1.0
        for node in users[var]:
            if goes_on(var, node):
                waiting.append(node.outputs[0])
            elif family in _MEANS and isinstance(
                ops.scalar_op(node.outputs[0]), ps.Exp | ps.Sigmoid
            ):
                low, high = _MEANS[family](_along(graphs, {var: 1.0}, facts))[:2]
                found[var] = 1.0 if high.mean() > low.mean() else -1.0  # the mean rises with it
            else:
                found[var] = _multiple(node, users, facts) if len(users[var]) == 1 else 1.0
    return found


def ratio_of(
    region: Region, graphs: Sequence[Variable], ends: dict[Variable, float], facts: Facts,
    family: str | None, is_logp: bool,
) -> str | None:  # fmt: skip
    """What the effects are the log of, if the link is the log or the logit."""
    if is_logp:  # it shows no mean, so it is taken at its first word
        users = [[n.outputs[0] for n in region.reach.nodes if var in n.inputs] for var in ends]
        links = [{type(ops.scalar_op(out)) for out in outs} for outs in users]
        return _RATIO if all(link & {ps.Exp, ps.Sigmoid} for link in links) else None
    values = _along(graphs, ends, facts)
    with np.errstate(all="ignore"):
        if family in _MEANS:
            is_count = family in ("poisson", "negative_binomial")
            steps = np.diff((np.log if is_count else logit)(_MEANS[family](values)), axis=0)
            scale = "log rate ratio of {y}" if is_count else "log odds ratio of a success in {y}"
            return scale if np.allclose(steps, 1) else None
        if family == "categorical":
            steps = np.diff(logit(values[-1].cumsum(axis=-1)[..., :-1]), axis=0)
            return "log odds ratio of a higher {y}" if np.allclose(steps, -1) else None
        moving = [v for v in values if np.ptp(v, axis=0).any()]
        for link, scale in ((np.log, _RATIO), (logit, "log odds ratio in the model of {y}")):
            steps = np.concatenate([np.diff(link(v), axis=0) for v in moving], axis=None)
            if np.allclose(steps, steps.round()) and np.isclose(np.abs(steps), 1).any():
                return scale
    return None


def _along(graphs: Sequence[Variable], ends: dict[Variable, float], facts: Facts) -> list[Array]:
    """Each graph where the predictor is -1, 0, 1 and 2, on a new first axis."""

    def at(level: int) -> list[Array]:
        new = {
            var: pt.constant(np.full(facts.shape(var), level / multiple), dtype=var.dtype)
            for var, multiple in ends.items()
        }
        return [facts[graph].value for graph in substituted(graphs, new)]

    found = [np.array(values) for values in zip(*map(at, range(-1, 3)), strict=True)]
    ndim = max(values.ndim for values in found)
    return [np.expand_dims(v, tuple(range(1, 1 + ndim - v.ndim))) for v in found]


def _multiple(node: Apply, users: dict, facts: Facts) -> float:
    """Some inverse links begin with a linear step of their own."""
    scalar = ops.scalar_op(out := node.outputs[0])
    if isinstance(scalar, ps.Erf | ps.Erfc):  # the probit's
        return sqrt(2) if isinstance(scalar, ps.Erf) else -sqrt(2)
    if isinstance(scalar, ps.Exp) and (totals := _only_use(out, users, ps.Add)):
        (total,) = totals
        has_one = any(facts[p].constant and np.all(facts[p].value == 1) for p in total.owner.inputs)
        if has_one and _only_use(
            total, users, ps.TrueDiv | ps.Reciprocal | ps.Pow
        ):  # 1 / (1 + exp(-eta))
            return -1.0
    return 1.0


def _only_use(var: Variable, users: dict, kind: type | UnionType) -> list[Variable] | None:
    outs = [node.outputs[0] for node in users[var]]
    return outs if len(outs) == 1 and isinstance(ops.scalar_op(outs[0]), kind) else None
