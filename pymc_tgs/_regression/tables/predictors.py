"""Read the design matrix."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.arguments import require_choice
from pymc_tgs._base.types import Array
from .clusters import Clusters, as_labelled
from .coding import Coding, ColumnSubset
from .containers import as_frame, canonical_sparse, is_numeric, native, row_index, unwrap
from .grouping import Axis, Grouping, Term
from .labels import as_list, coordinate, describe, listing, plain_labels, require_unique
from .levels import FACTORS, MIN_IDENTIFIER_ROWS, level_basis, read_levels, require_room
from .matrix import require_finite_matrix, split_table, with_factors

# "patient_id" and "PassengerId" match; "lipid" and "price_index" do not.
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|idx|index|level_0|row[\W_]?(id|nr|num|number|names?)|unnamed: \d+)"
    r"|\.\.\.1|"  # what readr and Polars call a column with no name
    r"|.*[a-z]I[dD]"
)


@dataclass(frozen=True, eq=False)
class Predictors:
    """A numeric design matrix with its labels."""

    values: Any  # a 2-D array, CSC or CSR matrix. It may be the caller's: never write to it
    names: pd.Index  # one label for each column
    index: pd.Index | None  # the pandas row index, if X had one
    coding: Any  # a `Lookup` that codes new rows in the same way
    covariates: "Predictors | None" = None  # columns that are set apart from these
    clusters: tuple[Clusters, ...] = ()

    def subset(self, is_kept: Array) -> "Predictors":
        """The columns of some of the indicators."""
        whole, grouping = self.coding, self.coding.grouping
        columns = np.flatnonzero(is_kept if grouping is None else is_kept[grouping.owner])
        coding = ColumnSubset(
            whole.names[columns],
            whole.columns,
            grouping=grouping and grouping.subset(is_kept),
            whole=whole,
            is_kept=is_kept,
            kept_columns=columns,
        )
        return replace(self, values=self.values[:, columns], names=coding.names, coding=coding)


def read_predictors(
    X: object,
    factors: str = "whole",
    groups: Any = None,
    covariates: object = None,
    random_intercepts: object = None,
) -> Predictors:
    """Check X, code its factors, merge ``groups``, set covariates and clusters apart."""
    require_choice(factors, "factors", FACTORS)
    if isinstance(X, Predictors):  # a formula has found its own clusters
        found = X
    elif names := as_list(random_intercepts):
        frame = as_labelled(X, "X")
        clusters = tuple(Clusters.read(frame, (name,), "X") for name in dict.fromkeys(names))
        is_other = ~plain_labels(frame.columns).isin(plain_labels(names))
        found = _read_container(frame.iloc[:, is_other], factors)
        found = replace(found, index=row_index(X), clusters=clusters)
    else:
        found = _read_container(X, factors)
    if not (groups is None or (hasattr(groups, "__len__") and len(groups) == 0)):
        grouping = found.coding.grouping or Grouping.one_per_column(found.names)
        grouping = grouping.merged(groups, found.coding.positions)
        found = replace(found, coding=replace(found.coding, grouping=grouping))
    return _set_covariates_apart(found, found.coding.positions(covariates, "covariates"))


def _set_covariates_apart(predictors: Predictors, covariates: Array) -> Predictors:
    if not len(covariates):
        return predictors
    names, grouping = predictors.coding.indicators, predictors.coding.grouping
    is_covariate = np.isin(np.arange(len(names)), covariates)
    if is_covariate.all():
        raise ValueError("covariates names every predictor, which leaves none to select.")
    if (heredity := grouping and grouping.heredity) and not heredity.allows(is_covariate):
        lacking = names[heredity.with_ancestors(is_covariate) & ~is_covariate]
        raise ValueError(
            f"covariates has an interaction without {listing(lacking)}, which heredity forbids. "
            "Add them to covariates, or pass heredity='off'."
        )
    return replace(predictors.subset(~is_covariate), covariates=predictors.subset(is_covariate))


def _read_container(X: object, factors: str) -> Predictors:
    """Read any container.

    Numeric arrays and sparse matrices may be too large to copy or scan, so they are passed
    through, and finding missing values in them is left to the pass that first reads them.
    """
    data = unwrap(X, "X")
    named = isinstance(data, pd.DataFrame)
    if isinstance(data, pd.Series):
        named, data = data.name is not None, data.to_frame()
    elif data.ndim == 1:
        data = data.reshape((data.shape[0], 1))
    if data.ndim != 2:
        raise ValueError(
            "X must be a table or a matrix with one row for each observation, but it is a "
            f"{type(X).__name__} of shape {data.shape}."
        )
    for size, axis in zip(data.shape, ("rows", "columns"), strict=True):
        if size == 0:
            raise ValueError(f"X has no {axis}. Check the filter or selection that made it.")

    if isinstance(data, pd.DataFrame):
        return _read_table(data, row_index(X), named, factors)
    if sparse.issparse(data):
        values = canonical_sparse(data, "X")
    elif is_numeric(data):
        values = native(data)
        if not isinstance(X, np.ndarray):
            require_finite_matrix(values, "X")
    else:
        return _read_table(as_frame(data), None, False, factors)
    names = pd.RangeIndex(values.shape[1])
    return Predictors(values, names, None, Coding(names))


def _read_table(
    frame: pd.DataFrame, index: pd.Index | None, named: bool, factors: str
) -> Predictors:
    columns = plain_labels(frame.columns)
    require_unique(columns, "X")
    numbers, labelled = split_table(frame, "X")
    refuse_integer_identifiers(frame, columns)
    for j, labels in labelled.items():
        labelled[j] = read_levels(frame.iloc[:, j], labels, describe(columns[j], "X"))
    codes = {j: labels.codes for j, labels in labelled.items()}
    levels = {j: labels.categories for j, labels in labelled.items()}
    shares = {j: np.bincount(code) / len(code) for j, code in codes.items()}

    grouping, names = None, coordinate(columns) if named else pd.RangeIndex(len(columns))
    if levels:
        require_room(len(frame), len(columns) + sum(map(len, levels.values())))
        terms = []
        for j, label in enumerate(columns):
            terms += factor_terms(label, levels[j], factors) if j in levels else [Term.plain(label)]
        names = coordinate(name for term in terms for name in term.coded_names)
        grouping = Grouping.of(terms) if factors == "whole" else None
    require_unique(names, "X", " after coding")
    coding = Coding(names, columns if named else None, levels, shares, factors, grouping=grouping)
    return Predictors(with_factors(numbers, codes, coding.bases), names, index, coding)


def factor_terms(label: str | int, levels: pd.Index, factors: str) -> list[Term]:
    """One term for a whole factor, or else one for each of its dummy columns."""
    shown = [f"{label}[{level}]" for level in levels]
    if factors == "whole":
        axis = Axis(str(label), shown, levels)
        return [Term(label, shown, level_basis(len(levels), factors), True, (axis,))]
    return list(map(Term.plain, shown[factors == "contrasts" :]))


def refuse_integer_identifiers(frame: pd.DataFrame, columns: pd.Index) -> None:
    if len(frame) < MIN_IDENTIFIER_ROWS:
        return
    for j, (label, dtype) in enumerate(zip(columns, frame.dtypes, strict=True)):
        if dtype.kind in "iu" and _IDENTIFIER.fullmatch(str(label)) and frame.iloc[:, j].is_unique:
            raise ValueError(
                f"{describe(label, 'X')} looks like an identifier: it is named like one and has "
                "a different integer in every row. Drop it, or move it to the index with "
                ".set_index. If it is a real predictor, rename it or convert it to float."
            )
