"""One variable of a formula, such as ``dose`` or ``bs(age, df=4)``, on old and new rows."""

import ast
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from typing import Any, TypeGuard

import cloudpickle
import numpy as np
import pandas as pd

from pymc_tgs._regression.formula.arithmetic import widened
from pymc_tgs._regression.formula.expressions import Names, aliases_in
from pymc_tgs._regression.formula.functions import transforms
from pymc_tgs._regression.tables.columns import read_column, refuse_disguised, require_finite
from pymc_tgs._regression.tables.labels import listing, quote
from pymc_tgs._regression.tables.levels import Unseen, check_levels, level_codes, read_levels
from pymc_tgs._regression.tables.matrix import describe
from pymc_tgs._regression.tables.predictors import refuse_integer_identifiers
from pymc_tgs._regression.tables.spellings import refuse_lookalikes, respelt

_RESPELLS = re.compile(r"\.(str|map|replace|apply)\b")  # code that may well put spellings right


@dataclass(eq=False)
class FormulaVariable:
    """Its values are a matrix of numbers or, if it has ``levels``, their positions among those."""

    label: str
    names: dict[str, str]  # by alias: the column, or the caller's value, that it reads
    training: dict[str, Any]  # by alias: those values
    code: str | None = None  # None for a column as it is
    constants: Any = None
    spec: Any = None  # formulaic's, with the state of the code's transforms
    levels: pd.Index | None = None
    columns: Any = None  # the labels of its numbers
    first: int = 0  # where formulaic has the level that comes first here

    @classmethod
    def read(cls, code: str, is_python: bool, names: Names, index: pd.Index) -> tuple[Any, Any]:
        """The variable, and its training values."""
        is_name = all(part.isidentifier() for part in code.split("."))
        bare, reference = _without_contrasts(code, names) if is_python else (code, None)
        aliased = names.for_evaluation(bare) if is_python or is_name else code
        aliases = aliases_in(aliased)
        label = names.label(code) if is_python or not aliases else names.name_of[aliases[0]]
        variable = cls(label, {a: names.name_of[a] for a in aliases}, {})
        rows: Any
        for alias in aliases:
            what = variable._what(alias, "data")
            variable.training[alias] = rows = _checked(names.rows(alias), index, what)
            if isinstance(rows, pd.Series) and rows.dtype == object and not _RESPELLS.search(code):
                refuse_lookalikes(rows, rows.unique(), what)
        rows = variable.training.get(aliased)
        if is_python or np.ndim(rows) != 1:
            variable.code, variable.constants = aliased, names.constants
            variable._check_uses(index)
            values = variable._fit(index, lambda: names.listed(code))
            return variable, values if reference is None else variable._lead_with(reference, values)
        column, what = pd.Series(rows).set_axis(index), variable._what(aliased, "data")
        values = read_column(column, what)
        if isinstance(values, pd.Categorical):
            values = read_levels(column, values, what)
            variable.levels = values.categories
            return variable, values.codes
        refuse_integer_identifiers(column.to_frame(), pd.Index([label]))
        variable.columns = [label]
        return variable, values[:, None]

    def __reduce__(self) -> tuple:
        """The caller's functions and modules are beyond the pickle that a process pool uses."""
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
            if (
                is_equality
                and (is_labelled or isinstance(other.value, str))
                and not (column == other.value).any()
            ):
                raise ValueError(
                    f"{what} is never {other.value!r}, with which the formula compares it. Its "
                    f"values are {listing(column.unique(), 10)}."
                )

    def _fit(self, index: pd.Index, listed: Callable[[], str]) -> np.ndarray:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        self.spec = SimpleFormula([Term([Factor(self.code, eval_method="python")])])
        try:
            matrix = self._matrix(self.training, len(index))
        except ValueError as error:
            raise ValueError(
                f"{error} {listed()}. A name with spaces goes in `backticks`."
            ) from None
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

    def _lead_with(self, reference: Any, codes: np.ndarray) -> np.ndarray:
        levels: Any = self.levels
        if reference not in levels:
            raise ValueError(
                f"{self.label!r} in the formula has no level {quote(reference)}. Its levels are "
                f"{listing(levels, 10)}."
            )
        self.first = levels.get_loc(reference)
        self.levels = levels.delete(self.first).insert(0, levels[self.first])
        return self._reordered(codes)

    def _reordered(self, codes: np.ndarray) -> np.ndarray:
        return np.where(codes == self.first, 0, codes + ((codes >= 0) & (codes < self.first)))

    def _matrix(self, inputs: dict[str, Any], rows: int) -> Any:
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

    def _values(self, matrix: np.ndarray, index: pd.Index) -> np.ndarray:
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
            found.append(
                np.asarray(self._matrix(self.training | {alias: changed}, len(column)))[-1]
            )
        return not np.array_equal(*found)

    def apply(self, frame: pd.DataFrame, is_training: bool, unseen: Unseen | None) -> np.ndarray:
        """Its values on new rows. Those that are the training rows may lack the caller's values."""
        inputs = {
            alias: self._new_input(alias, frame[name], unseen)
            if name in frame
            else self.training[alias]
            for alias, name in self.names.items()
        }
        if self.code is None:
            ((alias, rows),) = inputs.items()
            if self.levels is None:
                return np.asarray(rows, float)[:, None]
            column = pd.Series(rows).set_axis(frame.index)
            return level_codes(column, self.levels, self._what(alias, "X_new"), unseen)
        if not is_training:
            self._require_rows_apart(inputs, len(frame))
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
        if old.dtype.kind in "biuf" and new.dtype.kind not in "biuf":
            raise ValueError(
                f"{what} holds text or categories, but held numbers when the model was built. "
                "Convert it with pd.to_numeric."
            )
        if old.dtype.kind == new.dtype.kind == "O":
            new = pd.Series(respelt(column, old.unique()), dtype=object)
        if isinstance(old.dtype, pd.CategoricalDtype):  # so that a level keeps its code and rank
            known, met = old.cat.categories, pd.Index(new.astype(object).unique())
            every = known.append(met.difference(known)) if not met.isin(known).all() else known
            return new.astype(object).astype(pd.CategoricalDtype(every, old.cat.ordered))
        return new.astype(object) if isinstance(new.dtype, pd.CategoricalDtype) else new

    def _require_rows_apart(self, inputs: dict[str, Any], count: int) -> None:
        """Refuse code whose value in a row depends on the rows beside it."""
        if not inputs:
            return
        both = {}
        for alias, new in inputs.items():
            old = pd.Series(self.training[alias])
            is_categorical = isinstance(new.dtype, pd.CategoricalDtype)
            both[alias] = pd.concat(
                [old.astype(new.dtype) if is_categorical else old, new], ignore_index=True
            )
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
        self.values = pd.Series(total + self._constant, index, name=names.label(" + ".join(codes)))
        self.inputs = {alias: name for v in self._variables for alias, name in v.names.items()}

    def apply(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Its values on new rows, if they have the columns for it."""
        if any(name not in frame for name in self.inputs.values()):
            return None
        parts = (variable.apply(frame, False, None)[:, 0] for variable in self._variables)
        return sum(parts, np.full(len(frame), self._constant))


def _is_factor(node: ast.AST) -> TypeGuard[ast.Call]:
    return (
        isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "factor") and bool(node.args)
    )


def _without_contrasts(code: str, names: Names) -> tuple[str, Any]:
    """The code of C(x, contr.treatment(level)) with no contrasts, and that level."""
    call = ast.parse(code.strip(), mode="eval").body
    if not _is_factor(call):
        return code, None
    given = [
        *call.args[1:],
        *(keyword.value for keyword in call.keywords if keyword.arg != "levels"),
    ]
    call.args, call.keywords = call.args[:1], [k for k in call.keywords if k.arg == "levels"]
    if not given:
        return code, None
    function, (contrasts, *others) = getattr(given[0], "func", given[0]), given
    arguments = [
        *getattr(contrasts, "args", ()),
        *(k.value for k in getattr(contrasts, "keywords", ())),
    ]
    if ast.unparse(function) in ("contr.treatment", "Treatment") and not others:
        with suppress(ValueError):
            return ast.unparse(call), next(map(ast.literal_eval, arguments), None)
    raise ValueError(
        f"{names.label(code)!r} in the formula has contrasts or options that are not supported. "
        "C takes only levels=[...] and contr.treatment('level'). A whole factor's inclusion does "
        "not depend on contrasts, and effects(reference='mean') gives those that sum to 0."
    )


def _restore(state: bytes) -> FormulaVariable:
    return FormulaVariable(**cloudpickle.loads(state))


def _checked(rows: Any, index: pd.Index, what: str) -> Any:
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
