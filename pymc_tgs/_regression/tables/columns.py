"""Read one column as numbers or as labels in one spelling, and refuse what is neither."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from itertools import islice

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from .containers import as_frame, dense, require_same_rows, row_index, unwrap
from .labels import OR_IMPUTE, listing, named, quote

_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s?[.,]?\d[\d.,' \u00a0]*([eE][-+]?\d+)?\s?[%€]?\s*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4}|\d\d?\.\d\d?\.\d{4})([T ]\d.*)?\s*"
)
_MOST_NAMED = 30
_TIME_TYPES = datetime.date | datetime.time | datetime.timedelta | pd.Period
_OUTER_SPACE = re.compile(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$")
# Punctuation between digits or as a sign tells levels apart: 1.5 and 15, A- and A.
_MEANINGFUL_PUNCTUATION = re.compile(r"((?<=\d)\s*[^\w\s]\s*(?=\d)|^[-.](?=\d)|-$|[#*%]+$)")


def read_column(column: pd.Series, what: str) -> Array | pd.Categorical:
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
            f"{len(frame)} rows are complete. Drop the other rows or those columns, {OR_IMPUTE}"
        )


def require_finite(values: Array, index: pd.Index, what: str) -> None:
    refuse_rows(np.isnan(values), index, what, "missing")
    refuse_rows(np.isinf(values), index, what, "infinite")


def refuse_rows(bad: Array, index: pd.Index, what: str, cause: str) -> None:
    if len(bad) > 1 and bad.all() and cause.startswith("missing"):
        raise ValueError(f"{what} is empty: all of its {len(bad)} values are missing. Drop it.")
    if bad.any():
        raise ValueError(
            f"{what} has {cause} values in {bad.sum()} of {len(bad)} rows "
            f"(at {listing(index[bad])}), which leaves {(~bad).sum()} complete. Drop those rows, "
            + (OR_IMPUTE if cause.startswith("missing") else "or correct them.")
        )


def no_longer_numbers(what: str) -> ValueError:
    return ValueError(
        f"{what} holds text or categories, but held numbers when the model was built. "
        "Convert it with pd.to_numeric."
    )


def _kind(cls: type) -> str:
    # Times come first because NumPy's timedelta is an integer.
    if issubclass(cls, _TIME_TYPES | np.datetime64 | np.timedelta64):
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
        example = _least_numeric_cell(column[[isinstance(value, str) for value in column]])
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
    if example := _example_if_most_match(_DATE, labels):
        raise ValueError(
            f"{what} holds dates as text, such as {quote(example)}. Convert them to numbers, "
            "such as days since a start date, or use .astype('category') if they are labels."
        )
    if _example_if_most_match(_NUMBER, labels):
        raise ValueError(
            f"{what} holds numbers as text, such as {_least_numeric_cell(column)}. Convert it with "
            "pd.to_numeric (read decimal commas with read_csv(decimal=',')), or with "
            ".astype('category') if the values are labels."
        )


def _least_numeric_cell(text: pd.Series) -> str:
    """Quote the first cell that is least like a number: the one that made the column text."""
    text = text.astype(object)
    unreadable = pd.to_numeric(text, errors="coerce").isna().to_numpy()
    unlike = np.array([_NUMBER.fullmatch(cell) is None for cell in text])
    row = int(np.argmax(unreadable * (1 + unlike)))
    return f"{quote(text.iloc[row])} in row {quote(text.index[row])}"


def _example_if_most_match(pattern: re.Pattern, labels: pd.Categorical) -> str | None:
    """Return a matching level if half of the rows or levels match: a few may be "n/a" or "?"."""
    matches = np.array([pattern.fullmatch(level) is not None for level in labels.categories])
    if matches[labels.codes].mean() >= 0.5 or matches.mean() > 0.5:
        return labels.categories[matches.argmax()]
    return None


def respelt(values: pd.Series, known: Iterable = ()) -> Array:
    """Give one spelling to labels that differ only by surrounding spaces or Unicode form.

    It is that of a ``known`` level, if there is one.
    """
    codes, distinct = pd.factorize(np.asarray(values, object))
    exact = dict.fromkeys(known)
    labels = {_normal_form(level): level for level in reversed(exact) if isinstance(level, str)}
    texts = [text for text in distinct if isinstance(text, str) and text not in exact]
    for tidy in sorted(unicodedata.normalize("NFC", _OUTER_SPACE.sub("", text)) for text in texts):
        labels.setdefault(_normal_form(tidy), tidy)
    changed = {text: labels[_normal_form(text)] for text in texts}
    spellings = pd.Index([changed.get(v, v) for v in distinct], object, tupleize_cols=False)
    return spellings.to_numpy()[codes]


def _normal_form(text: str) -> str:
    return unicodedata.normalize("NFKC", _OUTER_SPACE.sub("", text))


def refuse_lookalikes(column: pd.Series, levels: Iterable, what: str, known: Iterable = ()) -> None:
    """Refuse a pair like "New York" and "new york", unless declared categorical or ``known``."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    first = {_bare_spelling(level): level for level in known if isinstance(level, str)}
    found = [
        f"{first[key]!r} and {level!r}"
        for level in levels
        if isinstance(level, str) and (key := _bare_spelling(level))
        if first.setdefault(key, level) != level
    ]
    if found:
        raise ValueError(
            f"{what} has levels that differ only by case, inner spaces or punctuation: "
            f"{'; '.join(found[:5])}{'; ...' * (len(found) > 5)}. If they mean the same, spell "
            "them alike, as .str.lower() does. If not, convert it with .astype('category')."
        )


def _bare_spelling(level: str) -> str:
    """The level without case, spaces, or punctuation that carries no meaning."""
    parts = _MEANINGFUL_PUNCTUATION.split(_normal_form(level).casefold())
    return "".join(
        character
        for number, part in enumerate(parts)
        for character in part
        if unicodedata.category(character)[0] not in ("ZC" if number % 2 else "PZC")
    )


def read_rows(values: object, n_rows: int, index: pd.Index | None, argument: str) -> Array:
    """Return weights, an offset or trials as fresh, finite float64. A scalar is broadcast."""
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        number = read_numbers(as_series([np.asarray(values)[()]], argument), argument)
        return np.full(n_rows, number[0])
    column = aligned_series(values, n_rows, index, argument)
    return read_numbers(column, named(argument, column))


def read_numbers(column: pd.Series, argument: str) -> Array:
    values = read_column(column, argument)
    if isinstance(values, pd.Categorical):
        refuse_disguised(column, values, argument)
        raise ValueError(
            f"{argument} must hold numbers, but holds the labels {listing(values.categories)}."
        )
    return values


def as_series(values: object, argument: str) -> pd.Series:
    """Accept any container of a single column."""
    data = unwrap(values, argument)
    if data.ndim != 1 and data.shape[1:] != (1,):
        found = f"has shape {data.shape}" if data.ndim else f"is a {type(values).__name__}"
        raise ValueError(f"{argument} must be a single column of values, but it {found}.")
    if isinstance(data, pd.Series):
        return data
    if isinstance(data, pd.DataFrame):
        return data.iloc[:, 0]
    array = dense(data)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return as_frame(array.reshape(-1, 1)).iloc[:, 0].rename(None)


def aligned_series(values: object, n_rows: int, index: pd.Index | None, argument: str) -> pd.Series:
    """Return a single column whose rows are those of X, in the same order."""
    column = as_series(values, argument)
    if len(column) != n_rows:
        raise ValueError(
            f"{argument} has {len(column)} values, but X has {n_rows} rows. "
            "Their lengths must match."
        )
    if index is not None and (own := row_index(values)) is not None:
        require_same_rows(index, own, "X", argument)
    return column
