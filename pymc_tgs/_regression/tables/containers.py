"""Reduce every supported container to a pandas object, a NumPy array or a sparse matrix."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.types import Array
from .labels import OR_IMPUTE, quote

Matrix: TypeAlias = np.ndarray | sparse.sparray | sparse.spmatrix


def library(data: object) -> str:
    """Name the package that defines a container, so that it need not be imported."""
    return type(data).__module__.partition(".")[0]


def row_index(data: Any) -> pd.Index | None:
    """Return the row labels that the caller gave, as opposed to ones made up by `unwrap`."""
    if isinstance(data, Mapping):
        return next((v.index for v in data.values() if isinstance(v, pd.Series)), None)
    if library(data) == "xarray" and getattr(data, "ndim", 0) in (1, 2):
        return data.indexes.get(data.dims[0])
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def require_same_rows(one: pd.Index, other: pd.Index, first: str, second: str) -> None:
    """Rows are paired by position, so labels that say otherwise are ambiguous."""
    if one.equals(other):
        return
    # The labels may still agree: `equals` also tells nullable integers from plain ones.
    for row, (ours, theirs) in enumerate(zip(one, other, strict=False)):
        if ours is not theirs and (ours is pd.NA or theirs is pd.NA or ours != theirs):
            raise ValueError(
                f"{first} and {second} have different indexes: row {row} is {quote(ours)} in "
                f"{first} and {quote(theirs)} in {second}. Align them with "
                f"{second}.loc[{first}.index], or pass {second}.to_numpy() to pair the rows by "
                "position."
            )


def unwrap(data: Any, argument: str) -> Any:
    """Return a DataFrame, a Series, an array or a sparse matrix. Arrays are not copied."""
    if isinstance(data, pd.DataFrame | pd.Series) or sparse.issparse(data):
        return data
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    if library(data) == "polars":
        return _from_polars(data, argument)
    if library(data) == "xarray" and getattr(data, "ndim", 0) in (1, 2) and data.indexes:
        return data.to_pandas()
    if isinstance(data, Mapping):
        return _from_mapping(data, argument)
    if isinstance(data, list | tuple):
        return _from_list(data, argument)
    if np.ma.is_masked(data):
        cell = np.argwhere(np.atleast_1d(np.ma.getmaskarray(data)))[0]
        where = f"row {cell[0]}" + (f" of column {cell[1]}" if len(cell) > 1 else "")
        raise ValueError(
            f"{argument} has masked (missing) values, first in {where}. "
            f"Drop those rows, {OR_IMPUTE}"
        )
    array = data if isinstance(data, np.memmap) else np.asarray(data)
    return pd.DataFrame(array) if array.dtype.names and array.ndim == 1 else array


def is_numeric(array: Matrix | pd.Series | pd.Index) -> bool:
    return array.dtype.kind in "biuf"


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def as_frame(array: Array) -> pd.DataFrame:
    """Wrap an array that is not plainly numeric, so that each column is judged on its own."""
    return pd.DataFrame(array, dtype=object if array.dtype.kind in "OUST" else None)


def native(array: Array) -> Array:
    """Return a numeric array in a dtype that compiled code reads, as a view where possible."""
    if array.dtype.kind == "b":
        return array.view(np.uint8)
    if array.dtype.kind == "f" and array.dtype.itemsize not in (4, 8):
        return array.astype(np.float32 if array.dtype.itemsize < 4 else np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def canonical_sparse(matrix: sparse.sparray, argument: str) -> sparse.sparray:
    """Return CSR or CSC with sorted indices and no repeated entries."""
    if not is_numeric(matrix):
        raise ValueError(f"{argument} holds complex numbers. Pass real and imaginary parts apart.")
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsc()
    if matrix.dtype == np.longdouble:
        matrix = matrix.astype(np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # sum_duplicates works in place
        matrix.sum_duplicates()
    return matrix


def _from_list(data: list | tuple, argument: str) -> pd.DataFrame | Array:
    if data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(list(data))
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {argument} have different lengths.") from None
    # One string makes NumPy turn the numbers beside it into text.
    return np.array(data, dtype=object) if array.dtype.kind in "US" else array


def _from_mapping(data: Mapping, argument: str) -> pd.DataFrame:
    if all(np.ndim(value) == 0 for value in data.values()):
        return pd.DataFrame([dict(data)])
    columns = {
        name: _polars_column(value).array if library(value) == "polars" else value
        for name, value in data.items()
    }
    labelled = [(f"{argument}[{quote(k)}]", row_index(v)) for k, v in data.items()]
    labelled = [(name, index) for name, index in labelled if index is not None]
    for name, index in labelled[1:]:
        require_same_rows(labelled[0][1], index, labelled[0][0], name)
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise ValueError(f"The columns of {argument} do not form a table: {error}") from None


def _from_polars(data: Any, argument: str) -> pd.DataFrame | pd.Series:
    # Polars' own to_pandas needs pyarrow.
    if hasattr(data, "collect"):
        raise TypeError(f"{argument} is a Polars LazyFrame. Call .collect() on it first.")
    if not hasattr(data, "columns"):
        return _polars_column(data)
    dtypes = set(data.dtypes)
    if len(dtypes) == 1 and _has_numpy_dtype(dtypes.pop()):
        return pd.DataFrame(data.to_numpy(), columns=data.columns, copy=False)
    return pd.DataFrame({column.name: _polars_values(column) for column in data.get_columns()})


def _has_numpy_dtype(dtype: Any) -> bool:
    numeric = dtype.is_integer() or dtype.is_float()
    return str(dtype) == "Boolean" or (numeric and not str(dtype).endswith("128"))


def _polars_column(column: Any) -> pd.Series:
    return pd.Series(_polars_values(column), name=column.name or None)


def _polars_values(column: Any) -> Array | pd.Categorical | pd.Series:
    if _has_numpy_dtype(column.dtype):
        return column.to_numpy()
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    return pd.Series(column.to_list(), dtype=object)
