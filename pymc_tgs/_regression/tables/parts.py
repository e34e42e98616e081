"""Some of the coded columns as a design of their own: the covariates, or all the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_tgs._regression.tables.labels import quote
from pymc_tgs._regression.tables.levels import Unseen
from pymc_tgs._regression.tables.lookup import Lookup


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
