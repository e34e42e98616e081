"""Groups whose columns overlap in what they span, and what that means for the g-prior."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from pymc_tgs._base.types import Array
from .design import Design, Members

_REDUNDANT = 1e-8  # a column adds nothing if others leave less than this share of its squared norm
SHARED = 1e-12  # and with less than this, the rest is rounding: they have a direction in common


def without_redundant(design: Design) -> Members:
    """Leave out the columns that add nothing to the rest of their group, or to its parents.

    Such are the second of two identical variants in a gene, and an interaction's empty cell. Under
    the g-prior their coefficients are then 0, and the others keep their usual meaning.
    """
    assert design.members is not None
    kept = [design.members.of([i]) for i in range(len(design.indicators))]
    for i in np.flatnonzero(np.diff(design.members.ends) > 1).tolist():
        for above in (_columns_above(design, i), kept[i][:0]):  # it keeps at least one
            is_new = _adds(design, np.append(above, kept[i]))[len(above) :]
            if is_new.any():
                kept[i] = kept[i][is_new]
                break
    return Members(np.cumsum([0, *map(len, kept)]), np.concatenate(kept).astype(np.int64))


def _columns_above(design: Design, i: int) -> Array:
    """Those of the terms that term i is made of."""
    if (nesting := design.grouping.nesting) is None:
        return np.zeros(0, np.int64)
    is_own = np.arange(len(design.indicators)) == i
    return design.columns_of(np.flatnonzero(nesting.with_ancestors(is_own) & ~is_own))


def redundant_last(design: Design) -> sp.csr_array | None:
    """A rotation of each factor's or interaction's columns that puts last what adds nothing.

    Without it, what `without_redundant` leaves would depend on the order of the levels.
    """
    pool, blocks = design.grouping.pool, []
    starts = np.flatnonzero(np.diff(pool, prepend=-1))
    for own in np.split(np.arange(design.p), starts[1:]):
        blocks.append(np.eye(len(own)))
        if len(own) == 1:
            continue
        above = _columns_above(design, design.grouping.owner[own[0]])
        columns, first = np.append(above, own), len(above)
        left = design.correlation(columns) * (design.squares[columns] > 0)
        slopes = left[first:, :first] @ np.linalg.pinv(left[:first, :first], _REDUNDANT, True)
        values, vectors = np.linalg.eigh(left[first:, first:] - slopes @ left[:first, first:])
        if 0 < (count := np.count_nonzero(values < _REDUNDANT)) < len(own):
            norms = np.sqrt(design.squares[own]) * design.scale[own]
            void = vectors[:, :count] / np.where(norms > 0, norms, 1.0)[:, None]
            blocks[-1] = np.linalg.qr(void, mode="complete")[0][:, ::-1]
    rotation = sp.csr_array(sp.block_diag([sp.coo_array(block) for block in blocks]))
    return rotation if (rotation != sp.eye_array(design.p)).nnz else None


def _adds(design: Design, columns: Array) -> Array:
    """Whether each column adds a direction to those before it."""
    left, is_new = design.correlation(columns), design.squares[columns] > 0
    for k in np.flatnonzero(is_new):
        is_new[k] = left[k, k] > _REDUNDANT
        if is_new[k]:
            left[k + 1 :, k + 1 :] -= np.outer(left[k + 1 :, k], left[k, k + 1 :] / left[k, k])
    return is_new


def canonical_correlation(design: Design, indicators: Array) -> Array:
    """The root mean square of each two groups' canonical correlations. For columns it is |r|."""
    assert design.members is not None
    ends = np.append(0, np.cumsum(np.diff(design.members.ends)[indicators]))
    matrix = design.correlation(design.members.of(indicators))
    for place in map(slice, ends, ends[1:]):  # make each group's columns uncorrelated
        if place.stop - place.start > 1:
            values, vectors = np.linalg.eigh(matrix[place, place])
            vectors *= (values > _REDUNDANT) / np.sqrt(np.maximum(values, _REDUNDANT))
            matrix[place] = vectors.T @ matrix[place]
            matrix[:, place] = matrix[:, place] @ vectors
    sums = np.add.reduceat(np.add.reduceat(matrix**2, ends[:-1]), ends[:-1], axis=1)
    ranks = np.maximum(np.diag(sums), 1)
    return np.sqrt(sums / np.minimum(ranks[:, None], ranks))


class Shared(NamedTuple):
    kept: Array  # the places of some columns that span all of them
    void: Array  # orthonormal columns: the changes of the coefficients that change no fit


def shared_directions(design: Design, active: Array, products: Array) -> Shared | None:
    """What the g-prior makes of collinear columns with this Gram matrix: None if it forbids them.

    Groups may share directions, as two factors do when one level of each marks the same rows. But
    each must add something to the others, unless `Design.may_add_nothing` lets it off.
    """
    norms = np.sqrt(products.diagonal())
    if design.members is None or not norms.all():
        return None
    values, vectors = np.linalg.eigh(products / norms / norms[:, None])
    void, owner = vectors[:, values < SHARED], design.owner[active]
    if void.size == 0:
        return None
    for i in np.setdiff1d(owner, design.may_add_nothing):
        if np.linalg.matrix_rank(own := void[owner == i], SHARED**0.5) == len(own):
            return None
    order = qr(void.T, mode="r", pivoting=True)[1]
    return Shared(np.sort(order[void.shape[1] :]), np.linalg.qr(void / norms[:, None])[0])
