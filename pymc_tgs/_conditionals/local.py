"""Conditionals from tables of local terms: a jump recomputes only its coordinate's neighbours.

This serves mixture labels, imputed values, Markov chains and fields, and any small model.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_tgs._conditionals.source import Draw, Settings, Source, neighbours
from pymc_tgs._conditionals.tabulation import Tabulation
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import draws, values
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.values import ValueTable
from pymc_tgs._numba import inline, scalars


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
        most = np.diff(shared.indptr).max() - 1
        self.may_be_tied = most > 0 or target.shares_model
        self.description = (
            f"local tables (at most {most} neighbours each)"
            if most
            else "tables of independent coordinates"
        )
        # Beside NUTS a draw costs about as much as a thousand flips. Large supports cost more.
        budget = 20_000 * space.size // max(space.counts[shared.indices].sum(), 1)
        self.default_flips = int(max(4 * space.size, min(1000, max(budget, 20))))

    def compare(self, point: Point, rng: Any) -> list[tuple[Point, float]]:
        space, tabulation = self.target.layout, self._tabulation
        tabulation.update(point)

        def by_table(at: Point) -> np.ndarray:
            return tabulation.values[tabulation.entries(space.encode(at))]

        here = by_table(point)
        return [(other, (by_table(other) - here).sum()) for other in neighbours(space, point, rng)]

    def draw(self, point: Point, pace: Pace, memory: dict[str, Any], rng: Any) -> Draw:
        space, table, progress = self.target.layout, self._table, draws.new_progress()
        self._tabulation.update(point)
        table.x[:] = space.encode(point)
        self._tables.entry[:] = self._tabulation.entries(table.x)
        values.restart(table)
        pace.run(self._tables, table, progress, rng)
        probability = np.empty(space.slots)
        values.average(table, probability)
        draw = Draw.of(space, pace, progress, table.x, table.reported, space.stats(probability))
        return draw._replace(probability=probability)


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
def _condition(tables: _Tables, table: ValueTable, i: int) -> None:
    log_mass = table.log_mass[table.starts[i] : table.starts[i] + table.counts[i]]
    for v in range(len(log_mass)):
        log_mass[v] = 0.0
    violated = 0
    for link in range(tables.link_ends[i], tables.link_ends[i + 1]):
        entry, stride = tables.entry[tables.link_table[link]], tables.link_stride[link]
        here = tables.values[entry]
        if here == -np.inf:
            violated, here = violated + 1, 0.0
        for v in range(len(log_mass)):
            log_mass[v] += tables.values[entry + (v - table.x[i]) * stride] - here
    # Only a coordinate that is in every violated table can end a forbidden state. Those in none
    # keep their rates for later: they cannot compete with an infinite one.
    if 0 < violated < tables.violations[0].number:
        for v in range(len(log_mass)):
            log_mass[v] = -np.inf
    values.fill(table, i)
