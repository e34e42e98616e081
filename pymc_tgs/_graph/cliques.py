"""Terms that each involve few coordinates, at all their values, from few evaluations of the logp.

A *clique* is the sum of the terms that involve the same coordinates, which are its *scope*. The
logp is evaluated at a few states, the *probes*, among which every clique takes all its values.
Coordinates that share no clique get one colour and vary together, so the number of probes depends
on the number of colours and not on the number of coordinates.
"""

import re
from collections.abc import Sequence
from itertools import count
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_tgs._base.budgets import MEMORY_BUDGET
from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._base.kernels import kernel
from pymc_tgs._base.types import Array
from pymc_tgs._jump.calls import call
from pymc_tgs._jump.cells import Cells
from .facts import Facts
from .layout import Point, Space
from .target import Target
from .terms import split_terms, widening, without_checks

WIDEST = 12
_CHEAP_PROBES = 4096  # interpreting this many takes no longer than compiling
_FILLED, _UNDEFINED, _RAISED = range(3)


class Raised(Unrecognised):
    """The logp raised an error at a probe, or an inner check failed.

    That can't be laid at the door of one clique.
    """


class _Probes(NamedTuple):
    places: Array  # by probe and coordinate
    ends: Array  # probe k serves sources[ends[k]:ends[k + 1]]
    sources: Array  # an element of the terms,
    entries: Array  # and the entry that it is added to
    state: Array  # scratch, for the function's argument
    out: Array  # and for its result


class Cliques:
    """``values`` holds one clique after another, each at all the values of its scope."""

    def __init__(
        self, target: Target[Space], terms: Sequence[Variable], is_brief: bool = False,
        keeps_elements: bool = False,
    ):  # fmt: skip
        """With ``is_brief`` the cliques are filled once, which is not worth compiling for.

        With ``keeps_elements``, ``evaluate`` gives every element of the terms as they are.
        """
        self.target, space, facts = target, target.layout, target.facts
        check_bounds = target.snapshot.model.check_bounds
        unchecked = None if keeps_elements else without_checks(list(terms), facts, check_bounds)
        terms, self._must_be_defined = unchecked or terms, unchecked is not None
        if not terms or max(facts[term].width for term in terms) > WIDEST:
            raise Unrecognised
        is_static = is_brief or not (space.has_cells or target.snapshot.varies(terms, space.vars))
        self.terms = terms = list(terms) if keeps_elements else merged(terms, facts)
        self.scopes, scope_of = distinct_rows(padded(by_element(terms, facts)))
        self.scope_of = scope_of  # by element of the terms
        counts = np.where(self.scopes < 0, 1, space.counts[self.scopes])
        # Against the logp itself, one sweep of which costs an evaluation for each slot.
        most = max(2 * space.slots, _CHEAP_PROBES if is_static else 64)
        most = min(most, max(MEMORY_BUDGET // (32 * max(len(scope_of), space.size)), 2))
        if counts.prod(axis=1, dtype=float).max() > most:
            raise Unrecognised
        self.strides = np.cumprod(counts, axis=1) // counts * (self.scopes >= 0)
        self.starts = np.append(0, np.cumsum(counts.prod(axis=1)))
        self.probes = self._plan(design_probes(self.scopes, space.counts, most), scope_of)
        hot = not is_static or len(self.probes.places) > _CHEAP_PROBES
        self.evaluate = target.snapshot.evaluator(terms, space, len(scope_of), hot)
        self._context: bytes | None = None
        self.values = np.zeros(self.starts[-1])

    def entries(self, x: Array) -> Array:
        """Where each clique holds its value at the state x."""
        return self.starts[:-1] + (x[self.scopes] * self.strides).sum(axis=1)

    def _plan(self, probes: Array, scope_of: Array) -> _Probes:
        """Which evaluated element goes to which entry. An entry takes the first probe it meets."""
        seen, used = np.zeros(self.starts[-1], bool), (self.scopes >= 0).any(axis=1)
        sources, entries = [], []
        for probe in probes:
            met = self.entries(probe)
            sources.append(np.flatnonzero((used & ~seen[met])[scope_of]))
            entries.append(met[scope_of[sources[-1]]])
            seen[met] = True
        assert seen[self.starts[np.argmax(used)] :].all()
        return _Probes(
            places=np.ascontiguousarray(probes),
            ends=np.cumsum([0, *map(len, sources)]),
            sources=np.concatenate(sources),
            entries=np.concatenate(entries),
            state=np.zeros(probes.shape[1]),
            out=np.zeros(len(scope_of)),
        )

    def update(self, point: Point) -> bool:
        """Fill ``values`` for the other variables' values, and say whether anything changed."""
        space, evaluate = self.target.layout, self.evaluate
        context = evaluate.context.pack(point)
        if not space.has_cells and context.tobytes() == self._context:
            return False
        self._context = None
        status = _fill(self.probes, space.cells, evaluate.address, context, self.values)
        if status != _FILLED:
            evaluate.raise_pending()
            if status == _RAISED or self._must_be_defined:
                raise Raised
            self._resolve_undefined(point)
        self._context = context.tobytes()
        return True

    def take(self, values: Array, point: Point) -> None:
        """Use values for the point that were computed by other means."""
        self.values[:], self._context = values, None
        if not values.max() < np.inf:
            self._resolve_undefined(point)

    def _resolve_undefined(self, point: Point) -> None:
        for entry in np.flatnonzero(self.values == np.inf).tolist():
            there = point | self._state_of(entry, point)
            if self.target.logp(there) > -np.inf:
                self.target.fail(there)
        entries = np.flatnonzero(~(self.values < np.inf))
        self.values[entries] = -np.inf
        sample = entries[:: 1 + len(entries) // 12]
        self.target.exclude(point, (self._state_of(entry, point) for entry in sample))

    def _state_of(self, entry: int, point: Point) -> Point:
        """The point, with the values that the entry stands for."""
        space = self.target.layout
        clique = np.searchsorted(self.starts, entry, side="right") - 1
        scope = self.scopes[clique][self.scopes[clique] >= 0]
        digits = (entry - self.starts[clique]) // self.strides[clique, : len(scope)]
        x = space.encode(point)
        x[scope] = np.minimum(digits % space.counts[scope], space.live[scope] - 1)
        return space.decode(x)


@kernel
def _fill(probes: _Probes, cells: Cells, address: int, context: Array, values: Array) -> int:
    for entry in range(len(values)):
        values[entry] = 0.0
    for k, places in enumerate(probes.places):
        for i, place in enumerate(places):
            probes.state[i] = cells.low[i] + cells.stride[i] * min(place, cells.live[i] - 1)
        if not call(address, probes.state, context, probes.out):
            return _RAISED
        for m in range(probes.ends[k], probes.ends[k + 1]):
            values[probes.entries[m]] += probes.out[probes.sources[m]]
    undefined = 0
    for value in values:
        undefined += not value < np.inf
    return _UNDEFINED if undefined else _FILLED


def why_not_local(target: Target) -> str:
    """The widest term, and the op that makes it so, for the log."""
    facts, check_bounds, found = target.facts, target.snapshot.model.check_bounds, []
    for name, graph in target.factors.items():
        terms = split_terms(graph, facts, check_bounds)
        terms = without_checks(terms, facts, check_bounds) or terms
        found += [(facts[term].width, name, term) for term in terms]
    width, name, term = max(found, key=lambda entry: entry[0])
    if width == 1:
        return f"the logp of {name!r} can't be stored, or fails, for some of their values"
    op = widening(term, facts, min(WIDEST, width - 1)).owner.op
    title = re.match(r"\w+", str(getattr(op, "core_op", op)))
    return f"in the logp of {name!r}, {title and title[0]} makes one term depend on {width} values"


def merged(terms: Sequence[Variable], facts: Facts) -> list[Variable]:
    """The terms, each summed over any last axes along which the coordinates stay the same."""

    def summed(term: Variable) -> Variable:
        uses, shape = facts[term].uses, facts.shape(term)
        if uses is None or uses.shape[0] == 1:
            return term if uses is None else term.sum()
        if len(shape) < 2 or (uses != uses[np.arange(prod(shape)) // shape[-1] * shape[-1]]).nnz:
            return term
        return summed(term.sum(axis=-1))

    return list(map(summed, terms))


def by_element(terms: Sequence[Variable], facts: Facts) -> sp.csr_array:
    """The coordinates that each element of the terms involves."""
    parts = []
    for term in terms:
        uses, size = facts[term].uses, prod(facts.shape(term))
        uses = sp.csr_array((1, facts.size), dtype=bool) if uses is None else uses
        parts.append(uses if uses.shape[0] == size else uses[np.zeros(size, int)])
    return sp.vstack(parts, format="csr")


def padded(uses: sp.csr_array) -> Array:
    """Each row's coordinates in order, padded with -1."""
    uses.sum_duplicates()
    widths = np.diff(uses.indptr)
    out = np.full((len(widths), max(widths.max(initial=0), 1)), -1)
    out[np.arange(out.shape[1]) < widths[:, None]] = uses.indices
    return out


def design_probes(scopes: Array, counts: Array, most: int) -> Array:
    """At most ``most`` such states. ``scopes`` has each clique's coordinates, padded with -1."""
    colours = colour(scopes, len(counts))
    levels = np.ones(colours.max() + 1, int)
    np.maximum.at(levels, colours, counts)
    palettes = distinct_rows(np.sort(np.where(scopes < 0, -1, colours[scopes]), axis=1))[0]
    palettes = palettes[palettes[:, -1] >= 0]
    together = prod(levels.tolist())
    apart = np.where(palettes < 0, 1.0, levels[palettes]).prod(axis=1).sum()
    designs = []
    if min(together, apart) <= 8 * most:
        groups = [np.arange(len(levels))] if together <= apart else [p[p >= 0] for p in palettes]
        designs.append(_by_group(groups, levels))
    if scopes.shape[1] == 2 and levels.max() ** 2 <= most:
        designs.append(_all_pairs(levels))
    designs = [distinct_rows(design)[0] for design in designs]
    if not designs or len(by_colour := min(designs, key=len)) > most:
        raise Unrecognised
    return np.minimum(by_colour[:, colours], counts - 1)


def _by_group(groups: list[Array], levels: Array) -> Array:
    """Every combination within each group of colours."""
    blocks = []
    for group in groups:
        combinations = np.indices(levels[group]).reshape(len(group), -1).T
        blocks.append(np.zeros((len(combinations), len(levels)), int))
        blocks[-1][:, group] = combinations
    return np.concatenate(blocks)


def _all_pairs(levels: Array) -> Array:
    """Every combination of any two colours, in a number of states that grows as their log.

    Without it a block model would fall to the plain logp.
    Write the colours in a prime base q. Two of them differ in some digit, and for that one,
    a + b · digit (mod q) gives each pair of values once as a and b run through theirs.
    """
    q = next(n for n in count(max(levels.max(), 2)) if all(n % k for k in range(2, n)))
    places = next(n for n in count(1) if q**n >= len(levels))
    digits = np.arange(len(levels)) // q ** np.arange(places)[:, None] % q
    a, b = np.indices((q, q)).reshape(2, -1, 1, 1)
    return np.minimum((a + b * digits) % q, levels - 1).reshape(-1, len(levels))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    order = np.lexsort(rows.T[::-1])
    first = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
    inverse = np.empty(len(rows), int)
    inverse[order] = np.cumsum(first) - 1
    return rows[order[first]], inverse


def colour(scopes: Array, size: int) -> Array:
    """Greedily, so that no two coordinates of one scope have the same colour."""
    colours = np.zeros(size, int)
    if scopes.shape[1] > 1:
        cliques, places = np.nonzero(scopes >= 0)
        links = (np.ones(len(cliques), bool), (cliques, scopes[cliques, places]))
        members = sp.csr_array(links, shape=(len(scopes), size))
        earlier = sp.tril(members.T @ members, -1, format="csr")
        for i in np.flatnonzero(np.diff(earlier.indptr)):
            taken = set(colours[earlier.indices[earlier.indptr[i] : earlier.indptr[i + 1]]])
            colours[i] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours
