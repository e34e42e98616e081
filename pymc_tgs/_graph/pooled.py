"""A graph at several fixed values of its labels, as one graph that computes each number once.

With the labels fixed, most indexing is known, and many elements turn out the same: log(w[z]) has
as many distinct values as w has. So every element gets an id, which equal operations on equal ids
share. Only the distinct elements that a result needs are then written out, as a new graph.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot, Sum

from pymc_tgs._base.errors import Unrecognised, foreign_ops
from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import without_nan_gradient
from .facts import Facts
from .linear import moved_inputs
from .ops import is_matrix_product, op_of, scalar_op
from .rules import rearranged

_SMALL = 64  # elements
_DEFINED = ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Exp, ps.Sigmoid, ps.Cast, ps.LogicalComparison


class _Batch(NamedTuple):
    """One operation on some rows of arguments. Its results have consecutive ids, row by row."""

    kind: Hashable  # rows of one kind and depth are computed together
    apply: Callable[..., Variable]  # takes tensors whose first axis is the row
    arguments: list[Array]  # ids
    dtypes: list[str]
    results: Array  # ids, by row
    depth: int


class Pool:
    """Arrays of ids have a first axis for the probes, of length 1 if no label affects them."""

    def __init__(self, facts: Facts, labels: Mapping[Variable, Array]):
        """``labels`` has each label variable's value at each probe."""
        self._facts, self._rows = facts, list[_Batch]()
        self._size, self._table = 0, np.zeros((0, 2))  # by id: its value, and its depth
        self._ids = {var: self._constants(values) for var, values in labels.items()}

    def ids(self, var: Variable) -> Array:
        if var not in self._ids:
            for node in toposort([var], blockers=self._ids):
                for out in node.outputs:
                    if self._facts[out].uses is not None:  # in order, which spares deep recursion
                        self._ids[out] = self._derive(out)
        if var not in self._ids:
            self._ids[var] = self._derive(var)
        return self._ids[var]

    def is_known(self, ids: Array) -> Array:
        """Whether they are constants, whose `values` are known now."""
        return self._table[ids, 1] == 0

    def values(self, ids: Array) -> Array:
        return self._table[ids, 0]

    def _new(self, values: Array, depth: int) -> Array:
        first, self._size = self._size, self._size + values.size
        if self._size > len(self._table):
            self._table = np.concatenate([self._table, np.zeros((self._size, 2))])
        self._table[first : self._size] = np.c_[values.ravel(), np.full(values.size, depth)]
        return np.arange(first, self._size).reshape(values.shape)

    def _constants(self, values: Array) -> Array:
        codes, distinct = pd.factorize(np.ravel(values).astype(float), use_na_sentinel=False)
        return self._new(distinct, 0)[codes].reshape(np.shape(values))

    def _derive(self, var: Variable) -> Array:
        fact, node, op = self._facts[var], var.owner, op_of(var.owner)
        shape = np.shape(fact.value)
        if fact.constant or (fact.fixed_shape and 0 in shape):
            return self._constants(np.asarray(fact.value)[None])
        if not fact.fixed_shape:
            raise Unrecognised
        if isinstance(op, ScalarFromTensor | TensorFromScalar):
            return self.ids(node.inputs[0])
        # Small tensors that no label affects, such as parameters, are computed as they stand.
        is_worth_it = fact.uses is not None or prod(shape) > _SMALL
        if op is not None and is_worth_it and (found := self._by_rule(var)) is not None:
            return found.reshape(-1, *shape)
        if fact.uses is not None:
            return self._whole(var)
        ids = self._new(np.zeros((1, *shape)), 1)
        self._rows.append(_Batch(var, lambda: var, [], [], ids, 1))
        return ids

    def _by_rule(self, var: Variable) -> Array | None:
        node, op, shape = var.owner, var.owner.op, self._facts.shape(var)
        if moved_inputs(node):
            return self._moved(node)
        if isinstance(op, CAReduce):
            (part,) = node.inputs
            axes = [1 + a for a in (range(part.ndim) if op.axis is None else op.axis)]
            ids = np.moveaxis(self.ids(part), axes, range(-len(axes), 0))
            ids = ids.reshape(len(ids) * prod(shape), ids[0].size // prod(shape))
            return self._batched(op, op.clone(axis=(1,)), [ids], node.inputs, ())
        if not isinstance(op, Elemwise | Blockwise):
            return None
        batch = op.batch_ndim(node) if isinstance(op, Blockwise) else var.ndim
        parts = [self.ids(part) for part in node.inputs]
        front = (max(map(len, parts)), *shape[:batch])
        parts = [np.broadcast_to(ids, front + ids.shape[1 + batch :]) for ids in parts]
        parts = [ids.reshape(prod(front), *ids.shape[1 + batch :]) for ids in parts]
        ids = self._decided(var, parts)
        rest = ids < 0 if batch == var.ndim else slice(None)

        def apply(*inputs: Variable) -> Variable:
            return op(*inputs, return_list=True)[var.index]

        parts = [part[rest] for part in parts]
        found = self._batched((op, var.index), apply, parts, node.inputs, shape[batch:])
        if batch < var.ndim:
            return found
        ids[rest] = found
        return ids

    def _decided(self, var: Variable, parts: list[Array]) -> Array:
        """The results that one constant argument settles, and -1 for the others."""
        scalar, ids = getattr(var.owner.op, "scalar_op", None), np.full(len(parts[0]), -1)
        if isinstance(scalar, ps.Switch):
            test, first, second = parts
            return np.where(self.is_known(test), np.where(self.values(test), first, second), ids)
        for part in parts if isinstance(scalar, ps.Mul) else ():
            ids = np.where(self.is_known(part) & (self.values(part) == 0), part, ids)
        if (ids >= 0).any() and not all(map(_is_defined, toposort([var]))):
            ids[:] = -1  # 0 times NaN would be NaN
        return ids

    def _moved(self, node: Apply) -> Array | None:
        """An op that only moves elements moves their ids, if its indices are known."""
        moved, inputs = moved_inputs(node), []
        for k, part in enumerate(node.inputs):
            if k in moved:
                inputs.append(list(map(np.array, self.ids(part))))  # copies, as an op may write
            elif self._facts[part].constant:
                inputs.append([self._facts[part].value])
            elif hasattr(part, "dtype") and self.is_known(ids := self.ids(part)).all():
                inputs.append(list(map(np.array, self.values(ids).astype(part.dtype))))
            else:
                return None
        probes = range(max(map(len, inputs)))
        by_probe = [rearranged(node, [part[k % len(part)] for part in inputs]) for k in probes]
        return np.array(by_probe, np.int64)

    def _whole(self, var: Variable) -> Array:
        """For an op without a rule, a row is all of its input at one probe."""
        node = var.owner
        varying = [part for part in dict.fromkeys(node.inputs) if not self._facts[part].constant]
        if not all(isinstance(part.type, pt.TensorType) for part in (var, *varying)):
            raise Unrecognised
        parts = [self.ids(part) for part in varying]
        parts = [np.broadcast_to(ids, (max(map(len, parts)), *ids.shape[1:])) for ids in parts]

        def apply(*inputs: Variable) -> Variable:
            blanks = {part: part.type() for part in varying}
            fixed = {
                part: _as_constant(part, self._facts) for part in set(node.inputs) - set(blanks)
            }
            copy = node.clone_with_new_inputs([(blanks | fixed)[part] for part in node.inputs])
            batches = dict(zip(blanks.values(), inputs, strict=True))
            return vectorize_graph(copy.outputs[var.index], batches)

        return self._batched(var, apply, parts, varying, self._facts.shape(var))

    def _batched(
        self, kind: Hashable, apply: Callable, parts: list[Array], inputs: Sequence[Variable],
        shape: tuple[int, ...],
    ) -> Array:  # fmt: skip
        """The ids of each row's results, which have this shape."""
        if not len(parts[0]):
            return np.zeros((0, *shape), np.int64)
        flat = np.hstack([ids.reshape(len(ids), ids[0].size) for ids in parts])
        codes, first = distinct(flat)
        parts, depths = [ids[first] for ids in parts], self._table[flat[first], 1].max(1, initial=0)
        dtypes, results = [part.dtype for part in inputs], np.empty((len(first), *shape), np.int64)
        if (is_known := depths == 0).any():
            arrays = (
                self.values(ids[is_known]).astype(v.dtype)
                for ids, v in zip(parts, inputs, strict=True)
            )
            constants = [pt.constant(array) for array in arrays]
            with foreign_ops():
                results[is_known] = self._constants(Facts({}, [])[apply(*constants)].value)
        if (count := np.count_nonzero(~is_known)) > 0:
            depth, parts = int(depths.max()) + 1, [ids[~is_known] for ids in parts]
            results[~is_known] = ids = self._new(np.zeros((count, *shape)), depth)
            kind = kind, *dtypes, *(part.shape[1:] for part in parts)
            self._rows.append(_Batch(kind, apply, parts, dtypes, ids, depth))
        return results[codes]

    def summands(self, ids: Array, owners: Array) -> tuple[Array, Array]:
        """The ids with sums taken apart, unless that repeats work, and each part's owner."""
        for rows in reversed(self._rows):
            if isinstance(rows.kind, tuple) and isinstance(rows.kind[0], Sum):
                is_sum = (ids >= rows.results[0]) & (ids <= rows.results[-1])
                if is_sum.sum() < 2 * len(np.unique(ids[is_sum])):
                    parts = rows.arguments[0][ids[is_sum] - rows.results[0]]
                    ids = np.append(ids[~is_sum], parts)
                    owners = np.append(owners[~is_sum], owners[is_sum].repeat(parts.shape[1]))
        return ids, owners

    def graph(self, wanted: Array) -> tuple[Variable, Array]:
        """A vector that holds these elements, none of them a constant, and their places in it."""
        is_needed, levels = np.zeros(self._size, bool), defaultdict[tuple, list[_Batch]](list)
        is_needed[wanted] = True
        for rows in reversed(self._rows):
            is_live = is_needed[rows.results.reshape(len(rows.results), -1)].any(axis=1)
            if is_live.any():
                arguments = [ids[is_live] for ids in rows.arguments]
                for ids in arguments:
                    is_needed[ids] = True
                live = rows._replace(arguments=arguments, results=rows.results[is_live])
                levels[rows.depth, rows.kind].insert(0, live)
        written = _Written(self, self._size)
        for key in sorted(levels, key=lambda key: key[0]):
            written.add(levels[key])
        return written.pooled(wanted, "float64")


class _Written:
    """The vectors of the new graph, and where each id is in them."""

    def __init__(self, pool: Pool, size: int):
        self._pool, self._vectors = pool, list[Variable]()
        self._vector_of, self._place = np.full((2, size), -1)

    def add(self, alike: list[_Batch]) -> None:
        arguments = map(np.concatenate, zip(*(rows.arguments for rows in alike), strict=True))
        inputs = list(map(self._take, arguments, alike[0].dtypes))
        results = np.concatenate([rows.results for rows in alike]).ravel()
        self._vector_of[results], self._place[results] = len(self._vectors), np.arange(len(results))
        with foreign_ops():
            vector = pt.as_tensor(alike[0].apply(*inputs)).ravel()
        self._vectors.append(pt.specify_shape(vector, results.shape))

    def pooled(self, ids: Array, dtype: str) -> tuple[Variable, Array]:
        parts, places, start = [], np.empty(len(ids), np.int64), 0
        for k in np.unique(self._vector_of[ids]):
            is_own = self._vector_of[ids] == k
            if k < 0:
                own, values = pd.factorize(self._pool.values(ids[is_own]), use_na_sentinel=False)
                parts.append(pt.constant(values.astype(dtype)))
            else:
                own = self._place[ids[is_own]]
                parts.append(self._vectors[k].astype(dtype))
            places[is_own], start = start + own, start + parts[-1].type.shape[0]
        return (parts[0] if len(parts) == 1 else pt.concatenate(parts)), places

    def _take(self, ids: Array, dtype: str) -> Variable:
        if self._pool.is_known(ids).all():
            values = self._pool.values(ids).astype(dtype)
            is_shared = ids.ndim == 1 and (values == values[0]).all()
            return pt.constant(values[:1] if is_shared else values)
        vector, places = self.pooled(ids.ravel(), dtype)
        if not np.array_equal(places, np.arange(vector.type.shape[0] or 0)):
            vector = vector[places]
        # A forbidden state has the weight 0, and may have an infinite slope.
        return without_nan_gradient(vector).reshape(ids.shape)


def _is_defined(node: Apply) -> bool:
    """Whether it is sure to make numbers of numbers."""
    is_linear = moved_inputs(node) or is_matrix_product(node) or isinstance(op_of(node), Sum | Dot)
    return bool(is_linear) or isinstance(scalar_op(node.outputs[0]), _DEFINED)


def _as_constant(var: Variable, facts: Facts) -> Variable:
    return var.type.make_constant(facts[var].value) if isinstance(var.type, pt.TensorType) else var


def distinct(rows: Array) -> tuple[Array, Array]:
    """For rows of integers: each one's kind, numbered as they appear, and each kind's first row."""
    # By a hash, as sorting long rows is slow. Among a million, two agree once in 10⁷ models.
    weights = pd.util.hash_array(np.arange(rows.shape[1]) + 0.5) | np.uint64(1)
    codes, _ = pd.factorize(pd.util.hash_array(rows.ravel()).reshape(rows.shape) @ weights)
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
