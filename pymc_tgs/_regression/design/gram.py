"""The Gram matrix of a design, whole or in pieces, within a memory budget."""

import threading
import weakref
from collections import OrderedDict
from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk

from pymc_tgs._base.blas import one_blas_thread
from pymc_tgs._base.kernels import kernel
from pymc_tgs._base.types import Array
from .design import Design

_CHUNK_BYTES = 2**25
_lock = threading.Lock()
_shared: "weakref.WeakValueDictionary[tuple[str, int], Gram]" = weakref.WeakValueDictionary()
_warm: list["Gram"] = []


class Gram:
    """XᵀWX. It is kept whole if it fits in ``budget`` bytes; otherwise recent rows are."""

    def __init__(self, design: Design, weights: Array | None, budget: int):
        self.design, self.weights, self.budget = design, weights, budget
        self.diagonal = design.squares
        if weights is not None and weights is not design.weights:
            self.diagonal = design.weighted_squares(weights)
        self._whole: Array | None = design.given_gram
        self.is_whole = self._whole is not None or 8 * design.p**2 <= budget
        self._rows: OrderedDict[tuple[int, int, int], Array] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    @staticmethod
    def given(design: Design, matrix: Array) -> "Gram":
        """One whose weights are not diagonal, so that it is known only as a whole."""
        gram = Gram(design, None, matrix.nbytes)
        gram._whole, gram.diagonal = np.ascontiguousarray(matrix), matrix.diagonal().copy()
        return gram

    @staticmethod
    def shared(design: Design, budget: int) -> "Gram":
        """The design's own Gram matrix, one for all the chains and responses in this process."""
        with _lock:
            gram = _shared.get((design.token, budget))
            if gram is None:
                gram = _shared[design.token, budget] = Gram(design, design.weights, budget)
            return gram

    @staticmethod
    def keep_warm(keep: bool = True) -> None:
        """In a worker: hold on to the newest matrix, so that the next response can reuse it."""
        with _lock:
            _warm[:] = list(_shared.values())[-1:] if keep else []

    def __reduce__(self) -> tuple:
        return Gram.shared, (self.design, self.budget)  # faster to compute again than to send

    def among(self, positions: Array) -> Array:
        out = np.empty((len(positions), len(positions)))
        _gather(self.whole(), np.asarray(positions, np.int64), out)
        return out

    def weigh(self, columns: Array) -> Array:
        return columns if self.weights is None else columns * self.weights

    def whole(self) -> Array:
        with self._lock:
            if self._whole is None:
                self._whole = self._multiply()
            return self._whole

    def _multiply(self) -> Array:
        n, p = self.design.n, self.design.p
        out, step = np.zeros((p, p), order="F"), max(_CHUNK_BYTES // (8 * p), 1)
        with one_blas_thread():
            for start in range(0, n, step):
                rows = self.design.rows(start, start + step)
                if self.weights is not None:
                    rows *= np.sqrt(self.weights[start : start + step, None])
                out = dsyrk(1.0, rows.T, beta=1.0, c=out, overwrite_c=True)
        _mirror(out.T)
        return out.T

    def rows(
        self, positions: list[int], columns: Array, start: int, stop: int, is_kept: Any = None
    ) -> list:
        """Part of the rows at ``positions``, whose columns the caller has at hand.

        ``is_kept`` is a list that marks those which are worth caching. By default all are.
        """
        if self.is_whole:
            return list(self.whole()[positions, start:stop])
        keys = [(j, start, stop) for j in positions]
        with self._lock:
            found = [self._rows.get(key) for key in keys]
        missing = [k for k, row in enumerate(found) if row is None]
        if missing:
            computed = self.fresh_rows(np.take(positions, missing), columns[missing], start, stop)
            for k, row in zip(missing, computed, strict=True):
                found[k] = row.copy()
        if self.budget:
            is_kept = is_kept or [True] * len(keys)
            self._keep(list(compress(keys, is_kept)), list(compress(found, is_kept)))
        return found

    def fresh_rows(self, positions: Array, columns: Array, start: int, stop: int) -> Array:
        if self.weights is None and self.design.is_bytes:
            return self.design.integer_products(positions, columns, start, stop)
        return self.design.products(self.weigh(columns), start, stop)

    def times(self, coefficients: Array) -> Array:
        if self.is_whole:
            return self.whole() @ coefficients
        return self.design.products(self.weigh(self.design.times(coefficients)[None]))[0]

    def _keep(self, keys: list, rows: list) -> None:
        with self._lock:
            for key, row in zip(keys, rows, strict=True):
                if key in self._rows:
                    self._rows.move_to_end(key)
                else:
                    self._rows[key] = row
                    self._bytes += row.nbytes
            while self._bytes > self.budget:
                self._bytes -= self._rows.popitem(last=False)[1].nbytes


@kernel
def _gather(matrix: Array, positions: Array, out: Array) -> None:
    for a, row in enumerate(positions):
        for b, column in enumerate(positions):
            out[a, b] = matrix[row, column]


@kernel
def _mirror(matrix: Array) -> None:
    """Copy the lower triangle to the upper, in tiles that fit the cache."""
    size = len(matrix)
    for top in range(0, size, 128):
        for left in range(top, size, 128):
            for i in range(top, min(top + 128, size)):
                for j in range(max(left, i + 1), min(left + 128, size)):
                    matrix[i, j] = matrix[j, i]
