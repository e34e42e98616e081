"""Recognise a matrix times a vector, however it is spelled.

The expression is expanded into products of operands with named axes, as in ``einsum``. Anything
that does not expand is not recognised.
"""

from collections.abc import Callable
from functools import reduce
from itertools import count, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum

from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.ops import is_exact, is_matrix_product, op_of, scalar_op, strip
from pymc_tgs._graph.target import depends_on

ROW = 0
Axes = tuple[int | None, ...]  # a label for each axis; None where its length is 1


class Unrecognised(Exception):
    """The graph does not certainly have the structure that a fast path needs."""


class FixedProduct:
    """The mark of an op that multiplies its one input by a matrix that it holds."""

    fixed_matrix: Any


class _Operand(NamedTuple):
    var: Any  # a variable, an op's own matrix, or None to record that an axis is summed
    axes: Axes


class Linear(NamedTuple):
    """``matrix @ (multiplier * coefficients)``, plus an offset that involves neither."""

    matrix: Any  # a constant array, or whatever a `FixedProduct` holds
    multiplier: Variable
    has_offset: bool


def as_linear(var: Variable, facts: Facts, coefficients: Variable | None = None) -> Linear:
    """The one summand of ``var`` that depends on the coordinates or on ``coefficients``."""
    shape = facts.shape(var)
    if sum(length > 1 for length in shape) != 1:
        raise Unrecognised
    expansion = _Expansion(facts, coefficients)
    summands = expansion.expand(var, tuple(ROW if length > 1 else None for length in shape))
    has_offset = len(summands) > 1
    summands = [s for s in summands if any(expansion.is_live(operand.var) for operand in s)]
    if len(summands) != 1:
        raise Unrecognised
    operands = [operand for operand in summands[0] if operand.var is not None]
    summed = [operand.axes[0] for operand in summands[0] if operand.var is None]
    own = [operand for operand in operands if operand.var is coefficients]
    if len(summed) != 1 or (coefficients is not None and [f.axes for f in own] != [(summed[0],)]):
        raise Unrecognised
    matrices, multiplier = [], pt.ones(expansion.lengths[summed[0]], dtype="float64")
    for operand in operands:
        if ROW in operand.axes:
            matrices.append(_constant_matrix(operand, facts))
        elif operand.var is not coefficients:
            multiplier = multiplier * operand.var.ravel()
    if len(matrices) == 1 and not isinstance(matrices[0], np.ndarray):
        return Linear(matrices[0], multiplier, has_offset)
    if not matrices or not all(isinstance(matrix, np.ndarray) for matrix in matrices):
        raise Unrecognised
    matrix: Any = matrices[0] if len(matrices) == 1 else reduce(np.multiply, matrices, 1.0)
    if matrix.shape != (prod(shape), expansion.lengths[summed[0]]):
        raise Unrecognised
    return Linear(matrix, multiplier, has_offset)


def _constant_matrix(operand: _Operand, facts: Facts) -> Any:
    if not isinstance(operand.var, Variable):
        return operand.var
    if not facts[operand.var].constant:
        raise Unrecognised
    value, axes = np.squeeze(facts[operand.var].value), [a for a in operand.axes if a is not None]
    return value[:, None] if len(axes) == 1 else value if axes[0] == ROW else value.T


class _Expansion:
    def __init__(self, facts: Facts, coefficients: Variable | None):
        self.facts, self.coefficients = facts, coefficients
        self.lengths: dict[int | None, int] = {}
        self._labels = count(ROW + 1)

    def _has_coefficients(self, var: Variable) -> bool:
        return self.coefficients is not None and depends_on(var, [self.coefficients])

    def is_live(self, var: Any) -> bool:
        if not isinstance(var, Variable):
            return False
        return self.facts[var].uses is not None or self._has_coefficients(var)

    def _summed(self, length: int) -> tuple[int | None, list[_Operand]]:
        if length == 1:
            return None, []
        label = next(self._labels)
        self.lengths[label] = length
        return label, [_Operand(None, (label,))]

    def expand(self, var: Variable, axes: Axes) -> list[list[_Operand]]:
        """Summands, each a list of operands."""
        var, facts = strip(var), self.facts
        if not facts[var].fixed_shape:
            raise Unrecognised
        axes = tuple(a if n > 1 else None for a, n in zip(axes, facts.shape(var), strict=True))
        plain = not self._has_coefficients(var) and (ROW not in axes or not self.is_live(var))
        if plain or var is self.coefficients:
            return [[_Operand(var, axes)]]
        if var.owner is None:
            raise Unrecognised
        op, inputs = op_of(var.owner), var.owner.inputs
        if isinstance(op, DimShuffle):
            inner = dict(zip(op.new_order, axes, strict=True))
            return self.expand(inputs[0], tuple(inner.get(k) for k in range(inputs[0].ndim)))
        if not is_exact(var.owner):
            raise Unrecognised
        if isinstance(var.owner.op, FixedProduct):
            label, marks = self._summed(facts.shape(inputs[0])[0])
            if axes != (ROW,):
                raise Unrecognised
            matrix = [[_Operand(var.owner.op.fixed_matrix, (ROW, label)), *marks]]
            return _multiply(matrix, self.expand(inputs[0], (label,)))
        if is_matrix_product(var.owner):
            label, marks = self._summed(facts.shape(inputs[0])[1])
            left = self.expand(inputs[0], (axes[0], label))
            return _multiply([marks], left, self.expand(inputs[1], (label, axes[1])))
        if isinstance(op, Sum):
            outer, inner_axes, marks = iter(axes), [], []
            for k, length in enumerate(facts.shape(inputs[0])):
                is_summed = op.axis is None or k in op.axis
                label, mark = self._summed(length) if is_summed else (next(outer), [])
                inner_axes.append(label)
                marks += mark
            return _multiply([marks], self.expand(inputs[0], tuple(inner_axes)))
        return self._elementwise(var, lambda part: self.expand(part, axes))

    def _elementwise(self, var: Variable, expand: Callable) -> list[list[_Operand]]:
        scalar, inputs = scalar_op(var), var.owner.inputs
        minus = [[_Operand(pt.constant(-1.0), ())]]
        if isinstance(scalar, ps.Add):
            return [summand for part in inputs for summand in expand(part)]
        if isinstance(scalar, ps.Sub):
            return expand(inputs[0]) + _multiply(minus, expand(inputs[1]))
        if isinstance(scalar, ps.Neg):
            return _multiply(minus, expand(inputs[0]))
        if isinstance(scalar, ps.Mul):
            return _multiply(*map(expand, inputs))
        if isinstance(scalar, ps.TrueDiv) and not self.is_live(inputs[1]):
            return _multiply(expand(inputs[0]), expand(np.float64(1) / inputs[1]))
        if isinstance(scalar, ps.Log) and isinstance(scalar_op(strip(inputs[0])), ps.Exp):
            return expand(strip(inputs[0]).owner.inputs[0])
        if isinstance(scalar, ps.Switch):
            for kept, zero, test in ((1, 2, pt.neq), (2, 1, pt.eq)):
                if self.facts[inputs[zero]].constant and not self.facts[inputs[zero]].value.any():
                    return _multiply(expand(test(inputs[0], 0)), expand(inputs[kept]))
        raise Unrecognised


def _multiply(*sums: list[list[_Operand]]) -> list[list[_Operand]]:
    if prod(map(len, sums)) > 64:
        raise Unrecognised
    return [[operand for summand in choice for operand in summand] for choice in product(*sums)]
