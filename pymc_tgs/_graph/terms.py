"""Write a log-density as a sum of terms that each involve as few coordinates as possible."""

from functools import cache
from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.math import All, Dot, Sum

from pymc_tgs._compat.pymc import CheckParameterValue
from pymc_tgs._compat.pytensor import substituted, takes_axis_as_input, written_out
from .facts import Facts
from .ops import REARRANGEMENTS, is_exact, is_matrix_product, op_of, scalar_op, strip

Scaled = dict[Variable, Variable | None]  # tensors, each with its scalar coefficient or None for 1


def split_terms(
    var: Variable, facts: Facts, check_bounds: bool, is_whole: bool = False
) -> list[Variable]:
    """Tensors whose elements add up to ``var.sum()``.

    Unless ``is_whole``, those that no coordinate affects are left out.
    """

    @cache  # a graph may reach a variable by very many paths
    def split(var: Variable) -> Scaled:
        fact = facts[var]
        if fact.fixed_shape and np.size(fact.value) == 0:
            return {}
        if fact.uses is None:
            return {var: None} if is_whole else {}
        whole: Scaled = {var if fact.fixed_shape else var.sum(): None}
        if fact.width <= 1 or var.owner is None:
            return whole
        if not all(facts[part].fixed_shape for part in (var, *var.owner.inputs)):
            return whole
        parts: Scaled = {}
        for outer, summand in _summands(var, facts, check_bounds):
            for term, inner in split(summand).items():
                scale = outer if inner is None else _times(outer, inner)
                parts[term] = _plus(parts[term], scale) if term in parts else scale
        used = [part for part in parts if facts[part].uses is not None]
        narrower = used and max(facts[part].width for part in used) < fact.width
        return parts if narrower or _separates(used, facts, fact.width) else whole

    return [_times(scale, term) for term, scale in split(var).items()]


def _times(scale: Variable | None, var: Variable) -> Variable:
    return var if scale is None else scale * var


def _plus(*scales: Variable | None) -> Variable:
    return pt.add(*(np.float64(1) if scale is None else scale for scale in scales))


def _separates(parts: list[Variable], facts: Facts, width: int) -> bool:
    """A wide part remains, but others are narrow enough for a cheaper treatment."""
    return width > 8 and any(facts[part].width <= 1 for part in parts)


def _summands(
    var: Variable, facts: Facts, check_bounds: bool
) -> list[tuple[Variable | None, Variable]]:
    """One step of the split: pairs of a scalar coefficient (None for 1) and a tensor."""
    op, inputs, scalar = op_of(var.owner), var.owner.inputs, scalar_op(var)

    def repeats(part: Variable, sign: float = 1.0) -> Variable | None:
        times = sign * prod(facts.shape(var)) / max(prod(facts.shape(part)), 1)
        return None if times == 1 else pt.constant(times, dtype="float64")

    if isinstance(op, CheckParameterValue):
        if not op.can_be_replaced_by_ninf:
            return []
        conditions = [c for test in inputs[1:] for c in _conjuncts(test) if check_bounds]
        return [(None, inputs[0]), *((None, pt.switch(c, 0.0, -np.inf)) for c in conditions)]
    if isinstance(op, (*REARRANGEMENTS, Alloc)):
        return [(repeats(inputs[0]), inputs[0])]
    if isinstance(op, Einsum):
        return [(None, written_out(var))]
    if not is_exact(var.owner):
        return []
    if isinstance(op, Sum | MakeVector) or isinstance(scalar, ps.Add | ps.Identity):
        return [(repeats(part) if scalar else None, part) for part in inputs]
    if isinstance(scalar, ps.Cast) and var.dtype == "float64":
        return [(None, inputs[0])]
    if isinstance(scalar, ps.Sub):
        return [(repeats(inputs[0]), inputs[0]), (repeats(inputs[1], -1), inputs[1])]
    if isinstance(scalar, ps.Neg):
        return [(repeats(inputs[0], -1), inputs[0])]
    if isinstance(scalar, ps.Mul | ps.TrueDiv):
        varying = [part for part in inputs if facts[part].uses is not None]
        others = [part for part in inputs if facts[part].uses is None]
        if len(varying) > 1 or any(prod(facts.shape(part)) != 1 for part in others):
            return []
        scale = pt.mul(np.float64(1), *(part.sum() for part in others))
        if isinstance(scalar, ps.Mul):
            return [(scale, varying[0])]
        return [(1 / scale, varying[0])] if varying[0] is inputs[0] else []
    if (is_matrix_product(var.owner) or isinstance(op, Dot)) and prod(facts.shape(var)) == 1:
        return [(None, inputs[0].ravel().astype("float64") * inputs[1].ravel())]
    return []


def _conjuncts(test: Variable) -> list[Variable]:
    """Tensors whose elements are all true exactly when those of ``test`` are."""
    found: list[Variable] = []
    waiting = [test]
    seen = set(waiting)
    for var in waiting:  # which grows meanwhile
        op = op_of(var.owner)
        if isinstance(op, (*REARRANGEMENTS, Alloc, All)):
            parts = var.owner.inputs[:1]
        elif isinstance(op, Join):
            parts = var.owner.inputs[takes_axis_as_input(op) :]
        elif isinstance(op, MakeVector) or (
            isinstance(scalar_op(var), ps.AND) and var.dtype == "bool"
        ):
            parts = var.owner.inputs
        else:
            parts, found = [], [*found, pt.as_tensor(var)]
        waiting += [part for part in dict.fromkeys(parts) if part not in seen]
        seen.update(parts)
    return found


def uses_only_the_sum(term: Variable, var: Variable, facts: Facts) -> bool:
    """Whether ``term`` sees ``var`` only through ``var.sum()``."""
    stack, seen = [term], set()
    while stack:
        current = stack.pop()
        if current in seen or facts[current].uses is None:
            continue
        seen.add(current)
        if current.owner is None:
            return False
        is_total = isinstance(op_of(current.owner), Sum) and current.ndim == 0
        if not (is_total and strip(current.owner.inputs[0]) is var):
            stack.extend(current.owner.inputs)
    return True


def without_checks(
    terms: list[Variable], facts: Facts, check_bounds: bool, is_whole: bool = False
) -> list[Variable] | None:
    """Narrower terms that hold wherever none is NaN, if checks of parameters are what widens them.

    Inside a mixture, say, one invalid row changes every row. So the check is taken out, and its
    conditions become terms that are NaN where they fail.
    """
    bare, conditions = apart_from_checks(terms, facts, check_bounds)
    if bare == terms:
        return None
    graphs = bare + conditions
    found = [term for graph in graphs for term in split_terms(graph, facts, check_bounds, is_whole)]
    widest = [max((facts[term].width for term in some), default=0) for some in (found, terms)]
    return found if 0 < widest[0] < widest[1] else None


def apart_from_checks(
    terms: list[Variable], facts: Facts, check_bounds: bool
) -> tuple[list[Variable], list[Variable]]:
    """The terms without their wide checks, and those checks as terms that are 0 or NaN."""
    bare: dict[Variable, Variable] = {}
    conditions = []
    for node in toposort(terms):
        tests = node.inputs[1:]
        if isinstance(op_of(node), CheckParameterValue) and any(facts[t].width > 1 for t in tests):
            bare[node.outputs[0]], *tests = substituted(node.inputs, bare)
            is_made = check_bounds or not node.op.can_be_replaced_by_ninf
            conditions += [part for test in tests for part in _conjuncts(test) if is_made]
    conditions = [pt.switch(test, 0.0, np.nan) for test in conditions]
    return (substituted(terms, bare) if bare else terms), conditions


def widening(term: Variable, facts: Facts, most: int) -> Variable:
    """The first tensor behind a term with an element that involves over ``most`` coordinates."""
    while term.owner and (wide := [var for var in term.owner.inputs if facts[var].width > most]):
        term = wide[0]
    return term
