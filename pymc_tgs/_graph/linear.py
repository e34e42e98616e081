"""Write a linear function of some effects as constant matrices times them, however it is spelled.

Anything that does not expand is not recognised.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.math import Sum

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import takes_axis_as_input
from . import ops
from .facts import Facts
from .rules import rearranged

_MOST_FILL = 2**25  # entries that writing a product or a running sum out may add
_Factor = tuple[Variable | None, np.ndarray]  # elements of a variable by position, or constants


class NoConstantMatrix(Unrecognised):
    """What multiplies these effects differs between rows, and is not constant."""

    def __init__(self, effects: Variable):
        super().__init__()
        self.effects = effects


class FixedProduct:
    """The mark of an op that multiplies its one input by a matrix that it holds."""

    fixed_matrix: Any


class Piece(NamedTuple):
    """``matrix @ (effects.ravel() * Π var.ravel()[positions])``, over its factors."""

    matrix: Any  # dense, sparse, what a `FixedProduct` holds, or None for the identity
    effects: Variable
    factors: tuple[tuple[Variable, Array], ...] = ()


class Form(NamedTuple):
    """A tensor's elements as a sum of pieces, plus an offset."""

    pieces: list[Piece]
    offset: frozenset[Variable] = frozenset()  # what that is made of; empty if it is 0


def is_product(node: Apply) -> bool:
    is_elementwise = isinstance(ops.scalar_op(node.outputs[0]), ps.Mul | ps.TrueDiv)
    return is_elementwise or ops.is_matrix_product(node)


def linear_inputs(node: Apply, is_constant: Callable[[Variable], bool]) -> Sequence[int]:
    """The positions of the inputs in which it is linear: in a product, one at a time."""
    op, scalar, every = ops.op_of(node), ops.scalar_op(node.outputs[0]), range(len(node.inputs))
    if moved := moved_inputs(node):
        return moved if all(is_constant(node.inputs[k]) for k in every if k not in moved) else ()
    if not ops.is_exact(node):
        return ()
    if isinstance(scalar, ps.TrueDiv) or isinstance(node.op, FixedProduct) or ops.adds_elements(op):
        return (0,)
    if isinstance(scalar, ps.Switch):
        return (1, 2)
    is_sum = isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity | ps.Cast)
    return every if is_sum or is_product(node) else ()


def moved_inputs(node: Apply) -> Sequence[int]:
    """Those whose elements make up the output, if the op does nothing but move elements."""
    op = ops.op_of(node)
    if isinstance(op, Join | MakeVector):
        return range(takes_axis_as_input(op), len(node.inputs))
    if isinstance(op, ops.SCATTERS) and op.set_instead_of_inc:
        return (0, 1)
    return (0,) if isinstance(op, (*ops.REARRANGEMENTS, *ops.GATHERS, Alloc)) else ()


class Expansion:
    def __init__(
        self,
        facts: Facts,
        is_live: Callable,
        is_effects: Callable,
        most: int,
        keeps_scales: bool = False,
    ):
        """A live tensor depends on the effects. A form may have up to ``most`` pieces.

        With ``keeps_scales``, constant scales and signs stay with the effects, and not the matrix.
        """
        self._keeps_scales = keeps_scales
        self._facts, self._is_live, self._is_effects, self._most = facts, is_live, is_effects, most
        self._forms: dict[Variable, Form] = {}

    def _ids(self, var: Variable) -> Array:
        shape = self._facts.shape(var)
        return np.arange(prod(shape)).reshape(shape)

    def form(self, var: Variable) -> Form:
        var = ops.strip(var)
        if var not in self._forms:
            self._forms[var] = self._expand(var)
        return self._forms[var]

    def _expand(self, var: Variable) -> Form:
        fact, node = self._facts[var], var.owner
        if not fact.fixed_shape:
            raise Unrecognised
        if not self._is_live(var):
            return Form([], frozenset([] if fact.constant and not np.any(fact.value) else [var]))
        if self._is_effects(var):
            return Form([Piece(None, var)])
        live = [k for k, part in enumerate(node.inputs) if self._is_live(part)]
        if not set(live) <= set(linear_inputs(node, lambda part: self._facts[part].constant)):
            raise Unrecognised
        if is_product(node) and len(live) > 1:
            raise Unrecognised
        if moved_inputs(node):
            return self._moved(node)
        if ops.is_matrix_product(node):
            return self._matrix_product(node, live[0])
        if isinstance(node.op, FixedProduct):
            return _premultiplied(node.op.fixed_matrix, self.form(node.inputs[0]))
        if isinstance(node.op, Sum):
            shape = self._facts.shape(node.inputs[0])
            axes = range(len(shape)) if node.op.axis is None else node.op.axis
            return _summed(self.form(node.inputs[0]), shape, axes)
        if ops.adds_elements(node.op):
            return _running(self.form(node.inputs[0]), self._ids(node.inputs[0]), node.op.axis)
        return self._elementwise(node, live[0])

    def _elementwise(self, node: Apply, live: int) -> Form:
        scalar, inputs = ops.scalar_op(node.outputs[0]), node.inputs
        minus = [(pt.constant(-1.0), np.zeros((), int))]
        parts: list[tuple[Variable, list]] = [(part, []) for part in inputs]
        if isinstance(scalar, ps.Sub | ps.Neg):
            parts[-1] = inputs[-1], minus
        elif isinstance(scalar, ps.Mul):
            others = [part for k, part in enumerate(inputs) if k != live]
            parts = [(inputs[live], [f for part in others for f in self._factors(part)])]
        elif isinstance(scalar, ps.TrueDiv):
            parts = [(inputs[0], [self._factor(np.float64(1) / inputs[1])])]
        elif isinstance(scalar, ps.Switch):
            tests = pt.neq(inputs[0], 0), pt.eq(inputs[0], 0)
            parts = [(inputs[k + 1], [self._factor(test)]) for k, test in enumerate(tests)]
        shape = self._facts.shape(node.outputs[0])
        return self._added([self._times(part, self._ids(part), f, shape) for part, f in parts])

    def _added(self, forms: list[Form]) -> Form:
        pieces = [piece for form in forms for piece in form.pieces]
        if len(pieces) > self._most:  # their number may double with each level of the graph
            raise Unrecognised
        return Form(pieces, frozenset().union(*(form.offset for form in forms)))

    def _moved(self, node: Apply) -> Form:
        values, spans, start = [self._facts[part].value for part in node.inputs], {}, 0
        for k in moved_inputs(node):
            values[k] = self._ids(node.inputs[k]) + start
            spans[k], start = start, start + values[k].size
        origins, forms = rearranged(node, values).astype(np.int64).ravel(), []
        for k, first in spans.items():
            rows = np.where(origins < first + values[k].size, origins - first, -1)
            forms.append(_taken(self.form(node.inputs[k]), rows, values[k].size))
        return self._added(forms)

    def _matrix_product(self, node: Apply, live: int) -> Form:
        part, other = node.inputs[live], node.inputs[1 - live]
        (rows, inner), (_, columns) = map(self._facts.shape, node.inputs)
        is_plain = not self._keeps_scales or len(self._factors(other)) == 1
        if self._facts[other].constant and (columns if live else rows) == 1 and is_plain:
            matrix = self._facts[other].value
            return _premultiplied(matrix if live else matrix.T, self.form(part))
        # Otherwise it is a sum of elementwise products, on the axes (row, inner, column).
        own_axis, other_axis = (0, 2) if live else (2, 0)
        factors = [
            (var, np.expand_dims(np.atleast_2d(array), other_axis))
            for var, array in self._factors(other)
        ]
        shape, ids = (rows, inner, columns), np.expand_dims(self._ids(part), own_axis)
        return _summed(self._times(part, ids, factors, shape), shape, [1])

    def _factor(self, var: Variable) -> _Factor:
        fact = self._facts[var]
        if not fact.fixed_shape:
            raise Unrecognised
        is_data = fact.constant and np.size(fact.value) > 1
        return (None, fact.value) if is_data else (var, self._ids(var))

    def _factors(self, var: Variable) -> list[_Factor]:
        """A tensor that is not live, as a product of the smallest ones that it repeats."""
        var = ops.strip(var)
        node, whole = var.owner, self._factor(var)
        if node is None or (whole[0] is None and not self._keeps_scales) or whole[1].size == 1:
            return [whole]
        scalar = ops.scalar_op(var) if ops.is_exact(node) else None
        if isinstance(scalar, ps.Mul):
            return [factor for part in node.inputs for factor in self._factors(part)]
        if isinstance(scalar, ps.TrueDiv | ps.Neg):
            scale = np.float64(1) / node.inputs[1] if node.inputs[1:] else pt.constant(-1.0)
            return [*self._factors(node.inputs[0]), self._factor(scale)]
        if tuple(moved_inputs(node)) != (0,) or isinstance(node.op, Join | MakeVector):
            return [whole]
        if not all(self._facts[part].constant for part in node.inputs[1:]):
            return [whole]
        shape, rest = self._facts.shape(node.inputs[0]), node.inputs[1:]
        settings = [self._facts[part].value for part in rest]
        return [
            (part, rearranged(node, [np.broadcast_to(array, shape), *settings]))
            for part, array in self._factors(node.inputs[0])
        ]

    def _times(self, var: Variable, ids: Array, factors: list[_Factor], shape: tuple) -> Form:
        """The elements ``ids`` of ``var`` times the factors, all broadcast to ``shape``."""
        form = _taken(self.form(var), np.broadcast_to(ids, shape).ravel(), ids.size)
        used = [part for part, _ in factors if part is not None and form.offset]
        pieces = [self._scaled(piece, factors, shape) for piece in form.pieces]
        return Form(pieces, form.offset.union(used))

    def _scaled(self, piece: Piece, factors: list[_Factor], shape: tuple) -> Piece:
        width, matrix, added = np.size(self._facts[piece.effects].value), piece.matrix, []
        if any(array.size > 1 for _, array in factors):
            matrix = _sparse(piece, width).tocoo(copy=True)
        for var, array in factors:
            positions = np.zeros(width, np.int64)
            if array.size > 1:
                by_entry = np.broadcast_to(array, shape).ravel()[matrix.row]
                if var is None:
                    scales = np.ones(width)
                    scales[matrix.col] = by_entry
                    if (
                        self._keeps_scales
                        and by_entry.all()
                        and (scales[matrix.col] == by_entry).all()
                    ):
                        added.append((pt.constant(scales), np.arange(width)))
                    else:
                        matrix.data *= by_entry
                    continue
                positions[matrix.col] = by_entry
                if (positions[matrix.col] != by_entry).any():
                    raise NoConstantMatrix(piece.effects)
            added.append((var, positions))
        return Piece(matrix, piece.effects, (*piece.factors, *added))

    def stacked(self, vars: Sequence[Variable]) -> Form:
        """The form of their elements, one tensor after another."""
        sizes, forms = [np.size(self._facts[var].value) for var in vars], []
        for var, size, end in zip(vars, sizes, np.cumsum(sizes), strict=True):
            rows = np.arange(sum(sizes)) - (end - size)
            forms.append(_taken(self.form(var), np.where(rows < size, rows, -1), size))
        return self._added(forms)

    def merged(self, pieces: list[Piece]) -> tuple[Any, Variable]:
        """One matrix and one vector. A single piece keeps its matrix, which may be huge."""
        if len(pieces) == 1 and pieces[0].matrix is not None:
            return pieces[0].matrix, _product(pieces[0].effects, pieces[0].factors)
        by_effects: dict[Variable, list[Piece]] = {}
        for piece in pieces:
            by_effects.setdefault(piece.effects, []).append(piece)
        matrices, vectors = zip(*map(self._merged_alike, by_effects.values()), strict=True)
        return sp.hstack(matrices, format="csc"), pt.concatenate(vectors)

    def _merged_alike(self, pieces: list[Piece]) -> tuple[Any, Variable]:
        """Pieces with the same effects. Where they share a column, its factors must agree."""
        effects, facts = pieces[0].effects, self._facts
        width = np.size(facts[effects].value)
        parts, varying, chosen = [], [], np.full(width, -1)
        for piece in pieces:
            folded = (
                [] if self._keeps_scales else [v for v, _ in piece.factors if facts[v].constant]
            )
            numbers = [facts[var].value.item() for var in folded]
            parts.append((_sparse(piece, width) * prod(numbers)).tocoo())
            varying.append([(var, at) for var, at in piece.factors if var not in folded])
            used = np.unique(parts[-1].col)
            for earlier in set(chosen[used].tolist()) - {-1}:
                if not _agree(varying[earlier], varying[-1], used[chosen[used] == earlier]):
                    raise NoConstantMatrix(effects)
            chosen[used[chosen[used] < 0]] = len(varying) - 1 if varying[-1] else varying.index([])
        kinds, kind = np.unique(np.maximum(chosen, 0), return_inverse=True)
        vectors = pt.stack([_product(effects, varying[k]) for k in kinds])
        return sum(parts), vectors[kind, np.arange(width)]


def _agree(one: list, other: list, columns: Array) -> bool:
    return len(one) == len(other) and all(
        a is b and (at_a[columns] == at_b[columns]).all()
        for (a, at_a), (b, at_b) in zip(one, other, strict=True)
    )


def _product(effects: Variable, factors: Sequence[tuple[Variable, Array]]) -> Variable:
    parts = [var.ravel()[positions] for var, positions in factors]
    return reduce(mul, parts, effects.ravel().astype("float64"))


def _is_array(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sp.issparse(matrix)


def _sparse(piece: Piece, width: int) -> Any:
    if piece.matrix is None:
        return sp.eye_array(width, format="csr")
    if not _is_array(piece.matrix):
        raise Unrecognised
    return sp.csr_array(piece.matrix, dtype=float)


def _premultiplied(left: Any, form: Form) -> Form:
    def times(matrix: Any) -> Any:
        if matrix is None:
            return left
        if not (_is_array(left) and _is_array(matrix)):
            raise Unrecognised
        is_sparse = sp.issparse(left) and sp.issparse(matrix)
        if is_sparse and left.nnz * (matrix.nnz / matrix.shape[0] - 1) > _MOST_FILL:
            raise Unrecognised
        return (left.astype(float) if isinstance(left, np.ndarray) else left) @ matrix

    return form._replace(pieces=[p._replace(matrix=times(p.matrix)) for p in form.pieces])


def _taken(form: Form, rows: Array, size: int) -> Form:
    """Those of its ``size`` elements, with 0 where a row is negative."""
    if not form.pieces or (len(rows) == size and (rows == np.arange(size)).all()):
        return form
    (kept,) = np.nonzero(rows >= 0)
    links = np.ones(len(kept)), (kept, rows[kept])
    return _premultiplied(sp.csr_array(links, shape=(len(rows), size)), form)


def _summed(form: Form, shape: tuple, axes: Sequence[int]) -> Form:
    kept = [1 if axis in axes or axis - len(shape) in axes else n for axis, n in enumerate(shape)]
    sinks = np.broadcast_to(np.arange(prod(kept)).reshape(kept), shape).ravel()
    links = np.ones(len(sinks)), (sinks, np.arange(len(sinks)))
    return _premultiplied(sp.csr_array(links, shape=(prod(kept), len(sinks))), form)


def _running(form: Form, ids: Array, axis: int | None) -> Form:
    lines = ids.ravel() if axis is None else np.moveaxis(ids, axis, -1)
    if ids.size * lines.shape[-1] > _MOST_FILL // 8:  # as the terms are then dense
        raise Unrecognised
    sinks, sources = (lines[..., places].ravel() for places in np.tril_indices(lines.shape[-1]))
    return _premultiplied(sp.csr_array((np.ones(len(sinks)), (sinks, sources))), form)
