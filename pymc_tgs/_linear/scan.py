"""One draw of the indicators, on all the columns at once."""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._jump.search import Effort
from pymc_tgs._linear import search
from pymc_tgs._linear.block import Block
from pymc_tgs._linear.prior import Prior
from pymc_tgs._linear.problem import Problem

FEW_COLUMNS = 128


class Scanned(NamedTuple):
    x: np.ndarray
    reported: np.ndarray
    probability: np.ndarray
    progress: np.ndarray
    weight: float = 0.0  # the sum over the states that went into the ledger


class Scan:
    """All the columns in one block, which weighted draws need."""

    description = ""
    windows = 1
    is_whole = True
    _few_columns = FEW_COLUMNS  # up to this many, all Gram rows are computed at once

    def __init__(self, prior: Prior, attention: Attention):
        self._prior, self._attention, self.p = prior, attention, len(prior.log_odds)
        self.expected_rate = attention.floor * self.p + attention.slope * min(self.p, 10)
        self._blocks: dict[str, Block] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_blocks": {}}

    def default_flips(self, work: int) -> int:
        """The flips in a draw, for about this many flips times columns."""
        return int(np.clip(work // self.p, 100, 1000))

    def _block(self, role: str, width: int, least_floor: float = 0.0) -> Block:
        if role not in self._blocks or self._blocks[role].width != width:
            attention = self._attention._replace(floor=max(self._attention.floor, least_floor))
            self._blocks[role] = Block(width, attention, self._prior)
        return self._blocks[role]

    def log_ratios(self, problem: Problem, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The kernel's log f(x with j flipped) - log f(x) for a few columns j."""
        positions = np.union1d(chosen, np.flatnonzero(x))
        block = Block(len(positions), self._attention, self._prior)
        block.begin(problem, x)
        block.load(problem, slice(None), positions, x)
        block.use_rows(problem.products(positions))
        block.run(Pace(True, 0, 0.0), np.random.default_rng(0))
        return block.table.log_ratio[np.searchsorted(positions, chosen)]

    def search(self, problem: Problem, x: np.ndarray, effort: Effort, rng: Any) -> np.ndarray:
        return search.search(problem, self._prior, x, effort, rng)

    def advantage(self, problem: Problem, x: np.ndarray, rival: np.ndarray) -> float:
        return search.advantage(problem, self._prior, x, rival)

    def focus(self, memory: dict) -> np.ndarray | None:
        """The columns that get most flips, if not all do. A ledger is of these."""
        return None

    def draw_focus(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any,
        ledger: Any = None,
    ) -> Scanned:  # fmt: skip
        """Move those columns alone. The result has the probabilities of these only."""
        return self.draw(problem, x, pace, memory, rng, ledger)

    def _loaded(self, problem: Problem, x: np.ndarray) -> Block:
        block = self._block("whole", len(x))
        block.begin(problem, x)
        block.load(problem, slice(None), slice(None), x)
        return block

    def draw(
        self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any,
        ledger: Any = None,
    ) -> Scanned:  # fmt: skip
        block, gram, p = self._loaded(problem, x), problem.gram, problem.gram.design.p

        def fetch(positions: np.ndarray) -> None:
            weighted = gram.weigh(problem.columns(positions))
            rows = gram.rows(positions.tolist(), weighted, 0, p)
            for j, row, total in zip(positions, rows, weighted.sum(axis=1), strict=True):
                out = block.new_row(j)
                out[:p], out[p:] = row, total

        if gram.holds(block.width):
            block.use_rows(gram.whole())
        elif p <= self._few_columns and p * gram.design.n <= 2**22:
            columns = problem.columns(np.arange(block.width))
            block.use_rows(gram.weigh(columns) @ columns.T)
        else:
            block.use_rows(None)
            fetch(problem.active(x))
        return run_block(block, pace, rng, ledger, lambda j: fetch(np.array([j])))


def run_block(block: Block, pace: Pace, rng: Any, ledger: Any, fetch_row: Any = None) -> Scanned:
    """The result is by place in the block."""
    with block.keeping(ledger):
        progress, table = block.run(pace, rng, fetch_row), block.table
        return Scanned(
            table.x, table.reported, block.probability(), progress, table.tally.weight[0]
        )


def learn_scores(probability: np.ndarray, memory: dict) -> np.ndarray:
    """The inclusion probabilities over tuning, in which later draws count for more."""
    draws = memory["scored"] = memory.get("scored", 0) + 1
    scores = memory.get("scores", 0.0)
    memory["scores"] = scores + 2 / (draws + 1) * (probability.astype(np.float32) - scores)
    return memory["scores"]
