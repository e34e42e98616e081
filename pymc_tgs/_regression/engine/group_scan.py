"""One draw of indicators that each switch a group of columns."""

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump import flips
from pymc_tgs._jump.modes import Effort
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.design.design import Design, Members
from pymc_tgs._regression.design.gram import Gram
from .block import Block
from .group_odds import GroupEngine, Groups
from .prior import Prior
from .problem import Problem
from .scan import Scan, ScanMemory
from .search import LANDING, Run, Tilt

_MOST_SEARCHED = 1024  # columns


class _GroupBlock(Block):
    def __init__(self, members: Members, width: int, attention: Attention, prior: Prior):
        super().__init__(width, attention, prior)
        size, widths = len(members.ends) - 1, np.diff(members.ends)
        self.walker = flips.flip_walker(size, attention)
        self.engine = self.engine._replace(prior_odds=np.zeros(size), positions=np.arange(size))
        self._several = [members.of([i]) for i in np.flatnonzero(widths > 1)]
        pairs = [own[np.array(np.tril_indices(len(own), -1))] for own in self._several]
        left, right = np.hstack([np.zeros((2, 0), np.int64), *pairs]).copy(order="C")
        heredity, none = prior.heredity, np.zeros(0, np.int64)
        self._groups = Groups(
            ends=members.ends,
            members=members.columns,
            pair_ends=np.append(0, np.cumsum(widths * (widths - 1) // 2)),
            left=left,
            right=right,
            products=np.zeros(len(left)),
            projected=np.zeros((2, len(left))),
            parent_ends=none if heredity is None else heredity.parents.indptr.astype(np.int64),
            parents=none if heredity is None else heredity.parents.indices.astype(np.int64),
            needed=none if heredity is None else heredity.needed,
            may_add_nothing=np.zeros(size, bool),
            is_closed=np.zeros(size, bool),
            ones=np.zeros(size + 1, np.int64),
            place=np.zeros(width, np.int64),
            own=np.zeros(widths.max(), np.int64),
            dormant=np.zeros(width, np.int64),
            matrix=np.zeros((widths.max(), widths.max())),
            woken=np.zeros((widths.max(), widths.max())),
            shadows=np.zeros((widths.max(), width)),
            vector=np.zeros(widths.max()),
        )
        self._members = members
        self._gram: Gram | None = None

    def active(self) -> Array:
        return self._members.of(np.flatnonzero(self.walker.x))

    def load_all(self, problem: Problem, x: Array) -> None:
        self.begin(problem, x)
        engine = self.engine
        engine.diagonal[:], engine.response[:] = problem.diagonal, problem.response
        engine.ridge[:], engine.prior_odds[:] = problem.ridge, problem.log_odds
        self.walker.x[:] = x
        self._groups.may_add_nothing[problem.gram.design.may_add_nothing] = True
        if self._gram is not problem.gram and self._several:
            blocks = map(problem.products, self._several)
            below = [block[np.tri(len(block), k=-1, dtype=bool)] for block in blocks]
            self._gram, self._groups.products[:] = problem.gram, np.concatenate(below)

    def _engine_to_run(self) -> GroupEngine:
        return GroupEngine(self.engine, self._groups)


class GroupScan(Scan):
    description = ", on groups of columns"

    def __init__(self, prior: Prior, attention: Attention, design: Design):
        super().__init__(prior, attention)
        self._members, self._columns = design.members, design.p

    def default_flips(self, work: int) -> int:
        widest = 1 if self._members is None else int(np.diff(self._members.ends).max())
        flips = int(np.clip(max(4 * work // self._columns**2, self.p), 100, 1000))
        return min(flips, max(2000 * work // widest**3, 4))  # what flipping that group costs

    def _loaded(self, problem: Problem, x: Array) -> _GroupBlock:
        block = self._blocks.get("groups")
        if not isinstance(block, _GroupBlock):
            members = self._members or Members(np.arange(self.p + 1), np.arange(self.p))
            block = _GroupBlock(members, len(problem.diagonal), self._attention, self._prior)
            self._blocks["groups"] = block
        block.load_all(problem, x)
        return block

    def log_ratios(self, problem: Problem, x: Array, chosen: Array) -> Array:
        self.draw(problem, x, Pace(True, 0, 0.0), ScanMemory(), np.random.default_rng(0))
        return self._blocks["groups"].walker.log_ratio[chosen]

    def _attempts(self, problem: Problem, x: Array, effort: Effort, rng: Rng) -> list:
        """One, with every group."""
        is_small = self._columns <= min(_MOST_SEARCHED, problem.gram.design.n // 2)
        return [np.arange(len(x))] if is_small else []

    def _among(self, problem: Problem, rng: Rng, positions: Array) -> Run:
        log_odds = np.full(len(problem.log_odds), -np.inf)
        log_odds[positions] = problem.log_odds[positions]

        def run(x: Array, flips: int, tilt: Tilt) -> tuple[Array, Array]:
            tilted = problem._replace(log_odds=log_odds + tilt)
            # Twice as many, as heredity makes a group wait for its parents.
            result = self.draw(tilted, x, Pace(True, 2 * int(flips), 0.0), ScanMemory(), rng)
            landed = self.draw(tilted, result.x.copy(), LANDING, ScanMemory(), rng)
            return landed.reported.copy(), result.probability

        return run
