"""One draw of many indicators, window by window.

In a sweep each window of adjacent columns is joined by the *anchors*, the columns with the
highest inclusion probability during tuning. After each *leg* of the sweep, which is one window
unless there are many, the anchors get cheap flips of their own. No block depends on the state, so
each unweighted draw leaves the posterior invariant.

A window is two adjacent *tiles*. Which tiles pair up is drawn afresh for each sweep, so that no two
neighbours stay apart, while the Gram rows of a tile can be kept.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_tgs._jump.draws import new_progress
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.engine import anchors as anchored
from pymc_tgs._regression.engine.group_scan import GroupScan
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.engine.problem import Problem
from pymc_tgs._regression.engine.scan import Scan, ScanMemory, Scanned
from pymc_tgs._regression.engine.window_block import Window

WINDOW = 8192
ANCHORS = 208  # beyond the usual size of a model
_WINDOW_DURATION = 1.5  # every column relaxes at a rate of at least 1/2
_WINDOW_EXPLORE = 10.0  # at least, as only trying finds columns that help only together
# A rarer anchor stays as it is in the windows that it does not lie in. Its Gram rows would fill the
# cache, which takes a quarter more memory at a million columns.
_LEADING = 0.02
_MOST_LEGS = 16  # a leg for each window would take 1.5 times as long at half a million columns


def choose_scan(
    prior: Prior, attention: Attention, design: Design, gram: Gram,
    weighted: bool = False, is_free: bool = False,
) -> Scan:  # fmt: skip
    """The one choice among the scans. With ``is_free``, no setting says how to spend the flips."""
    if design.members is not None or prior.heredity is not None:
        return GroupScan(prior, attention, design)
    if is_free and gram.is_whole and design.p > anchored.LEAST_COLUMNS:
        return anchored.AnchoredScan(prior, attention)
    if weighted or gram.is_whole:
        return Scan(prior, attention)
    return WindowScan(prior, attention, ANCHORS)


class WindowScan(anchored.AnchoredScan):
    """A sweep over windows, for designs whose Gram matrix is too large to keep."""

    _copies_columns = True
    least_tuning = 16  # in half as many sweeps, a distant twin may not be met and made an anchor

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

    def _sweep(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: ScanMemory, rng: Any, ledger: Any
    ) -> Scanned:
        x, probability, total = x.copy(), np.zeros(len(x)), new_progress()
        held, windows = self._hold(problem, x, memory), self._cut(rng)
        anchors = held.anchors
        is_leading = memory.scores.value[anchors] >= _LEADING if len(anchors) else np.zeros(0, bool)
        legs = np.array_split(range(self.windows), min(self.windows, _MOST_LEGS))
        in_window = replace(pace, duration=_WINDOW_DURATION)
        among_anchors = replace(pace, duration=pace.duration / len(legs))
        summed, weight = np.zeros(len(anchors)), 0.0
        for leg in legs:
            # Tuning makes anchors of their distant twins, and then one window in a leg will do.
            free_in = leg if pace.tuning else [rng.choice(leg)]
            for k in leg:
                block = self._block("window", len(held.gram) + self._span, _WINDOW_EXPLORE / self.p)
                self._load_held(block, problem, x, held)
                window = Window(block, problem, held, windows[k], x, is_leading, k in free_in)
                total["flips"] += window.run(in_window, rng, x, probability)
            if len(anchors):
                result = self._among_anchors(problem, x, held, among_anchors, rng, ledger)
                total["flips"] += result.progress["flips"]
                summed += result.probability
                weight += result.weight
        probability[anchors] = summed / len(legs)
        return Scanned(x, x, probability, total, weight)

    def _cut(self, rng: Any) -> list[list[range]]:
        """The tiles of each window. The last tile may pair with the first."""
        if self.windows == 1:
            return [[range(self.p)]]
        tiles = [range(self.p)[k * self._tile :][: self._tile] for k in range(2 * self.windows)]
        shift = rng.integers(2)
        pairs = ((tiles[k - shift], tiles[k + 1 - shift]) for k in range(0, len(tiles), 2))
        return [[tile for tile in pair if tile] for pair in pairs]
