"""Make a formula's Python code compute what R would: in double precision, whatever the dtypes."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_LOGICAL = ast.BitAnd | ast.BitOr | ast.Invert
_ON_BITS = ("bitwise", "invert", "logical", "left_shift", "right_shift")


def real__(value: Any) -> Any:
    """Small integers would wrap around, and a sum of Booleans would be an or."""
    return value.astype(np.float64) if _kind(value) in ("b", "i", "u", "f") else value


def whole__(value: Any) -> Any:
    """For labels and indices, which should stay whole numbers."""
    return value.astype(np.int64) if _kind(value) in ("b", "i", "u") else value


def widened(column: pd.Series) -> pd.Series:
    """A copy in 64 bits, for the methods and functions that no wrapping reaches."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "iuf":
        return column.copy()
    return column.astype(np.int64 if np.can_cast(column.dtype, np.int64) else np.float64)


def _kind(value: Any) -> str | None:
    return getattr(getattr(value, "dtype", None), "kind", None) if np.ndim(value) else None


class InDoublePrecision(ast.NodeTransformer):
    """Wraps the operands of arithmetic. ``context`` says which functions are NumPy's ufuncs."""

    def __init__(self, context: Mapping[str, Any], single: Mapping[str, str]):
        """``single`` has the dtypes of the columns that are in a lower precision."""
        self._context, self._single, self._cast = context, single, "real__"

    def _as_stored(self, node: ast.expr) -> ast.expr:
        """For a comparison: in double precision, the float32 0.1 is above 0.1."""
        dtype = self._single.get(getattr(node, "id", ""))
        return ast.Call(ast.Attribute(node, "astype"), [ast.Constant(dtype)], []) if dtype else node

    def visit_Compare(self, node: ast.Compare) -> Any:
        self.generic_visit(node)
        node.left, *node.comparators = map(self._as_stored, (node.left, *node.comparators))
        return node

    def _wrapped(self, node: ast.expr) -> ast.expr:
        return (
            node if isinstance(node, ast.Constant) else ast.Call(ast.Name(self._cast), [node], [])
        )

    def _as_whole(self, node: ast.expr) -> Any:
        outer, self._cast = self._cast, "whole__"
        node, self._cast = self.visit(node), outer
        return node

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        if not isinstance(node.op, _LOGICAL):
            node.left, node.right = self._wrapped(node.left), self._wrapped(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._wrapped(node.operand)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        node.value, node.slice = self.visit(node.value), self._as_whole(node.slice)
        return node

    def visit_Call(self, node: ast.Call) -> Any:
        first, *attributes = ast.unparse(node.func).split(".")
        if first in ("C", "factor") and not attributes:
            node.args = list(map(self._as_whole, node.args))
            return node
        self.generic_visit(node)
        if attributes == ["isin"] and node.args and (dtype := self._single.get(first)):
            values = ast.parse(
                f"np.asarray(list({ast.unparse(node.args[0])}), {dtype!r})", mode="eval"
            )
            node.args[0] = values.body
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
        if any(
            isinstance(getattr(side, "op", 0), ast.BitAnd | ast.BitOr)
            for side in (node.left, *node.comparators)
        ):
            raise ValueError(
                f"In {label!r} in the formula, & and | would act before the comparison. Put each "
                "comparison in parentheses, as in (a > 0) & (b > 0)."
            )
