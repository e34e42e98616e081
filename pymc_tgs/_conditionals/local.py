"""Conditionals from tables of local terms: a jump recomputes only its coordinate's neighbours.

This serves mixture labels, imputed values, Markov chains and fields, and any small model.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_tgs._conditionals.corrections import Corrections
from pymc_tgs._conditionals.logp import LogpSource
from pymc_tgs._conditionals.source import WORK_BUDGET, Draw, Settings, Source, neighbours
from pymc_tgs._conditionals.tabulation import Raised, Tabulation
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import draws, values
from pymc_tgs._jump.forest import draw_forest, plant
from pymc_tgs._jump.gibbs import redraw
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.values import ValueTable
from pymc_tgs._numba import inline, kernel, scalars

_FILLING = 10  # turning a log mass into a rate costs about as much as adding this many tables


class _Tables(NamedTuple):
    values: np.ndarray
    entry: np.ndarray  # by table: where its current value is
    link_ends: np.ndarray  # coordinate i is in the tables link_table[link_ends[i]:link_ends[i + 1]]
    link_table: np.ndarray
    link_stride: np.ndarray
    neighbour_ends: np.ndarray
    neighbours: np.ndarray  # likewise; a coordinate is its own neighbour
    violations: np.ndarray  # of the tables that are violated: at -inf


class LocalSource(Source):
    def __init__(self, target: Target, settings: Settings):
        self.target, space = target, target.layout
        terms = target.terms()
        if not terms:
            raise Unrecognised
        self._tabulation = tabulation = Tabulation(target, terms)
        tables, places = np.nonzero(tabulation.scopes >= 0)
        where = (tabulation.scopes[tables, places], tables)
        shape = (space.size, len(tabulation.scopes))
        links = sp.csr_array((tabulation.strides[tables, places], where), shape=shape)
        shared = links.astype(bool) @ links.astype(bool).T + sp.eye_array(space.size, dtype=bool)
        shared = sp.csr_array(shared)
        self._tables = _Tables(
            values=tabulation.values,
            entry=np.zeros(shape[1], np.int64),
            link_ends=links.indptr.astype(np.int64),
            link_table=links.indices.astype(np.int64),
            link_stride=links.data.astype(np.int64),
            neighbour_ends=shared.indptr.astype(np.int64),
            neighbours=shared.indices.astype(np.int64),
            violations=scalars(number=np.int64),
        )
        self._table = values.value_table(space.counts, settings.attention(space.size))
        self._forest = plant(tabulation.scopes, tabulation.strides, tabulation.starts, space.counts)
        self.evaluate, self._settings = tabulation.evaluate, settings
        self._fallback: LogpSource | None = None
        tabulation.update(target.snapshot.jittered(np.random.default_rng(0)))
        most = np.diff(shared.indptr).max() - 1
        self.may_be_tied = most > 0 or target.shares_model
        self.description = (
            f"local tables (at most {most} neighbours each)"
            if most
            else "tables of independent coordinates"
        )
        self._corrections = Corrections(target, settings, is_wanted=most > 0)
        self._set_effort(shared)

    def _set_effort(self, shared: sp.csr_array) -> None:
        space, tabulation = self.target.layout, self._tabulation
        # Storing a draw costs about as much as a thousand cheap flips, which few values don't need.
        affordable = 20_000 * space.size // max(space.counts[shared.indices].sum(), 1)
        most = min(1000, 8 * space.size**2)
        self.default_flips = int(max(4 * space.size, min(most, max(affordable, 20))))
        by_coordinate = space.counts * (np.diff(self._tables.link_ends) + _FILLING)
        sweep, flip = by_coordinate.sum(), by_coordinate[shared.indices].sum() / space.size
        self._sweeps = int(np.clip(WORK_BUDGET // (4 * sweep), 1, 8))
        is_joint = np.repeat((tabulation.scopes >= 0).sum(axis=1) > 1, np.diff(tabulation.starts))
        if (tabulation.values[is_joint] > -np.inf).all():  # or else only the jumps may get across
            self.default_exact_flips = int(max(4 * sweep / flip, min(most, WORK_BUDGET / flip), 1))

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return super().stat_shapes() | self._corrections.stat_shapes()

    def can_stick(self, pace: Pace) -> bool:
        is_direct = pace.is_free and self._forest is not None
        return self.target.shares_model if is_direct else self.may_be_tied

    def compare(self, point: Point, rng: Any) -> list[tuple[Point, float]]:
        space, tabulation = self.target.layout, self._tabulation
        try:
            tabulation.update(point)
        except Raised:
            return []

        def by_table(at: Point) -> np.ndarray:
            return tabulation.values[tabulation.entries(space.encode(at))]

        here = by_table(point)
        return [(other, (by_table(other) - here).sum()) for other in neighbours(space, point, rng)]

    def draw(self, point: Point, pace: Pace, memory: dict[str, Any], rng: Any) -> Draw:
        self._corrections.prepare(self, point, pace, memory, rng)
        space, tabulation = self.target.layout, self._tabulation
        try:
            tabulation.update(point)
        except Raised:  # whether it does is the same for all of the states that the draw may reach
            self._fallback = self._fallback or LogpSource(self.target, self._settings)
            return self._fallback.draw(point, pace, memory, rng)
        x, probability = space.encode(point), np.zeros(space.slots)
        if pace.is_free and self._forest is not None:
            uniforms = rng.random((space.size, 2))
            flips = draw_forest(
                self._forest, tabulation.values, space.live, x, uniforms, probability
            )
            draw = Draw.exact(space, x, flips, probability)
            return draw._replace(stats=draw.stats | self._corrections.stats())
        table, progress = self._table, draws.new_progress()
        table.x[:], table.counts[:] = x, space.live
        self._tables.entry[:] = tabulation.entries(x)
        if pace.is_free:
            _sweep(self._tables, table, rng.random((self._sweeps, space.size, 2)))
        values.restart(table)
        _, stats = self._corrections.run(pace, self._tables, table, progress, memory, rng)
        values.average(table, probability)
        stats |= space.stats(probability)
        draw = Draw.of(space, pace, progress, table.x, table.reported, stats)
        return draw._replace(probability=probability)


@kernel
def _sweep(tables: _Tables, table: ValueTable, uniforms: np.ndarray) -> None:
    """Gibbs sweeps. Unlike a jump, their moves need no neighbour's conditional."""
    for sweep in uniforms:
        for i, old in enumerate(table.x):
            log_mass = table.log_mass[table.starts[i] : table.starts[i] + table.counts[i]]
            _add_tables(tables, log_mass, i, old)
            table.x[i] = redraw(log_mass, old, sweep[i, 0], sweep[i, 1])
            for link in range(tables.link_ends[i], tables.link_ends[i + 1]):
                change = (table.x[i] - old) * tables.link_stride[link]
                tables.entry[tables.link_table[link]] += change


@draws.refresh.register(_Tables)
def _refresh(tables: _Tables, table: ValueTable) -> int:
    violations, moved = tables.violations[0], table.last_jump[0].moved
    if moved < 0:
        violations.number = 0
        for entry in tables.entry:
            violations.number += tables.values[entry] == -np.inf
        first, last = 0, len(table.x)
    else:
        change = table.x[moved] - table.last_jump[0].previous
        for link in range(tables.link_ends[moved], tables.link_ends[moved + 1]):
            t = tables.link_table[link]
            violations.number -= tables.values[tables.entry[t]] == -np.inf
            tables.entry[t] += change * tables.link_stride[link]
            violations.number += tables.values[tables.entry[t]] == -np.inf
        first, last = tables.neighbour_ends[moved], tables.neighbour_ends[moved + 1]
        table.last_jump[0].previous = table.x[moved]
    table.rates.urgency[0].forbidden = violations.number > 0
    for k in range(first, last):
        _condition(tables, table, k if moved < 0 else tables.neighbours[k])
    return draws.DONE


@inline
def _add_tables(tables: _Tables, log_mass: np.ndarray, i: int, value: int) -> int:
    """Fill in the log masses of i's values, and return how many of its tables are violated."""
    for v in range(len(log_mass)):
        log_mass[v] = 0.0
    violated = 0
    for link in range(tables.link_ends[i], tables.link_ends[i + 1]):
        entry, stride = tables.entry[tables.link_table[link]], tables.link_stride[link]
        here = tables.values[entry]
        if here == -np.inf:
            violated, here = violated + 1, 0.0
        for v in range(len(log_mass)):
            log_mass[v] += tables.values[entry + (v - value) * stride] - here
    return violated


@inline
def _condition(tables: _Tables, table: ValueTable, i: int) -> None:
    log_mass = table.log_mass[table.starts[i] : table.starts[i] + table.counts[i]]
    violated = _add_tables(tables, log_mass, i, table.x[i])
    # Only a coordinate that is in every violated table can end a forbidden state. Those in none
    # keep their rates for later: they cannot compete with an infinite one.
    if 0 < violated < tables.violations[0].number:
        for v in range(len(log_mass)):
            log_mass[v] = -np.inf
    values.fill(table, i)
