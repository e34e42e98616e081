"""One draw in two blocks: a short one on all columns, and a long one on the leading few.

The error of the estimates lies in the columns that are often included, the *anchors*, and a flip
among a hundred of those costs a fraction of one among thousands. Tuning chooses them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_tgs._jump.pace import Pace
from pymc_tgs._linear.problem import Problem
from pymc_tgs._linear.scan import Scan, Scanned, learn_scores, run_block

LEAST_COLUMNS = 512  # with no more, flips among all columns do about as well or better
_LEAST, _MOST = 48, 192  # anchors, beyond the usual size of a model
_COVERED = 0.95  # the share of the summed inclusion probabilities that they should have
_SPARE = 16  # places for other active columns


class AnchoredScan(Scan):
    description = ", mostly on the leading columns"
    is_whole = False
    _held: tuple | None = None  # the last focus: a Gram matrix, some positions, and its part there

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_held": None}

    def default_flips(self, work: int) -> int:
        return 1500

    def focus(self, memory: dict) -> np.ndarray | None:
        return memory.get("anchors")

    def draw(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any,
        ledger: Any = None,
    ) -> Scanned:  # fmt: skip
        anchors = memory.get("anchors", np.zeros(0, np.int64))
        # The two blocks get about equal work.
        share = np.clip((len(anchors) + 100) / (self.p + len(anchors)), 0.03, 0.5)
        brief = replace(pace, duration=share * pace.duration)
        # The control variates need the flows of both blocks, but learn from the second alone.
        shared = ledger and ledger._replace(
            places=anchors[ledger.places], moments=ledger.moments[:0]
        )
        result = super().draw(problem, x, brief, memory, rng, shared)
        if len(anchors):
            rest = replace(pace, duration=(1 - share) * pace.duration)
            focused = self.draw_focus(problem, result.x, rest, memory, rng, ledger)
            result.probability[anchors] += (1 - share) * (
                focused.probability - result.probability[anchors]
            )
            focused.progress["flips"] += result.progress["flips"]
            result = focused._replace(probability=result.probability, weight=pace.duration)
        if pace.tuning:
            scores = learn_scores(result.probability, memory)
            if memory["scored"] <= 32 or memory["scored"] % 16 == 0:  # later they change little
                memory["anchors"] = _leading(scores * np.isfinite(problem.log_odds))
        return result

    def draw_focus(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any,
        ledger: Any = None,
    ) -> Scanned:  # fmt: skip
        anchors, x = memory["anchors"], x.copy()
        count, is_visitor = len(anchors), x != 0
        is_visitor[anchors] = False
        positions = np.append(anchors, np.flatnonzero(is_visitor))
        size, width = len(positions), -(-max(len(positions), count + _SPARE) // _SPARE) * _SPARE
        block = self._block("anchors", width)
        block.begin(problem, x)
        block.load(problem, slice(size), positions, x)
        block.close(slice(size, None))
        block.freeze(slice(count, size))
        padded = np.append(positions, np.zeros(width - size, np.int64))
        if not (
            self._held and self._held[0] is problem.gram and np.array_equal(self._held[1], padded)
        ):
            self._held = problem.gram, padded, problem.products(padded)
        block.use_rows(self._held[2])
        result = run_block(block, pace, rng, ledger)
        x[anchors] = result.x[:count]
        return Scanned(x, x, result.probability[:count], result.progress, result.weight)


def _leading(scores: np.ndarray) -> np.ndarray:
    order, size = np.argsort(-scores, kind="stable"), int(scores.sum())
    needed = np.searchsorted(scores[order].cumsum(), _COVERED * scores.sum())
    return np.sort(order[: np.clip(needed, size + _LEAST, size + _MOST)])
