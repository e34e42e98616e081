"""One variable of a formula, such as ``dose`` or ``bs(age, df=4)``, on old and new rows."""

import ast
import re
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any, Self, TypeGuard

import cloudpickle
import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.columns import (
    no_longer_numbers,
    read_column,
    refuse_disguised,
    refuse_lookalikes,
    require_finite,
    respelt,
)
from pymc_tgs._regression.tables.containers import is_numeric
from pymc_tgs._regression.tables.labels import describe, listing, quote
from pymc_tgs._regression.tables.levels import Unseen, check_levels, level_codes, read_levels
from pymc_tgs._regression.tables.predictors import refuse_integer_identifiers
from .expressions import Names, aliases_in
from .functions import parse_expression, transforms, widened

_EDITS_TEXT = re.compile(r"\.(str|map|replace|apply)\b")  # such code may mend the spellings


@dataclass(eq=False)
class FormulaVariable:
    """Its values are a matrix of numbers or, if it has ``levels``, their positions among those."""

    label: str
    names: dict[str, str]  # by alias: the column, or the caller's value, that it reads
    training: dict[str, Any]  # by alias: those values
    code: str | None = None  # None for a column as it is
    constants: dict[str, object] = field(default_factory=dict)  # the caller's other values
    spec: Any = None  # formulaic's, with the state of the code's transforms
    levels: pd.Index | None = None
    columns: list[str] = field(default_factory=list)  # the labels of its numbers
    reference: int = 0  # the position, among formulaic's levels, of the one that is put first

    @classmethod
    def read(cls, code: str, is_python: bool, names: Names, index: pd.Index) -> tuple[Self, Array]:
        """The variable, and its training values."""
        is_name = all(part.isidentifier() for part in code.split("."))
        bare, reference = _without_contrasts(code, names) if is_python else (code, None)
        aliased = names.for_evaluation(bare) if is_python or is_name else code
        aliases = aliases_in(aliased)
        label = names.as_written(code) if is_python or not aliases else names.name_of[aliases[0]]
        variable = cls(label, {a: names.name_of[a] for a in aliases}, {})
        for alias in aliases:
            what = variable._what(alias, "data")
            variable.training[alias] = rows = _checked(names.rows(alias), index, what)
            is_text = isinstance(rows, pd.Series) and rows.dtype == object
            if is_text and not _EDITS_TEXT.search(code):
                refuse_lookalikes(rows, rows.unique(), what)
        if is_python or aliased not in aliases or np.ndim(variable.training[aliased]) != 1:
            variable.code, variable.constants = aliased, names.constants
            variable._check_uses(index)
            values = variable._fit(index, lambda: names.column_listing(code))
            if reference is not None:
                values = variable._put_level_first(reference, values)
            return variable, values
        column = pd.Series(variable.training[aliased]).set_axis(index)
        what = variable._what(aliased, "data")
        values = read_column(column, what)
        if isinstance(values, pd.Categorical):
            values = read_levels(column, values, what)
            variable.levels = values.categories
            return variable, values.codes
        refuse_integer_identifiers(column.to_frame(), pd.Index([label]))
        variable.columns = [label]
        return variable, values[:, None]

    def __reduce__(self) -> tuple:
        """A process pool's plain pickle can't handle the caller's functions and modules."""
        return _restore, (cloudpickle.dumps(vars(self)),)

    def _what(self, alias: str, argument: str) -> str:
        return describe(self.names[alias], argument)

    def _check_uses(self, index: pd.Index) -> None:
        """Give a column inside C() or a comparison the checks that it would get outside."""
        with suppress(SyntaxError):  # a name with spaces, which is no column
            for node in ast.walk(ast.parse(str(self.code), mode="eval")):
                if _is_factor(node) and (alias := ast.unparse(node.args[0])) in self.names:
                    check_levels(pd.Categorical(self.training[alias]), self._what(alias, "data"))
                if isinstance(node, ast.Compare):
                    self._check_comparison(node, index)

    def _check_comparison(self, node: ast.Compare, index: pd.Index) -> None:
        for one, other in permutations([node.left, node.comparators[0]]):
            alias = ast.unparse(one)
            if alias not in self.names or not isinstance(other, ast.Constant):
                continue
            column = pd.Series(self.training[alias]).set_axis(index)
            what = self._what(alias, "data")
            if column.dtype.kind in "mM":
                continue
            values = read_column(column, what)
            is_labelled = isinstance(values, pd.Categorical)
            if is_labelled and not isinstance(other.value, str):
                refuse_disguised(column, values, what)
            is_equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
            has_text = is_labelled or isinstance(other.value, str)
            if is_equality and has_text and not (column == other.value).any():
                raise ValueError(
                    f"{what} is never {other.value!r}, with which the formula compares it. Its "
                    f"values are {listing(column.unique(), 10)}."
                )

    def _fit(self, index: pd.Index, column_listing: Callable[[], str]) -> Array:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        self.spec = SimpleFormula([Term([Factor(self.code, eval_method="python")])])
        try:
            matrix = self._matrix(self.training, len(index))
        except ValueError as error:
            hint = "A name with spaces goes in `backticks`."
            raise ValueError(f"{error} {column_listing()}. {hint}") from None
        self.spec = matrix.model_spec
        for state in self.spec.factor_contrasts.values():
            self.levels = pd.Index(state.levels)
        self.columns = [name.replace(self.code, self.label) for name in self.spec.column_names]
        values = self._values(np.asarray(matrix, float), index)
        if self.levels is not None:
            what = f"{self.label!r} in the formula"
            require_finite(np.where(values < 0, np.nan, 0), index, what)
            check_levels(pd.Categorical.from_codes(values, self.levels), what)
        return values

    def _put_level_first(self, reference: Hashable, codes: Array) -> Array:
        levels = pd.Index(self.levels)
        if reference not in levels:
            raise ValueError(
                f"{self.label!r} in the formula has no level {quote(reference)}. Its levels are "
                f"{listing(levels, 10)}."
            )
        self.reference = levels.get_loc(reference)
        self.levels = levels.delete(self.reference).insert(0, levels[self.reference])
        return self._reordered(codes)

    def _reordered(self, codes: Array) -> Array:
        is_before = (codes >= 0) & (codes < self.reference)
        return np.where(codes == self.reference, 0, codes + is_before)

    def _matrix(self, inputs: dict[str, object], rows: int) -> Any:
        """Its columns, with one for every level of a categorical."""
        from formulaic.errors import FormulaicError

        options = {"ensure_full_rank": False, "na_action": "ignore", "output": "numpy"}
        context = transforms() | self.constants | inputs
        # It would warn of unseen levels and of NaN, which are dealt with afterwards.
        with warnings.catch_warnings(action="ignore"):
            try:
                table = pd.DataFrame({"row__": np.arange(rows)})
                return self.spec.get_model_matrix(table, context=context, **options)
            except (FormulaicError, ValueError, TypeError) as error:
                reason = str(error.__cause__ or error).rstrip(".")
                for alias, name in self.names.items():
                    reason = reason.replace(alias, name)
                raise ValueError(
                    f"{self.label!r} in the formula can't be computed on these data: {reason}."
                ) from None

    def _values(self, matrix: Array, index: pd.Index) -> Array:
        require_finite(matrix.sum(axis=1), index, f"{self.label!r} in the formula")
        if self.levels is None:
            return matrix
        return self._reordered(np.where(matrix.any(axis=1), matrix.argmax(axis=1), -1))

    def uses_its_own_row_of(self, alias: str) -> bool:
        """False for a lag, which reads only the other rows of that input."""
        if self.code is None:
            return True
        column, found = pd.Series(self.training[alias]), []
        for value in column.sort_values().iloc[[0, -1]]:
            changed = column.where(column.index < len(column) - 1, value)
            matrix = self._matrix(self.training | {alias: changed}, len(column))
            found.append(np.asarray(matrix)[-1])
        return not np.array_equal(*found)

    def apply(self, frame: pd.DataFrame, is_training: bool, unseen: Unseen | None) -> Array:
        """Its values on new rows. The caller's values are reused if the frame lacks them."""
        inputs = dict(self.training)
        for alias, name in self.names.items():
            if name in frame:
                inputs[alias] = self._new_input(alias, frame[name], unseen)
        if self.code is None:
            ((alias, rows),) = inputs.items()
            if self.levels is None:
                return np.asarray(rows, float)[:, None]
            column = pd.Series(rows).set_axis(frame.index)
            return level_codes(column, self.levels, self._what(alias, "X_new"), unseen)
        if not is_training:
            self._require_independent_rows(inputs, len(frame))
        values = self._values(np.asarray(self._matrix(inputs, len(frame)), float), frame.index)
        if self.levels is not None and (is_new := values < 0).any():
            if unseen is None:
                raise ValueError(
                    f"{self.label!r} has unseen levels in X_new (at "
                    f"{listing(frame.index[is_new])}). Recode or drop those rows, or pass "
                    "unseen='average' to predict."
                )
            unseen.rows[repr(self.label)] = is_new
        return values

    def _new_input(self, alias: str, column: pd.Series, unseen: Unseen | None) -> pd.Series:
        what, old = self._what(alias, "X_new"), pd.Series(self.training[alias])
        if self.levels is not None and self.code in (None, f"C({alias})"):
            level_codes(column, self.levels, what, unseen and Unseen())  # for its clearer errors
        new = _checked(column, column.index, what).reset_index(drop=True)
        if is_numeric(old) and not is_numeric(new):
            raise no_longer_numbers(what)
        if old.dtype.kind == new.dtype.kind == "O":
            new = pd.Series(respelt(column, old.unique()), dtype=object)
        if isinstance(old.dtype, pd.CategoricalDtype):  # so that a level keeps its code and rank
            known, met = old.cat.categories, pd.Index(new.astype(object).unique())
            every = known.append(met.difference(known)) if not met.isin(known).all() else known
            return new.astype(object).astype(pd.CategoricalDtype(every, old.cat.ordered))
        return new.astype(object) if isinstance(new.dtype, pd.CategoricalDtype) else new

    def _require_independent_rows(self, inputs: dict[str, pd.Series], count: int) -> None:
        """Refuse code whose value in a row depends on the rows beside it."""
        if not inputs:
            return
        both = {}
        for alias, new in inputs.items():
            old = pd.Series(self.training[alias])
            if isinstance(new.dtype, pd.CategoricalDtype):
                old = old.astype(new.dtype)
            both[alias] = pd.concat([old, new], ignore_index=True)
        together = np.asarray(self._matrix(both, len(old) + count), float)
        apart = np.vstack([self._matrix(self.training, len(old)), self._matrix(inputs, count)])
        slack = 1e-9 * np.abs(apart[: len(old)]).max(axis=0)
        if not np.isclose(together, apart, 1e-6, slack, equal_nan=True).all():
            raise ValueError(
                f"{self.label!r} in the formula depends on the other rows, so it would not mean in "
                "X_new what it meant in training. Use center, scale, bs or poly, which remember "
                "the training rows, or compute it as a column of both tables."
            )


class RowSum:
    """What a formula gives as an argument with a value for each row, such as the offset."""

    def __init__(self, argument: str, codes: list[str], names: Names, index: pd.Index):
        self._constant, self._variables, total = 0.0, [], np.zeros(len(index))
        for code in map(str.strip, codes):
            if (number := names.number(code)) is not None:
                self._constant += number
                continue
            variable, values = FormulaVariable.read(code, not code.isidentifier(), names, index)
            if variable.levels is not None or values.shape[1] != 1:
                raise ValueError(
                    f"{variable.label!r} gives the formula's {argument}, so it must be one column "
                    "of numbers or Booleans. Compare labels, as in status == 'dead'."
                )
            self._variables.append(variable)
            total += values[:, 0]
        label = names.as_written(" + ".join(codes))
        self.values = pd.Series(total + self._constant, index, name=label)
        self.inputs = {alias: name for v in self._variables for alias, name in v.names.items()}

    def apply(self, frame: pd.DataFrame) -> Array | None:
        """Its values on new rows, if they have the columns for it."""
        if any(name not in frame for name in self.inputs.values()):
            return None
        parts = (variable.apply(frame, False, None)[:, 0] for variable in self._variables)
        return sum(parts, np.full(len(frame), self._constant))


def _is_factor(node: ast.AST) -> TypeGuard[ast.Call]:
    if not isinstance(node, ast.Call):
        return False
    return ast.unparse(node.func) in ("C", "factor") and bool(node.args)


def _without_contrasts(code: str, names: Names) -> tuple[str, Hashable]:
    """The code of C(x, contr.treatment(level)) with no contrasts, and that level."""
    call = parse_expression(code)
    if not _is_factor(call):
        return code, None
    given = call.args[1:] + [k.value for k in call.keywords if k.arg != "levels"]
    call.args, call.keywords = call.args[:1], [k for k in call.keywords if k.arg == "levels"]
    if not given:
        return code, None
    function, arguments = given[0], []
    if isinstance(function, ast.Call):
        arguments = function.args + [k.value for k in function.keywords]
        function = function.func
    if ast.unparse(function) in ("contr.treatment", "Treatment") and len(given) == 1:
        with suppress(ValueError):
            return ast.unparse(call), next(map(ast.literal_eval, arguments), None)
    raise ValueError(
        f"{names.as_written(code)!r} in the formula has contrasts or options that are not "
        "supported. C takes only levels=[...] and contr.treatment('level'). A whole factor's "
        "inclusion does not depend on contrasts, and effects(reference='mean') gives those that "
        "sum to 0."
    )


def _restore(state: bytes) -> FormulaVariable:
    return FormulaVariable(**cloudpickle.loads(state))


def _checked(rows: object, index: pd.Index, what: str) -> Any:
    """An input as the code gets it, with nothing missing. Text stays text."""
    if not isinstance(rows, pd.Series) or rows.dtype.kind in "mM":  # code may make numbers of dates
        return rows
    values = read_column(rows.set_axis(index), what)
    if isinstance(rows.dtype, pd.CategoricalDtype):
        return rows.cat.remove_unused_categories()
    if isinstance(values, pd.Categorical):
        return pd.Series(values, rows.index, name=rows.name).astype(object)
    is_plain = isinstance(rows.dtype, np.dtype) and rows.dtype.kind in "biuf"
    return widened(rows) if is_plain else pd.Series(values, rows.index)
