"""One draw of many indicators, window by window.

In a sweep each window of adjacent columns is joined by the *anchors*, the columns with the
highest inclusion probability during tuning, and then the anchors get cheap flips of their own.
No block depends on the state, so each exact draw leaves the posterior invariant.

A window is two adjacent *tiles*. Which tiles pair up is drawn afresh for each sweep, so that no two
neighbours stay apart, while the Gram rows of a tile can be kept.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_tgs._jump.draws import new_progress
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._linear import anchors as anchored
from pymc_tgs._linear.block import Block
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.gram import Gram
from pymc_tgs._linear.group_scan import GroupScan
from pymc_tgs._linear.prior import Prior
from pymc_tgs._linear.problem import Problem
from pymc_tgs._linear.scan import FEW_COLUMNS, Scan, Scanned, learn_scores, run_block

WINDOW = 8192
ANCHORS = 224
_REWEIGHTED_ANCHORS = 64  # fewer, because new weights void their Gram matrix
_WINDOW_DURATION = 1.5  # every column relaxes at a rate of at least 1/2
_WINDOW_EXPLORE = 10.0  # at least, as only trying finds columns that help only together
_SPARE = 32
_MOVABLE = 0.02  # a rarer anchor stays as it is in the windows that it does not lie in


def choose_scan(
    prior: Prior, attention: Attention, design: Design, gram: Gram | None,
    whole: bool = False, is_free: bool = False,
) -> Scan:  # fmt: skip
    """The one choice among the scans. With ``is_free``, no setting says how to spend the flips.

    ``gram`` is None if the rows get new weights at every draw, so that no Gram matrix lasts.
    """
    if design.members is not None or prior.heredity is not None:
        return GroupScan(prior, attention, design)
    if is_free and gram is not None and gram.is_whole and design.p > anchored.LEAST_COLUMNS:
        return anchored.AnchoredScan(prior, attention)
    if whole or (len(prior.log_odds) <= FEW_COLUMNS if gram is None else gram.is_whole):
        return Scan(prior, attention)
    return WindowScan(prior, attention, ANCHORS if gram else min(ANCHORS, _REWEIGHTED_ANCHORS))


class _Members:
    """The anchors and the other active columns, held dense, with their Gram matrix."""

    def __init__(self, problem: Problem, anchors: np.ndarray):
        self.gram_source, self.anchors = problem.gram, anchors
        self.positions = np.zeros(0, np.int64)
        self.columns = np.zeros((0, problem.gram.design.n))
        self.gram = np.zeros((0, 0))
        self._set(problem, anchors, 0)

    def follow(self, problem: Problem, active: np.ndarray) -> None:
        """Hold exactly the anchors and the active columns."""
        visitors = sorted(set(active.tolist()).difference(self.anchors.tolist()))
        if visitors != self.positions[len(self.anchors) :].tolist():
            self._set(problem, np.array(visitors, np.int64), len(self.anchors))

    def _set(self, problem: Problem, added: np.ndarray, kept: int) -> None:
        self.positions = np.append(self.positions[:kept], added)
        size = len(self.positions)
        width = max(len(self.anchors) + _SPARE, -(-size // _SPARE) * _SPARE)
        if width != len(self.gram):
            columns, gram = np.zeros((width, self.columns.shape[1])), np.zeros((width, width))
            columns[:kept], gram[:kept, :kept] = self.columns[:kept], self.gram[:kept, :kept]
            self.columns, self.gram = columns, gram
        self.columns[kept:size] = problem.columns(added)
        products = self.products(problem.gram.weigh(self.columns[kept:size]))
        self.gram[kept:size, :size], self.gram[:size, kept:size] = products, products.T

    def products(self, weighted: np.ndarray) -> np.ndarray:
        return weighted @ self.columns[: len(self.positions)].T


class _Window:
    """A block laid out as [anchors | other active columns | unused | first tile | second tile].

    A member that lies inside a tile has two places. It moves at its member's place, and the other
    is closed. The other active columns can't move, unless they lie inside.
    """

    def __init__(
        self, block: Block, problem: Problem, members: _Members, tiles: list[range], x: np.ndarray,
        is_rare: np.ndarray,
    ):  # fmt: skip
        """``is_rare`` marks anchors. Those move only if inside, and their rows are not kept."""
        self._block, self._problem, self._members = block, problem, members
        self._leading = set(np.flatnonzero(~is_rare).tolist())
        block.engine.prior_odds[: len(is_rare)][is_rare] = np.inf
        self._first = start = len(members.gram)
        self._tiles: list[tuple[slice, slice]] = []  # its columns in X, and its place in the block
        self.inside = np.zeros(0, np.int64)  # the places of the members that lie in a tile
        for tile in tiles:
            columns, place = slice(tile.start, tile.stop), slice(start, start + len(tile))
            block.load(problem, place, columns, x)
            twice = np.flatnonzero(
                (members.positions >= tile.start) & (members.positions < tile.stop)
            )
            block.close(start + members.positions[twice] - tile.start)
            self._tiles.append((columns, place))
            self.inside, start = np.append(self.inside, twice), place.stop
        block.engine.prior_odds[self.inside] = problem.log_odds[members.positions[self.inside]]
        self._columns = np.concatenate([np.arange(t.start, t.stop) for t in tiles] or [self.inside])
        block.use_rows(None)
        self._fetch_members(np.flatnonzero(block.table.x[: self._first]))

    def _fetch_members(self, chosen: np.ndarray) -> None:
        gram, members = self._problem.gram, self._members
        weighted = gram.weigh(members.columns[chosen])
        positions, is_kept = (
            members.positions[chosen],
            [k in self._leading for k in chosen.tolist()],
        )
        by_tile = [
            gram.rows(positions.tolist(), weighted, tile.start, tile.stop, is_kept)
            for tile, _ in self._tiles
        ]
        for k, *parts in zip(chosen, *by_tile, strict=True):
            row = self._block.new_row(k)
            row[: self._first] = members.gram[k]
            for (_, place), part in zip(self._tiles, parts, strict=True):
                row[place] = part

    def fetch_row(self, k: int) -> None:
        if k < self._first:
            return self._fetch_members(np.array([k]))
        gram, row = self._problem.gram, self._block.new_row(k)
        position = self._columns[[k - self._first]]
        weighted = gram.weigh(self._problem.columns(position))
        row[: len(self._members.positions)] = self._members.products(weighted)[0]
        for tile, place in self._tiles:
            row[place] = gram.fresh_rows(position, weighted, tile.start, tile.stop)[0]

    def copy_out(self, by_place: np.ndarray, by_column: np.ndarray, members: np.ndarray) -> None:
        """Put the values of the tiles, then of some members, where their columns are."""
        for tile, place in self._tiles:
            by_column[tile] = by_place[place]
        by_column[self._members.positions[members]] = by_place[members]

    def active(self) -> np.ndarray:
        x, first = self._block.table.x, self._first
        held, entered = np.flatnonzero(x[:first]), np.flatnonzero(x[first:])
        return np.append(self._members.positions[held], self._columns[entered])


class WindowScan(Scan):
    """A sweep over windows, for designs whose Gram matrix is too large to keep."""

    is_whole = False

    def __init__(self, prior: Prior, attention: Attention, most_anchors: int):
        super().__init__(prior, attention)
        self.windows, self._most_anchors = -(-self.p // WINDOW), most_anchors
        self._tile = -(-self.p // (2 * self.windows))
        self._span = 2 * self._tile
        self._members: _Members | None = None
        self.description = f", on windows of {self._span} with {self._most_anchors} anchors"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_members": None}

    def _hold(self, problem: Problem, x: np.ndarray, memory: dict) -> _Members:
        anchors, held = memory.get("anchors", np.zeros(0, np.int64)), self._members
        if not (
            held and held.gram_source is problem.gram and np.array_equal(held.anchors, anchors)
        ):
            held = self._members = _Members(problem, anchors)
        held.follow(problem, np.flatnonzero(x))
        return held

    def default_flips(self, work: int) -> int:
        return 800 + 200 * self.windows

    def focus(self, memory: dict) -> np.ndarray | None:
        return memory.get("anchors")

    def draw_focus(
        self,
        problem: Problem,
        x: np.ndarray,
        pace: Pace,
        memory: dict,
        rng: Any,
        ledger: Any = None,
    ) -> Scanned:
        members = self._hold(problem, x, memory)
        return self._among_anchors(problem, x.copy(), members, pace, rng, ledger)

    def _among_anchors(
        self, problem: Problem, x: np.ndarray, members: _Members, pace: Pace, rng: Any, ledger: Any
    ) -> Scanned:
        block, count = self._load(problem, x, members, "anchors", 0), len(members.anchors)
        block.use_rows(members.gram)
        result = run_block(block, pace, rng, ledger)
        x[members.anchors] = result.x[:count]
        return Scanned(x, x, result.probability[:count], result.progress, result.weight)

    def draw(
        self,
        problem: Problem,
        x: np.ndarray,
        pace: Pace,
        memory: dict,
        rng: Any,
        ledger: Any = None,
    ) -> Scanned:
        x, probability, total = x.copy(), np.zeros(len(x)), new_progress()
        members = self._hold(problem, x, memory)
        anchors = members.anchors
        # Each anchor that enters a window costs a pass over it.
        is_rare = memory["scores"][anchors] < _MOVABLE if len(anchors) else np.zeros(0, bool)
        in_window = replace(pace, duration=_WINDOW_DURATION)
        among_anchors = replace(pace, duration=pace.duration / self.windows)
        summed, weight = np.zeros(len(anchors)), 0.0
        for tiles in self._cut(rng):
            block = self._load(problem, x, members, "window", self._span)
            window = _Window(block, problem, members, tiles, x, is_rare)
            total["flips"] += block.run(in_window, rng, window.fetch_row)["flips"]
            window.copy_out(block.probability(), probability, window.inside)
            window.copy_out(block.table.x, x, np.arange(len(members.positions)))
            members.follow(problem, window.active())
            if len(anchors):
                result = self._among_anchors(problem, x, members, among_anchors, rng, ledger)
                total["flips"] += result.progress["flips"]
                summed += result.probability
                weight += result.weight
        probability[anchors] = summed / self.windows
        if pace.tuning:
            self._choose_anchors(learn_scores(probability[: self.p], memory), problem, memory)
        return Scanned(x, x, probability, total, weight)

    def _cut(self, rng: Any) -> list[list[range]]:
        """The tiles of each window. The last tile may pair with the first."""
        if self.windows == 1:
            return [[range(self.p)]]
        tiles = [range(self.p)[k * self._tile :][: self._tile] for k in range(2 * self.windows)]
        shift = rng.integers(2)
        pairs = ((tiles[k - shift], tiles[k + 1 - shift]) for k in range(0, len(tiles), 2))
        return [[tile for tile in pair if tile] for pair in pairs]

    def _load(
        self, problem: Problem, x: np.ndarray, members: _Members, role: str, span: int
    ) -> Block:
        """A block that starts with the members. Those that are not anchors cannot move."""
        least_floor = _WINDOW_EXPLORE / self.p if span else 0.0
        block = self._block(role, len(members.gram) + span, least_floor)
        size = len(members.positions)
        block.begin(problem, x)
        block.load(problem, slice(size), members.positions, x)
        block.close(slice(size, None))
        block.engine.prior_odds[len(members.anchors) : size] = np.inf  # which holds them in
        return block

    def _choose_anchors(self, scores: np.ndarray, problem: Problem, memory: dict) -> None:
        free = np.flatnonzero(np.isfinite(problem.log_odds[: self.p]))
        scores = scores[free]
        # Every column that is usually in the model must be an anchor, or it can't change places
        # with a twin in another window. Half of the usual number is left for their stand-ins.
        size = int(scores.sum())
        count = max(self._most_anchors, size + self._most_anchors // 2)
        # Dense copies of the anchors must stay small beside X, however long the columns are.
        count = min(count, len(free), max(2**24 // problem.gram.design.n, 16))
        memory["anchors"] = (
            np.sort(free[np.argpartition(-scores, count - 1)[:count]]) if count else free
        )
