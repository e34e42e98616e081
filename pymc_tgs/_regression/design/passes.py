"""One pass over a design matrix in its own dtype and layout, centring on the way."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from pymc_tgs._base.kernels import inline, kernel, summing_kernel

Matrix: TypeAlias = ndarray | sp.sparray | sp.spmatrix  # if sparse, it is CSC or CSR
Arrays = tuple[ndarray, ...]

_SMALL_VALUE = 11  # an int16 can sum 270 products of two such
_CHUNK = 512  # columns of a row-major matrix that stay in cache together
_BAND = 64  # and rows of bytes that do, while every vector passes over them


def centred_sums(
    values: Matrix, centre: ndarray, vectors: ndarray, start: int, stop: int, square: bool
) -> ndarray:
    """``vectors @ (values - centre)[:, start:stop]``, with the differences squared on request."""
    out = np.zeros((len(vectors), stop - start))
    centre, vectors = centre[start:stop], np.ascontiguousarray(vectors, float)
    if isinstance(values, ndarray):
        if abs(values.strides[0]) < abs(values.strides[1]):
            _by_columns(values.T, centre, vectors, start, square, out)
        else:
            _by_rows(values, centre, vectors, start, square, out)
        return out
    loop = _csc if values.format == "csc" else _csr
    stored = values.data, values.indices, values.indptr
    for vector, row in zip(vectors, out, strict=True):
        covered, count = np.zeros((2, stop - start))
        loop(stored, centre, vector, start, square, (row, covered, count))
        # The zeros that are not stored. A full column has none, and must get no rounding error.
        rest = np.where(count == len(vector), 0.0, vector.sum() - covered)
        row += rest * (centre**2 if square else -centre)
    return out


def integer_sums(values: ndarray, largest: int, columns: ndarray, start: int, stop: int) -> ndarray:
    """``columns @ values[:, start:stop]`` for int16 and dense bytes, none beyond ±``largest``."""
    # Genotypes can be summed in 16 bits, of which the processor handles twice as many at a time.
    dtype: type = np.int16 if largest <= _SMALL_VALUE else np.int32
    most_rows = np.iinfo(dtype).max // max(largest, 1) ** 2
    values, out = np.asarray(values), np.zeros((len(columns), stop - start))
    for first in range(0, len(values), most_rows):
        weights = np.ascontiguousarray(columns[:, first : first + most_rows])
        sums: ndarray = np.zeros(out.shape, dtype)
        if abs(values.strides[0]) < abs(values.strides[1]):
            _bytes_by_columns(values.T, first, weights, start, sums)
        else:
            _bytes_by_rows(values[first : first + most_rows], weights, start, sums)
        out += sums
    return out


@kernel
def _bytes_by_columns(
    columns: ndarray, first: int, weights: ndarray, start: int, sums: ndarray
) -> None:
    for j in range(sums.shape[1]):
        column = columns[start + j][first : first + weights.shape[1]]
        for v in range(len(weights)):
            vector, total = weights[v], np.int32(0)
            for i in range(len(vector)):
                total = np.int32(total + vector[i] * np.int16(column[i]))
            sums[v, j] = total


@kernel
def _bytes_by_rows(rows: ndarray, weights: ndarray, start: int, sums: ndarray) -> None:
    stop = start + sums.shape[1]
    for first in range(0, len(rows), _BAND):
        last = min(first + _BAND, len(rows))
        for v in range(len(weights)):
            vector, totals, i = weights[v], sums[v], first
            while i < last:
                a, wa, i = _next_row(rows, vector, i, last, start, stop)
                b, wb, i = _next_row(rows, vector, i, last, start, stop)
                c, wc, i = _next_row(rows, vector, i, last, start, stop)
                d, wd, i = _next_row(rows, vector, i, last, start, stop)
                for j in range(len(totals)):
                    pair = wa * np.int16(a[j]) + wb * np.int16(b[j])
                    totals[j] += pair + wc * np.int16(c[j]) + wd * np.int16(d[j])


@inline
def _next_row(rows: ndarray, vector: ndarray, i: int, last: int, start: int, stop: int) -> tuple:
    """The first row from i on that has a weight, that weight, and where to go on.

    Past ``last`` the weight is 0.
    """
    while i < last and vector[i] == 0:
        i += 1
    k = min(i, last - 1)
    return rows[k][start:stop], np.int16(vector[k] * (i < last)), i + 1


def take_columns(values: Matrix, columns: ndarray) -> ndarray:
    """The chosen columns as the rows of a new float64 array."""
    if isinstance(values, ndarray):
        return np.ascontiguousarray(values[:, columns].T, float)
    if values.format == "csc":
        return np.ascontiguousarray(values[:, columns].toarray().T, float)
    out = np.zeros((len(columns), values.shape[0]))
    _csr_columns((values.data, values.indices, values.indptr), columns, out)
    return out


def take_rows(values: Matrix, start: int, stop: int) -> ndarray:
    """The chosen rows as a new float64 array."""
    rows = values[start:stop]
    return np.array(rows if isinstance(rows, ndarray) else rows.toarray(), float, order="C")


@summing_kernel
def _by_columns(
    columns: ndarray, centre: ndarray, vectors: ndarray, start: int, square: bool, out: ndarray
) -> None:
    for j in range(len(centre)):
        column, mean = columns[start + j], centre[j]
        for v in range(len(vectors)):
            vector, total = vectors[v], 0.0
            for i in range(len(vector)):
                total += _term(vector[i], column[i], mean, square)
            out[v, j] = total


@kernel
def _term(weight: float, value: float, mean: float, square: bool) -> float:
    """Compiled on its own, so that the freedom to reorder sums never reaches this difference."""
    difference = np.float64(value) - mean
    return weight * difference * difference if square else weight * difference


@kernel
def _by_rows(
    rows: ndarray, centre: ndarray, vectors: ndarray, start: int, square: bool, out: ndarray
) -> None:
    n = len(rows)
    chunk = _CHUNK if len(vectors) > 1 else 8 * _CHUNK
    for low in range(0, len(centre), chunk):
        high = min(low + chunk, len(centre))
        means, first, last = centre[low:high], start + low, start + high
        for v in range(len(vectors)):
            sums, w = out[v][low:high], vectors[v]
            for i in range(0, n - 3, 4):
                a, b = rows[i][first:last], rows[i + 1][first:last]
                c, d = rows[i + 2][first:last], rows[i + 3][first:last]
                wa, wb, wc, wd = w[i], w[i + 1], w[i + 2], w[i + 3]
                for j in range(len(sums)):
                    m = means[j]
                    pair = _term(wa, a[j], m, square) + _term(wb, b[j], m, square)
                    sums[j] += pair + _term(wc, c[j], m, square) + _term(wd, d[j], m, square)
            for i in range(n - n % 4, n):
                a = rows[i][first:last]
                for j in range(len(sums)):
                    sums[j] += _term(w[i], a[j], means[j], square)


@kernel
def _csc(
    stored: Arrays, centre: ndarray, vector: ndarray, start: int, square: bool, sums: Arrays
) -> None:
    """By column, add up the stored entries' terms, their weights and their number."""
    (data, rows, ends), (out, covered, count) = stored, sums
    for j in range(len(out)):
        count[j] = ends[start + j + 1] - ends[start + j]
        for k in range(ends[start + j], ends[start + j + 1]):
            out[j] += _term(vector[rows[k]], data[k], centre[j], square)
            covered[j] += vector[rows[k]]


@kernel
def _first_at_least(columns: ndarray, low: int, high: int, column: int) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if columns[middle] < column else (low, middle)
    return low


@kernel
def _csr(
    stored: Arrays, centre: ndarray, vector: ndarray, start: int, square: bool, sums: Arrays
) -> None:
    (data, columns, ends), (out, covered, count) = stored, sums
    for i in range(len(vector)):
        for k in range(_first_at_least(columns, ends[i], ends[i + 1], start), ends[i + 1]):
            j = columns[k] - start
            if j >= len(out):
                break
            out[j] += _term(vector[i], data[k], centre[j], square)
            covered[j] += vector[i]
            count[j] += 1


@kernel
def _csr_columns(stored: Arrays, wanted: ndarray, out: ndarray) -> None:
    data, columns, ends = stored
    for i in range(out.shape[1]):
        for m in range(len(wanted)):
            k = _first_at_least(columns, ends[i], ends[i + 1], wanted[m])
            if k < ends[i + 1] and columns[k] == wanted[m]:
                out[m, i] = data[k]
