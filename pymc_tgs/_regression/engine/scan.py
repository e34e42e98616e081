"""One draw of the indicators, on all the columns at once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump.controls import NO_FLOWS, Flows
from pymc_tgs._jump.modes import Effort, Modes
from pymc_tgs._jump.pace import Pace, RecentMean
from pymc_tgs._jump.rule import Attention
from .block import Block
from .prior import Prior
from .problem import Problem
from .search import LANDING, Run, Search, Tilt, choose_attempts


class Scanned(NamedTuple):
    x: Array
    reported: Array
    probability: Array
    progress: Array
    weight: float = 0.0  # the sum over the states whose flows were added up


class Jumps(NamedTuple):
    """How long the jumps on a block run, their generator, and the sums that they add to."""

    pace: Pace
    rng: Rng
    flows: Flows

    def lasting(self, duration: float) -> "Jumps":
        return Jumps(replace(self.pace, duration=duration), self.rng, self.flows)

    def run(self, block: Block, fetch_row: Callable | None = None) -> Scanned:
        """The result is by place in the block."""
        if block.walker.flows is not self.flows:
            block.walker = block.walker._replace(flows=self.flows)
        progress, walker = block.run(self.pace, self.rng, fetch_row), block.walker
        probability = block.probability()
        return Scanned(walker.x, walker.reported, probability, progress, walker.tally.weight[0])


@dataclass
class ScanMemory:
    """What tuning learns of the indicators."""

    scores: RecentMean = field(default_factory=RecentMean)  # their probabilities
    anchors: Array | None = None  # those that get most flips, if not all do

    @property
    def is_stalled(self) -> bool:
        return False


class Scan:
    """The order in which a draw visits the columns. Here it is all at once, as weights need."""

    description = ""
    windows = 1
    is_whole = True
    least_tuning = 8  # draws

    def __init__(self, prior: Prior, attention: Attention):
        self._prior, self._attention, self.p = prior, attention, len(prior.log_odds)
        self.expected_rate = attention.floor * self.p + attention.slope * min(self.p, 10)
        self._blocks: dict[str, Block] = {}

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_blocks": {}}

    def default_flips(self, work: int) -> int:
        """The flips in a draw, for about this many flips times columns."""
        return int(np.clip(work // self.p, 100, 1000))

    def _block(self, role: str, width: int, least_floor: float = 0.0) -> Block:
        if role not in self._blocks or self._blocks[role].width != width:
            attention = self._attention._replace(floor=max(self._attention.floor, least_floor))
            self._blocks[role] = Block(width, attention, self._prior)
        return self._blocks[role]

    def log_ratios(self, problem: Problem, x: Array, chosen: Array) -> Array:
        """The kernel's log f(x with j flipped) - log f(x) for a few columns j."""
        positions = np.union1d(chosen, np.flatnonzero(x))
        block = Block(len(positions), self._attention, self._prior)
        block.begin(problem, x)
        block.load(problem, slice(None), positions, x)
        block.use_rows(problem.products(positions))
        block.run(Pace(True, 0, 0.0), np.random.default_rng(0))
        return block.walker.log_ratio[np.searchsorted(positions, chosen)]

    def logp(self, problem: Problem, x: Array) -> float:
        """The log posterior of the indicators, up to a constant."""
        odds = problem.log_odds
        if (odds[x == 0] == np.inf).any():
            return -np.inf
        log_prior = odds[(x != 0) & (odds < np.inf)].sum() + self._prior.joint_part(x)
        return float(problem.log_evidence(problem.active(x)) + log_prior)

    def search(self, problem: Problem, x: Array, effort: Effort, rng: Rng) -> Modes:
        search = Search(partial(self._among, problem, rng), partial(self.logp, problem), rng)
        return search.modes(x, self._attempts(problem, x, effort, rng))

    def _attempts(self, problem: Problem, x: Array, effort: Effort, rng: Rng) -> list:
        return choose_attempts(problem, x, effort, self._prior.general is None, rng)

    def _among(self, problem: Problem, rng: Rng, positions: Array) -> Run:
        width = len(positions)
        block = Block(width, Attention(0.0, 1.0), self._prior, capacity=width)  # all may come in
        block.use_rows(problem.products(positions))

        def run(x: Array, flips: int, tilt: Tilt) -> tuple[Array, Array]:
            block.begin(problem, x)
            block.load(problem, slice(None), positions, x)
            block.engine.prior_odds[:] += np.broadcast_to(tilt, len(x))[positions]
            block.run(Pace(True, int(flips), 0.0), rng)
            block.go_on(LANDING, rng)
            x, probability = x.copy(), np.zeros(len(x))
            x[positions], probability[positions] = block.walker.reported, block.probability()
            return x, probability

        return run

    def _loaded(self, problem: Problem, x: Array) -> Block:
        block = self._block("whole", len(x))
        block.begin(problem, x)
        block.load(problem, slice(None), slice(None), x)
        return block

    def draw(
        self, problem: Problem, x: Array, pace: Pace, memory: ScanMemory, rng: Rng,
        flows: Flows | None = None,
    ) -> Scanned:  # fmt: skip
        """If there are anchors, the places in ``flows`` count among those."""
        result = self._sweep(problem, x, memory, Jumps(pace, rng, flows or NO_FLOWS))
        if pace.tuning:
            self._learn(problem, result.probability, memory)
        return result

    def _learn(self, problem: Problem, probability: Array, memory: ScanMemory) -> None:
        memory.scores.add(probability.astype(np.float32))

    def _sweep(self, problem: Problem, x: Array, memory: ScanMemory, jumps: Jumps) -> Scanned:
        block, gram = self._loaded(problem, x), problem.gram

        def fetch(positions: Array) -> None:
            rows = gram.rows(positions.tolist(), problem.columns(positions), 0, block.width)
            for j, row in zip(positions, rows, strict=True):
                block.new_row(j)[:] = row

        if gram.is_whole:
            block.use_rows(gram.whole())
        else:
            block.use_rows(None)
            fetch(problem.active(x))
        return jumps.run(block, lambda j: fetch(np.array([j])))
