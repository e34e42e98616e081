"""The columns of one window in a `Block`, and the Gram rows that they need."""

from typing import Any

import numpy as np

from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.engine.anchors import HeldColumns
from pymc_tgs._regression.engine.block import Block
from pymc_tgs._regression.engine.problem import Problem


class Window:
    """A block laid out as [anchors | other active columns | unused | first tile | second tile].

    A held column that lies inside a tile has two places. It moves at the first, and the other is
    closed. Of those outside, only the leading anchors can move, and only if ``frees_leading``.
    """

    def __init__(
        self, block: Block, problem: Problem, held: HeldColumns, tiles: list[range], x: np.ndarray,
        is_leading: np.ndarray, frees_leading: bool,
    ):  # fmt: skip
        """``is_leading`` marks anchors. Only their Gram rows are worth keeping."""
        self._block, self._problem, self._held = block, problem, held
        self._leading = set(np.flatnonzero(is_leading).tolist())
        block.freeze(np.flatnonzero(~(is_leading & frees_leading)))
        self._first = start = len(held.gram)
        self._tiles: list[tuple[slice, slice]] = []  # its columns in X, and its place in the block
        self._inside = np.zeros(0, np.int64)  # the held columns that lie in a tile
        for tile in tiles:
            columns, place = slice(tile.start, tile.stop), slice(start, start + len(tile))
            block.load(problem, place, columns, x)
            twice = np.flatnonzero((held.positions >= tile.start) & (held.positions < tile.stop))
            block.close(start + held.positions[twice] - tile.start)
            self._tiles.append((columns, place))
            self._inside, start = np.append(self._inside, twice), place.stop
        block.engine.prior_odds[self._inside] = problem.log_odds[held.positions[self._inside]]
        block.use_rows(None)
        self._fetch_held(np.flatnonzero(block.walker.x[: self._first]))

    def _fetch_held(self, chosen: np.ndarray) -> None:
        gram, held = self._problem.gram, self._held
        columns = held.columns[chosen]
        positions, is_kept = held.positions[chosen], [k in self._leading for k in chosen.tolist()]
        by_tile = [
            gram.rows(positions.tolist(), columns, tile.start, tile.stop, is_kept)
            for tile, _ in self._tiles
        ]
        for k, *parts in zip(chosen, *by_tile, strict=True):
            row = self._block.new_row(k)
            row[: self._first] = held.gram[k]
            for (_, place), part in zip(self._tiles, parts, strict=True):
                row[place] = part

    def run(self, pace: Pace, rng: Any, x: np.ndarray, probability: np.ndarray) -> int:
        """Make a draw, write it into x and ``probability``, and return its number of flips."""
        block, held, first = self._block, self._held, self._first
        flips = int(block.run(pace, rng, self._fetch_row)["flips"][0])
        self._copy_out(block.probability(), probability, self._inside)
        if flips:
            self._copy_out(block.walker.x, x, np.arange(len(held.positions)))
            active = np.flatnonzero(block.walker.x != 0)
            entered = [self._column_at(k) for k in active[active >= first]]
            held.follow(self._problem, [*held.positions[active[active < first]].tolist(), *entered])
        return flips

    def _column_at(self, k: int) -> int:
        """The column of X at a place in one of the tiles."""
        return next(t.start + int(k) - place.start for t, place in self._tiles if k < place.stop)

    def _fetch_row(self, k: int) -> None:
        if k < self._first:
            return self._fetch_held(np.array([k]))
        gram, row = self._problem.gram, self._block.new_row(k)
        position = np.array([self._column_at(k)])
        column = self._problem.columns(position)
        row[: len(self._held.positions)] = self._held.products(gram.weigh(column))[0]
        for tile, place in self._tiles:
            row[place] = gram.fresh_rows(position, column, tile.start, tile.stop)[0]

    def _copy_out(self, by_place: np.ndarray, by_column: np.ndarray, held: np.ndarray) -> None:
        """Put the values of the tiles, then of some held columns, where their columns are."""
        for tile, place in self._tiles:
            by_column[tile] = by_place[place]
        by_column[self._held.positions[held]] = by_place[held]
