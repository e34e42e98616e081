"""Decide whether one column holds numbers or labels, and refuse what is neither."""

import datetime
import numbers
import re
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pymc_tgs._regression.tables.labels import listing, quote
from pymc_tgs._regression.tables.spellings import respelt

_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s?[.,]?\d[\d.,' \u00a0]*([eE][-+]?\d+)?\s?[%€]?\s*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4}|\d\d?\.\d\d?\.\d{4})([T ]\d.*)?\s*"
)
_MOST_NAMED = 30
_TIME_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)


def read_column(column: pd.Series, what: str) -> np.ndarray | pd.Categorical:
    """Return finite float64 numbers, or labels with none missing. `what` opens each error."""
    refuse_rows(column.isna().to_numpy(), column.index, what, "missing")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind not in "biuf":
        kinds = {_kind(cls) for cls in set(map(type, column.to_numpy(dtype=object)))}
        if kinds == {"text"}:
            return _read_text(column, what)
        if kinds - {"number"}:
            _refuse_kinds(kinds, column, what)
    values = column.to_numpy(dtype=np.float64, copy=True)
    require_finite(values, column.index, what)
    return values


def refuse_missing(frame: pd.DataFrame, argument: str) -> None:
    """Name all the columns with missing values at once, if there are several."""
    is_missing = frame.isna()
    counts = is_missing.sum()
    counts = counts[counts > 0]
    if len(counts) > 1:
        shown = [f"{quote(name)} ({count})" for name, count in islice(counts.items(), _MOST_NAMED)]
        raise ValueError(
            f"{argument} has missing values in {len(counts)} columns: {', '.join(shown)}"
            f"{', ...' * (len(counts) > _MOST_NAMED)}. {(~is_missing.any(axis=1)).sum()} of "
            f"{len(frame)} rows are complete. Drop the other rows or those columns, or fill them "
            "in."
        )


def require_finite(values: np.ndarray, index: pd.Index, what: str) -> None:
    refuse_rows(np.isnan(values), index, what, "missing")
    refuse_rows(np.isinf(values), index, what, "infinite")


def refuse_rows(bad: np.ndarray, index: pd.Index, what: str, cause: str) -> None:
    if len(bad) > 1 and bad.all() and cause.startswith("missing"):
        raise ValueError(f"{what} is empty: all of its {len(bad)} values are missing. Drop it.")
    if bad.any():
        raise ValueError(
            f"{what} has {cause} values in {bad.sum()} of {len(bad)} rows "
            f"(at {listing(index[bad])}), which leaves {(~bad).sum()} complete. Drop those rows or "
            "fill them in."
        )


def _kind(cls: type) -> str:
    # Times come first because NumPy's timedelta is an integer.
    if issubclass(cls, _TIME_TYPES):
        return "time"
    if issubclass(cls, numbers.Real | Decimal | np.bool_):
        return "number"
    if issubclass(cls, numbers.Complex):
        return "complex"
    return "text" if issubclass(cls, str) else cls.__name__


def _refuse_kinds(kinds: set[str], column: pd.Series, what: str) -> None:
    if "time" in kinds:
        raise ValueError(
            f"{what} holds dates or durations. Convert them to numbers in a unit of your "
            "choice, such as days since a start date."
        )
    if "complex" in kinds:
        raise ValueError(f"{what} holds complex numbers. Pass real and imaginary parts apart.")
    if kinds == {"number", "text"}:
        example = _worst_cell(column[[isinstance(value, str) for value in column]])
        raise ValueError(
            f"{what} mixes numbers with text, such as {example}. Correct that and convert it with "
            "pd.to_numeric, or with .astype('category') if the values are labels."
        )
    others = listing(sorted(kinds - {"number", "text"}))
    raise ValueError(f"{what} holds values of type {others}. Convert them to numbers or text.")


def _read_text(column: pd.Series, what: str) -> pd.Categorical:
    labels = pd.Categorical(respelt(column))
    blank = np.array([not level for level in labels.categories])
    refuse_rows(blank[labels.codes], column.index, what, "missing (blank)")
    return labels


def refuse_disguised(column: pd.Series, labels: pd.Categorical, what: str) -> None:
    """Refuse text that is mostly numbers or dates, unless it is declared categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    if example := _mostly(_DATE, labels):
        raise ValueError(
            f"{what} holds dates as text, such as {quote(example)}. Convert them to numbers, "
            "such as days since a start date, or use .astype('category') if they are labels."
        )
    if _mostly(_NUMBER, labels):
        raise ValueError(
            f"{what} holds numbers as text, such as {_worst_cell(column)}. Convert it with "
            "pd.to_numeric (read decimal commas with read_csv(decimal=',')), or with "
            ".astype('category') if the values are labels."
        )


def _worst_cell(text: pd.Series) -> str:
    """Quote the first cell that is least like a number: the one that made the column text."""
    text = text.astype(object)
    unreadable = pd.to_numeric(text, errors="coerce").isna().to_numpy()
    unlike = np.array([_NUMBER.fullmatch(cell) is None for cell in text])
    row = int(np.argmax(unreadable * (1 + unlike)))
    return f"{quote(text.iloc[row])} in row {quote(text.index[row])}"


def _mostly(pattern: re.Pattern, labels: pd.Categorical) -> Any:
    """Return a matching level if half of the rows or levels match: a few may be "n/a" or "?"."""
    matches = np.array([pattern.fullmatch(level) is not None for level in labels.categories])
    if matches[labels.codes].mean() >= 0.5 or matches.mean() > 0.5:
        return labels.categories[matches.argmax()]
    return None
