"""Check the columns of a table and lay them out as one numeric matrix."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from .columns import read_column, refuse_missing, require_finite
from .containers import Matrix, canonical_sparse, native
from .labels import describe


def split_table(frame: pd.DataFrame, argument: str) -> tuple[Matrix, dict[int, pd.Categorical]]:
    """Return the numeric columns as one matrix, and the others by their position."""
    try:
        return _split_columns(frame, argument)
    except ValueError as error:  # counting missing values is slow, so it waits for an error
        refuse_missing(frame, argument)
        raise error from None


def _split_columns(frame: pd.DataFrame, argument: str) -> tuple[Matrix, dict[int, pd.Categorical]]:
    dtypes = frame.dtypes.tolist()
    first = dtypes[0]
    if len(set(dtypes)) == 1 and first.kind in "biuf":
        values = None
        if isinstance(first, np.dtype):
            values = native(frame.to_numpy())
        elif isinstance(first, pd.SparseDtype) and first.fill_value == 0:
            values = canonical_sparse(frame.sparse.to_coo(), argument)
        if values is not None:
            require_finite_matrix(values, argument, frame.index, frame.columns)
            return values, {}

    typed = np.array([dtype.kind in "biuf" for dtype in dtypes])
    numbers = np.empty(frame.shape, order="F")
    if typed.any():
        block = frame.iloc[:, typed].to_numpy(dtype=np.float64, na_value=np.nan)
        require_finite_matrix(block, argument, frame.index, frame.columns[typed])
        numbers[:, typed] = block
    labelled = {}
    for j in np.flatnonzero(~typed).tolist():
        column = read_column(frame.iloc[:, j], describe(frame.columns[j], argument))
        if isinstance(column, pd.Categorical):
            labelled[j] = column
        else:
            numbers[:, j] = column
    return np.delete(numbers, list(labelled), axis=1) if labelled else numbers, labelled


def require_finite_matrix(
    values: Matrix, argument: str, index: pd.Index | None = None, labels: pd.Index | None = None
) -> None:
    if values.dtype.kind != "f":
        return
    if not isinstance(values, np.ndarray):
        if np.isfinite(values.data).all():
            return
        entries = values.tocoo()
        j = int(entries.col[~np.isfinite(entries.data)].min())
        column = values[:, [j]].toarray().ravel()
    else:
        # The extremes reveal NaN and infinity without a temporary of the size of the data.
        finite = np.isfinite(values.min(axis=0)) & np.isfinite(values.max(axis=0))
        if finite.all():
            return
        j = int(finite.argmin())
        column = values[:, j]
    rows = pd.RangeIndex(len(column)) if index is None else index
    require_finite(column, rows, describe(j if labels is None else labels[j], argument))


def column_starts(n_columns: int, bases: Mapping[int, Array]) -> Array:
    """Original column j becomes the coded columns from `starts[j]` up to `starts[j + 1]`."""
    widths = np.ones(n_columns, dtype=np.intp)
    for j, basis in bases.items():
        widths[j] = basis.shape[1]
    return np.concatenate([[0], np.cumsum(widths)])


def with_factors(numbers: Matrix, codes: Mapping[int, Array], bases: Mapping[int, Array]) -> Matrix:
    """Put the rows of each categorical's basis where the column stood among the numeric ones."""
    if not bases:
        return numbers
    n_rows, n_numeric = numbers.shape
    starts = column_starts(n_numeric + len(bases), bases)
    values = np.zeros((n_rows, starts[-1]), order="F")
    values[:, np.delete(starts[:-1], list(bases))] = numbers
    for j, code in codes.items():
        values[:, starts[j] : starts[j + 1]] = bases[j][code]
    return values
