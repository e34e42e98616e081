"""The map from a user's columns to the model's predictors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .containers import canonical_sparse, is_numeric, library, native, unwrap
from .labels import is_integer, listing, plain_label, plain_labels, quote, require_unique
from .tables import (
    as_frame,
    column_starts,
    describe,
    require_finite_matrix,
    split_table,
    with_dummies,
)


@dataclass(frozen=True, eq=False)
class Coding:
    """How the columns of X became predictors."""

    names: pd.Index  # one label for each coded column
    columns: pd.Index | None = None  # the original columns' labels, if X had any
    # The levels of each categorical column, reference first, by original position.
    levels: Mapping[int, pd.Index] = field(default_factory=dict)

    def apply(self, X_new: Any) -> Any:
        """Code new rows exactly as the training rows were."""
        data = self._as_rows(unwrap(X_new, "X_new"))
        if data.shape[0] == 0:
            raise ValueError("X_new has no rows.")
        if isinstance(data, pd.DataFrame):
            return self._code(self._select(data))
        if sparse.issparse(data):
            values = canonical_sparse(data, "X_new")
        elif is_numeric(data) and not self._holds_numeric_levels(data):
            values = native(data)
        else:
            self._require_width(data, self._n_original)
            return self._code(as_frame(data))
        self._require_width(values, len(self.names))
        require_finite_matrix(values, "X_new", labels=self.names)
        return values

    def positions(self, columns: Any, argument: str) -> np.ndarray:
        """Resolve names, positions or a Boolean mask to sorted, distinct coded positions."""
        if isinstance(columns, pd.Series) and columns.dtype.kind == "b":
            return np.flatnonzero(self.per_column(columns, argument))
        keys = self._as_keys(columns)
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            return np.flatnonzero(self.per_column(keys, argument))
        found = self._resolve(keys, argument)
        return np.unique(np.array([j for group in found for j in group], dtype=np.intp))

    def per_column(self, values: Any, argument: str) -> np.ndarray:
        """Expand a number, a sequence or a mapping by name to one float for each coded column."""
        p = len(self.names)
        if isinstance(values, Mapping) or self._is_labelled(values):
            keys, given = list(values.keys()), [value for _, value in values.items()]
            result, counts = np.zeros(p), np.zeros(p, dtype=int)
            groups = self._resolve(keys, argument)
            for group, number in zip(groups, _floats(given, argument), strict=True):
                result[group.start : group.stop] = number
                counts[group.start : group.stop] += 1
            for bad, problem in ((counts == 0, "no value"), (counts > 1, "more than one value")):
                if bad.any():
                    raise ValueError(f"{argument} has {problem} for {listing(self.names[bad])}.")
        else:
            result = _floats(values, argument)
            if result.shape not in ((), (p,)):
                raise ValueError(
                    f"{argument} has shape {result.shape}, but needs one value for each of the "
                    f"{p} predictors ({listing(self.names)})."
                )
            result = np.full(p, result)
        if (missing := np.isnan(result)).any():
            raise ValueError(f"{argument} is missing (NaN) for {listing(self.names[missing])}.")
        return result

    @property
    def _n_original(self) -> int:
        return len(self.names) - sum(len(known) - 2 for known in self.levels.values())

    @cached_property
    def _groups(self) -> dict[str | int, range]:
        """The coded positions that each coded or original label stands for."""
        if self.columns is None and not self.levels:
            return {}
        groups: dict[str | int, range] = {
            name: range(j, j + 1) for j, name in enumerate(self.names)
        }
        if self.columns is not None:
            starts = column_starts(len(self.columns), self.levels).tolist()
            groups.update(zip(self.columns, map(range, starts, starts[1:]), strict=True))
        return groups

    def _as_keys(self, columns: Any) -> list:
        if columns is None:
            return []
        if isinstance(columns, tuple) and len(columns) > 1 and plain_label(columns) in self._groups:
            # A MultiIndex label, unless its parts are themselves columns.
            several = all(plain_label(part) in self._groups for part in columns)
            return list(columns) if several else [columns]
        if library(columns) == "numpy" and columns.ndim == 0:
            return [columns.item()]
        return list(columns) if pd.api.types.is_list_like(columns) else [columns]

    def _resolve(self, keys: list, argument: str) -> list[range]:
        p = len(self.names)
        groups = [self._groups.get(plain_label(key)) for key in keys]
        by_label = any(is_integer(k) and g is not None for k, g in zip(keys, groups, strict=True))
        found = []
        for key, group in zip(keys, groups, strict=True):
            # Once one integer is a label, reading another as a position would be a guess.
            if group is None and is_integer(key) and not by_label:
                if not -p <= key < p:
                    raise ValueError(f"{argument} has position {key}, but X has {p} predictors.")
                group = range(int(key) % p, int(key) % p + 1)
            if group is None:
                raise ValueError(
                    f"{argument} names {quote(key)}, which is not a column of X. "
                    f"The predictors are {listing(self.names, 10)}."
                )
            found.append(group)
        return found

    def _is_labelled(self, values: Any) -> bool:
        if not isinstance(values, pd.Series):
            return False
        return self.columns is not None or not values.index.equals(pd.RangeIndex(len(values)))

    def _as_rows(self, data: Any) -> Any:
        """Decide whether one-dimensional input is a column or a single row."""
        if isinstance(data, pd.Series):
            if self.columns is not None and not isinstance(data.index, pd.RangeIndex):
                is_row = self.columns.isin(plain_labels(data.index)).all()
                if is_row or self._n_original > 1:
                    return data.to_frame().T
            if self._n_original == 1:
                return data.to_frame(self._label(0) if data.name is None else data.name)
            data = data.to_numpy()
        if data.ndim < 2:
            return data.reshape((-1, 1) if self._n_original == 1 else (1, -1))
        if data.ndim > 2:
            raise ValueError(f"X_new must have two dimensions, but has shape {data.shape}.")
        return data

    def _label(self, j: int) -> str | int:
        return j if self.columns is None else self.columns[j]

    def _holds_numeric_levels(self, array: np.ndarray) -> bool:
        """Whether a numeric array holds the original columns rather than the coded ones."""
        if not self.levels or array.shape[1] != self._n_original:
            return False
        return all(known.dtype.kind in "biuf" for known in self.levels.values())

    def _require_width(self, data: Any, width: int) -> None:
        if data.shape[1] != width:
            raise ValueError(
                f"X_new has {data.shape[1]} columns, but the model expects {width}. "
                "Columns without names are matched by position."
            )

    def _select(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.columns is None:
            self._require_width(frame, self._n_original)
            return frame
        labels = plain_labels(frame.columns)
        if labels.equals(self.columns):
            return frame
        wanted = np.flatnonzero(labels.isin(self.columns))
        require_unique(labels[wanted], "X_new")
        order = labels[wanted].get_indexer(self.columns)
        if (order < 0).any():
            raise ValueError(
                f"X_new lacks the columns {listing(self.columns[order < 0])}. "
                "It needs every column that the model was built with."
            )
        return frame.iloc[:, wanted[order]]

    def _code(self, frame: pd.DataFrame) -> Any:
        codes = {
            j: _level_codes(frame.iloc[:, j], known, describe(self._label(j), "X_new"))
            for j, known in self.levels.items()
        }
        numeric = np.delete(np.arange(frame.shape[1]), list(codes))
        if not len(numeric):
            return with_dummies(np.empty((len(frame), 0)), codes, self.levels)
        numbers, labelled = split_table(frame.iloc[:, numeric] if codes else frame, "X_new")
        if labelled:
            what = describe(self._label(int(numeric[min(labelled)])), "X_new")
            raise ValueError(
                f"{what} holds text or categories, but held numbers when the model was built. "
                "Convert it with pd.to_numeric."
            )
        return with_dummies(numbers, codes, self.levels)


def _level_codes(column: pd.Series, known: pd.Index, what: str) -> np.ndarray:
    if (missing := column.isna().to_numpy()).any():
        raise ValueError(
            f"{what} has missing values (at {listing(column.index[missing])}). "
            "Drop those rows or fill them in."
        )
    values = column.to_numpy(dtype=object)
    codes = known.astype(object).get_indexer(pd.Index(values, dtype=object))
    if (codes < 0).any():
        changed = column.dtype.kind in "biuf" and known.dtype.kind not in "biuf"
        problem = "numbers where the model had labels" if changed else "unseen levels"
        raise ValueError(
            f"{what} has {problem}: {listing(pd.unique(values[codes < 0]))}. The model knows "
            f"{listing(known, 10)}. Recode or drop those rows."
        )
    return codes


def _floats(values: Any, argument: str) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "biufO":
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{argument} must hold real numbers, with none missing.")
