"""Column labels, and how messages quote them."""

from collections.abc import Hashable, Iterable
from itertools import islice
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

OR_IMPUTE = "or impute several times, sample each table, and join the traces with pymc_tgs.pool."


def quote(value: object) -> str:
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[object], limit: int = 5) -> str:
    """Quote the first few values."""
    shown = [quote(value) for value in islice(values, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def describe(label: Hashable, argument: str) -> str:
    return f"Column {quote(label)} of {argument}"


def as_list(names: Any) -> list:
    """An argument that has one name, several or none."""
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]


def named(argument: str, values: object) -> str:
    """An argument for a message, with the name of its column if it has another."""
    name = getattr(values, "name", None)
    has_own_name = isinstance(name, str) and name not in ("", argument)
    return f"{argument} ({name!r})" if has_own_name else argument


def is_integer(value: object) -> TypeGuard[int | np.integer]:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def plain_label(label: object) -> str | int:
    """Return a string or an integer, which are what netCDF can store."""
    if isinstance(label, tuple):
        return "_".join(str(part) for part in label if part != "")
    return int(label) if is_integer(label) else str(label)


def plain_labels(labels: Iterable[Hashable]) -> pd.Index:
    """Apply `plain_label` to each label. The result may mix strings and integers."""
    return pd.Index([plain_label(label) for label in labels], dtype=object)


def coordinate(labels: Iterable[Hashable]) -> pd.Index:
    """Return labels of one type: integers if they all are, otherwise strings."""
    plain = [plain_label(label) for label in labels]
    if all(isinstance(label, int) for label in plain):
        return pd.Index(plain, dtype=np.int64)
    return pd.Index([str(label) for label in plain], dtype=object)


def require_unique(labels: pd.Index, argument: str, when: str = "") -> None:
    if not labels.is_unique:
        repeated = listing(labels[labels.duplicated()].unique())
        raise ValueError(
            f"{argument} has duplicate names{when}: {repeated}. Rename or drop the repeats."
        )
