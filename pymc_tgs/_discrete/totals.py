"""Counts whose rows have fixed totals, as a Multinomial's have.

Each count in turn trades with a random partner in its row. What it gains is a coordinate like any
other, and is drawn within a cell (see `_jump.cells`).
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._base.budgets import WORK_BUDGET
from pymc_tgs._base.errors import Outgrown, Unreadable
from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.inspector import Inspector, inspector_of
from pymc_tgs._chain.source import Draw, Settings, Source, Tuning
from pymc_tgs._graph.cliques import by_element, merged
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import calls, cells
from pymc_tgs._jump.calls import new_witness
from pymc_tgs._jump.gibbs import redraw
from pymc_tgs._jump.modes import Effort
from pymc_tgs._jump.pace import Pace


class Trades(NamedTuple):
    address: int  # of the logp's terms
    state: Array  # their argument: the counts, row after row
    context: Array
    terms: Array
    witness: Array
    row_of: Array  # by term: its one row, or -1 for none. Empty if some term has several
    cells: cells.Cells  # by count: the values that it chose from when it last had its turn
    probability: Array  # by count: of those values
    partner: Array  # by row: the place in `state` of the count that is traded with
    pooled: Array  # by row: the sum of the two
    old: Array  # by row: the count's place in its cell
    uniforms: Array  # the three that the strides of one turn share


class TradeSizes(NamedTuple):
    """What tuning learns of each count."""

    log_stride: Array  # to the base 2
    mean: Array


@kernel
def trade(trades: Trades, sizes: TradeSizes, rounds: int, tuned: int, rng: Rng) -> int:
    """Give every count ``rounds`` turns. Returns the number of trades, or -1 at a logp of +inf.

    ``sizes`` change only if ``tuned``, the number of this tuning draw, is positive.
    """
    rows, made = len(trades.partner), 0
    width = len(trades.state) // rows
    for turn in range(rounds * width):
        column, uniforms = turn % width, trades.uniforms
        for k in range(3):
            uniforms[k] = rng.random()
        for row in range(rows):
            _pair(trades, sizes, row, column, rng)
        # An error can't be laid at one row's door, so then each row is tried alone.
        together = len(trades.row_of) > 0 and _weigh_all(trades, column)
        for row in range(rows):
            i, j = row * width + column, trades.partner[row]
            log_mass = trades.probability[i, : trades.cells.live[i]]
            if not together:
                _weigh_one(trades, row, i)
            for k in range(len(log_mass)):
                if log_mass[k] == np.inf:
                    _set(trades, row, i, k)
                    return -1
            new = redraw(log_mass, trades.old[row], rng.random(), rng.random())
            _set(trades, row, i, new)
            for k in range(len(log_mass), trades.probability.shape[1]):
                trades.probability[i, k] = 0.0
            made += new != trades.old[row]
            if tuned > 0:
                sizes.mean[i] += 0.1 * (trades.state[i] - sizes.mean[i])
            if tuned > 0 and not cells.is_exploring(uniforms):
                narrower, room = (
                    i if sizes.log_stride[i] <= sizes.log_stride[j] else j,
                    trades.cells.room[i],
                )
                sizes.log_stride[narrower] = cells.retuned(
                    sizes.log_stride[narrower], log_mass, trades.old[row], room, tuned
                )
    return made


@inline
def _pair(trades: Trades, sizes: TradeSizes, row: int, column: int, rng: Rng) -> None:
    """Choose a partner, half of the time by its mean, as a large count can give and take most."""
    width = len(trades.state) // len(trades.partner)
    first, i = row * width, row * width + column
    j = first + (column + 1 + int(rng.random() * (width - 1))) % width
    if rng.random() < 0.5:
        target = 0.0
        for k in range(first, first + width):
            target += sizes.mean[k] * (k != i)
        target *= rng.random()
        for k in range(first, first + width):
            if k != i and target > 0:
                j, target = k, target - sizes.mean[k]
    pooled = int(trades.state[i] + trades.state[j])  # no trade changes it, so the cut may use it
    trades.partner[row], trades.pooled[row] = j, pooled
    trades.cells.highest[i] = pooled
    room, stride = trades.cells.room[i], 1
    if pooled < room:  # all values fit one cell
        offset = (trades.state[i] + 0.5) / room
    else:
        usual, widest = min(sizes.log_stride[i], sizes.log_stride[j]), np.log2(2 * pooled / room)
        offset, stride = rng.random(), cells.stride_of(usual, widest, trades.uniforms)
    trades.old[row] = cells.place(trades.cells, i, int(trades.state[i]), stride, offset)


@inline
def _set(trades: Trades, row: int, i: int, k: int) -> None:
    value = trades.cells.low[i] + trades.cells.stride[i] * min(k, trades.cells.live[i] - 1)
    trades.state[i], trades.state[trades.partner[row]] = value, trades.pooled[row] - value


@inline
def _weigh_one(trades: Trades, row: int, i: int) -> None:
    for k in range(trades.cells.live[i]):
        _set(trades, row, i, k)
        trades.probability[i, k] = calls.logp_at(
            trades.address, trades.state, trades.context, trades.terms, trades.witness
        )


@inline
def _weigh_all(trades: Trades, column: int) -> bool:
    """One evaluation serves a value of every row. Says whether all of them returned."""
    rows, most, returned = len(trades.partner), 0, True
    width = len(trades.state) // rows
    for row in range(rows):
        most = max(most, trades.cells.live[row * width + column])
    for k in range(most):
        for row in range(rows):
            _set(trades, row, row * width + column, k)
            trades.probability[row * width + column, k] = 0.0
        returned = calls.call(trades.address, trades.state, trades.context, trades.terms)
        if not returned:
            break
        for term, row in enumerate(trades.row_of):
            if row >= 0:
                trades.probability[row * width + column, k] += trades.terms[term]
        for row in range(rows):
            if np.isnan(trades.probability[row * width + column, k]):
                trades.probability[row * width + column, k] = -np.inf
                calls.note(trades.witness, trades.state)
    for row in range(rows):
        _set(trades, row, row * width + column, trades.old[row])
    return returned


@dataclass
class TotalMemory:
    tuned: int = 0  # draws
    sizes: TradeSizes | None = None


class TotalSource(Source[TotalMemory]):
    target: Target[Space]
    can_weight = False
    description = "the compiled logp, by trades between two counts"

    def __init__(self, target: Target[Space], settings: Settings):
        self.target, space = target, target.layout
        self.tuning = Tuning(1, 1.0, least_draws=64)  # it makes no jumps, so any length will do
        (shape,) = space.shapes.values()
        self.width = shape[-1]
        rows = space.size // self.width
        terms, row_of = [target.total], np.zeros(0, int)
        if settings.fast_paths and rows > 1:
            with suppress(Unreadable):
                terms, row_of = self._by_row() or (terms, row_of)
        self.evaluate = target.snapshot.evaluator(terms, space, max(len(row_of), 1), hot=True)
        self.trades = Trades(
            address=0,
            state=np.zeros(space.size),
            context=np.zeros(0),
            terms=np.zeros(self.evaluate.size),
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
        evaluations = space.counts.max() * (self.width if len(row_of) else space.size)
        self._rounds = int(np.clip(WORK_BUDGET // (evaluations * target.work()), 1, 4))
        if len(row_of):
            self.description += ", in all rows at once"

    def _by_row(self) -> tuple[list[Variable], Array] | None:
        """The terms and the row of each of their elements, if none involves two.

        One evaluation then serves all the rows.
        """
        terms = merged(self.target.terms(), self.target.facts)
        uses = by_element(terms, self.target.facts).tocoo()
        row_of = np.full(uses.shape[0], -1)
        row_of[uses.row] = uses.col // self.width
        return (terms, row_of) if (row_of[uses.row] == uses.col // self.width).all() else None

    def new_memory(self) -> TotalMemory:
        return TotalMemory()

    def draw(self, point: Point, pace: Pace, memory: TotalMemory, rng: Rng) -> Draw:
        space, evaluate = self.target.layout, self.evaluate
        state, context = space.pack(point), evaluate.context.pack(point)
        trades = self.trades._replace(address=evaluate.address, state=state, context=context)
        memory.sizes = memory.sizes or TradeSizes(np.log2(1 + state) / 2 - 1, state.copy())
        memory.tuned += pace.tuning
        made = trade(trades, memory.sizes, self._rounds, memory.tuned * pace.tuning, rng)
        values = space.unpack(state)
        if made < 0:
            evaluate.raise_pending()
            self.target.fail(point | values)
        self.target.heed(point, trades.witness)
        return Draw(values, values, 0.0, made, space.stats(trades.probability[self._is_slot]))


@inspector_of.register(TotalSource)
class _TotalInspector(Inspector[TotalSource, TotalMemory]):
    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        """A trade in one row, as the terms of that row alone see it."""
        space, row_of = self.space, self.source.trades.row_of
        if not len(row_of):
            return []
        x, row = space.pack(point, np.int64), rng.integers(len(self.source.trades.old))
        counts = x.reshape(-1, self.source.width)[row]
        counts[[giver := counts.argmax(), giver - 1]] += [-1, 1]
        other = point | space.unpack(x)
        with suppress(Unreadable, Outgrown), np.errstate(invalid="ignore"):
            change = self.source.evaluate.at(other) - self.source.evaluate.at(point)
            return [(other, change[row_of == row].sum())] if counts[giver] >= 0 else []
        return []

    def suspects(self, still: Array) -> Array:
        """A count that stays put while its row trades has no tie to blame."""
        return np.repeat(still.reshape(-1, self.source.width).all(axis=1), self.source.width)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Rng) -> None:
        """A start made up at random has the wrong totals."""
