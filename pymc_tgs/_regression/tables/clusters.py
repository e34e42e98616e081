"""The groupings of the rows whose levels get random intercepts."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.types import Array
from .columns import read_column, refuse_lookalikes, respelt
from .containers import as_frame, unwrap
from .labels import describe, listing, plain_label, plain_labels, quote
from .levels import Unseen, level_codes


@dataclass(frozen=True, eq=False)
class Clusters:
    """A cluster is a level of one column or, as in ``school:class``, a combination of levels."""

    columns: tuple
    column_levels: list[pd.Index]
    combinations: pd.MultiIndex  # by cluster: its position among the levels of each column
    codes: Array  # by row: its cluster
    table_columns: pd.Index  # all the columns of the table that it was read from

    @classmethod
    def read(cls, frame: pd.DataFrame, columns: tuple, argument: str) -> "Clusters":
        labels = [_read_labels(_column(frame, name, argument), argument) for name in columns]
        rows = pd.MultiIndex.from_arrays([part.codes for part in labels])
        combinations = rows.unique().sort_values()
        levels = [part.categories for part in labels]
        clusters = cls(columns, levels, combinations, combinations.get_indexer(rows), frame.columns)
        if len(combinations) == 1:
            raise ValueError(
                f"{describe(clusters.name, argument)} has only one level, "
                f"{quote(clusters.labels[0])}, so it can't have random intercepts. Leave them out."
            )
        return clusters

    @property
    def name(self) -> str:
        return ":".join(map(str, self.columns))

    @property
    def key(self) -> str:
        """The name without the characters that netCDF forbids in a variable's name."""
        return re.sub(r"[\W_]+", "_", self.name).strip("_") or "cluster"

    @property
    def labels(self) -> list:
        parts = [
            known[self.combinations.get_level_values(k)].tolist()
            for k, known in enumerate(self.column_levels)
        ]
        if len(parts) == 1:
            return plain_labels(parts[0]).tolist()
        return [":".join(map(format, levels)) for levels in zip(*parts, strict=True)]

    def place(self, frame: pd.DataFrame) -> Array:
        """The cluster of each new row. Those that the model has not met come after its own."""
        codes = []
        for name, known in zip(self.columns, self.column_levels, strict=True):
            column = _column(frame, name, "X_new")
            found = level_codes(column, known, describe(name, "X_new"), Unseen())
            codes.append(np.where(found < 0, -1 - pd.factorize(respelt(column, known))[0], found))
        rows = pd.MultiIndex.from_arrays(codes)
        places = self.combinations.get_indexer(rows)
        new = rows[places < 0]
        places[places < 0] = len(self.combinations) + new.unique().get_indexer(new)
        return places


def as_labelled(X: object, argument: str) -> pd.DataFrame:
    """X as a frame. The columns of an array are named by their positions."""
    data = unwrap(X, argument)
    if isinstance(data, pd.Series):
        return data.to_frame().T
    if sparse.issparse(data):
        frame = pd.DataFrame.sparse.from_spmatrix(data)
        return frame.astype(pd.SparseDtype(data.dtype, 0)).fillna(0)
    return data if isinstance(data, pd.DataFrame) else as_frame(np.atleast_2d(data))


def new_rows(X_new: object, clusters: tuple[Clusters, ...]) -> Any:
    """If there are clusters, a frame. An array's columns are those of the training table."""
    if not clusters:
        return X_new
    frame, expected = as_labelled(X_new, "X_new"), clusters[0].table_columns
    if not isinstance(frame.columns, pd.RangeIndex):
        return frame
    if frame.shape[1] != len(expected):
        raise ValueError(
            f"X_new has {frame.shape[1]} columns, but the model expects {len(expected)}, with that "
            "of the clusters. Columns without names are matched by position."
        )
    return frame.set_axis(expected, axis=1)


def _column(frame: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    places = np.flatnonzero(plain_labels(frame.columns) == plain_label(name))
    if len(places) != 1:
        cure = f"Its columns are {listing(frame.columns, 10)}"
        if argument == "X_new":
            cure = "For a new cluster, give it a label that the model has not met"
        raise ValueError(
            f"{argument} needs one column {quote(name)}, for the random intercepts. {cure}."
        )
    return frame.iloc[:, places[0]].rename(name)


def _read_labels(column: pd.Series, argument: str) -> pd.Categorical:
    what = describe(column.name, argument)
    values = read_column(column, what)
    if isinstance(values, pd.Categorical):
        refuse_lookalikes(column, values.categories, what)
        return values.remove_unused_categories()
    if (values != values.round()).any() and len(np.unique(values)) > len(values) / 2:
        raise ValueError(
            f"{what} looks like a measurement, and random intercepts need the labels of clusters. "
            "If its values are labels, convert it with .astype('category')."
        )
    return pd.Categorical(column.to_numpy())
