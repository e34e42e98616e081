"""PyTensor's internals, and the differences between PyTensor 2 and 3."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import Function
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.ops import TypeCastingOp, ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_funcify_ensure_cache
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_tgs._base.errors import foreign_ops
from pymc_tgs._base.kernels import call_python
from pymc_tgs._base.types import Array

try:
    from pytensor.conditional.op import IfElse, ifelse
except ImportError:  # before PyTensor 3.3
    from pytensor.ifelse import IfElse, ifelse


def _is_too_wide(node: Apply) -> bool:
    """Whether it is a sum or product of more operands than PyTensor can interpret."""
    return len(node.inputs) > 31 and isinstance(getattr(node.op, "scalar_op", 0), ps.Add | ps.Mul)


@node_rewriter([Elemwise])
def _split_wide(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if not _is_too_wide(node):
        return None
    total = node.op(*node.inputs[:31])
    for first in range(31, len(node.inputs), 30):
        total = node.op(total, *node.inputs[first : first + 30])
    return [total]


# For graphs that run a few times. The stabilising rewrites stay, or log(1 - sigmoid(40)) is -inf.
INTERPRETED = Mode(
    linker="py",
    optimizer=RewriteDatabaseQuery(
        include=["fast_run"], exclude=["cxx_only", "BlasOpt", "fusion", "inplace", "scan"]
    ),
).register((in2out(_split_wide), 100))
# What PyTensor 2 rewrites `array[vector]` to.
RowGather = getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor)
_CHECKS = "local_remove_check_parameter", "local_check_parameter_to_ninf_switch"
# This rewrite multiplies out sums, and its time doubles with each level of a recursion.
_DISTRIBUTOR = "local_greedy_distributor"
COMPILING = threading.RLock()
"""PyTensor's compiler keeps global state, so threads take turns."""


def without_numba() -> Mode:
    return Mode("cvm", "fast_run") if pytensor.config.cxx else INTERPRETED


def uses_numba(mode: Mode | str | None) -> bool:
    return isinstance(get_mode(mode).linker, NumbaLinker)


def compile_logp(
    inputs: list, output: Variable, mode: Mode | str | None, check_bounds: bool, options: dict
) -> Callable:
    """A function in which a failed check of parameters gives -inf, as in PyMC's own logp."""
    mode = get_mode(mode).including(_CHECKS[check_bounds]).excluding(_DISTRIBUTOR)
    options = options | {"mode": mode}
    options |= {"on_unused_input": "ignore", "trust_input": True}
    with np.errstate(all="ignore"), foreign_ops():
        return pytensor.function(inputs, output, **options)


def stabilised(graphs: list[Variable], check_bounds: bool) -> list[Variable]:
    """The graphs after the first rewrites of `compile_logp`, such as log(sigmoid) to softplus."""
    copy = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False)
    rewrites = "canonicalize", "stabilize", _CHECKS[check_bounds]
    with COMPILING, np.errstate(all="ignore"), foreign_ops():
        return list(rewrite_graph(copy, include=rewrites, exclude=[_DISTRIBUTOR]).outputs)


def jitted(function: Function) -> Callable:
    return function.vm.jit_fn


def rewritten(function: Function) -> tuple[list[Variable], Variable]:
    """The inputs and the output of the graph that a function runs."""
    return function.maker.fgraph.inputs, function.maker.fgraph.outputs[0]


def jitted_scalar(op: Op, dtypes: Sequence[str]) -> Callable:
    """PyTensor's own numba code for a scalar op on these dtypes."""
    node = op.make_node(*(ps.get_scalar_type(dtype)() for dtype in dtypes))
    return numba_funcify_ensure_cache(op, node=node)[0]


def stored_array(data: SharedVariable) -> Any:
    """The very array that it holds, which ``pm.set_data`` replaces."""
    return data.container.storage[0]


def run(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Apply one node to arrays, in Python."""
    if _is_too_wide(node):
        fold = np.add if isinstance(node.op.scalar_op, ps.Add) else np.multiply
        return [np.asarray(reduce(fold, values), node.outputs[0].dtype)]
    if isinstance(node.op, Sum) and node.inputs[0].ndim == 0:  # as in CAR's logp. NumPy would fail
        return [np.asarray(values[0], node.outputs[0].dtype)]
    if hasattr(node.op, "fgraph") and not hasattr(node.op.fgraph, "unfreeze"):
        node = node.clone(clone_inner_graph=True)  # PyTensor 2 would rewrite the model's own scan
    storage = {var: [value] for var, value in zip(node.inputs, values, strict=True)}
    storage |= {var: [None] for var in node.outputs}
    computed = {var: [var not in node.outputs] for var in storage}
    with np.errstate(all="ignore"), foreign_ops():
        node.op.make_thunk(node, storage, computed, [], impl="py")()
    return [storage[var][0] for var in node.outputs]


def has_dims(var: Variable) -> bool:
    """Whether it is a tensor with named axes, as `pymc.dims` makes them."""
    return hasattr(var.type, "dims")


def without_dims(graphs: list[Variable]) -> list[Variable]:
    """The same graphs in plain tensor ops. Only their inputs may still have named axes."""
    if not any(map(has_dims, ancestors(graphs))):
        return graphs
    plain = [graph.values if has_dims(graph) else graph for graph in graphs]
    # PyTensor 2's own copy would have new inputs, and so no longer depend on the model's.
    copy = FunctionGraph(outputs=plain, clone=True, copy_inputs=False)
    with COMPILING:
        return list(rewrite_graph(copy, include=("lower_xtensor",)).outputs)


def merged(graphs: list[Variable]) -> list[Variable]:
    """The same graphs, with one node for each expression that they repeat."""
    copy = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False)
    MergeOptimizer().rewrite(copy)
    return list(copy.outputs)


def substituted(graphs: Sequence[Variable], new: Mapping[Variable, Variable]) -> list[Variable]:
    """`graph_replace`, which in PyTensor 2 fails if one replaced variable is behind another."""
    known = dict(new)
    for node in toposort(graphs, blockers=list(new)):
        if any(var in known for var in node.inputs):
            copy = node.clone_with_new_inputs([known.get(var, var) for var in node.inputs])
            for old, output in zip(node.outputs, copy.outputs, strict=True):
                known.setdefault(old, output)
    return [known.get(graph, graph) for graph in graphs]


def inner_graph(op: Op) -> tuple[list[Variable], list[Variable]]:
    """The inputs and outputs of the graph that an op holds. PyTensor 3 keeps it frozen."""
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(graph.inputs), list(graph.outputs)


def written_out(var: Variable) -> Variable:
    """The output of an op that holds a graph, as that graph on the op's inputs."""
    inputs, outputs = inner_graph(var.owner.op)
    return substituted(outputs, dict(zip(inputs, var.owner.inputs, strict=True)))[var.index]


def like(var: Variable, tensor: Variable) -> Variable:
    """The tensor with the names of ``var``'s axes, if they have any."""
    if not has_dims(var):
        return tensor
    from pytensor.xtensor import as_xtensor  # the import warns, so leave it to those who use it

    return as_xtensor(pt.specify_shape(tensor, var.type.shape), dims=var.type.dims)


def integer_indices(node: Apply, first: int = 1) -> dict[int, int]:
    """For an indexing node: the position of each integer index among the inputs, and its axis.

    The indices start at ``first``, which is 2 for a node that writes.
    """
    entries = getattr(node.op, "idx_list", None) or [None] * (len(node.inputs) - first)
    found, position, axis = {}, first, 0
    for entry in entries:
        if isinstance(entry, slice):
            position += sum(part is not None for part in (entry.start, entry.stop, entry.step))
            axis += 1
            continue
        kind = node.inputs[position].type
        dtype = getattr(kind, "dtype", "")
        if "int" in dtype:
            found[position] = axis
        axis += kind.ndim if dtype == "bool" else type(kind).__name__ != "NoneTypeT"
        position += 1
    return found


def is_whole_slice(index: Variable) -> bool:
    """Whether it is a colon, which PyTensor 2 has among the inputs of advanced indexing."""
    is_slice = type(index.type).__name__ == "SliceType" and index.owner is not None
    return is_slice and all(getattr(part, "data", 0) is None for part in index.owner.inputs)


def takes_axis_as_input(op: Op) -> bool:
    """Whether it is the older Join, whose first input is its axis. The newer has ``op.axis``."""
    return isinstance(op, Join) and not hasattr(op, "axis")


def numpy_index(node: Apply, values: list) -> tuple:
    """What an indexing node's indices, with these values, are to NumPy."""
    has_slices = hasattr(node.op, "idx_list")
    return tuple(indices_from_subtensor(values, node.op.idx_list) if has_slices else values)


class PythonOp(Op):
    """An op on float64 tensors with one float64 vector as its output."""

    def compute(self, *inputs: Array) -> Array:
        raise NotImplementedError

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        raise NotImplementedError

    def apply(self, inputs: Sequence[Variable], length: int | None) -> Apply:
        output = pt.tensor(shape=(length,), dtype="float64")
        return Apply(self, [pt.as_tensor(value) for value in inputs], [output])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list) -> None:
        outputs[0][0] = self.compute(*inputs)

    def _pullback(self, inputs: list, outputs: list, outer: list) -> list[Variable]:
        return self.gradient(inputs, outer[0])

    # PyTensor 3 renamed this method, and warns about the old name.
    locals()["pullback" if hasattr(Op, "pullback") else "L_op"] = _pullback


@numba_funcify.register(PythonOp)
def _call_from_numba(op: PythonOp, **kwargs: object) -> Callable:
    return call_python(op.compute)


class _NanGuard(PythonOp):
    """The identity, but that a gradient of NaN becomes 0. It is for `grad`, and is never run."""

    def make_node(self, var: Variable) -> Apply:
        return Apply(self, [var], [var.type()])

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        return [pt.switch(pt.isnan(outer), 0, outer)]


def without_nan_gradient(var: Variable) -> Variable:
    return _NanGuard()(var) if var.dtype.startswith("float") else var


def without_gradient_guards(graphs: list[Variable]) -> list[Variable]:
    copy = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False)
    for node in copy.toposort():
        if isinstance(node.op, _NanGuard):
            copy.replace(node.outputs[0], node.inputs[0])
    return list(copy.outputs)
