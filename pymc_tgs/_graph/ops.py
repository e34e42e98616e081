"""What is known about each PyTensor op and PyMC distribution. Every proof starts from here.

A name proves nothing, and a class only together with the op's settings and dtypes. Whatever is
not listed is unknown, which costs speed and never the answer.
"""

import re
from itertools import chain

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Argmax, Dot, Prod, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_tgs._compat.distributions import IndicatorsRV
from pymc_tgs._compat.pymc import PartialObservedRV, is_markov_chain, op_class
from pymc_tgs._compat.pytensor import RowGather, TypeCastingOp, ViewOp, integer_indices

IDENTITIES = (TypeCastingOp, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar)
REARRANGEMENTS = (*IDENTITIES, DimShuffle, Reshape)
SHAPES = (Shape, Shape_i)
GATHERS = (subtensor.Subtensor, subtensor.AdvancedSubtensor, RowGather)
SCATTERS = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
SELECTIONS = (basic.ExtractDiag, basic.Split, Repeat)  # of the first input's elements
UNCHECKED = (subtensor.AdvancedSubtensor, subtensor.AdvancedIncSubtensor)  # by numba, for range
STEPS = (
    *(ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero),
    *(ps.IntDiv, ps.Mod, ps.Sign),
)
# Linear in the right-hand side. Their modules differ between versions of PyTensor.
SOLVERS = tuple(
    type(solved.owner.op.core_op)
    for solved in (
        pt.linalg.solve(pt.matrix(), pt.vector()),
        pt.linalg.solve_triangular(pt.matrix(), pt.vector()),
        pt.linalg.cho_solve((pt.matrix(), True), pt.vector()),
    )
)
_LINEAR = (
    *(*REARRANGEMENTS, *GATHERS, *SCATTERS, Sum),
    *(basic.Alloc, basic.Join, basic.Split, basic.MakeVector, basic.ExtractDiag),
    *(ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Second, ps.Cast),
)
_ALONG_AXES = (CAReduce, CumOp, Argmax, Softmax, LogSoftmax, SortOp, ArgSortOp)
_SHAPE_FROM_SHAPES = (
    *(*IDENTITIES, *SHAPES, *SCATTERS, basic.MakeVector, basic.Join, basic.ExtractDiag),
    *(Elemwise, DimShuffle, Dot, CheckAndRaise, *_ALONG_AXES),
)
_SPARSE_DOTS = "Dot", "StructuredDot"
_DISTRIBUTIONS = {
    PartialObservedRV: "PartlyObserved",
    IndicatorsRV: "Bernoulli",  # by its values. No proof asks for a Bernoulli's density
} | {
    op_class(name): name
    for name in (
        *("Bernoulli", "Beta", "BetaBinomial", "Binomial", "Categorical", "Censored", "DiracDelta"),
        *("DirichletMultinomial", "DiscreteUniform", "DiscreteWeibull", "Geometric", "Mixture"),
        *("HyperGeometric", "Multinomial", "NegativeBinomial", "Normal", "Poisson", "Truncated"),
        *("Flat", "MvNormal", "ZeroSumNormal"),
    )
}


def distribution_of(var: Variable) -> str | None:
    """Which of PyMC's own distributions this is. A subclass may have any other density."""
    op = var.owner.op if var.owner else None
    if is_markov_chain(op):
        return "markov_chain"
    name = _DISTRIBUTIONS.get(type(op))
    return name and re.sub(r"\B(?=[A-Z])", "_", name).lower()  # "negative_binomial"


def _if_built_in(op: Op) -> Op | None:
    return op if type(op).__module__.split(".")[0] in ("pytensor", "pymc") else None


def op_of(node: Apply | None) -> Op | None:
    """The node's op, or None for a user's own, which may compute anything whatever its base."""
    return None if node is None else _if_built_in(node.op)


def core_op(node: Apply) -> Op:
    """The op, or the one that it repeats over leading axes."""
    op = op_of(node)
    return _if_built_in(op.core_op) if isinstance(op, Blockwise) else op


def scalar_op(var: Variable) -> Op | None:
    """The scalar op of an elementwise variable, or None."""
    op = op_of(var.owner)
    return _if_built_in(op.scalar_op) if isinstance(op, Elemwise) else None


def is_matrix_product(node: Apply) -> bool:
    return isinstance(core_op(node), Dot) and all(var.ndim == 2 for var in node.inputs)


def is_sparse_product(node: Apply) -> bool:
    """Of a sparse matrix and a dense one. The ops' module is slow to import, and has moved."""
    kind = type(op_of(node))
    is_dot = kind.__module__.startswith("pytensor.sparse.") and kind.__name__ in _SPARSE_DOTS
    return is_dot and sum(type(var.type) is pt.TensorType for var in node.inputs) == 1


def core_axes(node: Apply, values: list) -> list[list[int]] | None:
    """By input: the axes along which the op mixes its elements. The outputs keep the others."""
    op, ndims = op_of(node), list(map(np.ndim, values))
    if isinstance(op, Elemwise):
        return [[] for _ in values]
    if isinstance(op, _ALONG_AXES):
        axis = op.axis if hasattr(op, "axis") else values[1]  # PyTensor 2's sort has it as an input
        axes = range(ndims[0]) if axis is None else np.ravel(axis).astype(int) % max(ndims[0], 1)
        return [list(axes), *([] for _ in values[1:])]
    if not isinstance(op, Blockwise):
        return None
    cores = [list(range(n - len(core), n)) for n, core in zip(ndims, op.inputs_sig, strict=True)]
    if isinstance(core_op(node), SOLVERS) and len(cores[1]) == 2:
        cores[1].pop()  # each column is solved on its own
    return cores


def is_linear(op: Op) -> bool:
    """Whether it is linear in its real inputs, and so is its gradient's account of it."""
    if isinstance(op, ViewOp):
        return type(op) is ViewOp  # the subclasses, such as zero_grad, falsify the gradient
    return op.mode == "add" if isinstance(op, CumOp) else isinstance(op, _LINEAR)


def adds_elements(op: Op) -> bool:
    return op.mode == "add" if isinstance(op, CumOp) else isinstance(op, Sum)


def multiplies_elements(op: Op) -> bool:
    return op.mode == "mul" if isinstance(op, CumOp) else isinstance(op, Prod)


def is_exact(node: Apply) -> bool:
    """Whether its sums and products are those of real numbers: none wraps, saturates or is cut."""
    dtype = np.dtype(getattr(node.outputs[0].type, "dtype", bool))
    if dtype.kind == "f":
        return True
    has_reals = any(getattr(var.type, "dtype", "").startswith("float") for var in node.inputs)
    return dtype.kind == "i" and dtype.itemsize >= 4 and not has_reals


def shape_follows(node: Apply, constant: list[bool]) -> bool:
    """Whether inputs of fixed shape, some of them constant, give outputs of fixed shape."""
    op = core_op(node)
    if isinstance(op, SortOp | ArgSortOp):
        return all(constant[1:])  # or else its axis varies
    if isinstance(op, _SHAPE_FROM_SHAPES) or is_sparse_product(node):
        return True
    whole = op_of(node)
    if isinstance(whole, Blockwise) and {*chain(*whole.outputs_sig)} <= {*chain(*whole.inputs_sig)}:
        return True
    if isinstance(op, basic.Alloc | Reshape | basic.Split | Repeat):
        return all(constant[1:])
    if isinstance(op_of(node), GATHERS):
        return all(constant[k] or k in integer_indices(node) for k in range(1, len(constant)))
    # Least squares returns no residuals if the matrix is singular.
    return "linalg" in type(op).__module__ and type(op).__name__ != "Lstsq"


def strip(var: Variable) -> Variable:
    """``var`` without the Deterministics, shape hints and exact casts around it."""
    while var.owner is not None and var.owner.inputs:
        scalar, inner = scalar_op(var), var.owner.inputs[0]
        exact_cast = isinstance(scalar, ps.Cast) and np.can_cast(inner.dtype, var.dtype)
        same = isinstance(op_of(var.owner), IDENTITIES) or isinstance(scalar, ps.Identity)
        if not (same or exact_cast):
            break
        var = inner
    return var
