"""A formula's terms as predictors. formulaic parses it and computes each variable on its own.

The products are taken here, so that every factor gets contrasts that ignore its order of levels.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from importlib.util import find_spec
from itertools import chain, product
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.clusters import Clusters
from pymc_tgs._regression.tables.coding import Lookup
from pymc_tgs._regression.tables.columns import refuse_missing
from pymc_tgs._regression.tables.containers import row_index, unwrap
from pymc_tgs._regression.tables.grouping import Grouping
from pymc_tgs._regression.tables.labels import coordinate, listing, plain_label, require_unique
from pymc_tgs._regression.tables.levels import (
    Unseen,
    require_few_levels,
    require_room,
    with_average,
)
from pymc_tgs._regression.tables.predictors import Predictors
from pymc_tgs._regression.tables.suspicions import refuse_codes, refuse_totals
from .expressions import Names
from .formula_variables import FormulaVariable, RowSum
from .functions import transforms
from .specials import split_specials
from .term_coding import Recipe, nesting_of, recipes_of, terms_of

if TYPE_CHECKING:
    from formulaic.parser.types import Factor


class FormulaData(NamedTuple):
    predictors: Predictors
    y: pd.Series
    has_intercept: bool
    family: str | None  # that the response implies
    rows: dict[str, pd.Series]  # the offset, trials or event that the formula gives


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaCoding(Lookup):
    variables: dict[str, FormulaVariable]
    recipes: dict[str, Recipe]
    shares: dict[str, Array]  # of each level, for the variables that have levels
    index: pd.Index  # of the training rows
    outside: set[str]  # the names of the caller's values
    by_row: dict[str, RowSum]

    def rows_of(self, argument: str, X_new: object) -> Array | None:
        total = self.by_row.get(argument)
        return None if total is None else total.apply(_as_table(X_new, "X_new"))

    def spans(self) -> dict[str | int, range]:
        spans: dict[str | int, range] = {name: range(j, j + 1) for j, name in enumerate(self.names)}
        start = 0
        for name, recipe in self.recipes.items():
            width = 1
            for variable, basis in recipe:
                width *= len(self.variables[variable].columns) if basis is None else basis.shape[1]
            spans[name] = range(start, start + width)
            start += width
        return spans

    def apply(self, X_new: object, unseen: Unseen | None = None) -> Array:
        frame, variables = _as_table(X_new, "X_new"), self.variables
        inputs = {
            v.names[alias]: rows for v in variables.values() for alias, rows in v.training.items()
        }
        is_training = frame.index.equals(self.index) and all(
            np.array_equal(frame[name], rows) for name, rows in inputs.items() if name in frame
        )
        optional = self.outside if is_training else ()
        if lacking := [name for name in inputs if name not in frame and name not in optional]:
            raise ValueError(f"X_new lacks the columns {listing(lacking)}, which the formula uses.")
        values = {name: v.apply(frame, is_training, unseen) for name, v in variables.items()}
        return self.code(values)

    def refuse_codes(self, X_new: object) -> None:
        """Look for missing-value codes in the raw columns, as transforms would disguise them."""
        frame = _as_table(X_new, "X_new")
        for variable in self.variables.values():
            for alias, name in variable.names.items():
                known = np.asarray(variable.training[alias])
                if name in frame and known.ndim == 1 and known.dtype.kind in "iuf":
                    new = frame[[name]].to_numpy(float)
                    refuse_codes(new, pd.Index([name]), "X_new", known[:, None])

    def code(self, values: dict[str, Array]) -> Array:
        """The terms' columns, from the values of the variables."""

        def coded(name: str, basis: Array | None) -> Array:
            block = values[name]
            return block if basis is None else with_average(basis, self.shares[name])[block]

        def times(left: Array, right: Array) -> Array:
            return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

        matrix = np.hstack([reduce(times, (coded(*v) for v in r)) for r in self.recipes.values()])
        return np.asfortranarray(self.rotate(matrix))


def read_formula(
    formula: str,
    data: object,
    context: Mapping[str, object],
    *,
    heredity: str,
    factors: str,
    intercept: bool,
    reserved: Collection[str],
    covariates: list,
    random_intercepts: list,
    check_data: bool,
) -> FormulaData:
    """``context`` has the caller's names, and ``reserved`` the columns that ``.`` leaves out."""
    frame = _as_table(data, "data")
    if find_spec("formulaic") is None:
        raise ImportError("Formulas need formulaic: pip install 'pymc-tgs[formula]'")
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ a * b', not {formula!r:.60}.")
    names = Names(frame, row_index(data) is not None, context, transforms())
    with _parsing(names):
        specials = split_specials(names.for_parser(formula), names.is_function, names.as_written)
    response, every_term = _parse(specials.rest, names, list(frame))
    codes = [factor.expr for term in (response, *every_term) for factor in term.factors]
    _refuse_unknown(specials.rest, codes, names)
    codes += chain(*specials.rows.values(), *specials.groupings)
    extra = (name for name in (*reserved, *covariates, *random_intercepts) if name in frame.columns)
    used = {*extra, *chain(*map(names.columns_in, codes))}
    refuse_missing(frame[[name for name in frame if name in used]], "data")
    (left,) = response.factors
    y, in_response = _response(left, names, frame)
    with _parsing(names):
        by_row = {k: RowSum(k, codes, names, frame.index) for k, codes in specials.rows.items()}
    groupings = [tuple(names.column(part) or part for part in g) for g in specials.groupings]
    groupings = list(dict.fromkeys(groupings + [(str(name),) for name in random_intercepts]))
    taken = {*reserved, *chain(*groupings), *(names.name_of[alias] for alias in in_response)}
    taken.update(name for total in by_row.values() for name in total.inputs.values())
    unused = [name for name in frame if name not in taken]
    terms = _parse(specials.rest, names, unused)[1]
    if added := _covariates_to_add(covariates, terms, names):
        terms = _parse(" + ".join([specials.rest, *added]), names, unused)[1]
    has_intercept = intercept and any(str(term) == "1" for term in terms)
    terms = [term for term in terms if str(term) != "1"]
    if not terms:
        raise ValueError(f"The formula {formula!r} has no term to select. Add some after the ~.")

    variables, values, label_of = {}, {}, {}
    in_event = list(by_row["event"].inputs) if "event" in by_row else []
    for parsed in dict.fromkeys(parsed for term in terms for parsed in term.factors):
        variable, found = FormulaVariable.read(parsed.expr, _is_python(parsed), names, frame.index)
        label = label_of[parsed] = variable.label
        variables[label], values[label] = variable, found
        for inputs in (in_response, in_event):
            _refuse_response_as_predictor(variable, inputs)
    if check_data:
        in_terms = [alias for variable in variables.values() for alias in variable.names]
        _check_inputs(in_response + in_event + in_terms, names, frame.index)
    members = [[label_of[parsed] for parsed in term.factors] for term in terms]
    labels = list(map(":".join, members))
    require_unique(pd.Index(labels), "The formula", " for its terms")
    named = dict(zip(labels, members, strict=True))
    levels = {name: v.levels for name, v in variables.items() if v.levels is not None}
    widths = {name: len(levels.get(name, v.columns)) for name, v in variables.items()}
    cells = {name: prod(widths[part] for part in parts) for name, parts in named.items()}
    for name, count in cells.items():
        require_few_levels(count, f"The term {name!r}")
    require_room(len(frame), sum(cells.values()))
    recipes = recipes_of(named, levels, has_intercept, factors)
    every = [term for name, r in recipes.items() for term in terms_of(name, r, variables, factors)]
    nesting = nesting_of(named, every, is_strong=heredity != "weak")
    has_heredity = heredity != "off" and nesting.parents.nnz > 0
    coding = FormulaCoding(
        coordinate(name for term in every for name in term.coded_names),
        pd.Index(labels, dtype=object),
        grouping=Grouping.of(every, nesting, has_heredity),
        variables=variables,
        recipes=recipes,
        shares={k: np.bincount(values[k], minlength=len(v)) / len(y) for k, v in levels.items()},
        index=frame.index,
        outside={names.name_of[alias] for alias in names.outside},
        by_row=by_row,
    )
    clusters = tuple(Clusters.read(frame, columns, "data") for columns in groupings)
    matrix, index = coding.code(values), row_index(data)
    predictors = Predictors(matrix, coding.names, index, coding, clusters=clusters)
    rows = {argument: total.values for argument, total in by_row.items()}
    return FormulaData(predictors, y, has_intercept, specials.family, rows)


def _refuse_unknown(formula: str, codes: list[str], names: Names) -> None:
    """A name that the formula only removes would never be looked up."""
    from formulaic.parser.algos import tokenize

    for token in tokenize(formula):
        name = token.token
        if token.kind is token.Kind.NAME and name not in (*codes, ".") and not names.is_known(name):
            raise ValueError(
                f"The formula removes {name!r}, which is no column. {names.column_listing(name)}."
            )


def _covariates_to_add(covariates: list, terms: list, names: Names) -> list[str]:
    """The covariates that are columns and no terms, as the parser knows them."""
    written = [str(term) for term in terms if len(term.factors) == 1]
    columns = [name for name in covariates if isinstance(name, str) and name in names.alias_of]
    found = [name for name in columns if names.parser_name(name) not in written]
    known = set(map(names.parser_name, names.alias_of))
    for name, term in product(found, written):
        if known.intersection(re.findall(r"\w+", term)) == {names.parser_name(name)}:
            raise ValueError(
                f"covariates names {name!r}, which the formula has as {names.as_written(term)!r}. "
                "Name that term, or write the column itself into the formula."
            )
    return [names.for_parser(f"`{name}`") for name in found]


def _as_table(data: object, argument: str) -> pd.DataFrame:
    frame = unwrap(data, argument)
    frame = frame.to_frame().T if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"{argument} must be a table with named columns, for the formula to use.")
    if not len(frame):
        raise ValueError(f"{argument} has no rows.")
    frame = frame.set_axis([str(plain_label(name)) for name in frame.columns], axis=1)
    require_unique(frame.columns, argument)
    return frame


@contextmanager
def _parsing(names: Names) -> Iterator[None]:
    from formulaic.errors import FormulaicError

    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"formula can't be read: {names.as_written(str(error)).rstrip('.')}. Its calls are "
            "Python: write ~b for !b, x % 2 for x %% 2, x.isin([...]) for %in% and C(x) for "
            "as.factor(x)."
        ) from None


def _parse(formula: str, names: Names, dot_columns: list[str]) -> tuple[Any, list]:
    """The response's term, and the others. A ``.`` stands for ``dot_columns``."""
    import formulaic

    from .crossing import PARSER

    with _parsing(names):
        known = {"__formulaic_variables_available__": list(map(names.parser_name, dot_columns))}
        parsed = formulaic.Formula.from_spec(formula, parser=PARSER, context=known)
    left: Any = getattr(parsed, "lhs", None)
    right: Any = getattr(parsed, "rhs", None)
    is_simple = isinstance(left, formulaic.SimpleFormula) and isinstance(right, type(left))
    if not is_simple or [len(term.factors) for term in left] != [1]:
        raise ValueError(
            f"formula must have one response and one set of terms, as 'y ~ a * b' has. "
            f"{names.as_written(formula)!r} does not."
        )
    return left[0], list(right)


def _is_python(parsed: "Factor") -> bool:
    return parsed.eval_method.value == "python"


def _response(parsed: "Factor", names: Names, frame: pd.DataFrame) -> tuple[pd.Series, list[str]]:
    """Its values, and the aliases of what it is computed from."""
    alias = names.alias_of.get(parsed.expr, parsed.expr)
    if alias not in names.name_of and parsed.expr.isidentifier():
        alias = names.for_evaluation(parsed.expr)
    if alias in names.name_of and np.ndim(names.rows(alias)) == 1:
        column = pd.Series(names.rows(alias), name=names.name_of[alias])
        return column.set_axis(frame.index), [alias]
    variable, values = FormulaVariable.read(parsed.expr, _is_python(parsed), names, frame.index)
    if variable.levels is not None or values.shape[1] != 1:
        width = len(variable.columns)
        raise ValueError(f"The response {variable.label!r} must be one column, not {width}.")
    return pd.Series(values[:, 0], frame.index, name=variable.label), list(variable.names)


def _refuse_response_as_predictor(variable: FormulaVariable, in_response: list[str]) -> None:
    """A part of the response may be a predictor, as in ``I(after - before) ~ before``."""
    alias, *others = in_response or [""]
    if not others and alias in variable.names and variable.uses_its_own_row_of(alias):
        raise ValueError(
            f"The response is computed from {variable.names[alias]!r}, and so is the predictor "
            f"{variable.label!r}. Take that term out of the formula."
        )


def _check_inputs(aliases: list[str], names: Names, index: pd.Index) -> None:
    """Look at the columns as they were given, which transforms would disguise."""
    numbers = {
        names.name_of[alias]: rows.to_numpy(float, na_value=np.nan)
        for alias in aliases
        if isinstance(rows := names.rows(alias), pd.Series) and rows.dtype.kind in "iuf"
    }
    if numbers:
        matrix = np.column_stack(list(numbers.values()))
        refuse_codes(matrix, pd.Index(numbers), "data")
        refuse_totals(matrix, index, "data")
