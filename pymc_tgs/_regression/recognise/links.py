"""Where the linear predictor that a model's writer had in mind ends, and its link begins."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from math import prod, sqrt
from types import UnionType

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph import ops
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.predictor import Region, combines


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
            elif family in ("bernoulli", "binomial") and isinstance(
                ops.scalar_op(node.outputs[0]), ps.Exp
            ):
                found[var] = _direction(graphs[-1], var, facts)
            else:
                found[var] = _multiple(node, users, facts, family) if len(users[var]) == 1 else 1.0
    return found


def ratio_of(region: Region, ends: Collection[Variable], family: str | None) -> str | None:
    """What the effects are the log of, if each of these predictors enters exp or the logistic."""
    users = [[n.outputs[0] for n in region.reach.nodes if var in n.inputs] for var in ends]
    links = [{type(ops.scalar_op(out)) for out in outs} & {ps.Exp, ps.Sigmoid} for outs in users]
    if not all(links):
        return None
    if family in ("poisson", "negative_binomial"):
        is_log = family != "poisson" or all(link == {ps.Exp} for link in links)
        return "log rate ratio of {y}" if is_log else None
    is_logit = all(link == {ps.Sigmoid} for link in links)
    return f"log {'odds ' * is_logit}ratio in the model of {{y}}"


def _direction(probability: Variable, var: Variable, facts: Facts) -> float:
    """However an inverse link is spelt with exp, the probability rises with the predictor."""
    ends = (pt.constant(np.full(facts.shape(var), end), dtype=var.dtype) for end in (0, 1))
    low, high = (facts[substituted([probability], {var: end})[0]].value.mean() for end in ends)
    return 1.0 if high > low else -1.0


def _multiple(node: Apply, users: dict, facts: Facts, family: str | None) -> float:
    """Some inverse links begin with a linear step of their own."""
    out = node.outputs[0]
    scalar, is_count = ops.scalar_op(out), family == "negative_binomial"
    if isinstance(scalar, ps.Erf | ps.Erfc):  # the probit's
        return sqrt(2) if isinstance(scalar, ps.Erf) else -sqrt(2)
    if isinstance(scalar, ps.Sigmoid) and is_count:  # whose p falls as the mean rises
        return -1.0
    if isinstance(scalar, ps.Exp) and not is_count and (totals := _only_use(out, users, ps.Add)):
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
