"""One draw of many indicators, window by window.

In a sweep each window of adjacent columns is joined by the *anchors*, the columns with the
highest inclusion probability during tuning. After each *leg* of the sweep, which is one window
unless there are many, the anchors get cheap flips of their own. No block depends on the state, so
each unweighted draw leaves the posterior invariant.

A window is two adjacent *tiles*. Which tiles pair up is drawn afresh for each sweep, so that no two
neighbours stay apart, while the Gram rows of a tile can be kept.
"""

from dataclasses import replace

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump.draws import new_progress
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from . import anchors as anchored
from .anchors import HeldColumns
from .block import Block
from .group_scan import GroupScan
from .prior import Prior
from .problem import Problem
from .scan import Jumps, Scan, ScanMemory, Scanned

WINDOW = 8192
ANCHORS = 208  # beyond the usual size of a model
_WINDOW_DURATION = 1.5  # every column relaxes at a rate of at least 1/2
_WINDOW_EXPLORE = 10.0  # at least, as only trying finds columns that help only together
# A rarer anchor stays as it is in the windows that it does not lie in. Its Gram rows would fill the
# cache, and so take much memory for little gain.
_LEADING = 0.02
_MOST_LEGS = 16  # with a leg for each of very many windows, the anchors would cost too much


def choose_scan(
    prior: Prior, attention: Attention, design: Design, gram: Gram,
    weighted: bool = False, may_anchor: bool = False,
) -> Scan:  # fmt: skip
    """The one choice among the scans. ``may_anchor`` lets it favour the leading columns."""
    if design.members is not None or prior.heredity is not None:
        return GroupScan(prior, attention, design)
    if may_anchor and gram.is_whole and design.p > anchored.LEAST_COLUMNS:
        return anchored.AnchoredScan(prior, attention)
    if weighted or gram.is_whole:
        return Scan(prior, attention)
    return WindowScan(prior, attention, ANCHORS)


class WindowScan(anchored.AnchoredScan):
    """A sweep over windows, for designs whose Gram matrix is too large to keep."""

    _copies_columns = True
    least_tuning = 16  # with fewer sweeps, a distant near copy may not become an anchor

    def __init__(self, prior: Prior, attention: Attention, anchors: int):
        super().__init__(prior, attention)
        self.windows = -(-self.p // WINDOW)
        self._least_anchors = self._most_anchors = anchors  # they cost little beside the windows
        # With very many, setting them up costs more than their flips, and keeps threads waiting.
        self.windows = max(min(self.windows, _MOST_LEGS), -(-self.windows // 2))
        self._tile = -(-self.p // (2 * self.windows))
        self._span = 2 * self._tile
        self.description = f", on windows of {self._span} with {anchors} anchors"

    def default_flips(self, work: int) -> int:
        return 800 + 200 * self.windows

    def _sweep(self, problem: Problem, x: Array, memory: ScanMemory, jumps: Jumps) -> Scanned:
        pace, rng = jumps.pace, jumps.rng
        x, probability, total = x.copy(), np.zeros(len(x)), new_progress()
        held, windows = self._hold(problem, x, memory), self._cut(rng)
        anchors = held.anchors
        is_leading = memory.scores.value[anchors] >= _LEADING if len(anchors) else np.zeros(0, bool)
        legs = np.array_split(range(self.windows), min(self.windows, _MOST_LEGS))
        in_window = replace(pace, duration=_WINDOW_DURATION)
        among_anchors = jumps.lasting(pace.duration / len(legs))
        summed, weight = np.zeros(len(anchors)), 0.0
        for leg in legs:
            # The leading anchors can move in every window until tuning has made anchors of their
            # distant near copies. After that, one window in a leg will do.
            free_in = leg if pace.tuning else [rng.choice(leg)]
            for k in leg:
                block = self._block("window", len(held.gram) + self._span, _WINDOW_EXPLORE / self.p)
                self._load_held(block, problem, x, held)
                window = Window(block, problem, held, windows[k], x, is_leading, k in free_in)
                total["flips"] += window.run(in_window, rng, x, probability)
            if len(anchors):
                result = self._among_anchors(problem, x, held, among_anchors)
                total["flips"] += result.progress["flips"]
                summed += result.probability
                weight += result.weight
        probability[anchors] = summed / len(legs)
        return Scanned(x, x, probability, total, weight)

    def _cut(self, rng: Rng) -> list[list[range]]:
        """The tiles of each window. The last tile may pair with the first."""
        if self.windows == 1:
            return [[range(self.p)]]
        tiles = [range(self.p)[k * self._tile :][: self._tile] for k in range(2 * self.windows)]
        shift = rng.integers(2)
        pairs = ((tiles[k - shift], tiles[k + 1 - shift]) for k in range(0, len(tiles), 2))
        return [[tile for tile in pair if tile] for pair in pairs]


class Window:
    """A block laid out as [anchors | other active columns | unused | first tile | second tile].

    A held column that lies inside a tile has two places. It moves at the first, and the other is
    closed. Of those outside, only the leading anchors can move, and only if ``frees_leading``.
    """

    def __init__(
        self, block: Block, problem: Problem, held: HeldColumns, tiles: list[range], x: Array,
        is_leading: Array, frees_leading: bool,
    ):  # fmt: skip
        """``is_leading`` marks anchors. Only their Gram rows are worth keeping."""
        self._block, self._problem, self._held = block, problem, held
        self._leading = set(np.flatnonzero(is_leading).tolist())
        block.freeze(np.flatnonzero(~(is_leading & frees_leading)))
        self._first = start = len(held.gram)
        self._tiles: list[tuple[slice, slice]] = []  # its columns in X, and its place in the block
        self._inside = np.zeros(0, np.int64)  # the held columns that lie in a tile
        for tile in tiles:
            columns, place = slice(tile.start, tile.stop), slice(start, start + len(tile))
            block.load(problem, place, columns, x)
            twice = np.flatnonzero((held.positions >= tile.start) & (held.positions < tile.stop))
            block.close(start + held.positions[twice] - tile.start)
            self._tiles.append((columns, place))
            self._inside, start = np.append(self._inside, twice), place.stop
        block.engine.prior_odds[self._inside] = problem.log_odds[held.positions[self._inside]]
        block.use_rows(None)
        self._fetch_held(np.flatnonzero(block.walker.x[: self._first]))

    def _fetch_held(self, chosen: Array) -> None:
        gram, held = self._problem.gram, self._held
        columns = held.columns[chosen]
        positions, is_kept = held.positions[chosen], [k in self._leading for k in chosen.tolist()]
        by_tile = [
            gram.rows(positions.tolist(), columns, tile.start, tile.stop, is_kept)
            for tile, _ in self._tiles
        ]
        for k, *parts in zip(chosen, *by_tile, strict=True):
            row = self._block.new_row(k)
            row[: self._first] = held.gram[k]
            for (_, place), part in zip(self._tiles, parts, strict=True):
                row[place] = part

    def run(self, pace: Pace, rng: Rng, x: Array, probability: Array) -> int:
        """Make a draw, write it into x and ``probability``, and return its number of flips."""
        block, held, first = self._block, self._held, self._first
        flips = int(block.run(pace, rng, self._fetch_row)["flips"][0])
        self._copy_out(block.probability(), probability, self._inside)
        if flips:
            self._copy_out(block.walker.x, x, np.arange(len(held.positions)))
            active = np.flatnonzero(block.walker.x != 0)
            entered = [self._column_at(k) for k in active[active >= first]]
            held.follow(self._problem, [*held.positions[active[active < first]].tolist(), *entered])
        return flips

    def _column_at(self, k: int) -> int:
        """The column of X at a place in one of the tiles."""
        return next(t.start + int(k) - place.start for t, place in self._tiles if k < place.stop)

    def _fetch_row(self, k: int) -> None:
        if k < self._first:
            return self._fetch_held(np.array([k]))
        gram, row = self._problem.gram, self._block.new_row(k)
        position = np.array([self._column_at(k)])
        column = self._problem.columns(position)
        row[: len(self._held.positions)] = self._held.products(gram.weigh(column))[0]
        for tile, place in self._tiles:
            row[place] = gram.fresh_rows(position, column, tile.start, tile.stop)[0]

    def _copy_out(self, by_place: Array, by_column: Array, held: Array) -> None:
        """Put the values of the tiles, then of some held columns, where their columns are."""
        for tile, place in self._tiles:
            by_column[tile] = by_place[place]
        by_column[self._held.positions[held]] = by_place[held]
