"""The Python code in a formula: which columns it reads, and what it takes from its caller.

Every name that stands for a value in each row becomes an *alias*, so formulaic meets no name that
it could misread, and no column can hide a function.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pymc_tgs._regression.tables.labels import listing
from .functions import InDoublePrecision, parse_expression, refuse_bare_comparisons, widened

_TOKEN = re.compile(r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|`[^`]*`|[\w.]+|\^""")
_ALIAS = re.compile(r"\bcolumn__\d+__")
_SYNTAX = ("C", "I", "Q")  # functions that no name of the caller's can hide
_LOOKUPS = ("map", "replace", "isin")  # methods whose argument is a table of values, not of rows


class Names:
    """The aliases of a table's columns, and of the caller's values that go with its rows."""

    def __init__(self, frame: pd.DataFrame, has_index: bool, callers: Mapping, transforms: Mapping):
        self._frame, self._has_index = frame, has_index
        # A caller's C = 1.0 is renamed C__: it may be an argument, but must not hide the function.
        hidden = {k for k in transforms if k in callers and (k in _SYNTAX or _is_value(callers[k]))}
        self._callers = {k + "__" * (k in hidden): value for k, value in callers.items()}
        self._context = {**transforms, **self._callers}
        self.name_of = {f"column__{j}__": name for j, name in enumerate(frame.columns)}
        self.alias_of = {name: alias for alias, name in self.name_of.items()}
        self.outside: dict[str, object] = {}  # by alias: the caller's values, in the table's order
        self.constants: dict[str, object] = {}  # whatever else the code needs of the caller
        self._low_precision: dict[str, str] = {}  # by the parser's name: the dtype
        for name, dtype in frame.dtypes.items():
            if str(dtype).lower() in ("float16", "float32"):
                self._low_precision[self.parser_name(name)] = str(dtype).lower()
        self._written: dict[str, str] = {}  # how the formula spells an alias

    def for_parser(self, formula: str) -> str:
        """The formula with the names that Python could not read replaced, and R's ^ as a power."""

        def replace(match: re.Match) -> str:
            token = match[0]
            if token == "^":
                return "**"
            name = token.strip("`")
            is_syntax = re.fullmatch(r"[\d.]+", token) or keyword.iskeyword(token)
            if name not in self.alias_of or is_syntax:
                return token
            self._written.setdefault(self.parser_name(name), token)
            return self.parser_name(name)

        return _TOKEN.sub(replace, formula)

    def parser_name(self, name: str) -> str:
        """What the parser knows a column as."""
        is_safe = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        return name if is_safe and self._module(name) is None else self.alias_of[name]

    def is_function(self, name: str) -> bool:
        return callable(self._context.get(name))

    def column(self, plain: str) -> str | None:
        """The column that the parser knows by this name, if there is one."""
        name = self.name_of.get(plain, plain)
        return name if name in self._frame else None

    def columns_in(self, code: str) -> list[str]:
        """The columns that the parser's code names. A name that is called is a function's."""
        found = (m[0] for m in _TOKEN.finditer(code) if not code.startswith("(", m.end()))
        names = (self.column(part) for token in found for part in (token, token.partition(".")[0]))
        return [name for name in dict.fromkeys(names) if name is not None]

    def is_known(self, name: str) -> bool:
        """Whether it is a column, or a value of the caller's."""
        first = name.partition(".")[0]
        is_callers = first in self._callers and _is_value(self._callers[first])
        return is_callers or bool(self.columns_in(name))

    def column_listing(self, code: str) -> str:
        """The columns, for an error about the code. Those like a name in it come first."""
        columns = {name.casefold(): name for name in self._frame}
        words = [word.strip("`").casefold() for word in _TOKEN.findall(self.as_written(code))]
        near = [columns[key] for word in words for key in get_close_matches(word, columns, 1)]
        return f"The columns are {listing(dict.fromkeys([*near, *self._frame]), 20)}"

    def _module(self, name: str) -> ModuleType | None:
        value = self._context.get(name)
        return value if isinstance(value, ModuleType) else None

    def as_written(self, code: str) -> str:
        """The parser's code as the user wrote it."""
        return _TOKEN.sub(lambda match: self._spelled(match[0]), code)

    def _spelled(self, token: str) -> str:
        first, dot, rest = token.partition(".")
        return self._written.get(first, first) + dot + rest

    def for_evaluation(self, code: str) -> str:
        """The code with aliases, and with summaries such as ``x.mean()`` at training values."""
        tree = parse_expression(code)
        parts = list(ast.walk(tree))
        bound = {part.arg for part in parts if isinstance(part, ast.arg)}
        for part in parts:
            if isinstance(part, ast.comprehension):
                bound |= {name.id for name in ast.walk(part.target) if isinstance(name, ast.Name)}
        refuse_bare_comparisons(tree, self.as_written(code))
        tree = InDoublePrecision(self._context, self._low_precision).visit(tree)
        return ast.unparse(self._rewrite(tree, bound, may_align=True))

    def number(self, code: str) -> float | None:
        """The code's value, if it is one number for all rows."""
        aliased = self.for_evaluation(code)
        if not aliases_in(aliased):
            with suppress(TypeError, ValueError, OverflowError):  # it is not one number
                return float(self._try_evaluate(aliased))
        return None

    def _try_evaluate(self, code: str) -> Any:
        """The code's value, or None if it fails. Its evaluation as a variable will say why."""
        # The code may call the user's functions, which may raise anything.
        with suppress(Exception):
            rows = {alias: self.rows(alias) for alias in aliases_in(code)}
            return eval(code, {**self._context, **self.constants, **rows})
        return None

    def _rewrite(
        self, node: ast.AST, bound: set[str], may_align: bool, is_called: bool = False
    ) -> ast.AST:
        """Replace columns and the caller's row values by aliases, and summaries by constants."""
        if alias := self._column(node, bound, is_called):
            return ast.Name(alias)
        if isinstance(node, ast.Name) and not is_called and f"{node.id}__" in self._callers:
            node = node if node.id in bound else ast.Name(f"{node.id}__")
        if isinstance(node, ast.Name) and node.id in self._callers and node.id not in bound:
            self.constants[node.id] = self._context[node.id]
        for field, value in ast.iter_fields(node):
            is_function = isinstance(node, ast.Call) and field == "func"
            if isinstance(node, ast.Attribute) and isinstance(value, ast.Name):
                is_function = hasattr(self._module(value.id), node.attr)  # as in np.log
            options = bound, may_align and not self._is_lookup(node, field), is_function
            if isinstance(value, list):
                for k, part in enumerate(value):
                    if isinstance(part, ast.AST):
                        value[k] = self._rewrite(part, *options)
            elif isinstance(value, ast.AST):
                setattr(node, field, self._rewrite(value, *options))
        if is_called or not isinstance(node, ast.Name | ast.Attribute | ast.Subscript | ast.Call):
            return node
        code = ast.unparse(node)
        with np.errstate(all="ignore"):
            value = self._try_evaluate(code)
        if aliases_in(code) and isinstance(value, Number | np.generic | pd.Timestamp):
            name = f"summary__{len(self.constants)}__"
            self.constants[name] = value
            return ast.Name(name)
        if may_align and not aliases_in(code) and (rows := self._aligned(value, code)) is not None:
            alias = self.alias_of.setdefault(code, f"column__{len(self.name_of)}__")
            self.name_of[alias], self.outside[alias] = code, rows
            return ast.Name(alias)
        return node

    def _column(self, node: ast.AST, bound: set[str], is_called: bool) -> str | None:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
            return self.alias_of.get(getattr(node.args[0], "value", ""))
        if not isinstance(node, ast.Name) or is_called or node.id in bound:
            return None
        if node.id in self.name_of:
            return node.id
        return self.alias_of.get(unicodedata.normalize("NFKC", node.id))

    def _is_lookup(self, node: ast.AST, field: str) -> bool:
        """Whether that part of the node is looked up by the values of a column."""
        if isinstance(node, ast.Subscript) and field == "value":
            keys = (part.id for part in ast.walk(node.slice) if isinstance(part, ast.Name))
            return any(key in self.alias_of or key in self.name_of for key in keys)
        return field == "args" and getattr(getattr(node, "func", None), "attr", "") in _LOOKUPS

    def rows(self, alias: str) -> Any:
        if alias in self.outside:
            return self.outside[alias]
        return widened(self._frame[self.name_of[alias]].reset_index(drop=True))

    def _aligned(self, value: Any, name: str) -> object:
        """The value in the order of the table's rows, or None if it does not go with them."""
        index = self._frame.index
        if isinstance(value, pd.Series | pd.DataFrame):
            if self._has_index and not value.index.equals(index):
                if value.index.is_unique and index.isin(value.index).all():
                    value = value.loc[index]
                elif len(value) == len(index):
                    lacking = index[~index.isin(value.index)]
                    problem = f"it lacks {listing(lacking)}" if len(lacking) else "labels repeat"
                    raise ValueError(
                        f"{name} in the formula can't be matched to the rows of data by its index: "
                        f"{problem}. Make it a column of data, or pair the rows by position with "
                        "an array such as its .to_numpy()."
                    )
            return value.reset_index(drop=True) if len(value) == len(index) else None
        is_array = hasattr(value, "__len__") and len(getattr(value, "shape", ())) > 0
        is_sequence = is_array or isinstance(value, list)
        return value if is_sequence and len(value) == len(index) else None


def _is_value(value: object) -> bool:
    return not (callable(value) or isinstance(value, ModuleType))


def aliases_in(code: str) -> list[str]:
    return list(dict.fromkeys(_ALIAS.findall(code)))
