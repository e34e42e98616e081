"""Evaluate a long graph of tiny tensors, as a Python loop writes one, without compiling it.

numba takes about a second for each pass of such a loop, and more the longer the graph is. So the
graph is unrolled into a list of scalar instructions, and only their few kinds are compiled.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_tgs._base.kernels import interpreter
from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import (
    integer_indices,
    jitted_scalar,
    numpy_index,
    takes_axis_as_input,
)
from .facts import Facts
from .ops import GATHERS, REARRANGEMENTS, op_of

LEAST_NODES = 600  # a shorter graph compiles in a few seconds, and then runs faster
_MOST_ELEMENTS = 64  # for each node, on average: with more, compiled loops run far faster


class Unrolled:
    """Each tensor is an array of places in one vector of registers. The inputs come first."""

    def __init__(self, inputs: Sequence[Variable], output: Variable, values: Sequence[Array]):
        """``values`` give the inputs' shapes. Raises NotImplementedError if it does not pay."""
        self._facts = Facts(dict(zip(inputs, values, strict=True)), [])
        nodes = list(toposort([output]))
        self._registers: list[float] = []  # as they are before a run
        self._kinds: dict[tuple, int] = {}  # a scalar op and its inputs' dtypes, and their number
        self._program: list[list[int]] = []  # a kind, the result's place, and the arguments'
        self._places = {var: self._hold(value) for var, value in zip(inputs, values, strict=True)}
        self._room = _MOST_ELEMENTS * len(nodes)
        for node in nodes:
            fact = self._facts[node.outputs[0]]
            if not fact.constant:
                if not fact.fixed_shape or np.size(fact.value) > self._room:
                    raise NotImplementedError
                self._places[node.outputs[0]] = np.reshape(self._unroll(node), np.shape(fact.value))
        self._result = self._places_of(output)

    def jitted(self) -> Callable:
        """A function from the two inputs to a tuple of the output."""
        kinds = [(jitted_scalar(op, dtypes), dtypes) for op, dtypes in self._kinds]
        width = max(map(len, self._program))
        program = np.array([line + [0] * (width - len(line)) for line in self._program], np.int32)
        return interpreter(kinds, program, np.array(self._registers), self._result)

    def _hold(self, value: ArrayLike) -> Array:
        first = len(self._registers)
        self._registers.extend(np.ravel(value).astype(float))
        return np.arange(first, len(self._registers)).reshape(np.shape(value))

    def _places_of(self, var: Variable) -> Array:
        if var not in self._places:
            self._places[var] = self._hold(self._facts[var].value)
        return self._places[var]

    def _emit(self, op: Op, dtypes: Sequence[str], *arguments: Array) -> Array:
        """Apply a scalar op to each element."""
        arguments = np.broadcast_arrays(*arguments)
        result = self._hold(np.zeros(arguments[0].shape))
        kind = np.full(result.shape, self._kinds.setdefault((op, tuple(dtypes)), len(self._kinds)))
        self._program += np.stack([kind, result, *arguments], -1).reshape(result.size, -1).tolist()
        if len(self._program) > self._room:
            raise NotImplementedError
        return result

    def _fold(self, op: Op, dtype: str, parts: Sequence[Array]) -> Array:
        return reduce(lambda left, right: self._emit(op, [dtype, dtype], left, right), parts)

    def _reduce(
        self, op: Op, dtype: str, places: Array, axis: int | tuple[int, ...] | None
    ) -> Array:
        """The result keeps those axes, with the length 1."""
        axes = tuple(range(places.ndim) if axis is None else np.ravel(axis))
        moved = np.moveaxis(places, axes, range(len(axes)))
        total = self._fold(op, dtype, list(moved.reshape(-1, *moved.shape[len(axes) :])))
        return np.expand_dims(total, axes)

    def _log_softmax(self, dtype: str, places: Array, axis: int | tuple[int, ...] | None) -> Array:
        largest = self._reduce(pt.maximum.scalar_op, dtype, places, axis)
        shifted = self._fold(ps.sub, dtype, [places, largest])
        total = self._reduce(ps.add, dtype, self._emit(ps.exp, [dtype], shifted), axis)
        return self._fold(ps.sub, dtype, [shifted, self._emit(ps.log, [dtype], total)])

    def _unroll(self, node: Apply) -> Array:
        op, inputs, out = op_of(node), node.inputs, node.outputs[0]
        if isinstance(op, GATHERS):
            return self._gather(node)
        parts = [self._places_of(var) for var in inputs]
        scalar = op.scalar_op if isinstance(op, Elemwise) else op
        if isinstance(scalar, ps.Add | ps.Mul):  # of any number of inputs
            return self._fold(scalar, out.dtype, parts)
        if isinstance(scalar, ps.ScalarOp) and len(node.outputs) == 1:
            return self._emit(scalar, [var.dtype for var in inputs], *parts)
        if isinstance(op, CAReduce):
            return self._reduce(op.scalar_op, out.dtype, parts[0], op.axis)
        if isinstance(op, Softmax | LogSoftmax):
            logs = self._log_softmax(out.dtype, parts[0], op.axis)
            return logs if isinstance(op, LogSoftmax) else self._emit(ps.exp, [out.dtype], logs)
        if isinstance(op, DimShuffle):
            return parts[0].transpose([*op.shuffle, *op.drop])
        if isinstance(op, REARRANGEMENTS):
            return parts[0]
        if isinstance(op, basic.Alloc):
            return np.broadcast_to(parts[0], self._facts.shape(out))
        if isinstance(op, basic.MakeVector):
            return np.stack(parts)
        if takes_axis_as_input(op) and self._facts[inputs[0]].constant:
            return np.concatenate(parts[1:], int(self._facts[inputs[0]].value))
        if isinstance(op, basic.Join) and not takes_axis_as_input(op):
            return np.concatenate(parts, op.axis)
        raise NotImplementedError(node.op)

    def _gather(self, node: Apply) -> Array:
        """Indexing. Where an index varies, each element chooses among all that it might pick."""
        array, axes, dtype = (
            self._places_of(node.inputs[0]),
            integer_indices(node),
            node.outputs[0].dtype,
        )
        values = {k: self._facts[var].value for k, var in enumerate(node.inputs) if k}
        varying = [k for k in values if not self._facts[node.inputs[k]].constant]
        values |= {k: np.zeros_like(values[k]) for k in varying}

        def picked(source: Array, indices: dict[int, Any]) -> Array:
            return source[numpy_index(node, list(indices.values()))]

        def choose(indices: dict[int, Any], waiting: list[int]) -> Array:
            if not waiting:
                return picked(array, indices)
            k, *rest = waiting
            own, length = self._places_of(node.inputs[k]), array.shape[axes[k]]
            # Indexing the index's own places along its axis shows where each of them lands.
            along = [own.size if a == axes[k] else n for a, n in enumerate(array.shape)]
            spread = own.reshape([-1 if a == axes[k] else 1 for a in range(array.ndim)])
            counting = np.arange(own.size).reshape(own.shape)
            index = picked(np.broadcast_to(spread, along), indices | {k: counting})
            index = self._fold(ps.mod, "int64", [index, self._hold(length)])
            chosen = choose(indices, rest)
            for value in range(1, length):
                is_it = self._fold(ps.eq, "int64", [index, self._hold(value)])
                other = choose(indices | {k: indices[k] + value}, rest)
                chosen = self._emit(ps.switch, ["bool", dtype, dtype], is_it, other, chosen)
            return chosen

        return choose(values, varying)
