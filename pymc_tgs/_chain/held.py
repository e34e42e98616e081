"""Tell a value that the data insist on from one that other variables merely hold in place.

A switch of a whole model may never move, because all else has adapted to its value. Then its
conditional probabilities say nothing of the alternative, until all else has adapted to that.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor
from scipy.optimize import minimize

from pymc_tgs._base.errors import Unreadable, foreign_ops
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot, Target, depends_on
from pymc_tgs._jump.pace import Pace
from .inspector import UNDEFINED, Inspector
from .starts import from_priors

LARGEST_SWITCH = 8  # elements. A longer variable is taken for labels, of which none holds the rest
_MOST_TRIED, _DRAWS = 4, 20  # values, and draws at each
NEGLIGIBLE = 12.0  # in log mass, with room for its rough estimate


class Rival(NamedTuple):
    coordinate: int
    gain: float  # in log mass
    point: Point


def rivals(inspector: Inspector, point: Point, still: Array, pace: Pace, rng: Rng) -> list[Rival]:
    """Other values of these coordinates that are as stable, and not far less likely."""
    assert isinstance(inspector.target, Target)
    space, snapshot = inspector.space, inspector.target.snapshot
    values = space.pack(point, np.int64)
    relaxing = _Relaxing(inspector, snapshot, replace(pace, tuning=False), rng)
    tried = [
        (i, value)
        for i in np.flatnonzero(still & (space.counts <= LARGEST_SWITCH))
        for value in range(space.cells.lowest[i], space.cells.highest[i] + 1)
        if value != values[i]
    ]
    found, home, rvs = [], None, snapshot.rvs
    for i, value in rng.permutation(np.array(tried))[:_MOST_TRIED].tolist():
        (own,) = (var for var in space.vars if i in range(space.size)[space.slices[var.name]])
        below = [var for var in space.vars if var is not own and depends_on(rvs[var], [rvs[own]])]
        rival = point | space.unpack(np.where(np.arange(space.size) == i, value, values))
        with suppress(*UNDEFINED):
            mass, rival = relaxing.mode(from_priors(snapshot, below, rival, rng), i)
            if mass > -np.inf:
                home = relaxing.mode(point, i)[0] if home is None else home
                found += [Rival(i, mass - home, rival)] * bool(mass > home - NEGLIGIBLE)
    return found


class _Relaxing:
    """Lets all other variables adapt to one coordinate's value."""

    def __init__(self, inspector: Inspector, snapshot: Snapshot, pace: Pace, rng: Rng):
        self._source, self._local = inspector.source, inspector.without_proposals()
        self._pace, self._rng = pace, rng
        self._target, self._descent = snapshot.whole, None
        reals = [var for var in snapshot.value_vars if var.dtype.startswith("float")]
        self._reals = Layout(reals, snapshot.point)
        with suppress(Unreadable):
            cost = -self._target.total
            with foreign_ops():
                slopes = pytensor.grad(cost, reals, disconnected_inputs="ignore")
            if reals:
                size = 1 + self._reals.size
                self._descent = snapshot.evaluator([cost, *slopes], self._reals, size, hot=False)

    def _fitted(self, point: Point) -> Point:
        """With the real variables at their mode."""
        if not self._descent:
            return point
        descent, context = self._descent, self._descent.context.pack(point)

        def cost(flat: Array) -> tuple[float, Array]:
            out = descent(flat[None], context)[0]
            return (out[0], out[1:]) if np.isfinite(out).all() else (1e300, 0 * flat)

        start = self._reals.pack(point)
        best = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 40})
        return point | self._reals.unpack(best.x)

    def mode(self, point: Point, i: int) -> tuple[float, Point]:
        """The rough log mass of the mode near the point, or -inf if i leaves it, and a state."""
        space, states, heights = self._source.target.layout, [], []
        value, memory = space.pack(point)[i], self._source.new_memory()
        if not np.isfinite(self._target.logp(point)):
            return -np.inf, point
        for k in range(2 * _DRAWS):
            point = self._fitted(point) if k in (0, _DRAWS // 2) else point
            source = self._source if k >= _DRAWS else self._local
            moved = point | source.draw(point, self._pace, memory, self._rng).values
            if space.pack(moved)[i] == value:
                point = moved
            elif k >= _DRAWS:  # before that, the others have yet to adapt to it
                return -np.inf, point
            states.append(space.pack(point))
            heights.append(self._target.logp(point))
        entropy = np.log1p(12 * np.var(states[_DRAWS:], axis=0)).sum() / 2  # as if they were normal
        return float(np.mean(heights[_DRAWS:]) + entropy), point
