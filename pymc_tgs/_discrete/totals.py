"""Counts whose rows have fixed totals, as a Multinomial's have. Two of them change at a time."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._base.budgets import WORK_BUDGET
from pymc_tgs._chain.source import Draw, Settings, Source
from pymc_tgs._discrete.transfers import Habits, Market, trade
from pymc_tgs._graph.cliques import by_element, merged
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.calls import new_witness
from pymc_tgs._jump.modes import Effort
from pymc_tgs._jump.pace import Pace


@dataclass
class TotalMemory:
    tuned: int = 0  # draws
    habits: Habits | None = None


class TotalSource(Source):
    can_weight = False
    least_tuning = 64
    default_flips, default_duration = 1, 1.0  # it makes no jumps
    description = "the compiled logp, by trades between two counts"

    def __init__(self, target: Target, settings: Settings):
        self.target, space = target, target.layout
        (shape,) = space.shapes.values()
        self._width = shape[-1]
        rows = space.size // self._width
        terms, row_of = [target.total], np.zeros(0, int)
        if settings.fast_paths and rows > 1:
            with suppress(Exception):  # an op that the analysis cannot run
                terms, row_of = self._by_row() or (terms, row_of)
        self._evaluate = target.snapshot.evaluator(terms, space, max(len(row_of), 1), hot=True)
        self._market = Market(
            address=0,
            state=np.zeros(space.size),
            context=np.zeros(0),
            terms=np.zeros(self._evaluate.size),
            witness=new_witness(space.size),
            row_of=row_of,
            cells=space.cells._replace(highest=space.cells.highest.copy()),
            probability=np.zeros((space.size, space.counts.max())),
            partner=np.zeros(rows, np.int64),
            pooled=np.zeros(rows, np.int64),
            old=np.zeros(rows, np.int64),
            uniforms=np.zeros(3),
        )
        self._is_slot = np.arange(space.counts.max()) < space.counts[:, None]
        evaluations = space.counts.max() * (self._width if len(row_of) else space.size)
        self._rounds = int(np.clip(WORK_BUDGET // (evaluations * target.work()), 1, 4))
        if len(row_of):
            self.description += ", in all rows at once"

    def _by_row(self) -> tuple[list[Variable], np.ndarray] | None:
        """The terms and the row of each of their elements, if none involves two.

        One evaluation then serves all the rows, which is 15 times as efficient with 40 of them.
        """
        terms = merged(self.target.terms(), self.target.facts)
        uses = by_element(terms, self.target.facts).tocoo()
        row_of = np.full(uses.shape[0], -1)
        row_of[uses.row] = uses.col // self._width
        return (terms, row_of) if (row_of[uses.row] == uses.col // self._width).all() else None

    def compare(self, point: Point, rng: Any) -> list[tuple[Point, float]]:
        """A trade in one row, as the terms of that row alone see it."""
        space, row_of = self.target.layout, self._market.row_of
        if not len(row_of):
            return []
        x, row = space.pack(point, np.int64), rng.integers(len(self._market.old))
        counts = x.reshape(-1, self._width)[row]
        counts[[giver := counts.argmax(), giver - 1]] += [-1, 1]
        other = point | space.unpack(x)
        with suppress(Exception), np.errstate(invalid="ignore"):
            change = self._evaluate.at(other) - self._evaluate.at(point)
            return [(other, change[row_of == row].sum())] if counts[giver] >= 0 else []
        return []

    def suspects(self, still: np.ndarray) -> np.ndarray:
        """A count that stays put while its row trades has no tie to blame."""
        return np.repeat(still.reshape(-1, self._width).all(axis=1), self._width)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Any) -> None:
        """A start made up at random has the wrong totals."""

    def new_memory(self) -> TotalMemory:
        return TotalMemory()

    def draw(self, point: Point, pace: Pace, memory: TotalMemory, rng: Any) -> Draw:
        space, evaluate = self.target.layout, self._evaluate
        state, context = space.pack(point), evaluate.context.pack(point)
        market = self._market._replace(address=evaluate.address, state=state, context=context)
        memory.habits = memory.habits or Habits(np.log2(1 + state) / 2 - 1, state.copy())
        memory.tuned += pace.tuning
        trades = trade(market, memory.habits, self._rounds, memory.tuned * pace.tuning, rng)
        values = space.unpack(state)
        if trades < 0:
            evaluate.raise_pending()
            self.target.fail(point | values)
        self.target.heed(point, market.witness)
        return Draw(values, values, 0.0, trades, space.stats(market.probability[self._is_slot]))
