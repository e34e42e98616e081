"""Resolve the arguments that name predictors, such as ``always`` and ``prior_inclusion``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_tgs._regression.tables.containers import library
from pymc_tgs._regression.tables.grouping import Grouping
from pymc_tgs._regression.tables.labels import is_integer, listing, plain_label, quote


@dataclass(frozen=True, eq=False)
class Lookup:
    """The names of a design's columns, and of the indicators that switch them."""

    names: pd.Index  # one label for each coded column
    columns: pd.Index | None = None  # the original columns' labels, if X had any
    grouping: Grouping | None = field(default=None, kw_only=True)  # None: one indicator a column
    # Of the columns, to set apart the directions that an interaction's empty cells void.
    rotation: Any = field(default=None, kw_only=True)

    def turned(self, matrix: Any) -> Any:
        return matrix if self.rotation is None else np.asfortranarray(matrix @ self.rotation)

    @property
    def indicators(self) -> pd.Index:
        return self.names if self.grouping is None else self.grouping.names

    def spans(self) -> Mapping[str | int, Sequence[int]]:
        """The coded columns that each label of the user's stands for."""
        raise NotImplementedError

    def rows_of(self, argument: str, X_new: Any) -> np.ndarray | None:
        """The new rows' offset or trials, if a formula says how to compute them from X_new."""
        return None

    @cached_property
    def _aliases(self) -> Mapping[str | int, Sequence[int]]:
        """The indicators that each label stands for."""
        if self.grouping is None:
            return self.spans()
        owner = self.grouping.owner
        found = {label: sorted(set(owner[list(span)])) for label, span in self.spans().items()}
        return found | {
            name: [k] for k, name in enumerate(self.indicators) if isinstance(name, str)
        }

    def positions(self, columns: Any, argument: str) -> np.ndarray:
        """Resolve names, positions or a Boolean mask to sorted, distinct positions."""
        if isinstance(columns, pd.Series) and columns.dtype.kind == "b":
            return np.flatnonzero(self.per_column(columns, argument))
        keys = self._as_keys(columns)
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            return np.flatnonzero(self.per_column(keys, argument))
        found = self._resolve(keys, argument)
        return np.unique(np.array([j for group in found for j in group], dtype=np.intp))

    def per_column(self, values: Any, argument: str) -> np.ndarray:
        """Expand a number, a sequence or a mapping by name to one float for each indicator."""
        p = len(self.indicators)
        if isinstance(values, Mapping) or self._is_labelled(values):
            keys, given = list(values.keys()), [value for _, value in values.items()]
            result, counts = np.zeros(p), np.zeros(p, dtype=int)
            groups = self._resolve(keys, argument)
            for group, number in zip(groups, _floats(given, argument), strict=True):
                result[list(group)] = number
                counts[list(group)] += 1
            for bad, problem in ((counts == 0, "no value"), (counts > 1, "more than one value")):
                if bad.any():
                    raise ValueError(
                        f"{argument} has {problem} for {listing(self.indicators[bad])}."
                    )
        else:
            result = _floats(values, argument)
            if result.shape not in ((), (p,)):
                raise ValueError(
                    f"{argument} has shape {result.shape}, but needs one value for each of the "
                    f"{p} predictors ({listing(self.indicators)})."
                )
            result = np.full(p, result)
        if (missing := np.isnan(result)).any():
            raise ValueError(
                f"{argument} is missing (NaN) for {listing(self.indicators[missing])}."
            )
        return result

    def _as_keys(self, columns: Any) -> list:
        if columns is None:
            return []
        if (
            isinstance(columns, tuple)
            and len(columns) > 1
            and plain_label(columns) in self._aliases
        ):
            # A MultiIndex label, unless its parts are themselves columns.
            several = all(plain_label(part) in self._aliases for part in columns)
            return list(columns) if several else [columns]
        if library(columns) == "numpy" and columns.ndim == 0:
            return [columns.item()]
        return list(columns) if pd.api.types.is_list_like(columns) else [columns]

    def _resolve(self, keys: list, argument: str) -> list[Sequence[int]]:
        p = len(self.indicators)
        groups = [self._aliases.get(plain_label(key)) for key in keys]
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

    def _is_labelled(self, values: Any) -> bool:
        if not isinstance(values, pd.Series):
            return False
        return self.columns is not None or not values.index.equals(pd.RangeIndex(len(values)))


def _floats(values: Any, argument: str) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "biufO":
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{argument} must hold real numbers, with none missing.")
