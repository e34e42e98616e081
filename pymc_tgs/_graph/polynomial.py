"""Bound the degree of a graph as a polynomial in some variables."""

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.exceptions import NotScalarConstantError
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Prod, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i

from pymc_tgs._graph.facts import IDENTITIES
from pymc_tgs._graph.rules import GATHERS
from pymc_tgs._graph.terms import scalar_op

_LINEAR = (
    *(*IDENTITIES, *GATHERS, DimShuffle, Sum, CumOp, Reshape),
    *(basic.Alloc, basic.Join, basic.Split, basic.MakeVector, basic.ExtractDiag),
    *(subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor),
    *(ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Second),
)
_SOLVERS = ("Solve", "SolveTriangular", "CholeskySolve")
_HIGH = 1000.0


def degree(graph: Variable, vars: list[Variable]) -> float:
    """At least the total degree, whatever the other variables are. Infinite for no polynomial."""
    return _degree_of([graph], dict.fromkeys(vars, 1.0))


def _degree_of(graphs: list[Variable], degrees: dict[Variable, float]) -> float:
    for node in toposort(graphs):
        given = [degrees.get(part, 0.0) for part in node.inputs]
        if any(given) and not isinstance(node.op, Shape | Shape_i):
            found = np.inf if np.inf in given else _through(node, given)
            degrees.update(dict.fromkeys(node.outputs, found))
    return max(degrees.get(graph, 0.0) for graph in graphs)


def _through(node: Apply, given: list[float]) -> float:
    op = scalar_op(node.outputs[0]) or (
        node.op.core_op if isinstance(node.op, Blockwise) else node.op
    )
    only_first = given[0] if not any(given[1:]) else np.inf
    if isinstance(op, OpFromGraph):
        return _degree_of(list(op.inner_outputs), dict(zip(op.inner_inputs, given, strict=True)))
    if isinstance(op, ps.Mul | Dot):
        return sum(given)
    if isinstance(op, ps.Sqr | Prod):
        return given[0] * (2 if isinstance(op, ps.Sqr) else _HIGH)
    if isinstance(op, ps.Pow):
        try:
            exponent = float(basic.get_underlying_scalar_constant_value(node.inputs[1]))
        except NotScalarConstantError:
            return np.inf
        return given[0] * exponent if exponent >= 0 and exponent.is_integer() else np.inf
    if isinstance(op, ps.TrueDiv | CheckAndRaise):
        return only_first
    if isinstance(op, ps.Switch) or type(op).__name__ in _SOLVERS:
        return np.inf if given[0] else max(given)
    if isinstance(op, ps.Cast):
        return given[0] if node.outputs[0].dtype.startswith("float") else np.inf
    return max(given) if isinstance(op, _LINEAR) else np.inf
