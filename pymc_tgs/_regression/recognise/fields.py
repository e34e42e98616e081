"""A *field* is a normal variable whose elements depend on each other, such as a random walk.

Its log prior is shown to be a quadratic, -uᵀQu / 2 + hᵀu, and Q and h are read from its slope.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from pytensor.gradient import grad
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import Unreadable, foreign_ops
from pymc_tgs._base.types import Array
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot

MOST_LINKED = 2048  # elements, if all depend on each other
_FEW_PROBES, _MANY_PROBES = 16, 500  # beyond which compiling pays: in each draw, and once


class Field:
    def __init__(self, snapshot: Snapshot, value: Variable, slope: Variable, pattern: sp.csr_array):
        """Elements of one colour share no neighbour, so one slope gives all their columns of Q."""
        self.name, self._pattern, size = value.name, pattern, pattern.shape[0]
        colours = _colours(pattern)
        self._probes = 1.0 * (np.arange(-1, colours.max() + 1)[:, None] == colours)
        self._rows = np.arange(size).repeat(np.diff(pattern.indptr))
        self._probe_of = 1 + colours[pattern.indices]
        few = _FEW_PROBES if snapshot.varies([slope], [value]) else _MANY_PROBES
        layout = Layout([value], snapshot.point)
        self._slope = snapshot.evaluator([slope], layout, size, hot=len(self._probes) > few)
        self._known: tuple[Array, sp.csr_array, Array] | None = None

    @classmethod
    def of(cls, snapshot: Snapshot, value: Variable, log_prior: Variable) -> "Field | None":
        """None if it has no gradient, or too many links."""
        with suppress(Unreadable):
            with foreign_ops():
                slope = grad(log_prior, value)
            size, uses = snapshot.point[value.name].size, snapshot.facts([value])[slope].uses
            uses = sp.csr_array((size, size)) if uses is None else uses
            if np.diff(uses.indptr).max() * size <= MOST_LINKED**2:
                is_lumped = uses.shape[0] < size
                return cls(snapshot, value, slope, uses[[0] * size] if is_lumped else uses)
        return None

    def at(self, point: Point) -> tuple[sp.csr_array, Array]:
        """Q and h."""
        context, pattern = self._slope.context.pack(point), self._pattern
        if self._known is None or not np.array_equal(context, self._known[0]):
            slopes = self._slope(self._probes, context)
            entries = slopes[0, self._rows] - slopes[self._probe_of, self._rows]
            precision = sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
            self._known = context, precision, slopes[0]
        return self._known[1:]


def _colours(pattern: sp.csr_array) -> Array:
    size = pattern.shape[0]
    if np.diff(pattern.indptr).max() > size / 2:
        return np.arange(size)
    near, colours = sp.csr_array(pattern.T @ pattern), np.full(size, size)
    for j in range(size):
        taken = colours[near.indices[near.indptr[j] : near.indptr[j + 1]]]
        colours[j] = np.bincount(taken[taken <= len(taken)], minlength=len(taken) + 1).argmin()
    return colours
