"""The levels of a categorical column: checking them, coding them, and meeting new ones."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from pymc_tgs._base.budgets import available_memory
from pymc_tgs._base.types import Array
from .columns import refuse_disguised, refuse_lookalikes, respelt
from .labels import listing, quote

FACTORS = ("whole", "levels", "contrasts")
MOST_LEVELS = 2500  # of a factor or an interaction. Flipping one costs their number cubed
# In a handful of rows, distinct values are no evidence of an identifier.
MIN_IDENTIFIER_ROWS = 5
_IDENTIFIER_SHARE = 0.9


def read_levels(column: pd.Series, labels: pd.Categorical, what: str) -> pd.Categorical:
    """The labels with the levels that occur, if they can be a predictor."""
    refuse_disguised(column, labels, what)
    refuse_lookalikes(column, labels.categories, what)
    return check_levels(labels, what)


def check_levels(labels: pd.Categorical, what: str) -> pd.Categorical:
    labels = labels.remove_unused_categories()
    n_levels, n_rows = len(labels.categories), len(labels)
    if n_levels == 1:
        raise ValueError(
            f"{what} has only one level, {quote(labels.categories[0])}, so it cannot explain "
            "anything. Drop the column."
        )
    if n_rows >= MIN_IDENTIFIER_ROWS and n_levels >= _IDENTIFIER_SHARE * n_rows:
        raise ValueError(
            f"{what} looks like an identifier: it has {n_levels} levels in {n_rows} "
            "rows. Drop it, or move it to the index with .set_index."
        )
    require_few_levels(n_levels, what)
    return labels


def require_few_levels(count: int, what: str) -> None:
    if count > MOST_LEVELS:
        raise ValueError(
            f"{what} has {count:,} levels, and the limit is {MOST_LEVELS:,}. Merge the rare ones, "
            "or give them random intercepts."
        )


def require_room(rows: int, columns: int) -> None:
    """Coding holds a few dense copies of the matrix at once."""
    if (needed := 3 * 8 * rows * columns) > available_memory():
        raise MemoryError(
            f"Coding {rows:,} rows as {columns:,} columns would take {needed / 1e9:,.0f} GB, more "
            "than is available. Use fewer levels or interactions, or pass a sparse matrix."
        )


def level_basis(count: int, factors: str) -> Array:
    """The coded columns of each level. A whole factor has orthonormal sum-to-zero contrasts."""
    if factors == "whole":
        return helmert(count).T
    return np.eye(count)[:, int(factors == "contrasts") :]


def with_average(basis: Array, shares: Array) -> Array:
    """One more row, for the code -1: the level of a training row chosen at random."""
    return np.vstack([basis, shares @ basis])


@dataclass
class Unseen:
    """Collects, by column, the rows with levels that the model has not met, to average them."""

    rows: dict[str, Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return int(np.any(list(self.rows.values()), axis=0).sum())


def level_codes(column: pd.Series, known: pd.Index, what: str, unseen: Unseen | None) -> Array:
    """The position of each value among the known levels, or -1 if ``unseen`` collects it."""
    if (missing := column.isna().to_numpy()).any():
        raise ValueError(
            f"{what} has missing values (at {listing(column.index[missing])}). "
            "Drop those rows or fill them in."
        )
    values = respelt(column, known)
    codes = known.astype(object).get_indexer(pd.Index(values, dtype=object))
    if (codes >= 0).all():
        return codes
    new = listing(pd.unique(values[codes < 0]))
    has_numbers = pd.api.types.infer_dtype(values[codes < 0]) != "string"
    if has_numbers and pd.api.types.infer_dtype(known) == "string":
        problem, cure = "numbers where the model had labels", "Recode them"
    elif not has_numbers and known.dtype.kind in "biuf":
        problem, cure = "text where the model's levels are numbers", "Use pd.to_numeric"
    elif unseen is None:
        problem = "unseen levels"
        cure = "Recode or drop those rows, or pass unseen='average' to predict"
    else:
        refuse_lookalikes(column, pd.unique(values[codes < 0]), what, known)
        unseen.rows[f"{what} ({new})"] = codes < 0
        return codes
    raise ValueError(f"{what} has {problem}: {new}. The model knows {listing(known, 10)}. {cure}.")
