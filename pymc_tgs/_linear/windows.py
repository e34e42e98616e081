"""One draw of many indicators, window by window.

In a sweep each window of adjacent columns is joined by the *anchors*, the columns with the
highest inclusion probability during tuning. After each *leg* of the sweep, which is one window
unless there are many, the anchors get cheap flips of their own. No block depends on the state, so
each exact draw leaves the posterior invariant.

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
from pymc_tgs._linear.window_block import HeldColumns, Window

WINDOW = 8192
ANCHORS = 224
_REWEIGHTED_ANCHORS = 64  # fewer, because new weights void their Gram matrix
_WINDOW_DURATION = 1.5  # every column relaxes at a rate of at least 1/2
_WINDOW_EXPLORE = 10.0  # at least, as only trying finds columns that help only together
_LEADING = 0.02  # a rarer anchor stays as it is in the windows that it does not lie in
_MOST_LEGS = 16


def choose_scan(
    prior: Prior, attention: Attention, design: Design, gram: Gram | None,
    must_weight: bool = False, is_free: bool = False,
) -> Scan:  # fmt: skip
    """The one choice among the scans. With ``is_free``, no setting says how to spend the flips.

    ``gram`` is None if the rows get new weights at every draw, so that no Gram matrix lasts.
    """
    if design.members is not None or prior.heredity is not None:
        return GroupScan(prior, attention, design)
    if is_free and gram is not None and gram.is_whole and design.p > anchored.LEAST_COLUMNS:
        return anchored.AnchoredScan(prior, attention)
    if must_weight or (len(prior.log_odds) <= FEW_COLUMNS if gram is None else gram.is_whole):
        return Scan(prior, attention)
    return WindowScan(prior, attention, ANCHORS if gram else min(ANCHORS, _REWEIGHTED_ANCHORS))


class WindowScan(Scan):
    """A sweep over windows, for designs whose Gram matrix is too large to keep."""

    is_whole = False

    def __init__(self, prior: Prior, attention: Attention, most_anchors: int):
        super().__init__(prior, attention)
        self.windows, self._most_anchors = -(-self.p // WINDOW), most_anchors
        # With very many, setting them up costs more than their flips, and keeps threads waiting.
        self.windows = max(min(self.windows, _MOST_LEGS), -(-self.windows // 2))
        self._tile = -(-self.p // (2 * self.windows))
        self._span = 2 * self._tile
        self._held: HeldColumns | None = None
        self.description = f", on windows of {self._span} with {self._most_anchors} anchors"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_held": None}

    def _hold(self, problem: Problem, x: np.ndarray, memory: dict) -> HeldColumns:
        anchors, held = memory.get("anchors", np.zeros(0, np.int64)), self._held
        if not (
            held and held.gram_source is problem.gram and np.array_equal(held.anchors, anchors)
        ):
            held = self._held = HeldColumns(problem, anchors)
        held.follow(problem, np.flatnonzero(x != 0).tolist())
        return held

    def default_flips(self, work: int) -> int:
        return 800 + 200 * self.windows

    def focus(self, memory: dict) -> np.ndarray | None:
        return memory.get("anchors")

    def draw_focus(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any,
        ledger: Any = None,
    ) -> Scanned:  # fmt: skip
        held = self._hold(problem, x, memory)
        return self._among_anchors(problem, x.copy(), held, pace, rng, ledger)

    def _among_anchors(
        self, problem: Problem, x: np.ndarray, held: HeldColumns, pace: Pace, rng: Any, ledger: Any
    ) -> Scanned:
        block, count = self._load(problem, x, held, "anchors", 0), len(held.anchors)
        block.use_rows(held.gram)
        result = run_block(block, pace, rng, ledger)
        x[held.anchors] = result.x[:count]
        return Scanned(x, x, result.probability[:count], result.progress, result.weight)

    def draw(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any,
        ledger: Any = None,
    ) -> Scanned:  # fmt: skip
        x, probability, total = x.copy(), np.zeros(len(x)), new_progress()
        held, windows = self._hold(problem, x, memory), self._cut(rng)
        anchors = held.anchors
        # Each anchor that enters a window costs a pass over it.
        is_leading = memory["scores"][anchors] >= _LEADING if len(anchors) else np.zeros(0, bool)
        legs = np.array_split(range(self.windows), min(self.windows, _MOST_LEGS))
        in_window = replace(pace, duration=_WINDOW_DURATION)
        among_anchors = replace(pace, duration=pace.duration / len(legs))
        summed, weight = np.zeros(len(anchors)), 0.0
        for leg in legs:
            # Tuning makes anchors of their distant twins, and then one window in a leg will do.
            free_in = leg if pace.tuning else [rng.choice(leg)]
            for k in leg:
                block = self._load(problem, x, held, "window", self._span)
                window = Window(block, problem, held, windows[k], x, is_leading, k in free_in)
                total["flips"] += window.run(in_window, rng, x, probability)
            if len(anchors):
                result = self._among_anchors(problem, x, held, among_anchors, rng, ledger)
                total["flips"] += result.progress["flips"]
                summed += result.probability
                weight += result.weight
        probability[anchors] = summed / len(legs)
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
        self, problem: Problem, x: np.ndarray, held: HeldColumns, role: str, span: int
    ) -> Block:
        """A block that starts with the held columns. Those that are not anchors cannot move."""
        least_floor = _WINDOW_EXPLORE / self.p if span else 0.0
        block = self._block(role, len(held.gram) + span, least_floor)
        size = len(held.positions)
        block.begin(problem, x)
        block.load(problem, slice(size), held.positions, x)
        block.close(slice(size, None))
        block.freeze(slice(len(held.anchors), size))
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
