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

from pymc_tgs._conditionals.regression.block import Block, Problem
from pymc_tgs._conditionals.regression.prior import IndicatorPrior
from pymc_tgs._conditionals.regression.scan import Result, Scan
from pymc_tgs._conditionals.source import Settings
from pymc_tgs._jump.draws import new_progress
from pymc_tgs._jump.pace import Pace

WINDOW = 4096
ANCHORS = 224
_WINDOW_DURATION = 3.0  # every column relaxes at a rate of at least 1/2
_SPARE = 32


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


class WindowScan(Scan):
    """A sweep over windows, for designs whose Gram matrix is too large to keep."""

    def __init__(self, prior: IndicatorPrior, settings: Settings, most_anchors: float = np.inf):
        super().__init__(prior, settings)
        self.windows = -(-self.p // WINDOW)
        self._most_anchors = int(min(most_anchors, ANCHORS))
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

    def draw_anchors(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any
    ) -> Result:
        """Move the anchors alone. The result has the probabilities of these only."""
        return self._among_anchors(problem, x.copy(), self._hold(problem, x, memory), pace, rng)

    def _among_anchors(
        self, problem: Problem, x: np.ndarray, members: _Members, pace: Pace, rng: Any
    ) -> Result:
        block, count = self._load(problem, x, members, "anchors", 0), len(members.anchors)
        block.use_rows(members.gram)
        progress = block.run(pace, rng, lambda j: None)
        x[members.anchors] = block.table.x[:count]
        return Result(x, x, block.probability()[:count], progress)

    def draw(self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any) -> Result:
        x, probability, total = x.copy(), np.zeros(len(x)), new_progress()
        members = self._hold(problem, x, memory)
        anchors = members.anchors
        in_window = replace(pace, duration=_WINDOW_DURATION)
        among_anchors = replace(pace, duration=pace.duration / self.windows)
        anchored = np.zeros(len(anchors))
        for tiles in self._cut(rng):
            total["flips"] += self._visit(problem, x, members, tiles, in_window, rng, probability)
            if len(anchors):
                result = self._among_anchors(problem, x, members, among_anchors, rng)
                total["flips"] += result.progress["flips"]
                anchored += result.probability
        # Both kinds of block give an anchor's probability. They count by their durations.
        share = among_anchors.duration / (among_anchors.duration + _WINDOW_DURATION)
        probability[anchors] += share * (anchored / self.windows - probability[anchors])
        if pace.tuning:
            self._choose_anchors(probability[: self.p], problem, memory)
        return Result(x, x, probability, total)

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
        block, size = self._block(role, len(members.gram) + span), len(members.positions)
        block.begin(problem, x)
        block.load(problem, slice(size), members.positions, x)
        block.close(slice(size, None))
        block.model.prior_odds[len(members.anchors) : size] = np.inf
        return block

    def _visit(
        self, problem: Problem, x: np.ndarray, members: _Members, tiles: list[range], pace: Pace,
        rng: Any, probability: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        block = self._load(problem, x, members, "window", self._span)
        gram, positions, first = problem.gram, members.positions, len(members.gram)
        window, places, inside = np.zeros(0, np.int64), [], np.zeros(0, np.int64)
        for tile in tiles:
            start = first + len(window)
            places.append(slice(start, start + len(tile)))
            block.load(problem, places[-1], slice(tile.start, tile.stop), x)
            # A member inside the window moves as a member, and its second copy is closed.
            twice = np.flatnonzero((positions >= tile.start) & (positions < tile.stop))
            block.close(start + positions[twice] - tile.start)
            window, inside = (
                np.append(window, np.arange(tile.start, tile.stop)),
                np.append(inside, twice),
            )
        block.model.prior_odds[inside] = problem.log_odds[positions[inside]]
        place = slice(first, first + len(window))

        def fetch_members(chosen: np.ndarray) -> None:
            weighted, held = gram.weigh(members.columns[chosen]), positions[chosen].tolist()
            rows = [gram.rows(held, weighted, tile.start, tile.stop) for tile in tiles]
            for k, *parts in zip(chosen, *rows, strict=True):
                out = block.new_row(k)
                out[:first] = members.gram[k]
                for where, part in zip(places, parts, strict=True):
                    out[where] = part

        def fetch(k: int) -> None:
            if k < first:
                return fetch_members(np.array([k]))
            weighted = gram.weigh(problem.columns(window[[k - first]]))
            out = block.new_row(k)
            out[: len(positions)] = members.products(weighted)[0]
            for where, tile in zip(places, tiles, strict=True):
                out[where] = gram.design.products(weighted, tile.start, tile.stop)[0]

        block.use_rows(None)
        fetch_members(np.flatnonzero(block.table.x[:first]))
        progress = block.run(pace, rng, fetch)
        state, averages, count = block.table.x, block.probability(), len(members.anchors)
        so_far = probability[members.anchors]
        x[window], probability[window] = state[place], averages[place]
        x[positions], probability[positions[inside]] = state[: len(positions)], averages[inside]
        probability[members.anchors] = so_far + averages[:count] / self.windows
        entered = window[np.flatnonzero(state[place])]
        members.follow(problem, np.append(positions[np.flatnonzero(state[:first])], entered))
        return progress["flips"]

    def _choose_anchors(self, probability: np.ndarray, problem: Problem, memory: dict) -> None:
        sweeps = memory["sweeps"] = memory.get("sweeps", 0) + 1
        memory["scores"] = memory.get("scores", 0.0) + sweeps * probability.astype(np.float32)
        free = np.flatnonzero(np.isfinite(problem.log_odds[: self.p]))
        scores = memory["scores"][free]
        # Every column that is usually in the model must be an anchor, or it can't change places
        # with a twin in another window. Half of the usual number is left for their stand-ins.
        size = int(scores.sum() / (sweeps * (sweeps + 1) / 2))
        count = max(self._most_anchors, size + self._most_anchors // 2)
        # Dense copies of the anchors must stay small beside X, however long the columns are.
        count = min(count, len(free), max(2**24 // problem.gram.design.n, 16))
        memory["anchors"] = (
            np.sort(free[np.argpartition(-scores, count - 1)[:count]]) if count else free
        )
