"""Prove that a graph is a polynomial in a variable."""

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

_IN_ALL_INPUTS = (
    *(*IDENTITIES, *GATHERS, DimShuffle, Dot, Sum, Prod, CumOp, Reshape),
    *(basic.Alloc, basic.Join, basic.Split, basic.MakeVector, basic.ExtractDiag),
    *(subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor),
    *(ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.Sqr, ps.Identity, ps.Second),
)
_SOLVERS = ("Solve", "SolveTriangular", "CholeskySolve")


def is_polynomial(graph: Variable, var: Variable) -> bool:
    return _stays_polynomial([graph], {var})


def _stays_polynomial(graphs: list[Variable], varying: set[Variable]) -> bool:
    for node in toposort(graphs):
        places = {k for k, part in enumerate(node.inputs) if part in varying}
        if places and not isinstance(node.op, Shape | Shape_i):
            if not _allows(node, places):
                return False
            varying.update(node.outputs)
    return True


def _allows(node: Apply, places: set[int]) -> bool:
    """Whether the node is a polynomial in its inputs at these places."""
    op = scalar_op(node.outputs[0]) or (
        node.op.core_op if isinstance(node.op, Blockwise) else node.op
    )
    if isinstance(op, OpFromGraph):
        return _stays_polynomial(list(op.inner_outputs), {op.inner_inputs[k] for k in places})
    if isinstance(op, ps.Pow):
        try:
            exponent = basic.get_underlying_scalar_constant_value(node.inputs[1])
        except NotScalarConstantError:
            return False
        return places == {0} and exponent >= 0 and exponent == np.floor(exponent)
    if isinstance(op, ps.TrueDiv | CheckAndRaise):
        return places == {0}
    if isinstance(op, ps.Switch) or type(op).__name__ in _SOLVERS:
        return 0 not in places
    if isinstance(op, ps.Cast):
        return node.outputs[0].dtype.startswith("float")
    return isinstance(op, _IN_ALL_INPUTS)
