"""The factors on the indicators that are not the regression, each in its cheapest form."""

from collections.abc import Sequence

import numpy as np

from pymc_tgs._conditionals.tabulation import Tabulation
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Target
from pymc_tgs._graph.terms import uses_only_the_sum


class IndicatorPrior:
    """Terms of one indicator, terms of the number of ones, and a compiled function for the rest."""

    def __init__(self, target: Target, without: Sequence[str]):
        self.target, space, facts = target, target.layout, target.facts
        single, by_size, general = [], [], []
        for term in target.terms(without):
            if facts[term].width <= 1:
                single.append(term)
            elif uses_only_the_sum(term, space.vars[0], facts):
                by_size.append(term.sum())
            else:
                general.append(term.sum())
        snapshot = target.snapshot
        self._single = Tabulation(target, single) if single else None
        hot = snapshot.varies(by_size, space.vars)
        self._by_size = snapshot.evaluator([sum(by_size)], space, 1, hot) if by_size else None
        self.general = snapshot.evaluator([sum(general)], space, 1, True) if general else None
        self.is_independent = not by_size and not general
        self.log_odds = np.zeros(space.size)
        self.by_size = np.full(space.size + 4, np.nan if by_size else 0.0)
        """The log prior of the size s is at s + 2, or NaN if `fill_size` has yet to compute it."""
        self._size_context: np.ndarray | None = None
        self.point: Point = {}

    def __getstate__(self) -> dict:
        return self.__dict__ | {"point": {}}

    def update(self, point: Point) -> None:
        self.point = point
        if self._single is not None and self._single.update(point):
            tables = np.flatnonzero(self._single.scopes[:, 0] >= 0)
            starts, values = self._single.starts[tables], self._single.values
            with np.errstate(invalid="ignore"):
                self.log_odds[self._single.scopes[tables, 0]] = values[starts + 1] - values[starts]
        if self._by_size is not None:
            context = self._by_size.context.pack(point)
            if not np.array_equal(context, self._size_context):  # type: ignore[arg-type]
                self._size_context, self.by_size[:] = context, np.nan

    def fill_size(self, size: int) -> None:
        space, value = self.target.layout, -np.inf
        if self._by_size is not None and 0 <= size <= space.size:
            there = self.point | space.decode(np.arange(space.size) < size)
            value = self._by_size.at(there)[0]
            if not value < np.inf:
                self.target.fail(there)
        self.by_size[size + 2] = value
