"""A formula's terms as predictors. formulaic parses it and computes each variable on its own.

The products are taken here, so that every factor gets contrasts that ignore its order of levels.
"""

import ast
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .columns import read_column, require_finite
from .containers import row_index, unwrap
from .grouping import Grouping, Heredity, Term
from .labels import coordinate, listing, quote, require_unique
from .levels import Unseen, level_basis, level_codes, read_levels, with_average
from .lookup import Lookup
from .predictors import Predictors, factor_terms, refuse_integer_identifiers
from .tables import describe

# A term's variables, each with the basis of its levels, or None if it is numeric.
Variables = list[tuple[str, np.ndarray | None]]


class FormulaData(NamedTuple):
    predictors: Predictors
    y: pd.Series
    has_intercept: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaCoding(Lookup):
    spec: Any  # formulaic's, with one term for each variable, and the state of its transforms
    context: dict[str, Any]
    inputs: dict[str, pd.Index | None]  # the data's columns, with the levels of those of labels
    recipes: dict[str, Variables]
    shares: dict[str, np.ndarray] = field(default_factory=dict)

    def spans(self) -> dict[str | int, range]:
        spans: dict[str | int, range] = {name: range(j, j + 1) for j, name in enumerate(self.names)}
        start = 0
        for name, recipe in self.recipes.items():
            widths = (len(self._columns(v)) if b is None else b.shape[1] for v, b in recipe)
            spans[name] = range(start, start := start + int(np.prod(list(widths))))
        return spans

    def _columns(self, variable: str) -> list[int]:
        return _positions(self.spec)[variable]

    def apply(self, X_new: Any, unseen: Unseen | None = None) -> np.ndarray:
        frame = _as_table(X_new, "X_new")
        if lacking := [name for name in self.inputs if name not in frame]:
            raise ValueError(f"X_new lacks the columns {listing(lacking)}, which the formula uses.")
        clean, is_noted = {}, np.zeros(len(frame), bool)
        for name, levels in self.inputs.items():
            column, what = frame[name], describe(name, "X_new")
            if levels is not None and (name in self.shares or f"C({name})" in self.shares):
                is_noted |= level_codes(column, levels, what, unseen) < 0
            labels = _read_input(column, what)
            if levels is None and isinstance(labels.dtype, pd.CategoricalDtype):
                raise ValueError(
                    f"{what} holds text or categories, but held numbers when the model was built. "
                    "Convert it with pd.to_numeric."
                )
            clean[name] = labels
        matrix = _evaluate(self.spec, pd.DataFrame(clean), self.context)
        return self.code(np.asarray(matrix, float), frame.index, unseen, is_noted)

    def code(
        self, matrix: np.ndarray, index: pd.Index, unseen: Unseen | None, is_noted: Any = False
    ) -> np.ndarray:
        """The terms' columns, from formulaic's of the variables."""
        blocks = {name: matrix[:, columns] for name, columns in _positions(self.spec).items()}
        for name, block in blocks.items():
            require_finite(block.sum(axis=1), index, f"{name!r} in the formula")
            if name in self.shares:
                blocks[name] = np.where(block.any(axis=1), block.argmax(axis=1), -1)
                if (is_new := (blocks[name] < 0) & ~is_noted).any():
                    _note_unseen(name, is_new, index, unseen)

        def coded(name: str, basis: np.ndarray | None) -> np.ndarray:
            block = blocks[name]
            return block if basis is None else with_average(basis, self.shares[name])[block]

        def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

        terms = [reduce(times, (coded(*part) for part in r)) for r in self.recipes.values()]
        return np.asfortranarray(np.hstack(terms))


def _note_unseen(name: str, is_new: np.ndarray, index: pd.Index, unseen: Unseen | None) -> None:
    if unseen is None:
        raise ValueError(
            f"{name!r} has unseen levels in X_new (at {listing(index[is_new])}). Recode or drop "
            "those rows, or pass unseen='average' to predict."
        )
    unseen.rows[repr(name)] = is_new


def read_formula(
    formula: str, data: Any, context: Mapping[str, Any], *,
    heredity: str, factors: str, intercept: bool, reserved: Collection[str],
) -> FormulaData:  # fmt: skip
    """``context`` has the caller's names, and ``reserved`` the columns that ``.`` leaves out."""
    frame = _as_table(data, "data")
    response, terms = _parse(formula, [name for name in frame if name not in reserved])
    words = set(re.findall(r"\w+", formula)).difference(frame)
    context = {name: context[name] for name in words if name in context}
    has_intercept = intercept and any(str(term) == "1" for term in terms)
    terms = [term for term in terms if str(term) != "1"]
    if not terms:
        raise ValueError(f"The formula {formula!r} has no term to select. Add some after the ~.")
    variables = _each_alone([variable for term in terms for variable in term.factors])
    clean = _read_inputs(frame, variables)
    matrix = _evaluate(variables, clean, context)
    spec, matrix = matrix.model_spec, np.asarray(matrix, float)
    levels = {str(name): pd.Index(state.levels) for name, state in spec.factor_contrasts.items()}
    shares = {name: matrix[:, _positions(spec)[name]].mean(axis=0) for name in levels}
    named = {str(term): [variable.expr for variable in term.factors] for term in terms}
    recipes = _recipes(named, levels, has_intercept, factors)
    by_term = {
        name: _terms(name, recipe, spec, levels, factors) for name, recipe in recipes.items()
    }
    every = [term for part in by_term.values() for term in part]
    names = coordinate(name for term in every for name in term.coded_names)
    inputs = {name: getattr(clean[name].dtype, "categories", None) for name in clean}
    coding = FormulaCoding(
        names,
        pd.Index(list(named), dtype=object),
        grouping=Grouping.of(every, _heredity(named, every, heredity)),
        spec=spec,
        context=context,
        inputs=inputs,
        recipes=recipes,
        shares=shares,
    )
    values = coding.code(matrix, frame.index, None)
    predictors = Predictors(values, names, row_index(data), coding)
    return FormulaData(predictors, _response(response, frame, context), has_intercept)


def _as_table(data: Any, argument: str) -> pd.DataFrame:
    frame = unwrap(data, argument)
    frame = frame.to_frame().T if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"{argument} must be a table with named columns, for the formula to use.")
    if not len(frame):
        raise ValueError(f"{argument} has no rows.")
    frame = frame.rename(columns=str)
    require_unique(frame.columns, argument)
    return frame


def _parse(formula: str, columns: list[str]) -> tuple[Any, list]:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError("Formulas need formulaic: pip install 'pymc-tgs[formula]'") from error
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ a * b', not {formula!r:.60}.")
    try:
        known = {"__formulaic_variables_available__": columns}
        parsed = formulaic.Formula.from_spec(formula, context=known)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"formula can't be read: {error}") from None
    sides: Any = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides) or len(sides[0]) != 1:
        raise ValueError(
            f"formula must have one response and one set of terms, as 'y ~ a * b' has. {formula!r} "
            "does not. Random effects and '|' are not supported."
        )
    return sides[0], list(sides[1])


def _each_alone(variables: list) -> Any:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Term as ParsedTerm

    return SimpleFormula([ParsedTerm([variable]) for variable in dict.fromkeys(variables)])


def _transforms() -> dict[str, Any]:
    from formulaic.transforms import basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        """New rows may lie beyond the outer knots, which formulaic refuses by default."""
        return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})

    return {"bs": bs}


def _read_input(column: pd.Series, what: str) -> pd.Series:
    if column.dtype.kind in "mM":  # a transform may well make numbers of it
        return column
    values = read_column(column, what)
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return column if is_plain else pd.Series(values, column.index)


def _columns_in(variables: Any, frame: pd.DataFrame) -> pd.Index:
    """formulaic's own list lacks the arguments of transforms such as ``bs``."""
    found = set()
    for variable in (variable for term in variables for variable in term.factors):
        found |= {variable.expr, *re.findall("`([^`]*)`", variable.expr)}
        if variable.eval_method.value != "python":
            continue
        nodes = list(ast.walk(ast.parse(re.sub("`[^`]*`", "0", variable.expr).strip())))
        calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
        for node in (node for node in nodes if isinstance(node, ast.Name)):
            if node not in calls:
                found.add(node.id)
            elif node.id == "Q":  # Q("a name with spaces")
                found.update(getattr(part, "value", "") for part in calls[node].args)
    return frame.columns[frame.columns.isin(found)]


def _read_inputs(frame: pd.DataFrame, variables: Any) -> pd.DataFrame:
    bare = [str(term) for term in variables if term.factors[0].eval_method.value == "lookup"]
    clean = {}
    for name in _columns_in(variables, frame):
        column, what = frame[name], describe(name, "data")
        clean[name] = _read_input(column, what)
        if isinstance(clean[name].dtype, pd.CategoricalDtype):
            labels = clean[name].array.remove_unused_categories()
            labels = read_levels(column, labels, what) if name in bare else labels
            clean[name] = pd.Series(labels, frame.index)
        elif name in bare:
            read_column(column, what)
            refuse_integer_identifiers(frame[[name]], pd.Index([name]))
    return pd.DataFrame(clean, frame.index)


def _evaluate(formula: Any, frame: pd.DataFrame, context: dict[str, Any]) -> Any:
    """Each variable's columns, with one for every level of a categorical."""
    from formulaic.errors import FormulaicError

    context = _transforms() | context  # only now, as they can't be pickled
    options = {"ensure_full_rank": False, "na_action": "ignore", "output": "numpy"}
    # It would warn of unseen levels and of NaN, which are dealt with afterwards.
    with warnings.catch_warnings(action="ignore"):
        try:
            return formula.get_model_matrix(
                frame.reset_index(drop=True), context=context, **options
            )
        except FormulaicError as error:
            raise ValueError(
                f"The formula can't be computed on these data. Check its names against the "
                f"columns, and put `backticks` around any with spaces. {error}"
            ) from None


def _response(side: Any, frame: pd.DataFrame, context: dict[str, Any]) -> pd.Series:
    name = str(side[0])
    if name in frame:
        return frame[name]
    for column in _columns_in(side, frame):
        _read_input(frame[column], describe(column, "data"))
    values = np.asarray(_evaluate(side, frame, context), float)
    if values.shape[1] != 1:
        raise ValueError(f"The response {name!r} must be one column, not {values.shape[1]}.")
    return pd.Series(values[:, 0], frame.index, name=name)


def _positions(spec: Any) -> dict[str, list[int]]:
    return {str(term): list(columns) for term, columns in spec.term_indices.items()}


def _recipes(
    terms: dict[str, list[str]], levels: dict[str, pd.Index], has_intercept: bool, factors: str
) -> dict[str, Variables]:
    """As in R, a factor loses a column if the rest of its term is in an earlier one."""
    earlier: list[set[str]] = [set()] if has_intercept else []
    recipes: dict[str, Variables] = {}
    for name, variables in terms.items():
        if factors != "whole" and len(variables) > 1 and not levels.keys().isdisjoint(variables):
            raise ValueError(
                f"The term {quote(name)} is an interaction of a factor. Use factors='whole'."
            )
        recipes[name] = []
        for variable in variables:
            rest, basis = set(variables) - {variable}, None
            if variable in levels:
                is_spanned = any(
                    rest <= other and other - rest <= levels.keys() for other in earlier
                )
                coding = factors if is_spanned or factors != "whole" else "levels"
                basis = level_basis(len(levels[variable]), coding)
            recipes[name].append((variable, basis))
        earlier.append(set(variables))
    return recipes


def _terms(name: str, recipe: Variables, spec: Any, levels: dict, factors: str) -> list[Term]:
    if name in levels and factors != "whole":
        return factor_terms(name, levels[name], factors)
    labels, reports = [], []
    for variable, basis in recipe:
        if basis is None:
            labels.append([spec.column_names[j] for j in _positions(spec)[variable]])
        else:
            labels.append([f"{variable}[{level}]" for level in levels[variable]])
        reports.append(np.eye(len(labels[-1])) if basis is None else basis)
    has_levels = any(basis is not None for _, basis in recipe)
    return [Term(name, list(map(":".join, product(*labels))), reduce(np.kron, reports), has_levels)]


def _heredity(terms: dict[str, list[str]], indicators: list[Term], kind: str) -> Heredity | None:
    """A term's parents are the largest other terms that it contains."""
    sets = [frozenset(terms.get(str(term.name), [term.name])) for term in indicators]
    parents = np.zeros((len(sets), len(sets)), np.int64)
    for child, own in enumerate(sets):
        below = [k for k, other in enumerate(sets) if other < own]
        parents[child, [k for k in below if not any(sets[k] < sets[m] for m in below)]] = 1
    if kind == "off" or not parents.any():
        return None
    return Heredity(sparse.csr_array(parents), kind == "strong")
