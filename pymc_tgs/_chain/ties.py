"""Ties between discrete coordinates: where they must jump together, and where they trap a chain."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import Outgrown, Unreadable, Unrecognised
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.cliques import Cliques, by_element
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.layout import Layout, Point, Space
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.target import Target, depends_on
from .inspector import Inspector

_LOOSE = 8.0  # others may shift an indicator's log odds by this much, and still take turns with it
_WALL = -12.0  # a fall in logp that a run will hardly ever get across
_FREE = -5.0  # and one that any run will
_MOST_TRIED = 8  # coordinates, and values of each
_MOST_REPAIRS = 100
_MOST_SWITCHES = 6  # whose values are all gone through


def is_tied(
    joint: Target[Space], var: Variable, likelihoods: Sequence[str], own: Sequence[Variable]
) -> bool:
    """Whether ``var`` may be bound so tightly to the target's other variables that, if they took
    turns, neither would move. A regression's likelihood is finite everywhere, and binds nothing."""
    space, rest = joint.layout, [other for other in joint.layout.vars if other not in own]
    apart = [
        name
        for name, graph in joint.factors.items()
        if name in likelihoods or not (depends_on(graph, [var]) and depends_on(graph, rest))
    ]
    if len(apart) == len(joint.factors):
        return False
    with suppress(Unrecognised, Unreadable):  # without cliques it can't be shown to be loose
        cliques = Cliques(joint, joint.terms(apart), is_brief=True)
        cliques.update(joint.snapshot.jittered(np.random.default_rng(0)))
        span = space.slices[var.name]
        is_own = (cliques.scopes >= span.start) & (cliques.scopes < span.stop)
        is_mixed = (~is_own & (cliques.scopes >= 0)).any(axis=1, keepdims=True)
        for clique, place in zip(*np.nonzero(is_own & is_mixed), strict=True):
            values = cliques.values[cliques.starts[clique] : cliques.starts[clique + 1]]
            off, on = np.moveaxis(values.reshape(-1, 2, cliques.strides[clique, place]), 1, 0)
            fewer, more = sorted((off, on), key=np.max)
            is_forced = fewer.max() == -np.inf and np.isfinite(more).all()
            if not (is_forced or (np.isfinite(values).all() and np.ptp(on - off) <= _LOOSE)):
                return True
        return False
    return True


def trapped(inspector: Inspector, point: Point, still: Array, rng: Rng) -> list[int]:
    """Some of the coordinates that have not moved, if a tie is all that keeps them in place."""
    target = inspector.target
    assert isinstance(target, Target)
    target.layout.centre(point)
    if not (still.all() or _meets_forbidden(target, point, still, rng)):
        return []
    snapshot = target.snapshot
    # The target's coordinates come first. Ties to those of other steps count as well.
    others = [var for var in snapshot.discrete_vars if var not in target.layout.vars]
    layout = Layout([*target.layout.vars, *others], point)
    facts = snapshot.facts(layout.vars)
    try:
        terms = target.terms(inspector.likelihoods, facts)
    except Unreadable:
        return []
    if all(facts[term].width <= 1 for term in terms):
        return []
    return _Walls(target, layout, terms, facts).trapped(point, still, rng)


def _meets_forbidden(target: Target[Space], point: Point, still: Array, rng: Rng) -> bool:
    """A quick look, which spares most models the analysis of their terms."""
    space = target.layout
    here = space.encode(point)
    for moved in [(here + 1) % space.live, *(rng.integers(space.live) for _ in range(5))]:
        x = np.where(still, moved, here)
        if not target.logp(point | space.decode(x)) > -np.inf:
            return True
    return False


class _Walls:
    """Tells a coordinate that its own terms hold in place from one that only a tie does."""

    def __init__(self, target: Target[Space], layout: Layout, terms: list[Variable], facts: Facts):
        self._target, self._layout, self._uses = target, layout, by_element(terms, facts)
        rvs = target.snapshot.rvs
        is_switch = {v.name: np.array(distribution_of(rvs[v]) == "bernoulli") for v in layout.vars}
        self._is_switch = layout.pack(is_switch, bool)
        self._is_tie = np.diff(self._uses.indptr) > 1
        self._terms = target.snapshot.evaluator(terms, Layout([], {}), len(self._is_tie), hot=False)

    def trapped(self, point: Point, still: Array, rng: Rng) -> list[int]:
        tied = np.unique(self._uses[np.flatnonzero(self._is_tie)].indices)
        tried = rng.permutation(np.intersect1d(tied, np.flatnonzero(still)))[:_MOST_TRIED]
        here = self._terms.at(point)
        walls = {i: self._wall(point, here, i) for i in tried.tolist()}
        # A finite wall may be the evidence itself, so it counts only if nothing at all can move.
        is_shut_in = still.all() and None not in walls.values()
        return [i for i, wall in walls.items() if wall == -np.inf or (wall and is_shut_in)]

    def _wall(self, point: Point, here: Array, i: int) -> float | None:
        """The fall in logp by which ties keep i: 0 if its own terms do, None if it can move."""
        wall = 0.0
        for there in self._moves(point, i):
            change = self._change(there, here)
            own, tie = change[~self._is_tie].sum(), change[self._is_tie].sum()
            if own + tie > _WALL:
                return None
            if own > _FREE:
                broken = np.flatnonzero(self._is_tie & (change < 0))
                if self._can_repair(there, here, i, broken):
                    return None
                if not self._is_impossible(there, here, i, broken):
                    wall = min(wall, tie)
        return wall

    def _is_impossible(self, there: Point, here: Array, i: int, broken: Array) -> bool:
        """Whether i's value is forbidden whatever its partners are, so that none holds it."""
        partners = np.setdiff1d(self._uses[broken].indices, [i])
        if len(partners) > _MOST_SWITCHES or not self._is_switch[partners].all():
            return False
        x = self._layout.pack(there, np.int64)
        for values in product((0, 1), repeat=len(partners)):
            x[partners] = values
            if self._change(there | self._layout.unpack(x), here)[broken].sum() > -np.inf:
                return False
        return True

    def _can_repair(self, there: Point, here: Array, i: int, broken: Array) -> bool:
        """Whether a second change leads out again, as it does for the tempered chain."""
        partners = np.setdiff1d(self._uses[broken].indices, [i])
        partners = partners[partners < self._target.layout.size]
        if len(partners) > _MOST_REPAIRS:
            return True  # too many to rule it out
        moves = (beyond for j in partners for beyond in self._moves(there, j))
        return any(self._change(beyond, here)[self._is_tie].sum() > _WALL for beyond in moves)

    def _change(self, there: Point, here: Array) -> Array:
        try:
            return np.nan_to_num(self._terms.at(there) - here, nan=-np.inf, neginf=-np.inf)
        except (Unreadable, Outgrown):  # as outside a support that depends on another variable
            return np.where(self._is_tie, -np.inf, 0.0)

    def _moves(self, point: Point, i: int) -> Iterator[Point]:
        space = self._target.layout
        x = space.encode(point)
        nearest = np.argsort(np.abs(np.arange(space.live[i]) - x[i]), kind="stable")
        for x[i] in nearest[1 : _MOST_TRIED + 1]:
            yield point | space.decode(x)
