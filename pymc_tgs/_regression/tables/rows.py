"""Read an argument that has one value for each row of X."""

import numpy as np
import pandas as pd

from pymc_tgs._regression.tables.columns import read_column, refuse_disguised
from pymc_tgs._regression.tables.containers import (
    as_frame,
    dense,
    require_same_rows,
    row_index,
    unwrap,
)
from pymc_tgs._regression.tables.labels import listing, named


def read_rows(values: object, n_rows: int, index: pd.Index | None, argument: str) -> np.ndarray:
    """Return weights, an offset or trials as fresh, finite float64. A scalar is broadcast."""
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        number = read_numbers(as_series([np.asarray(values)[()]], argument), argument)
        return np.full(n_rows, number[0])
    column = aligned_series(values, n_rows, index, argument)
    return read_numbers(column, named(argument, column))


def read_numbers(column: pd.Series, argument: str) -> np.ndarray:
    values = read_column(column, argument)
    if isinstance(values, pd.Categorical):
        refuse_disguised(column, values, argument)
        raise ValueError(
            f"{argument} must hold numbers, but holds the labels {listing(values.categories)}."
        )
    return values


def as_series(values: object, argument: str) -> pd.Series:
    """Accept any container of a single column."""
    data = unwrap(values, argument)
    if data.ndim != 1 and data.shape[1:] != (1,):
        found = f"has shape {data.shape}" if data.ndim else f"is a {type(values).__name__}"
        raise ValueError(f"{argument} must be a single column of values, but it {found}.")
    if isinstance(data, pd.Series):
        return data
    if isinstance(data, pd.DataFrame):
        return data.iloc[:, 0]
    array = dense(data)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return as_frame(array.reshape(-1, 1)).iloc[:, 0].rename(None)


def aligned_series(values: object, n_rows: int, index: pd.Index | None, argument: str) -> pd.Series:
    """Return a single column whose rows are those of X, in the same order."""
    column = as_series(values, argument)
    if len(column) != n_rows:
        raise ValueError(
            f"{argument} has {len(column)} values, but X has {n_rows} rows. "
            "Their lengths must match."
        )
    if index is not None and (own := row_index(values)) is not None:
        require_same_rows(index, own, "X", argument)
    return column
