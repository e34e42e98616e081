"""A design matrix that stays as the user holds it, and is centred and scaled implicitly."""

import uuid
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.labels import OR_IMPUTE
from pymc_tgs._regression.tables.predictors import Predictors, read_predictors
from . import passes

_SMALL_BYTES = 2**23


class Members(NamedTuple):
    """Indicator i includes ``columns[ends[i]:ends[i + 1]]``."""

    ends: Array
    columns: Array

    def of(self, indicators: ArrayLike) -> Array:
        indicators = np.asarray(indicators, np.int64)
        counts = self.ends[indicators + 1] - self.ends[indicators]
        shifts = np.repeat(self.ends[indicators] - (np.cumsum(counts) - counts), counts)
        return self.columns[np.arange(counts.sum()) + shifts]


def members_of(owner: Array) -> Members | None:
    """None if each indicator has just the column in its own place."""
    if np.array_equal(owner, np.arange(len(owner))):
        return None
    return Members(np.append(0, np.cumsum(np.bincount(owner))), np.argsort(owner, kind="stable"))


class Design:
    """Columns ``(X - mean) / scale``. With ``weights``, means and squares are weighted."""

    unrotated: "Design | None" = None  # see `rotated`
    owner = np.zeros(0, np.int64)  # by column: its indicator, if there are groups
    members: Members | None = None  # by indicator: its columns, unless each has just its own
    variances = np.zeros(0)  # see `with_variances`
    may_add_nothing = np.zeros(0, np.int64)  # indicators that are forced in, or that others need
    covariates: "Design | None" = None  # these are not among its own columns, nor are the clusters

    def __init__(
        self,
        predictors: Predictors | Array,
        *,
        centred: bool,
        weights: Array | None = None,
        standardize: bool = False,
    ):
        if not isinstance(predictors, Predictors):
            predictors = read_predictors(predictors)
        values = predictors.values
        if type(values) is np.ndarray and values.dtype == float and values.nbytes <= _SMALL_BYTES:
            values = np.array(values, order="F")  # cheap, faster to read, and safe from later edits
        self.values, self.names = values, predictors.names
        self.index, self.coding = predictors.index, predictors.coding
        self.n, self.p = values.shape
        self.clusters = predictors.clusters
        if (others := predictors.covariates) is not None:
            self.covariates = Design(others, centred=centred, weights=weights, standardize=True)
        self.centred, self.weights, self.standardized = centred, weights, standardize
        self.token = uuid.uuid4().hex  # names the design in caches without hashing it
        self.mean, self.scale = np.zeros(self.p), np.ones(self.p)
        row_weights = np.ones(self.n) if weights is None else weights
        with np.errstate(all="ignore"):
            if centred:
                # Counted from the first row, a large mean keeps its digits and a constant is exact
                self.mean = passes.take_rows(values, 0, 1)[0]
                self.mean = self.mean + self.products(row_weights[None])[0] / row_weights.sum()
            self.squares = self.weighted_squares(row_weights)
        self._check_finite()
        self.grouping = self.coding.grouping
        self.indicators = self.coding.indicators
        if self.grouping is not None:
            self.owner, self.members = self.grouping.owner, members_of(self.grouping.owner)
        if standardize:
            squares = self.squares
            if self.grouping is not None:
                # A factor's contrasts share one scale, or the order of its levels would count.
                pool = self.grouping.pool
                squares = np.bincount(pool, squares)[pool] / np.bincount(pool)[pool]
            self.scale = np.sqrt(np.where(squares > 0, squares / row_weights.sum(), 1.0))
            self.squares = self.squares / self.scale**2

    @property
    def most_rank(self) -> int:
        """No more columns than this are linearly independent."""
        return self.n

    @property
    def given_gram(self) -> Any:
        """XᵀX, if the design has that in place of its rows."""
        return None

    def _check_finite(self) -> None:
        for j in np.flatnonzero(~np.isfinite(self.squares))[:1]:
            bad = np.flatnonzero(~np.isfinite(passes.take_columns(self.values, np.array([j]))[0]))
            if len(bad) == 0:
                raise ValueError(f"Column {self.label(j)} of X is too large to square. Rescale it.")
            raise ValueError(
                f"Column {self.label(j)} of X has missing (NaN) or infinite values, first in row "
                f"{bad[0]}. Drop those rows, {OR_IMPUTE}"
            )

    @property
    def predictors(self) -> Predictors:
        others = self.covariates.predictors if self.covariates else None
        return Predictors(self.values, self.names, self.index, self.coding, others, self.clusters)

    def with_variances(self, variances: Array) -> "Design":
        """The columns scaled so that a slab of variance 1 has these, one for each indicator."""
        other, by_column = copy(self), self.by_column(variances)
        other.scale, other.squares = self.scale / np.sqrt(by_column), self.squares * by_column
        other.token, other.variances = uuid.uuid4().hex, variances
        return other

    def with_weights(self, weights: Array, centred: bool = False) -> "Design":
        """The same columns under other weights. On request they are centred under those."""
        other = copy(self)
        if centred:
            sums = passes.centred_sums(self.values, self.mean, weights[None], 0, self.p, False)[0]
            other.mean = self.mean + sums / weights.sum()
        other.weights, other.squares = weights, other.weighted_squares(weights)
        other.token = uuid.uuid4().hex
        return other

    def without(self, positions: Array) -> "Design":
        """The same design with zeros in these columns."""
        other = copy(self)
        other.scale, other.squares = self.scale.copy(), self.squares.copy()
        other.scale[positions], other.squares[positions] = np.inf, 0.0
        return other

    def grouped(self, owner: Array) -> "Design":
        """The same columns, with these indicators."""
        other = copy(self)
        other.owner, other.members = owner, members_of(owner)
        return other

    def rotated(self, rotation: sp.csr_array) -> "Design":
        """The design of a formula, with its columns times an orthogonal matrix."""
        grouping = replace(self.grouping, report=sp.csr_array(self.grouping.report @ rotation))
        coding = replace(self.coding, grouping=grouping, rotation=rotation)
        values = self.values @ rotation
        # A direction that no row has must be zero, and not the rounding left of it.
        values[:, np.ptp(values, axis=0) < 1e-9 * (np.ptp(self.values, axis=0) @ abs(rotation))] = 0
        rotated = replace(self.predictors, values=values, coding=coding)
        other = Design(
            rotated, centred=self.centred, weights=self.weights, standardize=self.standardized
        )
        other.unrotated = self
        return other

    @property
    def shown(self) -> pd.Index:
        """The labels of the coefficients that users see."""
        return self.names if self.grouping is None else self.grouping.shown

    def by_column(self, by_indicator: Any) -> Any:
        """Repeat each entry of an array or a tensor for all the columns of its indicator."""
        return by_indicator if self.members is None else by_indicator[self.owner]

    def columns_of(self, indicators: Array) -> Array:
        """The positions of the columns that these indicators include."""
        return indicators if self.members is None else self.members.of(indicators)

    def label(self, j: int) -> str:
        return repr(self.names[j : j + 1].tolist()[0])

    def indicator_label(self, i: int) -> str:
        return repr(self.indicators[i : i + 1].tolist()[0])

    @cached_property
    def row_scale(self) -> Array | float:
        """What turns weighted least squares into ordinary least squares."""
        return 1.0 if self.weights is None else np.sqrt(self.weights)

    def columns(self, positions: Array) -> Array:
        """The chosen columns as the rows of a dense array."""
        out = self.raw_columns(positions)
        out -= self.mean[positions, None]
        out /= self.scale[positions, None]
        return out

    def raw_columns(self, positions: Array) -> Array:
        return passes.take_columns(self.values, positions)

    def rows(self, start: int, stop: int) -> Array:
        out = passes.take_rows(self.values, start, stop)
        out -= self.mean
        out /= self.scale
        return out

    def products(self, vectors: Array, start: int = 0, stop: int | None = None) -> Array:
        """Each row of ``vectors`` times the columns from ``start`` to ``stop``."""
        stop = self.p if stop is None else stop
        out = passes.centred_sums(self.values, self.mean, vectors, start, stop, False)
        out /= self.scale[start:stop]
        return out

    @cached_property
    def is_bytes(self) -> bool:
        return not sp.issparse(self.values) and self.values.dtype in (np.int8, np.uint8)

    @cached_property
    def _largest_byte(self) -> int:
        return max(int(self.values.max()), -int(self.values.min()))

    def integer_products(self, positions: Array, columns: Array, start: int, stop: int) -> Array:
        """`products` of its own ``columns``, from sums of integers, which are faster."""
        mean, scale = self.mean[positions, None], self.scale[positions, None]
        raw = np.rint(columns * scale + mean).astype(np.int16)  # faster than a walk down X
        out = passes.integer_sums(self.values, self._largest_byte, raw, start, stop)
        out -= self.n * mean * self.mean[start:stop]
        out /= scale * self.scale[start:stop]
        return out

    def times(self, coefficients: Array) -> Array:
        """The linear predictor. It reads only the columns that matter."""
        active, out = np.flatnonzero(coefficients), np.zeros(self.n)
        for start in range(0, len(active), 256):
            chosen = active[start : start + 256]
            out += coefficients[chosen] @ self.columns(chosen)
        return out

    def weighted_squares(self, weights: Array) -> Array:
        sums = passes.centred_sums(self.values, self.mean, weights[None], 0, self.p, True)[0]
        return sums / self.scale**2

    def correlation(self, positions: Array) -> Array:
        positions, products = np.asarray(positions), np.zeros((len(positions), len(positions)))
        step = max(2**23 // max(len(positions), 1), 1)
        for start in range(0, self.n, step):
            part = self._centred(positions, rows := slice(start, start + step))
            products += (part if self.weights is None else part * self.weights[rows]) @ part.T
        norms = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
        correlation = np.clip(products / norms / norms[:, None], -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def _centred(self, positions: Array, rows: slice) -> Array:
        return passes.take_columns(self.values[rows], positions) - self.mean[positions, None]

    def __getstate__(self) -> dict:
        return self.__dict__ | {"values": _by_reference(self.values)}

    def __setstate__(self, state: dict) -> None:
        self.__dict__ = state
        if isinstance(self.values, dict):
            self.values = np.memmap(mode="r", **self.values)


def _by_reference(values: passes.Matrix) -> passes.Matrix | dict:
    """A whole memory-mapped file travels to other processes as its name."""
    if not isinstance(values, np.memmap):
        return values
    whole = not isinstance(values.base, np.ndarray)
    if not whole or values.filename is None or values.mode == "c":
        return np.asarray(values)
    order = "C" if values.flags.c_contiguous else "F"
    layout = {"dtype": values.dtype, "shape": values.shape, "offset": values.offset, "order": order}
    return {"filename": values.filename, **layout}
