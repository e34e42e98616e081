"""The levels of a categorical column: checking them, coding them, and meeting new ones."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from pymc_tgs._warnings import warn

from .columns import refuse_disguised
from .labels import listing, quote

FACTORS = ("whole", "levels", "contrasts")
# In a handful of rows, distinct values are no evidence of an identifier.
MIN_IDENTIFIER_ROWS = 5
_IDENTIFIER_SHARE = 0.9
# Punctuation between digits or as a sign tells levels apart: 1.5 and 15, A- and A.
_MEANINGFUL = re.compile(r"((?<=\d)\s*[^\w\s]\s*(?=\d)|^[-.](?=\d)|-$|[#*%]+$)")


def read_levels(column: pd.Series, labels: pd.Categorical, what: str) -> pd.Categorical:
    """The labels with the levels that occur, if they can be a predictor."""
    refuse_disguised(column, labels, what)
    labels = labels.remove_unused_categories()
    n_levels, n_rows = len(labels.categories), len(labels)
    if n_levels == 1:
        raise ValueError(
            f"{what} has only one level, {quote(labels.categories[0])}, so it cannot explain "
            "anything. Drop the column."
        )
    if n_rows >= MIN_IDENTIFIER_ROWS and n_levels >= _IDENTIFIER_SHARE * n_rows:
        raise ValueError(
            f"{what} looks like an identifier: it has {n_levels} distinct values in {n_rows} "
            "rows. Drop it, or move it to the index with .set_index."
        )
    warn_of_lookalikes(labels.categories, what)
    return labels


def warn_of_lookalikes(levels: pd.Index, what: str) -> None:
    alike: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str) and (key := _skeleton(level)):
            alike.setdefault(key, []).append(level)
    # Two Unicode forms of one word print the same, unless they are escaped.
    found = [
        " and ".join(repr(x) if unicodedata.is_normalized("NFC", x) else f"{x!a}" for x in same)
        for same in alike.values()
        if len(same) > 1
    ]
    if found:
        warn(
            f"{what} has levels that differ only by case, spaces, punctuation or Unicode form: "
            f"{'; '.join(found[:5])}{'; ...' * (len(found) > 5)}. They count as different. If "
            "they mean the same, spell them alike."
        )


def _skeleton(level: str) -> str:
    parts = _MEANINGFUL.split(unicodedata.normalize("NFKC", level).casefold().strip())
    return "".join(
        character
        for number, part in enumerate(parts)
        for character in part
        if unicodedata.category(character)[0] not in ("ZC" if number % 2 else "PZC")
    )


def level_basis(count: int, factors: str) -> np.ndarray:
    """The coded columns of each level. A whole factor has orthonormal sum-to-zero contrasts."""
    if factors == "whole":
        return helmert(count).T
    return np.eye(count)[:, int(factors == "contrasts") :]


def with_average(basis: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """One more row, for the code -1: the level of a training row chosen at random."""
    return np.vstack([basis, shares @ basis])


@dataclass
class Unseen:
    """The rows whose level the model has not met, by column, if they are to be averaged."""

    rows: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return int(np.any(list(self.rows.values()), axis=0).sum())


def level_codes(column: pd.Series, known: pd.Index, what: str, unseen: Unseen | None) -> np.ndarray:
    """The position of each value among the known levels, or -1 if ``unseen`` notes it."""
    if (missing := column.isna().to_numpy()).any():
        raise ValueError(
            f"{what} has missing values (at {listing(column.index[missing])}). "
            "Drop those rows or fill them in."
        )
    values = column.to_numpy(dtype=object)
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
        unseen.rows[f"{what} ({new})"] = codes < 0
        return codes
    raise ValueError(f"{what} has {problem}: {new}. The model knows {listing(known, 10)}. {cure}.")
