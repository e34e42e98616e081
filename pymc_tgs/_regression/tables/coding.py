"""The map from a user's columns to the model's predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._regression.tables.containers import canonical_sparse, is_numeric, native, unwrap
from pymc_tgs._regression.tables.labels import listing, plain_labels, quote, require_unique
from pymc_tgs._regression.tables.levels import Unseen, level_basis, level_codes, with_average
from pymc_tgs._regression.tables.lookup import Lookup
from pymc_tgs._regression.tables.matrix import (
    as_frame,
    column_starts,
    describe,
    require_finite_matrix,
    split_table,
    with_dummies,
)


@dataclass(frozen=True, eq=False)
class Coding(Lookup):
    """How the columns of X became predictors."""

    # The levels of each categorical column, and their shares of the rows, by original position.
    levels: Mapping[int, pd.Index] = field(default_factory=dict)
    shares: Mapping[int, np.ndarray] = field(default_factory=dict)
    factors: str = "whole"

    def apply(self, X_new: Any, unseen: Unseen | None = None) -> Any:
        """Code new rows exactly as the training rows were."""
        data = self._as_rows(unwrap(X_new, "X_new"))
        if data.shape[0] == 0:
            raise ValueError("X_new has no rows.")
        if isinstance(data, pd.DataFrame):
            return self._code(self._select(data), unseen)
        if self.levels and self.factors == "whole":  # its coded columns are no user's to give
            self._require_width(data, self._n_original)
            return self._code(as_frame(data.toarray() if sparse.issparse(data) else data), unseen)
        if sparse.issparse(data):
            values = canonical_sparse(data, "X_new")
        elif is_numeric(data) and not self._holds_numeric_levels(data):
            values = native(data)
        else:
            self._require_width(data, self._n_original)
            return self._code(as_frame(data), unseen)
        self._require_width(values, len(self.names))
        require_finite_matrix(values, "X_new", labels=self.names)
        return values

    @cached_property
    def bases(self) -> dict[int, np.ndarray]:
        return {j: level_basis(len(known), self.factors) for j, known in self.levels.items()}

    @property
    def _n_original(self) -> int:
        return len(self.names) - sum(basis.shape[1] - 1 for basis in self.bases.values())

    def spans(self) -> dict[str | int, range]:
        if self.columns is None and not self.levels:
            return {}
        spans: dict[str | int, range] = {name: range(j, j + 1) for j, name in enumerate(self.names)}
        if self.columns is not None:
            starts = column_starts(len(self.columns), self.bases).tolist()
            spans.update(zip(self.columns, map(range, starts, starts[1:]), strict=True))
        return spans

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

    def _code(self, frame: pd.DataFrame, unseen: Unseen | None) -> Any:
        codes = {
            j: level_codes(frame.iloc[:, j], known, describe(self._label(j), "X_new"), unseen)
            for j, known in self.levels.items()
        }
        bases = {j: with_average(basis, self.shares[j]) for j, basis in self.bases.items()}
        numeric = np.delete(np.arange(frame.shape[1]), list(codes))
        if not len(numeric):
            return with_dummies(np.empty((len(frame), 0)), codes, bases)
        numbers, labelled = split_table(frame.iloc[:, numeric] if codes else frame, "X_new")
        if labelled:
            what = describe(self._label(int(numeric[min(labelled)])), "X_new")
            raise ValueError(
                f"{what} holds text or categories, but held numbers when the model was built. "
                "Convert it with pd.to_numeric."
            )
        return with_dummies(numbers, codes, bases)


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnSubset(Lookup):
    """Names and positions keep the meaning that they have in the whole."""

    whole: Any
    is_kept: np.ndarray  # by indicator of the whole
    kept_columns: np.ndarray

    @classmethod
    def of(cls, whole: Any, is_kept: np.ndarray) -> "ColumnSubset":
        grouping = whole.grouping
        columns = np.flatnonzero(is_kept if grouping is None else is_kept[grouping.owner])
        return cls(
            whole.names[columns],
            whole.columns,
            grouping=grouping and grouping.among(is_kept),
            whole=whole,
            is_kept=is_kept,
            kept_columns=columns,
        )

    def apply(self, X_new: Any, unseen: Unseen | None = None) -> Any:
        return self.turned(self.whole.apply(X_new, unseen)[:, self.kept_columns])

    def rows_of(self, argument: str, X_new: Any) -> np.ndarray | None:
        return self.whole.rows_of(argument, X_new)

    def _as_keys(self, columns: Any) -> list:
        return self.whole._as_keys(columns)

    def _resolve(self, keys: list, argument: str) -> list[Sequence[int]]:
        places, found = np.cumsum(self.is_kept) - 1, []
        for key, group in zip(keys, self.whole._resolve(keys, argument), strict=True):
            if not self.is_kept[list(group)].all():
                raise ValueError(
                    f"{argument} names {quote(key)}, which is in covariates and so is never "
                    "selected. Leave it out of one of the two."
                )
            found.append(places[list(group)].tolist())
        return found
