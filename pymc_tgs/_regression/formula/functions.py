"""The functions that every formula may call, and arithmetic in double precision, as R's is."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_tgs._base.types import Array

_MOST_EXTRAPOLATION = 0.5  # of the spline's range, beyond its ends: even a straight line is a guess
_SLOPE_STEP = 1e-6  # of the spline's range, for its slope at an end
_LOGICAL = ast.BitAnd | ast.BitOr | ast.Invert
_ON_BITS = ("bitwise", "invert", "logical", "left_shift", "right_shift")


def transforms() -> dict[str, object]:
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: ArrayLike, *args: object, _state: Any = None, **options: object) -> dict:
        """Beyond its outer knots it goes on as a straight line, as a cubic would soon be absurd."""
        if "extrapolation" in options:
            return basis_spline(x, *args, _state=_state, **options)

        def at(points: Array) -> dict:
            return basis_spline(points, *args, _state=_state, extrapolation="extend", **options)

        x = np.asarray(x, float)
        columns = at(x)  # the first call sets the knots
        low, high = _state["lower_bound"], _state["upper_bound"]
        ends = x.clip(low, high)
        for far in x[np.abs(x - ends) > _MOST_EXTRAPOLATION * (high - low)]:
            raise ValueError(
                f"the spline knows the values from {low:g} to {high:g}, and {far:g} is too far "
                "beyond them. Drop such rows, or give bs the option extrapolation='clip'"
            )
        step = _SLOPE_STEP * (high - low) * np.where(x < low, 1, -1)
        outer, inner = at(ends), at(ends + step)
        for k in columns:
            columns[k] = outer[k] + (x - ends) * (inner[k] - outer[k]) / step
        return columns

    as_in_r = {"bs": bs, "factor": TRANSFORMS["C"], "sqrt": np.sqrt}
    return {**TRANSFORMS, **as_in_r, "real__": real__, "whole__": whole__}


def parse_expression(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def real__(value: Any) -> Any:
    """Small integers would wrap around, and a sum of Booleans would be an or."""
    return value.astype(np.float64) if _kind(value) in ("b", "i", "u", "f") else value


def whole__(value: Any) -> Any:
    """For labels and indices, which should stay whole numbers."""
    return value.astype(np.int64) if _kind(value) in ("b", "i", "u") else value


def widened(column: pd.Series) -> pd.Series:
    """A copy in 64 bits, for the methods and functions that `InDoublePrecision` can't see into."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "iuf":
        return column.copy()
    return column.astype(np.int64 if np.can_cast(column.dtype, np.int64) else np.float64)


def _kind(value: Any) -> str | None:
    return getattr(getattr(value, "dtype", None), "kind", None) if np.ndim(value) else None


class InDoublePrecision(ast.NodeTransformer):
    """Wraps the operands of arithmetic. ``context`` says which functions are NumPy's ufuncs."""

    def __init__(self, context: Mapping[str, object], low_precision: Mapping[str, str]):
        """``low_precision`` has the dtypes of the float16 and float32 columns."""
        self._context, self._low_precision, self._cast = context, low_precision, "real__"

    def _as_stored(self, node: ast.expr) -> ast.expr:
        """Compare in the column's own precision: once widened, the float32 0.1 is above 0.1."""
        dtype = self._low_precision.get(getattr(node, "id", ""))
        return ast.Call(ast.Attribute(node, "astype"), [ast.Constant(dtype)], []) if dtype else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        node.left, *node.comparators = map(self._as_stored, (node.left, *node.comparators))
        return node

    def _wrapped(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Constant):
            return node
        return ast.Call(ast.Name(self._cast), [node], [])

    def _as_whole(self, node: ast.expr) -> ast.expr:
        outer, self._cast = self._cast, "whole__"
        node, self._cast = self.visit(node), outer
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.op, _LOGICAL):
            node.left, node.right = self._wrapped(node.left), self._wrapped(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._wrapped(node.operand)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        node.value, node.slice = self.visit(node.value), self._as_whole(node.slice)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        first, *attributes = ast.unparse(node.func).split(".")
        if first in ("C", "factor") and not attributes:
            node.args = list(map(self._as_whole, node.args))
            return node
        self.generic_visit(node)
        if attributes == ["isin"] and node.args and (dtype := self._low_precision.get(first)):
            values = ast.unparse(node.args[0])
            node.args[0] = parse_expression(f"np.asarray(list({values}), {dtype!r})")
        function = self._context.get(first)
        for name in attributes:
            function = getattr(function, name, None)
        if isinstance(function, np.ufunc) and not function.__name__.startswith(_ON_BITS):
            if len(node.args) > function.nin:  # NumPy would take it for the place of the result
                raise ValueError(
                    f"{function.__name__} in the formula has too many arguments. For a logarithm "
                    "to another base, write log2(x), log10(x) or I(log(x) / log(base))."
                )
            node.args = list(map(self._wrapped, node.args))
        return node


def refuse_bare_comparisons(tree: ast.AST, label: str) -> None:
    """R reads a > 0 & b as (a > 0) & b, and Python as a > (0 & b)."""
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        operators = [getattr(side, "op", None) for side in (node.left, *node.comparators)]
        if any(isinstance(operator, ast.BitAnd | ast.BitOr) for operator in operators):
            raise ValueError(
                f"In {label!r} in the formula, & and | would act before the comparison. Put each "
                "comparison in parentheses, as in (a > 0) & (b > 0)."
            )
