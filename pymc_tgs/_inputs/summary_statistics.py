"""Turn summary statistics into a small data set with the same cross-products."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .coding import Coding
from .containers import unwrap
from .correlations import Correlations, square_root
from .labels import coordinate, listing, plain_labels, quote, require_unique
from .predictors import Predictors
from .rows import as_series, read_numbers
from .tables import as_frame, describe, split_table

# The error in a correlation stored to four decimals.
_ROUNDING = 5e-5


def read_summary_statistics(
    *, n: Any, xtx: Any = None, xty: Any = None, yty: Any = None, z: Any = None, ld: Any = None
) -> tuple[Predictors, np.ndarray]:
    """Return pseudo-data whose XᵀX, Xᵀy and yᵀy are the given, centred ones.

    Fit them without an intercept and with n − 1 degrees of freedom. `z` holds the t statistics
    of simple regressions with an intercept; X and y then have unit sample variance.
    """
    _check_arguments({"xtx": xtx, "xty": xty, "yty": yty, "z": z, "ld": ld})
    n = _read_sample_size(n)
    matrix_name, vector_name = ("xtx", "xty") if ld is None else ("ld", "z")
    matrix, vector, labels = _read_pair(
        xtx if ld is None else ld, xty if ld is None else z, matrix_name, vector_name
    )
    names = pd.RangeIndex(len(vector)) if labels is None else coordinate(labels)
    require_unique(names, matrix_name)

    if ld is None:
        gram = _bordered(matrix, vector, _read_yty(yty))
        rounding = _gram_rounding(gram)
        _check_diagonal(gram, names)
    else:
        _require_unit_diagonal(matrix, names)
        gram = (n - 1) * _bordered(matrix, vector / np.hypot(vector, np.sqrt(n - 2)), 1.0)
        rounding, vector_name = _ROUNDING, "the z-scores"

    scales = np.sqrt(np.diag(gram))
    varying = np.flatnonzero(scales)
    joint = gram[np.ix_(varying, varying)] / scales[varying] / scales[varying, None]
    kept = names[varying[:-1]]
    joint = _symmetrised(joint, rounding, kept, matrix_name)
    root = square_root(Correlations(joint, n, kept, rounding, matrix_name, vector_name))
    data = np.zeros((len(root), len(gram)), order="F")
    data[:, varying] = root * scales[varying]
    return Predictors(data[:, :-1], names, None, Coding(names, labels)), data[:, -1].copy()


def _check_arguments(arguments: dict[str, Any]) -> None:
    given = [name for name, value in arguments.items() if value is not None]
    if given not in (["xtx", "xty", "yty"], ["z", "ld"]):
        raise ValueError(
            "Pass either xtx, xty and yty, or z and ld. "
            f"Got {', '.join(given) if given else 'none of them'}."
        )


def _scalar(value: Any) -> float:
    """Return one real number as a float, and NaN for anything else."""
    array = np.asarray(value, dtype=object)
    item = array.item() if array.size == 1 else None
    return float(item) if isinstance(item, numbers.Real) and not isinstance(item, bool) else np.nan


def _read_sample_size(n: Any) -> int:
    size = _scalar(n)
    if not (size >= 3 and size.is_integer()):
        raise ValueError(f"n must be the sample size, one whole number of at least 3, not {n!r}.")
    return int(size)


def _read_yty(yty: Any) -> float:
    total = _scalar(yty)
    if not 0 < total < np.inf:
        raise ValueError(f"yty must be one positive number, the centred yᵀy, not {yty!r}.")
    return total


def _given_labels(axis: pd.Index, argument: str) -> pd.Index | None:
    """Return an axis's labels, unless they are only pandas' default numbering."""
    if axis.equals(pd.RangeIndex(len(axis))):
        return None
    labels = plain_labels(axis)
    require_unique(labels, argument)
    return labels


def _order(labels: pd.Index, wanted: pd.Index, what: str) -> np.ndarray:
    order = labels.get_indexer(wanted)
    if (order < 0).any():
        raise ValueError(
            f"{what} have different names: {listing(wanted[order < 0])} against "
            f"{listing(labels[~labels.isin(wanted)])}. Give both the same predictors."
        )
    return order


def _read_pair(
    matrix: Any, vector: Any, matrix_name: str, vector_name: str
) -> tuple[np.ndarray, np.ndarray, pd.Index | None]:
    """Return the matrix and the vector as float64, both in the order of the matrix's columns."""
    table = unwrap(matrix, matrix_name)
    if table.ndim != 2 or table.shape[0] != table.shape[1] or table.shape[0] == 0:
        raise ValueError(f"{matrix_name} must be a square matrix, but has shape {table.shape}.")
    if not isinstance(table, pd.DataFrame):
        table = as_frame(table.toarray() if sparse.issparse(table) else table)
    values, text = split_table(table, matrix_name)
    if text:
        what = describe(table.columns[min(text)], matrix_name)
        raise ValueError(f"{what} holds text. Convert it with pd.to_numeric.")
    values = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=np.float64)

    column = as_series(vector, vector_name)
    if len(column) != len(values):
        raise ValueError(
            f"{vector_name} has {len(column)} values, but {matrix_name} has {len(values)} rows. "
            "Give both the same predictors."
        )
    entries = read_numbers(column, vector_name)

    labels = _given_labels(table.columns, matrix_name)
    rows = _given_labels(table.index, matrix_name)
    if labels is None:
        labels = rows
    # read_csv gives integer names as text in the header and as numbers in the index.
    elif rows is not None and not rows.map(str).equals(labels.map(str)):
        values = values[_order(rows, labels, f"The columns and rows of {matrix_name}")]
    own = _given_labels(column.index, vector_name)
    if labels is None or own is None:
        return values, entries, own if labels is None else labels
    order = _order(own.map(str), labels.map(str), f"{matrix_name} and {vector_name}")
    return values, entries[order], labels


def _bordered(matrix: np.ndarray, vector: np.ndarray, corner: float) -> np.ndarray:
    return np.block([[matrix, vector[:, None]], [vector, corner]])


def _gram_rounding(gram: np.ndarray) -> float:
    """Fixed decimals cost a column with a small sum of squares more of its precision."""
    diagonal = np.diag(gram)
    for decimals in (4, 5, 6):
        if np.allclose(gram, gram.round(decimals), rtol=1e-14, atol=0):
            error = 0.5 * 10.0**-decimals / diagonal[diagonal > 0].min()
            return float(np.clip(error, _ROUNDING, 20 * _ROUNDING))
    return _ROUNDING


def _check_diagonal(gram: np.ndarray, names: pd.Index) -> None:
    diagonal = np.diag(gram)[:-1]
    bad = (diagonal < 0) | ((diagonal == 0) & gram[:-1, :-1].any(axis=1))
    if bad.any():
        smallest = np.linalg.eigvalsh(gram[:-1, :-1])[0]
        raise ValueError(
            f"xtx is not positive semi-definite (smallest eigenvalue {smallest:.3g}): the diagonal "
            f"is negative, or zero in a row that is not, for {listing(names[bad])}."
        )
    if (bad := (diagonal == 0) & (gram[:-1, -1] != 0)).any():
        raise ValueError(
            f"xtx contradicts xty: it says that {listing(names[bad])} is constant, but xty is not "
            "zero there. Centre X and y before forming both."
        )


def _require_unit_diagonal(ld: np.ndarray, names: pd.Index) -> None:
    errors = np.abs(np.diag(ld) - 1)
    if errors.max() > 4 * _ROUNDING:
        j = errors.argmax()
        raise ValueError(
            f"ld must be a correlation matrix, with 1 on its diagonal, but has {ld[j, j]:.6g} for "
            f"{quote(names[j])}. Rescale a covariance matrix, and drop constant predictors."
        )


def _symmetrised(joint: np.ndarray, rounding: float, names: pd.Index, argument: str) -> np.ndarray:
    errors = np.abs(joint - joint.T)
    if errors.max() > 4 * rounding:
        j, k = np.unravel_index(errors.argmax(), errors.shape)
        raise ValueError(
            f"{argument} is not symmetric: the entries for {quote(names[j])} and {quote(names[k])} "
            "differ across the diagonal. If only one triangle was stored, fill in the other."
        )
    return (joint + joint.T) / 2
