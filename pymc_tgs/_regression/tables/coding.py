"""The map from a user's columns to the model's predictors, for new rows and for arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.types import Array
from .columns import no_longer_numbers
from .containers import (
    Matrix,
    as_frame,
    canonical_sparse,
    dense,
    is_numeric,
    library,
    native,
    unwrap,
)
from .grouping import Grouping
from .labels import (
    as_list,
    describe,
    is_integer,
    listing,
    plain_label,
    plain_labels,
    quote,
    require_unique,
)
from .levels import Unseen, level_basis, level_codes, with_average
from .matrix import column_starts, require_finite_matrix, split_table, with_factors


@dataclass(frozen=True, eq=False)
class Lookup:
    """The names of a design's columns, and of the indicators that switch them."""

    names: pd.Index  # one label for each coded column
    columns: pd.Index | None = None  # the original columns' labels, if X had any
    grouping: Grouping | None = field(default=None, kw_only=True)  # None: one indicator a column
    # Rotates the coded columns so that those made redundant by an interaction's empty cells are 0.
    rotation: sparse.csr_array | None = field(default=None, kw_only=True)

    def rotate(self, matrix: Matrix) -> Matrix:
        return matrix if self.rotation is None else np.asfortranarray(matrix @ self.rotation)

    @property
    def indicators(self) -> pd.Index:
        return self.names if self.grouping is None else self.grouping.names

    def spans(self) -> Mapping[str | int, Sequence[int]]:
        """The coded columns that each label of the user's stands for."""
        raise NotImplementedError

    def rows_of(self, argument: str, X_new: object) -> Array | None:
        """The new rows' offset or trials, if a formula says how to compute them from X_new."""
        return None

    @cached_property
    def _indicators_by_label(self) -> Mapping[str | int, Sequence[int]]:
        """The indicators that each label stands for."""
        if self.grouping is None:
            return self.spans()
        owner = self.grouping.owner
        found = {label: sorted(set(owner[list(span)])) for label, span in self.spans().items()}
        own = {name: [k] for k, name in enumerate(self.indicators) if isinstance(name, str)}
        return found | own

    def positions(self, columns: object, argument: str) -> Array:
        """Resolve names, positions or a Boolean mask to sorted, distinct positions."""
        if isinstance(columns, pd.Series) and columns.dtype.kind == "b":
            return np.flatnonzero(self.per_column(columns, argument))
        keys = self._as_keys(columns)
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            return np.flatnonzero(self.per_column(keys, argument))
        found = self._resolve(keys, argument)
        return np.unique(np.array([j for group in found for j in group], dtype=np.intp))

    def per_column(self, values: Any, argument: str) -> Array:
        """Expand a number, a sequence or a mapping by name to one float for each indicator."""
        p = len(self.indicators)
        if isinstance(values, Mapping) or self._is_labelled(values):
            keys, given = list(values.keys()), [value for _, value in values.items()]
            result, counts = np.zeros(p), np.zeros(p, dtype=int)
            groups = self._resolve(keys, argument)
            for group, number in zip(groups, _floats(given, argument), strict=True):
                result[list(group)] = number
                counts[list(group)] += 1
            self._refuse_any(counts == 0, f"{argument} has no value")
            self._refuse_any(counts > 1, f"{argument} has more than one value")
        else:
            result = _floats(values, argument)
            if result.shape not in ((), (p,)):
                raise ValueError(
                    f"{argument} has shape {result.shape}, but needs one value for each of the "
                    f"{p} predictors ({listing(self.indicators)})."
                )
            result = np.full(p, result)
        self._refuse_any(np.isnan(result), f"{argument} is missing (NaN)")
        return result

    def _refuse_any(self, is_bad: Array, problem: str) -> None:
        if is_bad.any():
            raise ValueError(f"{problem} for {listing(self.indicators[is_bad])}.")

    def _as_keys(self, columns: Any) -> list:
        is_tuple = isinstance(columns, tuple) and len(columns) > 1
        if is_tuple and plain_label(columns) in self._indicators_by_label:
            # A MultiIndex label, unless its parts are themselves columns.
            several = all(plain_label(part) in self._indicators_by_label for part in columns)
            return list(columns) if several else [columns]
        if library(columns) == "numpy" and columns.ndim == 0:
            return [columns.item()]
        return as_list(columns)

    def _resolve(self, keys: list, argument: str) -> list[Sequence[int]]:
        p = len(self.indicators)
        groups = [self._indicators_by_label.get(plain_label(key)) for key in keys]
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
                    f"The predictors are {listing(self.indicators, 10)}."
                )
            found.append(group)
        return found

    def _is_labelled(self, values: object) -> bool:
        if not isinstance(values, pd.Series):
            return False
        return self.columns is not None or not values.index.equals(pd.RangeIndex(len(values)))


def _floats(values: object, argument: str) -> Array:
    try:
        if np.asarray(values).dtype.kind in "biufO":
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{argument} must hold real numbers, with none missing.")


@dataclass(frozen=True, eq=False)
class Coding(Lookup):
    """How the columns of X became predictors."""

    # The levels of each categorical column, and their shares of the rows, by original position.
    levels: Mapping[int, pd.Index] = field(default_factory=dict)
    shares: Mapping[int, Array] = field(default_factory=dict)
    factors: str = "whole"

    def apply(self, X_new: object, unseen: Unseen | None = None) -> Any:
        """Code new rows exactly as the training rows were."""
        data = self._as_rows(unwrap(X_new, "X_new"))
        if data.shape[0] == 0:
            raise ValueError("X_new has no rows.")
        if isinstance(data, pd.DataFrame):
            return self._code(self._select(data), unseen)
        if self.levels and self.factors == "whole":  # no user could give the coded contrasts
            self._require_width(data, self._n_original)
            return self._code(as_frame(dense(data)), unseen)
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
    def bases(self) -> dict[int, Array]:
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

    def _holds_numeric_levels(self, array: Array) -> bool:
        """Whether a numeric array holds the original columns rather than the coded ones."""
        if not self.levels or array.shape[1] != self._n_original:
            return False
        return all(map(is_numeric, self.levels.values()))

    def _require_width(self, data: Matrix | pd.DataFrame, width: int) -> None:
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

    def _code(self, frame: pd.DataFrame, unseen: Unseen | None) -> Matrix:
        codes = {
            j: level_codes(frame.iloc[:, j], known, describe(self._label(j), "X_new"), unseen)
            for j, known in self.levels.items()
        }
        bases = {j: with_average(basis, self.shares[j]) for j, basis in self.bases.items()}
        numeric = np.delete(np.arange(frame.shape[1]), list(codes))
        if not len(numeric):
            return with_factors(np.empty((len(frame), 0)), codes, bases)
        numbers, labelled = split_table(frame.iloc[:, numeric] if codes else frame, "X_new")
        if labelled:
            raise no_longer_numbers(describe(self._label(int(numeric[min(labelled)])), "X_new"))
        return with_factors(numbers, codes, bases)


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnSubset(Lookup):
    """Some columns of another coding. Users' names and positions still refer to the whole."""

    whole: Any  # a `Coding` or a `FormulaCoding`
    is_kept: Array  # by indicator of the whole
    kept_columns: Array

    def apply(self, X_new: object, unseen: Unseen | None = None) -> Any:
        return self.rotate(self.whole.apply(X_new, unseen)[:, self.kept_columns])

    def rows_of(self, argument: str, X_new: object) -> Array | None:
        return self.whole.rows_of(argument, X_new)

    def _as_keys(self, columns: object) -> list:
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
