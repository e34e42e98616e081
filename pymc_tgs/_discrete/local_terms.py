"""Conditionals from cliques of local terms: a jump recomputes only its coordinate's neighbours.

This serves mixture labels, imputed values, Markov chains and fields, and any small model.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_tgs._base.budgets import WORK_BUDGET
from pymc_tgs._base.kernels import inline, kernel, scalars
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.corrections import CorrectedSource, suits_controls
from pymc_tgs._chain.inspector import Inspector, inspector_of
from pymc_tgs._chain.source import Draw, Settings, Tuning
from pymc_tgs._graph.cliques import Cliques, Raised
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import draws, values
from pymc_tgs._jump.gibbs import redraw
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.values import ValueWalker
from .forest import draw_forest, plant
from .whole_logp import LogpMemory, LogpSource

_FILLING = 10  # turning a log mass into a rate costs about as much as adding this many cliques


class _Local(NamedTuple):
    values: Array
    entry: Array  # by clique: where its current value is
    link_ends: Array  # coordinate i is in link_clique[link_ends[i]:link_ends[i + 1]]
    link_clique: Array
    link_stride: Array
    neighbour_ends: Array
    neighbours: Array  # likewise; a coordinate is its own neighbour
    violations: Array  # of the cliques that are violated: at -inf


class LocalSource(CorrectedSource[LogpMemory]):
    target: Target[Space]

    def __init__(self, target: Target[Space], settings: Settings):
        self.target, space = target, target.layout
        self.cliques = cliques = Cliques(target, target.terms())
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
        self.forest = plant(cliques.scopes, cliques.strides, cliques.starts, space.counts)
        self.evaluate, self._settings = cliques.evaluate, settings
        self._fallback: LogpSource | None = None
        cliques.update(target.snapshot.jittered(np.random.default_rng(0)))
        self.most_neighbours = most = np.diff(shared.indptr).max() - 1
        self.description = (
            f"local terms (at most {most} neighbours each)"
            if most
            else "local terms of independent coordinates"
        )
        self.is_corrected = most > 0 and suits_controls(target, settings)
        self._set_tuning(shared)

    def _set_tuning(self, shared: sp.csr_array) -> None:
        space, cliques = self.target.layout, self.cliques
        # Storing a draw costs about as much as a thousand cheap flips, which few values don't need.
        affordable = 20_000 * space.size // max(space.counts[shared.indices].sum(), 1)
        most = min(1000, 8 * space.size**2)
        flips = max(4 * space.size, min(most, max(affordable, 20)))
        self.tuning = Tuning(int(flips), least_rate=min(self._walker.attention.floor, 1.0))
        by_coordinate = space.counts * (np.diff(self._engine.link_ends) + _FILLING)
        sweep, flip = by_coordinate.sum(), by_coordinate[shared.indices].sum() / space.size
        self._sweeps = int(np.clip(WORK_BUDGET // (4 * sweep), 1, 8))
        is_joint = np.repeat((cliques.scopes >= 0).sum(axis=1) > 1, np.diff(cliques.starts))
        if (cliques.values[is_joint] > -np.inf).all():  # or else only the jumps may get across
            flips = max(4 * sweep / flip, min(most, WORK_BUDGET / flip), 1)
            self.tuning.shortcut_flips = int(flips)

    def new_memory(self) -> LogpMemory:
        return LogpMemory()  # which its fallback needs

    def draw(self, point: Point, pace: Pace, memory: LogpMemory, rng: Rng) -> Draw:
        space, cliques = self.target.layout, self.cliques
        try:
            cliques.update(point)
        except Raised:  # whether it does is the same for all of the states that the draw may reach
            self._fallback = self._fallback or LogpSource(self.target, self._settings)
            return self._fallback.draw(point, pace, memory, rng)
        x, probability = space.encode(point), np.zeros(space.slots)
        if pace.allows_shortcuts and self.forest is not None:
            uniforms = rng.random((space.size, 2))
            flips = draw_forest(self.forest, cliques.values, space.live, x, uniforms, probability)
            new, stats = space.decode(x), space.stats(probability) | self._corrections()
            return Draw(new, new, 0.0, flips, stats, probability)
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


@inspector_of.register(LocalSource)
class _LocalInspector(Inspector[LocalSource, LogpMemory]):
    def can_stick(self, pace: Pace) -> bool:
        source = self.source
        is_drawn_whole = pace.allows_shortcuts and source.forest is not None
        return source.target.shares_model or (source.most_neighbours > 0 and not is_drawn_whole)

    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        cliques = self.source.cliques
        try:
            cliques.update(point)
        except Raised:
            return []

        def by_clique(at: Point) -> Array:
            return cliques.values[cliques.entries(self.space.encode(at))]

        here = by_clique(point)
        return [(other, (by_clique(other) - here).sum()) for other in self.neighbours(point, rng)]


@kernel
def _sweep(local: _Local, walker: ValueWalker, uniforms: Array) -> None:
    """Gibbs sweeps. Unlike a jump, their moves need no neighbour's conditional."""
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
def _add_cliques(local: _Local, log_mass: Array, i: int, value: int) -> int:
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
