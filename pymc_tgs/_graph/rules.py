"""How dependence on the coordinates passes through one PyTensor op."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape

from pymc_tgs._base.errors import foreign_ops
from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import integer_indices, numpy_index, takes_axis_as_input
from .ops import (
    GATHERS,
    IDENTITIES,
    SCATTERS,
    SELECTIONS,
    core_axes,
    is_matrix_product,
    is_sparse_product,
    op_of,
)

MOST_LINKS = 8_000_000
"""A tensor with more (element, coordinate) pairs than this is treated as dense."""

Uses: TypeAlias = sp.csr_array


class _TooDense(Exception):
    pass


class Fact(NamedTuple):
    value: Any
    constant: bool  # the same at every point
    fixed_shape: bool
    uses: sp.csr_array | None  # elements × coordinates; a single row stands for every element

    @property
    def width(self) -> int:
        """The largest number of coordinates that one element depends on."""
        return 0 if self.uses is None else int(np.diff(self.uses.indptr).max(initial=0))


def lump(parts: Sequence[Uses | None]) -> Uses:
    """One row with every coordinate that any part uses."""
    given = [part for part in parts if part is not None]
    used = np.zeros((1, given[0].shape[1]), bool)
    for part in given:
        used[0, part.indices] = True
    return sp.csr_array(used)


def propagate(
    node: Apply, inputs: Sequence[Fact], index: int, out_shape: tuple[int, ...]
) -> Uses | None:
    """What each element of one output depends on, or None where no rule applies."""
    op = op_of(node)
    try:
        if isinstance(op, CheckAndRaise):
            conditions = [lump([f.uses]) for f in inputs[1:] if f.uses is not None]
            return _union([inputs[0].uses, *conditions])
        is_plain = (
            np.ndim(f.value) == 2 and (f.constant or not sp.issparse(f.value)) for f in inputs
        )
        if is_matrix_product(node) or (is_sparse_product(node) and all(is_plain)):
            return _product(*inputs)
        if (cores := core_axes(node, [fact.value for fact in inputs])) is not None:
            return _batched(inputs, cores, out_shape)
        if isinstance(op, GATHERS):
            return _gather(node, inputs)
        if isinstance(op, SCATTERS):
            return _scatter(node, inputs)
        return _rearrange(node, inputs, index)
    except _TooDense:
        return None


def _ids(fact: Fact) -> Array:
    return np.arange(np.size(fact.value)).reshape(np.shape(fact.value))


def _take(uses: Uses | None, ids: Array) -> Uses | None:
    if uses is None or uses.shape[0] == 1:
        return uses
    ids = np.ravel(ids).astype(np.int64, copy=False)
    if np.diff(uses.indptr)[ids].sum() > MOST_LINKS:
        raise _TooDense
    return uses[ids]


def _broadcast(ids: Array, uses: Uses | None, out_shape: tuple[int, ...]) -> Uses | None:
    same = uses is None or ids.size == prod(out_shape)
    return uses if same else _take(uses, np.broadcast_to(ids, out_shape))


def _spread(uses: Uses, rows: int) -> Uses:
    if uses.shape[0] == rows:
        return uses
    if uses.nnz * rows > MOST_LINKS:
        raise _TooDense
    return uses[np.zeros(rows, int)]


def _union(parts: Sequence[Uses | None]) -> Uses:
    given = list({id(part): part for part in parts if part is not None}.values())
    rows = max((part.shape[0] for part in given), key=lambda count: count != 1)
    return sum((_spread(part, rows) for part in given[1:]), _spread(given[0], rows))


def _collect(uses: Uses | None, sources: Array, sinks: Array, rows: int) -> Uses | None:
    """Row ``sinks[k]`` of the result uses what row ``sources[k]`` does."""
    if uses is None or uses.shape[0] == 1:
        return uses
    if np.diff(uses.indptr)[sources].sum() > MOST_LINKS:
        raise _TooDense
    links = (np.ones(sources.size, bool), (sinks.ravel(), sources.ravel()))
    return sp.csr_array(links, shape=(rows, uses.shape[0])) @ uses


def _reduce(fact: Fact, axes: int | Sequence[int] | None) -> tuple[Array, Uses | None]:
    """Merge along axes. Returns the new rows' ids, with the axes kept, and their uses."""
    ids = _ids(fact)
    axes = range(ids.ndim) if axes is None else [int(a) % ids.ndim for a in np.ravel(axes)]
    kept = [1 if axis in axes else length for axis, length in enumerate(ids.shape)]
    sinks = np.arange(prod(kept)).reshape(kept)
    return sinks, _collect(fact.uses, ids, np.broadcast_to(sinks, ids.shape), sinks.size)


def _batched(inputs: Sequence[Fact], cores: list, out_shape: tuple[int, ...]) -> Uses:
    """An op mixes elements along its core axes, and keeps them apart along the batch axes."""
    parts = []
    for fact, axes in zip(inputs, cores, strict=True):
        if fact.uses is not None:
            ids, uses = _reduce(fact, axes) if axes else (_ids(fact), fact.uses)
            if ids.ndim != len(out_shape) and ids.size > 1:  # its core axes have gone, or changed
                ids = ids.squeeze(tuple(axes))
                ids = ids.reshape(ids.shape + (1,) * (len(out_shape) - ids.ndim))
            parts.append(_broadcast(ids.reshape(()) if ids.size == 1 else ids, uses, out_shape))
    return _union(parts)


def _product(left: Fact, right: Fact) -> Uses:
    rows, columns = left.value.shape[0], right.value.shape[1]
    out = np.arange(rows * columns).reshape(rows, columns)
    parts = []
    for fact, other, axis in ((left, right, 1), (right, left, 0)):
        if fact.uses is None:
            continue
        if not other.constant:
            parts.append(_broadcast(*_reduce(fact, axis), out.shape))
            continue
        # Zeros in a constant matrix cut links: this is what makes s @ W @ s sparse.
        if (other.value != 0).sum() * out.shape[1 - axis] > MOST_LINKS:
            raise _TooDense
        a, b = np.nonzero(other.value)
        sources, sinks = (_ids(fact)[:, a], out[:, b]) if axis else (_ids(fact)[b], out[a])
        parts.append(_collect(fact.uses, sources, sinks, out.size))
    return _union(parts)


def rearranged(node: Apply, values: Sequence[Any], index: int = 0) -> Array:
    """Run an op that only moves elements on arrays of ids, whatever its dtypes."""
    outs: list[Any] = [[None] for _ in node.outputs]
    with foreign_ops():
        node.op.perform(node, list(values), outs)
    return np.asarray(outs[index][0])


def _gather(node: Apply, inputs: Sequence[Fact]) -> Uses:
    """Indexing. An index that varies may pick anything along its axis."""
    varying = {k: axis for k, axis in integer_indices(node).items() if not inputs[k].constant}
    ids, uses = _reduce(inputs[0], list(varying.values()))
    indices = [np.zeros_like(f.value) if k in varying else f.value for k, f in enumerate(inputs)]
    parts = [_take(uses, rearranged(node, [ids, *indices[1:]]))]
    for k, axis in varying.items():
        if inputs[k].uses is None:
            continue
        # Index an array that counts along this axis, to see where each index element lands.
        index, lengths = _ids(inputs[k]), list(ids.shape)
        lengths[axis] = index.size
        along = index.reshape([-1 if a == axis else 1 for a in range(ids.ndim)])
        values = [np.broadcast_to(along, lengths), *indices[1:k], index, *indices[k + 1 :]]
        parts.append(_take(inputs[k].uses, rearranged(node, values)))
    return _union(parts)


def _scatter(node: Apply, inputs: Sequence[Fact]) -> Uses | None:
    target, update, *indices = inputs
    if not all(fact.constant for fact in indices):
        return None
    sinks = _ids(target)[numpy_index(node, [fact.value for fact in indices])]
    sources = np.broadcast_to(_ids(update), sinks.shape)
    return _union([target.uses, _collect(update.uses, sources, sinks, target.value.size)])


def _rearrange(node: Apply, inputs: Sequence[Fact], index: int) -> Uses | None:
    op = op_of(node)
    if isinstance(op, (*IDENTITIES, Reshape)):
        return inputs[0].uses
    if isinstance(op, DimShuffle):
        order = [*op.shuffle, *op.drop]
        return _take(inputs[0].uses, _ids(inputs[0]).transpose(order))
    if isinstance(op, basic.Alloc):
        return _broadcast(_ids(inputs[0]), inputs[0].uses, tuple(int(f.value) for f in inputs[1:]))
    if isinstance(op, SELECTIONS):
        values = [_ids(inputs[0]), *(fact.value for fact in inputs[1:])]
        return _take(inputs[0].uses, rearranged(node, values, index))
    if not isinstance(op, basic.MakeVector | basic.Join):
        return None
    axis = getattr(op, "axis", 0)
    if takes_axis_as_input(op):
        if not inputs[0].constant:
            return None
        axis, inputs = int(inputs[0].value), inputs[1:]
    width = next(f.uses.shape[1] for f in inputs if f.uses is not None)
    blocks, ids, start = [], [], 0
    for fact in inputs:
        size = np.size(fact.value)
        empty = sp.csr_array((size, width), dtype=bool)
        blocks.append(empty if fact.uses is None else _spread(fact.uses, size))
        ids.append(np.atleast_1d(_ids(fact)) + start)
        start += size
    return _take(sp.vstack(blocks, format="csr"), np.concatenate(ids, axis))
