"""Read the response."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._warnings import warn

from .coding import Coding
from .columns import read_column, refuse_disguised
from .labels import listing, named, plain_label, quote
from .predictors import Predictors
from .rows import aligned_series
from .suspicions import warn_of_codes

_log = logging.getLogger("pymc.tgs")


@dataclass(frozen=True, eq=False)
class Response:
    """The response as float64. If it has ``labels``, the values are positions among those."""

    values: np.ndarray
    labels: tuple | None


def read_response(
    y: Any, predictors: Predictors, check: Callable[[pd.Series], None], is_ordered: bool = False
) -> Response:
    """Check y against X. ``check`` refuses the numbers that its family can't have."""
    column = aligned_series(y, predictors.values.shape[0], predictors.index, "y")
    what = named("y", column)
    values, labels = read_column(column, what), None
    if isinstance(values, pd.Categorical):
        refuse_disguised(column, values, what)
        values, labels = _code_order(values, what) if is_ordered else _code_labels(values)
    check(pd.Series(values, column.index, name=what))
    for part in filter(None, (predictors, predictors.covariates)):
        _refuse_leak(values, column.name, part)
    coding = getattr(predictors.coding, "whole", predictors.coding)
    if isinstance(coding, Coding):  # a formula has looked at its own columns
        warn_of_codes(values[:, None], None, "y")
    if is_ordered and labels is None:
        levels, values = np.unique(values, return_inverse=True)
        return Response(values.astype(np.float64), tuple(levels.tolist()))
    if labels is not None and not is_ordered:
        _log.info("y is coded as 1 for %s and 0 for %s.", quote(labels[1]), quote(labels[0]))
    return Response(values, labels)


def _code_order(labels: pd.Categorical, what: str) -> tuple[np.ndarray, tuple]:
    if not labels.ordered:
        raise ValueError(
            f"{what} has the labels {listing(labels.categories)} in no order, and the ordinal "
            "family needs one. Pass numbers, or pd.Categorical(y, [lowest, ..., highest], "
            "ordered=True)."
        )
    return labels.codes.astype(np.float64), tuple(labels.categories.tolist())


def _code_labels(labels: pd.Categorical) -> tuple[np.ndarray, tuple[Any, Any]]:
    # Two declared categories say which is 1 even if only one of them occurs.
    if len(labels.categories) > 2:
        labels = labels.remove_unused_categories()
    levels = labels.categories.tolist()
    if len(levels) == 1:
        raise ValueError(
            f"y has only one label, {quote(levels[0])}, which could mean 0 or 1. Pass Booleans, "
            "or a categorical with both labels as its categories."
        )
    if len(levels) > 2:
        raise ValueError(
            f"y has {len(levels)} labels ({listing(levels)}), but must hold numbers or two "
            f"labels. Convert it to numbers, or to Booleans such as y == {quote(levels[-1])}. For "
            "ordered labels, use family='ordinal'."
        )
    return labels.codes.astype(np.float64), (levels[0], levels[1])


def _refuse_leak(y: np.ndarray, name: Any, predictors: Predictors) -> None:
    columns = predictors.coding.columns
    label = None if name is None else plain_label(name)
    # Integer names are pandas' defaults, which unrelated frames share.
    if columns is not None and isinstance(label, str) and label in columns:
        raise ValueError(
            f"The response {label!r} is also a column of X. Remove it with "
            f"X.drop(columns={name!r}), or rename y if they are different quantities."
        )
    copies = _columns_equal_to(y, predictors.values)
    if len(copies):
        message = (
            f"Column {quote(predictors.names[copies[0]])} of X is identical to y: the response "
            "seems to be among the predictors. Drop that column."
        )
        if columns is not None:
            raise ValueError(message)
        warn(message)


def _columns_equal_to(y: np.ndarray, X: Any) -> np.ndarray:
    """Filter the columns a few rows at a time, so that hardly any of X is read."""
    if sparse.issparse(X) or y.min() == y.max():
        return np.array([], dtype=np.intp)
    if X.dtype.kind == "f":
        with np.errstate(over="ignore"):
            y = y.astype(X.dtype)
    # The extreme rows go first: rare events and rare variants agree on most of the others.
    candidates = np.flatnonzero((X[y.argmax()] == y.max()) & (X[y.argmin()] == y.min()))
    start = 0
    while len(candidates) and start < len(y):
        rows = slice(start, start + max(4, 2**16 // len(candidates)))
        candidates = candidates[(X[rows, candidates] == y[rows, None]).all(axis=0)]
        start = rows.stop
    return candidates
