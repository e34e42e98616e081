"""Conditionals from cliques of local terms: a jump recomputes only its coordinate's neighbours.

This serves mixture labels, imputed values, Markov chains and fields, and any small model.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from pymc_tgs._base.budgets import WORK_BUDGET
from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._base.kernels import inline, kernel, scalars
from pymc_tgs._chain.corrections import CorrectedSource, suits_controls
from pymc_tgs._chain.source import Draw, Settings, neighbours
from pymc_tgs._discrete.forest import draw_forest, plant
from pymc_tgs._discrete.whole_logp import LogpMemory, LogpSource
from pymc_tgs._graph.cliques import Cliques, Raised
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import draws, values
from pymc_tgs._jump.gibbs import redraw
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.values import ValueWalker

_FILLING = 10  # turning a log mass into a rate costs about as much as adding this many cliques


class _Local(NamedTuple):
    values: np.ndarray
    entry: np.ndarray  # by clique: where its current value is
    link_ends: np.ndarray  # coordinate i is in link_clique[link_ends[i]:link_ends[i + 1]]
    link_clique: np.ndarray
    link_stride: np.ndarray
    neighbour_ends: np.ndarray
    neighbours: np.ndarray  # likewise; a coordinate is its own neighbour
    violations: np.ndarray  # of the cliques that are violated: at -inf


class LocalSource(CorrectedSource):
    def __init__(self, target: Target, settings: Settings):
        self.target, space = target, target.layout
        terms = target.terms()
        if not terms:
            raise Unrecognised
        self._cliques = cliques = Cliques(target, terms)
        members, places = np.nonzero(cliques.scopes >= 0)
        where = (cliques.scopes[members, places], members)
        shape = (space.size, len(cliques.scopes))
        links = sp.csr_array((cliques.strides[members, places], where), shape=shape)
        shared = links.astype(bool) @ links.astype(bool).T + sp.eye_array(space.size, dtype=bool)
        shared = sp.csr_array(shared)
        self._engine = _Local(
            values=cliques.values,
            entry=np.zeros(shape[1], np.int64),
            link_ends=links.indptr.astype(np.int64),
            link_clique=links.indices.astype(np.int64),
            link_stride=links.data.astype(np.int64),
            neighbour_ends=shared.indptr.astype(np.int64),
            neighbours=shared.indices.astype(np.int64),
            violations=scalars(number=np.int64),
        )
        self._walker = values.value_walker(space.counts, settings.attention(space.size))
        self.least_rate = min(self._walker.attention.floor, 1.0)
        self._forest = plant(cliques.scopes, cliques.strides, cliques.starts, space.counts)
        self.evaluate, self._settings = cliques.evaluate, settings
        self._fallback: LogpSource | None = None
        cliques.update(target.snapshot.jittered(np.random.default_rng(0)))
        most = np.diff(shared.indptr).max() - 1
        self.may_be_tied = most > 0 or target.shares_model
        self.description = (
            f"local terms (at most {most} neighbours each)"
            if most
            else "local terms of independent coordinates"
        )
        self.is_corrected = most > 0 and suits_controls(target, settings)
        self._set_effort(shared)

    def _set_effort(self, shared: sp.csr_array) -> None:
        space, cliques = self.target.layout, self._cliques
        # Storing a draw costs about as much as a thousand cheap flips, which few values don't need.
        affordable = 20_000 * space.size // max(space.counts[shared.indices].sum(), 1)
        most = min(1000, 8 * space.size**2)
        self.default_flips = int(max(4 * space.size, min(most, max(affordable, 20))))
        by_coordinate = space.counts * (np.diff(self._engine.link_ends) + _FILLING)
        sweep, flip = by_coordinate.sum(), by_coordinate[shared.indices].sum() / space.size
        self._sweeps = int(np.clip(WORK_BUDGET // (4 * sweep), 1, 8))
        is_joint = np.repeat((cliques.scopes >= 0).sum(axis=1) > 1, np.diff(cliques.starts))
        if (cliques.values[is_joint] > -np.inf).all():  # or else only the jumps may get across
            flips = max(4 * sweep / flip, min(most, WORK_BUDGET / flip), 1)
            self.default_unweighted_flips = int(flips)

    def new_memory(self) -> LogpMemory:
        return LogpMemory()  # which its fallback needs

    def can_stick(self, pace: Pace) -> bool:
        is_direct = pace.allows_shortcuts and self._forest is not None
        return self.target.shares_model if is_direct else self.may_be_tied

    def compare(self, point: Point, rng: Generator) -> list[tuple[Point, float]]:
        space, cliques = self.target.layout, self._cliques
        try:
            cliques.update(point)
        except Raised:
            return []

        def by_clique(at: Point) -> np.ndarray:
            return cliques.values[cliques.entries(space.encode(at))]

        here = by_clique(point)
        return [(other, (by_clique(other) - here).sum()) for other in neighbours(space, point, rng)]

    def draw(self, point: Point, pace: Pace, memory: LogpMemory, rng: Generator) -> Draw:
        space, cliques = self.target.layout, self._cliques
        try:
            cliques.update(point)
        except Raised:  # whether it does is the same for all of the states that the draw may reach
            self._fallback = self._fallback or LogpSource(self.target, self._settings)
            return self._fallback.draw(point, pace, memory, rng)
        x, probability = space.encode(point), np.zeros(space.slots)
        if pace.allows_shortcuts and self._forest is not None:
            uniforms = rng.random((space.size, 2))
            flips = draw_forest(self._forest, cliques.values, space.live, x, uniforms, probability)
            draw = Draw.unweighted(space, x, flips, probability)
            return draw._replace(stats=draw.stats | self._corrections())
        walker, progress = self._walker, draws.new_progress()
        walker.x[:], walker.counts[:] = x, space.live
        self._engine.entry[:] = cliques.entries(x)
        if pace.allows_shortcuts:
            _sweep(self._engine, walker, rng.random((self._sweeps, space.size, 2)))
        values.restart(walker)
        _, stats = self._jump(pace, self._engine, walker, progress, memory, rng)
        values.average(walker, probability)
        stats |= space.stats(probability)
        draw = Draw.of(space, pace, progress, walker.x, walker.reported, stats)
        return draw._replace(probability=probability)


@kernel
def _sweep(local: _Local, walker: ValueWalker, uniforms: np.ndarray) -> None:
    """Gibbs sweeps. Unlike a jump, their moves need no neighbour's conditional.

    Where each coordinate has many neighbours, as in a block model, that is worth 4 times.
    """
    for sweep in uniforms:
        for i, old in enumerate(walker.x):
            log_mass = walker.log_mass[walker.starts[i] : walker.starts[i] + walker.counts[i]]
            _add_cliques(local, log_mass, i, old)
            walker.x[i] = redraw(log_mass, old, sweep[i, 0], sweep[i, 1])
            for link in range(local.link_ends[i], local.link_ends[i + 1]):
                change = (walker.x[i] - old) * local.link_stride[link]
                local.entry[local.link_clique[link]] += change


@draws.refresh.register(_Local)
def _refresh(local: _Local, walker: ValueWalker) -> int:
    violations, moved = local.violations[0], walker.last_jump[0].moved
    if moved < 0:
        violations.number = 0
        for entry in local.entry:
            violations.number += local.values[entry] == -np.inf
        first, last = 0, len(walker.x)
    else:
        change = walker.x[moved] - walker.last_jump[0].previous
        for link in range(local.link_ends[moved], local.link_ends[moved + 1]):
            t = local.link_clique[link]
            violations.number -= local.values[local.entry[t]] == -np.inf
            local.entry[t] += change * local.link_stride[link]
            violations.number += local.values[local.entry[t]] == -np.inf
        first, last = local.neighbour_ends[moved], local.neighbour_ends[moved + 1]
        walker.last_jump[0].previous = walker.x[moved]
    walker.rates.urgency[0].forbidden = violations.number > 0
    for k in range(first, last):
        _condition(local, walker, k if moved < 0 else local.neighbours[k])
    return draws.DONE


@inline
def _add_cliques(local: _Local, log_mass: np.ndarray, i: int, value: int) -> int:
    """Fill in the log masses of i's values, and return how many of its cliques are violated."""
    for v in range(len(log_mass)):
        log_mass[v] = 0.0
    violated = 0
    for link in range(local.link_ends[i], local.link_ends[i + 1]):
        entry, stride = local.entry[local.link_clique[link]], local.link_stride[link]
        here = local.values[entry]
        if here == -np.inf:
            violated, here = violated + 1, 0.0
        for v in range(len(log_mass)):
            log_mass[v] += local.values[entry + (v - value) * stride] - here
    return violated


@inline
def _condition(local: _Local, walker: ValueWalker, i: int) -> None:
    log_mass = walker.log_mass[walker.starts[i] : walker.starts[i] + walker.counts[i]]
    violated = _add_cliques(local, log_mass, i, walker.x[i])
    # Only a coordinate that is in every violated clique can end a forbidden state. Those in none
    # keep their rates for later: they cannot compete with an infinite one.
    if 0 < violated < local.violations[0].number:
        for v in range(len(log_mass)):
            log_mass[v] = -np.inf
    values.fill(walker, i)
