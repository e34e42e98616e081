"""Bound the degree of a graph as a polynomial in some variables."""

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic
from pytensor.tensor.exceptions import NotScalarConstantError
from pytensor.tensor.math import Dot

from pymc_tgs._compat.pytensor import OpFromGraph
from . import ops

_HIGH = 1000.0


def degree(graph: Variable, vars: list[Variable]) -> float:
    """At least the total degree, whatever the other variables are. Infinite for no polynomial."""
    return _degree_of([graph], dict.fromkeys(vars, 1.0), set())


def _degree_of(graphs: list[Variable], degrees: dict[Variable, float], ragged: set) -> float:
    """``ragged`` collects the tensors whose very shape may depend on the variables."""
    for node in toposort(graphs):
        given = [degrees.get(part, 0.0) for part in node.inputs]
        from_ragged = not ragged.isdisjoint(node.inputs)
        if not any(given) or (isinstance(ops.op_of(node), ops.SHAPES) and not from_ragged):
            continue
        found = np.inf if np.inf in given else _through(node, given)
        degrees.update(dict.fromkeys(node.outputs, found))
        if found == np.inf and (from_ragged or not ops.shape_follows(node, [not d for d in given])):
            ragged.update(node.outputs)
    return max(degrees.get(graph, 0.0) for graph in graphs)


def _through(node: Apply, given: list[float]) -> float:
    if not all(getattr(out.type, "dtype", "").startswith("float") for out in node.outputs):
        return np.inf
    op = ops.scalar_op(node.outputs[0]) or ops.core_op(node)
    if isinstance(op, OpFromGraph):
        inner = dict(zip(op.inner_inputs, given, strict=True))
        return _degree_of(list(op.inner_outputs), inner, set())
    if isinstance(op, ps.Mul | Dot) or ops.is_sparse_product(node):
        return sum(given)
    if isinstance(op, ps.Sqr):
        return 2 * given[0]
    if ops.multiplies_elements(op):
        return _HIGH * given[0]
    if isinstance(op, ps.Pow):
        try:
            exponent = float(basic.get_underlying_scalar_constant_value(node.inputs[1]))
        except NotScalarConstantError:
            return np.inf
        return given[0] * exponent if exponent >= 0 and exponent.is_integer() else np.inf
    if isinstance(op, ps.TrueDiv | CheckAndRaise):
        return np.inf if any(given[1:]) else given[0]
    if isinstance(op, (ps.Switch, *ops.SOLVERS)):
        return np.inf if given[0] else max(given)
    return max(given) if ops.is_linear(op) else np.inf
