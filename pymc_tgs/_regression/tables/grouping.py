"""Indicators that each switch several columns: whole factors, groups, and a formula's terms."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.types import Array
from .labels import coordinate, listing, quote, require_unique


class Axis(NamedTuple):
    """One of the variables whose product is a term."""

    name: str
    labels: list[str]  # its parts of the coefficients' labels
    levels: pd.Index | None = None  # only for a factor whose effects sum to 0


class Term(NamedTuple):
    """Adjacent coded columns with one indicator."""

    name: str | int
    shown: list  # the labels of the coefficients that users see
    report: Array  # orthonormal columns that map coded coefficients to the shown ones
    has_levels: bool = False
    axes: tuple[Axis, ...] = ()  # `shown` runs over the product of their labels

    @classmethod
    def plain(cls, name: str | int) -> "Term":
        return cls(name, [name], np.ones((1, 1)))

    @property
    def coded_names(self) -> list:
        shown, coded = self.report.shape
        return self.shown if shown == coded else [f"{self.name}[.{k}]" for k in range(coded)]


class Heredity(NamedTuple):
    """An indicator may be 1 only if all of its parents are or, if it is weak, one of them."""

    parents: sparse.csr_array  # child × parent
    is_strong: bool

    @property
    def needed(self) -> Array:
        counts = np.diff(self.parents.indptr).astype(np.int64)
        return counts if self.is_strong else np.minimum(counts, 1)

    def allows(self, x: Array) -> bool:
        on = np.asarray(x != 0, np.int64)
        return bool((self.parents @ on >= self.needed * on).all())

    def permits(self, models: Array) -> Array:
        """For each row of indicators: which of them have the parents that they need."""
        return self.needed <= (self.parents.astype(np.int16) @ models.T).T

    def with_ancestors(self, on: Array) -> Array:
        """The mask, with the parents of its indicators, their parents and so on."""
        while ((more := on | (self.parents.T @ on.astype(int) > 0)) != on).any():
            on = more
        return on


@dataclass(frozen=True, eq=False)
class Grouping:
    names: pd.Index  # of the indicators
    owner: Array  # by coded column: its indicator
    pool: Array  # by coded column: those with the same number are standardised alike
    shown: pd.Index  # this and `report` join those of all the terms
    report: sparse.csr_array
    nesting: Heredity | None = None  # for a formula: which terms are made of which
    has_heredity: bool = False  # whether the prior on models obeys `nesting`
    factor_terms: tuple[Term, ...] = ()  # those of the whole design that have levels

    @property
    def heredity(self) -> Heredity | None:
        return self.nesting if self.has_heredity else None

    @classmethod
    def of(
        cls, terms: Sequence[Term], nesting: Heredity | None = None, has_heredity: bool = False
    ) -> "Grouping":
        owner = np.repeat(np.arange(len(terms)), [term.report.shape[1] for term in terms])
        is_pooled = np.array([term.has_levels for term in terms])[owner]
        pool = np.where(is_pooled, np.searchsorted(owner, owner), np.arange(len(owner)))
        names = coordinate(term.name for term in terms)
        shown = coordinate(label for term in terms for label in term.shown)
        for labels in (names, shown):
            require_unique(labels, "X", " after coding")
        blocks = [sparse.coo_array(term.report) for term in terms]
        report = sparse.csr_array(sparse.block_diag(blocks))
        report.eliminate_zeros()
        factor_terms = tuple(term for term in terms if term.has_levels)
        return cls(names, owner, pool, shown, report, nesting, has_heredity, factor_terms)

    @classmethod
    def one_per_column(cls, names: pd.Index) -> "Grouping":
        every = np.arange(len(names))
        return cls(names, every, every, names, sparse.eye_array(len(names), format="csr"))

    @property
    def shown_owner(self) -> Array:
        """The indicator of each coefficient that users see."""
        return self.owner[self.report.indices[self.report.indptr[:-1]]]

    def subset(self, is_kept: Array) -> "Grouping":
        """Some of the indicators. The others count as included."""
        columns, shown, nesting = is_kept[self.owner], is_kept[self.shown_owner], self.nesting
        if nesting is not None:
            parents = nesting.parents
            if not nesting.is_strong:
                parents = sparse.diags_array(parents @ ~is_kept == 0, dtype=np.int64) @ parents
            nesting = nesting._replace(parents=sparse.csr_array(parents[is_kept][:, is_kept]))
            nesting.parents.eliminate_zeros()
        return Grouping(
            self.names[is_kept],
            (np.cumsum(is_kept) - 1)[self.owner[columns]],
            self.pool[columns],
            self.shown[shown],
            self.report[shown][:, columns],
            nesting,
            self.has_heredity and nesting is not None and nesting.parents.nnz > 0,
            self.factor_terms,
        )

    def merged(self, groups: object, positions: Callable[[object, str], Array]) -> "Grouping":
        """Merge indicators. ``positions`` resolves names. A group takes its first one's place."""
        first, names = np.arange(len(self.names)), self.names.tolist()
        is_taken = np.zeros(len(first), bool)
        for name, columns in _members(groups, len(first)).items():
            members = positions(columns, "groups")
            if not len(members):
                raise ValueError(f"The group {quote(name)} has no columns. Leave it out of groups.")
            if is_taken[members].any():
                raise ValueError(
                    f"groups has {listing(self.names[members[is_taken[members]]])} in more than "
                    "one group. A column can have only one indicator: merge those groups."
                )
            is_taken[members] = True
            first[members], names[members[0]] = members[0], name
        kept, merged = np.unique(first, return_inverse=True)
        labels = pd.Index([str(names[k]) for k in kept], dtype=object)
        if is_taken.all():
            labels = coordinate(names[k] for k in kept)
        require_unique(labels, "groups, with the other predictors,")
        heredity = self.nesting
        if heredity is not None:
            child, parent = (merged[side] for side in heredity.parents.nonzero())
            is_weak = self.has_heredity and not heredity.is_strong
            if is_weak and np.bincount(merged)[child].max() > 1:
                raise ValueError("groups can't hold an interaction under heredity='weak'.")
            links = np.zeros((len(kept), len(kept)), np.int64)
            links[child, parent] = child != parent
            heredity = heredity._replace(parents=sparse.csr_array(links))
            for k in range(len(kept) if self.has_heredity else 0):
                if heredity.with_ancestors(links[k] > 0)[k]:
                    raise ValueError(
                        f"Under heredity, the group {quote(labels[k])} needs a term that needs it "
                        "in turn. Put them in one group."
                    )
        return replace(self, names=labels, owner=merged[self.owner], nesting=heredity)


def _members(groups: Any, count: int) -> Mapping[Hashable, object]:
    """Each group's name and columns, from any of the ways to write them."""
    if isinstance(groups, Mapping):
        return groups
    if not pd.api.types.is_list_like(groups):
        raise TypeError(
            "groups must be a dict such as {'spline': ['age1', 'age2']}, a list of lists of "
            f"columns, or one label for each predictor, not {groups!r}."
        )
    if not isinstance(groups, pd.Series):
        groups = list(groups)
        if all(map(pd.api.types.is_list_like, groups)):
            return {"+".join(map(str, columns)): columns for columns in groups}
        groups = pd.Series(groups, dtype=object)
    if isinstance(groups.index, pd.RangeIndex) and len(groups) != count:
        raise ValueError(
            f"groups has {len(groups)} labels for {count} predictors. Give one for each, or a dict "
            "from each group's name to its columns."
        )
    found: dict[Hashable, list] = {}
    for column, label in groups.dropna().items():
        found.setdefault(label, []).append(column)
    return found
