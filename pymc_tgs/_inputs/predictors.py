"""Read the design matrix."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .coding import Coding
from .columns import refuse_disguised
from .containers import canonical_sparse, is_numeric, native, row_index, unwrap
from .labels import coordinate, plain_labels, quote, require_unique
from .tables import as_frame, describe, require_finite_matrix, split_table, with_dummies

# "patient_id" and "PassengerId" match; "lipid" and "price_index" do not.
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|idx|index|level_0|row[\W_]?(id|nr|num|number|names?)|unnamed: \d+)"
    r"|.*[a-z]I[dD]"
)
# In a handful of rows, distinct values are no evidence of an identifier.
_MIN_IDENTIFIER_ROWS = 5
_IDENTIFIER_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Predictors:
    """A numeric design matrix with its labels."""

    values: Any  # a 2-D array, CSC or CSR matrix. It may be the caller's: never write to it
    names: pd.Index  # one label for each column
    index: pd.Index | None  # the pandas row index, if X had one
    coding: Coding  # codes new rows in the same way, and resolves arguments that name columns


def read_predictors(X: Any) -> Predictors:
    """Check X and dummy-code its categorical columns.

    Numeric arrays and sparse matrices may be too large to copy or scan, so they are passed
    through, and finding missing values in them is left to the pass that first reads them.
    """
    data = unwrap(X, "X")
    named = isinstance(data, pd.DataFrame)
    if isinstance(data, pd.Series):
        named, data = data.name is not None, data.to_frame()
    elif data.ndim == 1:
        data = data.reshape((data.shape[0], 1))
    if data.ndim != 2:
        raise ValueError(
            "X must be a table or a matrix with one row for each observation, but it is a "
            f"{type(X).__name__} of shape {data.shape}."
        )
    for size, axis in zip(data.shape, ("rows", "columns"), strict=True):
        if size == 0:
            raise ValueError(f"X has no {axis}. Check the filter or selection that made it.")

    if isinstance(data, pd.DataFrame):
        return _read_table(data, row_index(X), named)
    if sparse.issparse(data):
        values = canonical_sparse(data, "X")
    elif is_numeric(data):
        values = native(data)
        if not isinstance(X, np.ndarray):
            require_finite_matrix(values, "X")
    else:
        return _read_table(as_frame(data), None, named=False)
    names = pd.RangeIndex(values.shape[1])
    return Predictors(values, names, None, Coding(names))


def _read_table(frame: pd.DataFrame, index: pd.Index | None, named: bool) -> Predictors:
    columns = plain_labels(frame.columns)
    require_unique(columns, "X")
    numbers, labelled = split_table(frame, "X")
    _refuse_integer_identifiers(frame, columns)

    codes, levels = {}, {}
    for j, labels in labelled.items():
        what = describe(columns[j], "X")
        refuse_disguised(frame.iloc[:, j], labels, what)
        labels = labels.remove_unused_categories()
        _check_levels(labels, what)
        codes[j], levels[j] = labels.codes, labels.categories

    names = _coded_names(columns, levels) if named or levels else pd.RangeIndex(len(columns))
    coding = Coding(names, columns if named else None, levels)
    return Predictors(with_dummies(numbers, codes, levels), names, index, coding)


def _coded_names(columns: pd.Index, levels: dict[int, pd.Index]) -> pd.Index:
    labels = []
    for j, label in enumerate(columns):
        labels += [f"{label}[{level}]" for level in levels[j][1:]] if j in levels else [label]
    names = coordinate(labels)
    require_unique(names, "X", " after coding")
    return names


def _check_levels(labels: pd.Categorical, what: str) -> None:
    n_levels, n_rows = len(labels.categories), len(labels)
    if n_levels == 1:
        raise ValueError(
            f"{what} has only one level, {quote(labels.categories[0])}, so it cannot explain "
            "anything. Drop the column."
        )
    if n_rows >= _MIN_IDENTIFIER_ROWS and n_levels >= _IDENTIFIER_SHARE * n_rows:
        raise ValueError(
            f"{what} looks like an identifier: it has {n_levels} distinct values in {n_rows} "
            "rows. Drop it, or move it to the index with .set_index."
        )


def _refuse_integer_identifiers(frame: pd.DataFrame, columns: pd.Index) -> None:
    if len(frame) < _MIN_IDENTIFIER_ROWS:
        return
    for j, (label, dtype) in enumerate(zip(columns, frame.dtypes, strict=True)):
        if dtype.kind in "iu" and _IDENTIFIER.fullmatch(str(label)) and frame.iloc[:, j].is_unique:
            raise ValueError(
                f"{describe(label, 'X')} looks like an identifier: it is named like one and has "
                "a different integer in every row. Drop it, or move it to the index with "
                ".set_index. If it is a real predictor, rename it or convert it to float."
            )
