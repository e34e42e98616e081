"""A *field* is a normal variable whose elements depend on each other, such as a random walk.

Its log prior is shown to be a quadratic, -uᵀQu / 2 + hᵀu, and Q and h are read from its slope.
"""

from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.gradient import grad
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import Unreadable, foreign_ops
from pymc_tgs._base.types import Array
from pymc_tgs._graph.cliques import by_element, colour, padded
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot

MOST_LINKED = 2048  # elements, if all depend on each other
_MANY_PROBES = 500  # beyond which compiling pays, even if Q never changes


class Field:
    def __init__(self, snapshot: Snapshot, layout: Layout, slope: Variable, uses: sp.csr_array):
        """The layout has the field, and then any normal variables that its mean is linear in.

        Elements of one colour share no neighbour, so one slope gives all their columns of Q. The
        rows of those other variables may be dense, and are read from their columns.
        """
        self.layout, own = layout, layout.slices[layout.vars[0].name].stop
        links = uses[:own, :own]
        is_dense = np.diff(links.indptr).max() > own / 2
        colours = np.arange(own) if is_dense else colour(padded(links), own)
        colours = np.append(colours, colours.max() + 1 + np.arange(layout.size - own))
        self._probes = 1.0 * (np.arange(-1, colours.max() + 1)[:, None] == colours)
        rows, columns = uses.nonzero()
        is_mirrored = (rows >= own) & (columns < own)
        self.places = np.array([rows, columns])  # of Q's entries
        self._rows = np.where(is_mirrored, columns, rows)
        self._probe_of = 1 + colours[np.where(is_mirrored, rows, columns)]
        is_hot = snapshot.varies([slope], layout.vars) or len(self._probes) > _MANY_PROBES
        self._slope = snapshot.evaluator([slope], layout, layout.size, is_hot)
        self._known: tuple[Array, sp.coo_array, Array] | None = None

    @classmethod
    def of(cls, snapshot: Snapshot, vars: list[Variable], log_prior: Variable) -> "Field | None":
        """None if it has no gradient, or too many links."""
        with suppress(Unreadable):
            with foreign_ops():
                slopes = grad(log_prior, vars, disconnected_inputs="ignore")
            layout, facts = Layout(vars, snapshot.point), snapshot.facts(vars)
            size, own = layout.size, snapshot.point[vars[0].name].size
            if max(facts[slopes[0]].width, size - own) * size > MOST_LINKED**2:
                return None
            slope = pt.concatenate([slope.ravel() for slope in slopes])
            return cls(snapshot, layout, slope, by_element(slopes, facts))
        return None

    def at(self, point: Point) -> tuple[sp.coo_array, Array]:
        """Q and h."""
        context, shape = self._slope.context.pack(point), (self.layout.size,) * 2
        if self._known is None or not np.array_equal(context, self._known[0]):
            slopes = self._slope(self._probes, context)
            entries = slopes[0, self._rows] - slopes[self._probe_of, self._rows]
            self._known = context, sp.coo_array((entries, tuple(self.places)), shape), slopes[0]
        return self._known[1:]
