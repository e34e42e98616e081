"""Tabulate terms that each involve few coordinates, from few evaluations of the logp.

Coordinates that share no term get one colour and vary together, so the number of evaluations
depends on the number of colours and not on the number of coordinates.
"""

from collections.abc import Sequence
from contextlib import suppress
from math import prod

import numpy as np
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_tgs._conditionals.source import MEMORY_BUDGET
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.target import Target

_WIDEST = 12
_CHEAP_PROBES = 4096  # interpreting this many takes no longer than compiling


class Tabulation:
    """Tables, one for each distinct set of coordinates (its *scope*) that some term involves."""

    def __init__(self, target: Target, terms: Sequence[Variable], is_brief: bool = False):
        """With ``is_brief`` the tables are filled once, which is not worth compiling for."""
        self.target, space, facts = target, target.layout, target.facts
        if max(facts[term].width for term in terms) > _WIDEST:
            raise Unrecognised
        is_static = is_brief or not target.snapshot.varies(terms, space.vars)
        self.scopes, scope_of = _distinct_rows(_padded(by_element(terms, facts)))
        counts = np.where(self.scopes < 0, 1, space.counts[self.scopes])
        # Against the logp itself, one sweep of which costs an evaluation for each slot.
        most = max(2 * space.slots, _CHEAP_PROBES if is_static else 64)
        most = min(most, max(MEMORY_BUDGET // (32 * max(len(scope_of), space.size)), 2))
        if counts.prod(axis=1, dtype=float).max() > most:
            raise Unrecognised
        self.strides = np.cumprod(counts, axis=1) // counts * (self.scopes >= 0)
        self.starts = np.append(0, np.cumsum(counts.prod(axis=1)))
        probes = _design_probes(self.scopes, space.counts, most)
        self._states = (probes + space.low).astype(float)
        self._sources, self._entries = self._plan(probes, scope_of)
        hot = not is_static or len(probes) > _CHEAP_PROBES
        self._evaluate = target.snapshot.evaluator(terms, space, len(scope_of), hot)
        self._context: np.ndarray | None = None
        self.values = np.zeros(self.starts[-1])
        if target.has_loose_bounds:
            self._require_defined_everywhere()

    def _require_defined_everywhere(self) -> None:
        """Probes may leave a variable's support, where only the guarded logp is safe."""
        context = self._evaluate.context.pack(self.target.snapshot.point)
        with suppress(IndexError):
            if (self._evaluate(self._states, context) < np.inf).all():
                return
        raise Unrecognised

    def entries(self, x: np.ndarray) -> np.ndarray:
        """Where each table holds its value at the state x."""
        return self.starts[:-1] + (x[self.scopes] * self.strides).sum(axis=1)

    def _plan(self, probes: np.ndarray, scope_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which evaluated element goes to which entry. An entry takes the first probe it meets."""
        seen, used = np.zeros(self.starts[-1], bool), (self.scopes >= 0).any(axis=1)
        sources, entries = [], []
        for k, probe in enumerate(probes):
            met = self.entries(probe)
            elements = np.flatnonzero((used & ~seen[met])[scope_of])
            seen[met] = True
            sources.append(k * len(scope_of) + elements)
            entries.append(met[scope_of[elements]])
        return np.concatenate(sources), np.concatenate(entries)

    def update(self, point: Point) -> bool:
        """Fill ``values`` for the other variables' values, and say whether anything changed."""
        context = self._evaluate.context.pack(point)
        if self._context is not None and np.array_equal(context, self._context):
            return False
        self._context = None
        evaluated = self._evaluate(self._states, context).ravel()[self._sources]
        self.values[:] = np.bincount(self._entries, evaluated, len(self.values))
        if not self.values.max() < np.inf:
            self._resolve_undefined(point)
        self._context = context
        return True

    def _resolve_undefined(self, point: Point) -> None:
        """A term may be NaN where a parameter check makes its factor -inf. Ask the plain logp."""
        space = self.target.layout
        for entry in np.flatnonzero(~(self.values < np.inf)):
            table = np.searchsorted(self.starts, entry, side="right") - 1
            scope = self.scopes[table][self.scopes[table] >= 0]
            digits = (entry - self.starts[table]) // self.strides[table, : len(scope)]
            x = space.encode(point)
            x[scope] = digits % space.counts[scope]
            there = point | space.decode(x)
            if self.target.logp(there) != -np.inf:
                self.target.fail(there)
            self.values[entry] = -np.inf


def by_element(terms: Sequence[Variable], facts: Facts) -> sp.csr_array:
    """The coordinates that each element of the terms involves."""
    parts = []
    for term in terms:
        uses, size = facts[term].uses, prod(facts.shape(term))
        assert uses is not None
        parts.append(uses if uses.shape[0] == size else uses[np.zeros(size, int)])
    return sp.vstack(parts, format="csr")


def _padded(uses: sp.csr_array) -> np.ndarray:
    """Each row's coordinates in order, padded with -1."""
    uses.sum_duplicates()
    widths = np.diff(uses.indptr)
    out = np.full((len(widths), max(widths.max(initial=0), 1)), -1)
    out[np.arange(out.shape[1]) < widths[:, None]] = uses.indices
    return out


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort(rows.T[::-1])
    first = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
    inverse = np.empty(len(rows), int)
    inverse[order] = np.cumsum(first) - 1
    return rows[order[first]], inverse


def _colour(scopes: np.ndarray, size: int) -> np.ndarray:
    """Greedily, so that no two coordinates of one scope have the same colour."""
    colours = np.zeros(size, int)
    if scopes.shape[1] > 1:
        tables, places = np.nonzero(scopes >= 0)
        links = (np.ones(len(tables), bool), (tables, scopes[tables, places]))
        members = sp.csr_array(links, shape=(len(scopes), size))
        earlier = sp.tril(members.T @ members, -1, format="csr")
        for i in np.flatnonzero(np.diff(earlier.indptr)):
            taken = set(colours[earlier.indices[earlier.indptr[i] : earlier.indptr[i + 1]]])
            colours[i] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours


def _design_probes(scopes: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """States among which every scope takes every combination of its values."""
    colours = _colour(scopes, len(counts))
    levels = np.ones(colours.max() + 1, int)
    np.maximum.at(levels, colours, counts)
    palettes = _distinct_rows(np.sort(np.where(scopes < 0, -1, colours[scopes]), axis=1))[0]
    groups = [palette[palette >= 0] for palette in palettes if palette.max() >= 0]
    apart = sum(prod(levels[group].tolist()) for group in groups)
    if prod(levels.tolist()) <= apart:
        groups = [np.arange(len(levels))]
    if min(prod(levels.tolist()), apart) > 8 * most:
        raise Unrecognised
    blocks = []
    for group in groups:
        combinations = np.indices(levels[group]).reshape(len(group), -1).T
        blocks.append(np.zeros((len(combinations), len(levels)), int))
        blocks[-1][:, group] = combinations
    by_colour = _distinct_rows(np.concatenate(blocks))[0]
    if len(by_colour) > most:
        raise Unrecognised
    return np.minimum(by_colour[:, colours], counts - 1)
