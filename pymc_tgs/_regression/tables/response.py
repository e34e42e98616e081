"""Read the response."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from .coding import Coding
from .columns import aligned_series, as_series, read_column, refuse_disguised, refuse_lookalikes
from .containers import Matrix, dense
from .labels import listing, named, plain_label, quote
from .predictors import Predictors
from .suspicions import refuse_codes

_log = logging.getLogger("pymc.tgs")


@dataclass(frozen=True, eq=False)
class Response:
    """The response as float64. If it has ``labels``, the values are positions among those."""

    values: Array
    labels: tuple | None
    name: str


def has_two_values(y: object) -> bool:
    column = as_series(y, "y")
    return len(pd.unique(read_column(column, named("y", column)))) == 2 < len(column)


def read_response(
    y: object,
    predictors: Predictors,
    check: Callable[[pd.Series], None],
    kind: str | None = None,
    check_data: bool = True,
) -> Response:
    """Check y against X. ``check`` and ``kind`` are its family's `check` and `labels`."""
    column = aligned_series(y, predictors.values.shape[0], predictors.index, "y")
    what = named("y", column)
    values, labels = read_column(column, what), None
    if isinstance(values, pd.Categorical):
        refuse_disguised(column, values, what)
        refuse_lookalikes(column, values.categories, what)
        values, labels = _code_order(values, what) if kind == "ordered" else _code_labels(values)
    coding = getattr(predictors.coding, "whole", predictors.coding)
    if check_data and isinstance(coding, Coding):  # a formula has looked at its own columns
        refuse_codes(values[:, None], None, what)
    levels, positions = np.unique(values, return_inverse=True)
    is_binary = kind == "binary" and len(levels) == 2
    check(pd.Series(positions if is_binary else values, column.index, name=what))
    for part in filter(None, (predictors, predictors.covariates)):
        refuse_leak(values, column.name, part, check_data)
    if labels is None and (is_binary or kind == "ordered"):
        values, labels = positions.astype(np.float64), tuple(levels.tolist())
        if is_binary:  # as the user wrote them, since `levels` are floats
            labels = tuple(column.iloc[[values.argmin(), values.argmax()]].tolist())
    if labels is not None and kind != "ordered" and labels != (0, 1):
        _log.info("y is coded as 1 for %s and 0 for %s.", quote(labels[1]), quote(labels[0]))
    return Response(values, labels, column.name if isinstance(column.name, str) else "y")


def _code_order(labels: pd.Categorical, what: str) -> tuple[Array, tuple]:
    if not labels.ordered:
        raise ValueError(
            f"{what} has the labels {listing(labels.categories)} in no order, and the ordinal "
            "family needs one. Pass numbers, or pd.Categorical(y, [lowest, ..., highest], "
            "ordered=True)."
        )
    return labels.codes.astype(np.float64), tuple(labels.categories.tolist())


def _code_labels(labels: pd.Categorical) -> tuple[Array, tuple]:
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
    return labels.codes.astype(np.float64), tuple(levels)


def refuse_leak(
    y: Array, name: Hashable, predictors: Predictors, check_data: bool, what: str = "y"
) -> None:
    columns = predictors.coding.columns
    label = None if name is None else plain_label(name)
    # Integer names are pandas' defaults, which unrelated frames share.
    if columns is not None and isinstance(label, str) and label in columns:
        raise ValueError(
            f"The response {label!r} is also a column of X. Remove it with "
            f"X.drop(columns={name!r}), or rename {what} if they are different quantities."
        )
    if check_data and len(equal := _columns_equal_to(y, predictors.values)):
        raise ValueError(
            f"Column {quote(predictors.names[equal[0]])} of X is identical to {what}: the response "
            "seems to be among the predictors. Drop that column. If it is so by chance, pass "
            "check_data=False."
        )


def _columns_equal_to(y: Array, X: Matrix) -> Array:
    """Filter the columns a few rows at a time, so that hardly any of X is read."""
    if y.min() == y.max():
        return np.array([], dtype=np.intp)
    if X.dtype.kind == "f":
        with np.errstate(over="ignore"):
            y = y.astype(X.dtype)
    # The extreme rows go first: rare events and rare variants agree on most of the others.
    extremes = [y.argmax(), y.argmin()]
    candidates = np.flatnonzero((dense(X[extremes]) == y[extremes, None]).all(axis=0))
    start = 0
    while len(candidates) and start < len(y):
        rows = slice(start, start + max(4, 2**16 // len(candidates)))
        candidates = candidates[(dense(X[rows, candidates]) == y[rows, None]).all(axis=0)]
        start = rows.stop
    return candidates
