"""Which columns each indicator includes, and what their overlaps mean for the g-prior."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

_REDUNDANT = 1e-8  # a column adds nothing if others leave less than this share of its squared norm
_MOST_COMPARED = 1500  # columns


class Members(NamedTuple):
    """Indicator i includes ``columns[ends[i]:ends[i + 1]]``."""

    ends: np.ndarray
    columns: np.ndarray

    @classmethod
    def from_lists(cls, lists: list) -> "Members":
        return cls(np.cumsum([0, *map(len, lists)]), np.concatenate(lists).astype(np.int64))

    def of(self, indicators: Any) -> np.ndarray:
        indicators = np.asarray(indicators, np.int64)
        counts = self.ends[indicators + 1] - self.ends[indicators]
        shifts = np.repeat(self.ends[indicators] - (np.cumsum(counts) - counts), counts)
        return self.columns[np.arange(counts.sum()) + shifts]


def members_of(grouping: Any) -> Members | None:
    """None if each indicator has just the column in its own place."""
    if np.array_equal(grouping.owner, np.arange(len(grouping.owner))):
        return None
    ends = np.append(0, np.cumsum(np.bincount(grouping.owner)))
    return Members(ends, np.argsort(grouping.owner, kind="stable"))


def without_redundant(design: Any) -> Members:
    """Leave out the columns that add nothing to the rest of their group, or to its parents.

    The g-prior forbids collinear columns, so it could otherwise never include a gene with two
    identical variants, or an interaction with an empty cell.
    """
    members, heredity, size = design.members, design.grouping.heredity, len(design.indicators)
    kept = [members.of([i]) for i in range(size)]
    for i in np.flatnonzero(np.diff(members.ends) > 1):
        above = np.zeros(0, np.int64)
        if heredity is not None:
            is_own = np.arange(size) == i
            above = members.of(np.flatnonzero(heredity.with_ancestors(is_own) & ~is_own))
        is_new = _adds(design, np.append(above, kept[i]))
        if is_new[len(above) :].any():
            kept[i] = kept[i][is_new[len(above) :]]
    return Members.from_lists(kept)


def _adds(design: Any, columns: np.ndarray) -> np.ndarray:
    """Whether each column adds a direction to those before it."""
    left, is_new = design.correlation(columns), design.squares[columns] > 0
    for k in np.flatnonzero(is_new):
        is_new[k] = left[k, k] > _REDUNDANT
        if is_new[k]:
            left[k + 1 :, k + 1 :] -= np.outer(left[k + 1 :, k], left[k, k + 1 :] / left[k, k])
    return is_new


def _overlaps(design: Any, indicators: np.ndarray) -> tuple[np.ndarray, list[slice]]:
    """The correlations of their columns once each group's are made uncorrelated, and the groups."""
    ends = np.append(0, np.cumsum(np.diff(design.members.ends)[indicators]))
    matrix = design.correlation(design.members.of(indicators))
    places = list(map(slice, ends, ends[1:]))
    for place in (place for place in places if place.stop - place.start > 1):
        values, vectors = np.linalg.eigh(matrix[place, place])
        vectors *= (values > _REDUNDANT) / np.sqrt(np.maximum(values, _REDUNDANT))
        matrix[place] = vectors.T @ matrix[place]
        matrix[:, place] = matrix[:, place] @ vectors
    return matrix, places


def canonical_correlation(design: Any, indicators: np.ndarray) -> np.ndarray:
    """The root mean square of each two groups' canonical correlations. For columns it is |r|."""
    matrix, places = _overlaps(design, indicators)
    starts = [place.start for place in places]
    sums = np.add.reduceat(np.add.reduceat(matrix**2, starts), starts, axis=1)
    ranks = np.maximum(np.diag(sums), 1)
    return np.sqrt(sums / np.minimum(ranks[:, None], ranks))


def exclusive_pairs(design: Any) -> list[tuple[int, int]]:
    """Groups of several columns that share a direction, so that the g-prior allows only one."""
    several = np.flatnonzero(np.diff(design.members.ends) > 1)
    if not 1 < len(several) <= 200 or len(design.members.of(several)) > _MOST_COMPARED:
        return []
    matrix, places = _overlaps(design, several)
    return [
        (several[a], several[b])
        for a, b in combinations(range(len(several)), 2)
        if np.linalg.norm(matrix[places[a], places[b]], 2) > 1 - _REDUNDANT
    ]
