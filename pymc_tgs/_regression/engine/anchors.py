"""One draw in two blocks: a short one on all columns, and a long one on the leading few.

The error of the estimates lies in the columns that are often included, the *anchors*, and a flip
among a hundred of those costs a fraction of one among thousands. Tuning chooses them.
"""

import numpy as np

from pymc_tgs._base.types import Array
from pymc_tgs._jump.rule import Attention
from .block import Block
from .prior import Prior
from .problem import Problem
from .scan import Jumps, Scan, ScanMemory, Scanned

LEAST_COLUMNS = 512  # with no more, flips among all columns do about as well or better
_LEAST, _MOST = 48, 192  # anchors, beyond the usual size of a model
_COVERED = 0.95  # the share of the summed inclusion probabilities that they should have
_SPARE = 16  # places for other active columns


class HeldColumns:
    """The anchors and then the other active columns, with their Gram matrix.

    With ``is_dense`` it computes that from copies of the columns. Without, it reads the whole one.
    """

    def __init__(self, problem: Problem, anchors: Array, is_dense: bool):
        self.source, self.anchors, self._is_dense = problem.gram, anchors, is_dense
        self.positions = np.zeros(0, np.int64)
        self.columns = np.zeros((0, problem.gram.design.n * self._is_dense))
        self.gram = np.zeros((0, 0))
        self._set(problem, anchors, 0)

    def follow(self, problem: Problem, active: list[int]) -> None:
        """Hold just the anchors and the active columns."""
        visitors = sorted(set(active).difference(self.anchors.tolist()))
        if visitors != self.positions[len(self.anchors) :].tolist():
            self._set(problem, np.array(visitors, np.int64), len(self.anchors))

    def _set(self, problem: Problem, added: Array, kept: int) -> None:
        self.positions = np.append(self.positions[:kept], added)
        size = len(self.positions)
        width = max(len(self.anchors) + _SPARE, -(-size // _SPARE) * _SPARE)
        if width != len(self.gram):
            columns, gram = np.zeros((width, self.columns.shape[1])), np.zeros((width, width))
            columns[:kept], gram[:kept, :kept] = self.columns[:kept], self.gram[:kept, :kept]
            self.columns, self.gram = columns, gram
        if self._is_dense:
            self.columns[kept:size] = problem.columns(added)
            products = self.products(problem.gram.weigh(self.columns[kept:size]))
        else:
            products = problem.gram.whole()[added[:, None], self.positions]
        self.gram[kept:size, :size], self.gram[:size, kept:size] = products, products.T

    def products(self, weighted: Array) -> Array:
        return weighted @ self.columns[: len(self.positions)].T


class AnchoredScan(Scan):
    description = ", mostly on the leading columns"
    is_whole = False
    _copies_columns = False

    def __init__(self, prior: Prior, attention: Attention):
        super().__init__(prior, attention)
        self._least_anchors, self._most_anchors = _LEAST, _MOST
        self._held: HeldColumns | None = None

    def __getstate__(self) -> dict:
        return super().__getstate__() | {"_held": None}

    def default_flips(self, work: int) -> int:
        return 1500

    def _sweep(self, problem: Problem, x: Array, memory: ScanMemory, jumps: Jumps) -> Scanned:
        anchors = np.zeros(0, np.int64) if memory.anchors is None else memory.anchors
        # The two blocks get about equal work.
        share = np.clip((len(anchors) + 100) / (self.p + len(anchors)), 0.03, 0.5)
        duration = jumps.pace.duration
        brief = jumps.lasting(share * duration)
        # The control variates need the flows of both blocks, but learn from the second alone.
        flows = jumps.flows._replace(learns=False, places=anchors[jumps.flows.places])
        first = super()._sweep(problem, x, memory, brief._replace(flows=flows))
        if len(anchors) == 0:
            return first
        held, rest = self._hold(problem, first.x, memory), jumps.lasting((1 - share) * duration)
        second = self._among_anchors(problem, first.x.copy(), held, rest)
        first.probability[anchors] *= share
        first.probability[anchors] += (1 - share) * second.probability
        second.progress["flips"] += first.progress["flips"]
        return second._replace(probability=first.probability, weight=duration)

    def _hold(self, problem: Problem, x: Array, memory: ScanMemory) -> HeldColumns:
        held, anchors = self._held, memory.anchors
        anchors = np.zeros(0, np.int64) if anchors is None else anchors
        if not (held and held.source is problem.gram and np.array_equal(held.anchors, anchors)):
            held = self._held = HeldColumns(problem, anchors, self._copies_columns)
        held.follow(problem, np.flatnonzero(x != 0).tolist())
        return held

    def _among_anchors(
        self, problem: Problem, x: Array, held: HeldColumns, jumps: Jumps
    ) -> Scanned:
        """Move the anchors alone, in x itself. The result has the probabilities of these only."""
        block, count = self._block("anchors", len(held.gram)), len(held.anchors)
        self._load_held(block, problem, x, held)
        block.use_rows(held.gram)
        result = jumps.run(block)
        x[held.anchors] = result.x[:count]
        return Scanned(x, x, result.probability[:count], result.progress, result.weight)

    def _load_held(self, block: Block, problem: Problem, x: Array, held: HeldColumns) -> None:
        """Start the block with the held columns. Those that are not anchors cannot move."""
        size = len(held.positions)
        block.begin(problem, x)
        block.load(problem, slice(size), held.positions, x)
        block.close(slice(size, None))
        block.freeze(slice(len(held.anchors), size))

    def _learn(self, problem: Problem, probability: Array, memory: ScanMemory) -> None:
        super()._learn(problem, probability, memory)
        if memory.scores.count <= 32 or memory.scores.count % 16 == 0:  # later they change little
            memory.anchors = self._choose_anchors(problem, memory.scores.value)

    def _choose_anchors(self, problem: Problem, scores: Array) -> Array:
        # Every column that is usually in the model must be an anchor, or it can't change places
        # with a near copy in another window. The other anchors are for such copies.
        free = np.flatnonzero(np.isfinite(problem.log_odds))
        scores, size = scores[free], int(scores[free].sum())
        most = min(size + self._most_anchors, len(free))
        if self._copies_columns:  # which must stay small beside X, however long they are
            most = min(most, max(2**24 // problem.gram.design.n, 16))
        top = np.argpartition(-scores, most - 1)[:most] if most else free[:0]
        top = top[np.argsort(-scores[top], kind="stable")]
        needed = np.searchsorted(scores[top].cumsum(), _COVERED * scores.sum())
        return np.sort(free[top[: max(needed, size + self._least_anchors)]])
