"""One draw of the indicators, on all the columns at once."""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._conditionals.regression.block import Block, Problem
from pymc_tgs._conditionals.regression.prior import IndicatorPrior
from pymc_tgs._conditionals.source import Settings
from pymc_tgs._jump.pace import Pace

FEW_COLUMNS = 128


class Result(NamedTuple):
    x: np.ndarray
    reported: np.ndarray
    probability: np.ndarray
    progress: np.ndarray


class Scan:
    def __init__(self, prior: IndicatorPrior, settings: Settings):
        self._prior, self.p = prior, prior.target.layout.size
        self._attention = settings.attention(self.p)
        self.expected_rate = self._attention.floor * self.p + self._attention.slope * min(
            self.p, 10
        )
        self._blocks: dict[str, Block] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_blocks": {}}

    def _block(self, role: str, width: int) -> Block:
        if role not in self._blocks or self._blocks[role].width != width:
            self._blocks[role] = Block(width, self._attention, self._prior)
        return self._blocks[role]

    def log_ratios(self, problem: Problem, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The kernel's log f(x with j flipped) - log f(x) for a few columns j."""
        positions = np.union1d(chosen, np.flatnonzero(x))
        block = Block(len(positions), self._attention, self._prior)
        block.begin(problem, x)
        block.load(problem, slice(None), positions, x)
        block.use_rows(problem.products(positions))
        block.run(Pace(True, 0, 0.0), np.random.default_rng(0), lambda j: None)
        return block.table.log_ratio[np.searchsorted(positions, chosen)]


class WholeScan(Scan):
    """All the columns in one block, which weighted draws need."""

    description = ""
    windows = 1

    def draw(self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any) -> Result:
        block, gram, p = self._block("whole", len(x)), problem.gram, self.p
        block.begin(problem, x)
        block.load(problem, slice(None), slice(None), x)

        def fetch(positions: np.ndarray) -> None:
            weighted = gram.weigh(problem.columns(positions))
            rows = gram.rows(positions.tolist(), weighted, 0, p)
            for j, row, total in zip(positions, rows, weighted.sum(axis=1), strict=True):
                out = block.new_row(j)
                out[:p], out[p:] = row, total

        if gram.is_whole and len(x) == p:
            block.use_rows(gram.whole())
        elif p <= FEW_COLUMNS and p * gram.design.n <= 2**22:
            columns = problem.columns(np.arange(len(x)))
            block.use_rows(gram.weigh(columns) @ columns.T)
        else:
            block.use_rows(None)
            fetch(np.flatnonzero(x))
        progress = block.run(pace, rng, lambda j: fetch(np.array([j])))
        return Result(block.table.x, block.table.reported, block.probability(), progress)
