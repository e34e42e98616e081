"""Check the rows to predict for, and code them as the model's own were."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.arguments import require_choice
from pymc_tgs._base.types import Array
from pymc_tgs._base.warnings import warn
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.formula.reading import FormulaCoding
from pymc_tgs._regression.models.find import Located
from pymc_tgs._regression.tables.clusters import new_rows
from pymc_tgs._regression.tables.columns import read_rows
from pymc_tgs._regression.tables.containers import row_index
from pymc_tgs._regression.tables.levels import Unseen
from pymc_tgs._regression.tables.suspicions import refuse_codes


class NewRows(NamedTuple):
    values: Any  # a matrix
    covariates: Any
    by_row: dict[str, Array]  # offsets, trials or weights
    places: list[Array]  # for each kind of cluster: each row's, with new ones after the known
    labels: pd.Index | None
    unseen: int  # rows that have a new level

    def take(self, rows: slice) -> "NewRows":
        return self._replace(
            values=self.values[rows],
            covariates=None if self.covariates is None else self.covariates[rows],
            by_row={name: values[rows] for name, values in self.by_row.items()},
            places=[place[rows] for place in self.places],
        )


def read_new_rows(
    X: Any, regression: Located, given: dict, unseen: str, check_data: bool
) -> NewRows:
    require_choice(unseen, "unseen", ("error", "average"))
    design, new = regression.design, Unseen()
    index, table = row_index(X), new_rows(X, design.clusters)
    allowed = new if unseen == "average" else None
    values = design.coding.apply(table, allowed)
    covariates = design.covariates and design.covariates.coding.apply(table, allowed)
    if index is not None and len(index) != values.shape[0]:  # a Series that is one row
        index = None
    if check_data:
        _refuse_codes(design, table, values, covariates)
    if new.count:
        warn(
            f"{new.count} of {values.shape[0]} rows have a level that the model has not met, and "
            f"get their factor's average effect: {'; '.join(list(new.rows)[:6])}."
        )
    by_row = _read_rows(given, regression, table, values.shape[0], index)
    places = [clusters.place(table) for clusters in design.clusters]
    return NewRows(_by_row(values), _by_row(covariates), by_row, places, index, new.count)


def _by_row(matrix: Any) -> Any:
    return matrix.tocsr() if sparse.issparse(matrix) else matrix


def _refuse_codes(design: Design, table: Any, values: Any, covariates: Any) -> None:
    if isinstance(coding := getattr(design.coding, "whole", design.coding), FormulaCoding):
        return coding.refuse_codes(table)
    refuse_codes(values, design.names, "X_new", design.values)
    if design.covariates:
        refuse_codes(covariates, design.covariates.names, "X_new", design.covariates.values)


def _read_rows(
    given: dict, regression: Located, X: Any, count: int, index: pd.Index | None
) -> dict:
    rows = {}
    for name, values in given.items():
        applies = name in (regression.family.by_row if name == "weights" else regression.rows)
        if values is None and applies and name != "weights":
            values = regression.design.coding.rows_of(name, X)
            if values is None:
                raise ValueError(
                    f"The model has {name}, so predict needs {name}= for the new rows."
                )
        if values is not None and not applies:
            raise ValueError(f"The model has no {name}. Leave the argument out.")
        if values is not None:
            rows[name] = read_rows(values, count, index, name)
    if np.any(rows.get("weights", 1) <= 0):
        raise ValueError("weights must be positive.")
    if np.any(rows.get("trials", 0) != np.abs(np.round(rows.get("trials", 0)))):
        raise ValueError("trials must be whole numbers of at least 0.")
    return rows
