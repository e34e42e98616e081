"""A normal regression that is known only by its cross-products, as from summary statistics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.normal_model import NormalModel
from pymc_tgs._regression.tables.coding import Coding
from pymc_tgs._regression.tables.predictors import Predictors


class Triangle:
    """A symmetric matrix in a quarter of its memory: one triangle, in single precision."""

    def __init__(self, matrix: Array):
        self._entries = np.empty(len(matrix) * (len(matrix) + 1) // 2, np.float32)
        for i, row in enumerate(matrix):
            self._entries[i * (i + 1) // 2 :][: i + 1] = row[: i + 1]

    def among(self, positions: Array) -> Array:
        row, column = np.maximum.outer(positions, positions), np.minimum.outer(positions, positions)
        return self._entries[row * (row + 1) // 2 + column].astype(float)


class SummaryDesign(Design):
    """A design with XᵀX and no rows. ``ld`` is as it was given, and so may differ from XᵀX."""

    diagnostics: pd.DataFrame  # the table of `ld_diagnostics`

    def __init__(self, gram: Array, ld: Triangle, coding: Coding, n: float, rank: int):
        blank = np.zeros((1, len(gram)))
        super().__init__(Predictors(blank, coding.names, None, coding), centred=False)
        self.n, self.squares, self._gram, self._ld = round(n), gram.diagonal().copy(), gram, ld
        self._rank = rank

    @property
    def most_rank(self) -> int:
        return min(self._rank, self.n)

    @property
    def given_gram(self) -> Array:
        return self._gram

    def with_variances(self, variances: Array) -> Design:
        other: Any = super().with_variances(variances)
        other._gram = self._gram * np.sqrt(variances)
        other._gram *= np.sqrt(variances)[:, None]
        return other

    def correlation(self, positions: Array) -> Array:
        return self._ld.among(np.asarray(positions))


@dataclass(frozen=True, eq=False, kw_only=True)
class SummaryModel(NormalModel):
    """Its ``y`` holds only the root of yᵀy."""

    xty: Array  # in the units of the columns before any scaling

    @property
    def observations(self) -> float:
        return self.dof + 1

    @cached_property
    def products(self) -> Array:
        return self.xty / self.design.scale

    def data(self, columns: Array) -> Array:
        """Made-up observations with the right cross-products."""
        norms = np.sqrt(np.maximum(self.design.squares[columns], 1e-300))
        gram = self.design.given_gram[np.ix_(columns, columns)] / norms / norms[:, None]
        values, vectors = np.linalg.eigh(gram)
        is_real = values > 1e-15 * len(columns)
        roots, vectors = np.sqrt(values[is_real]), vectors[:, is_real]
        y = (self.products[columns] / norms) @ vectors / roots
        out = np.zeros((len(columns) + 1, len(y) + 1))
        out[:-1, :-1] = vectors * roots * norms[:, None]
        out[-1] = np.append(y, np.sqrt(max(self.squares - y @ y, 0.0)))
        return out
