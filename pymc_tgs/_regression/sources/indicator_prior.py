"""The factors on the indicators that are not the regression, each in its cheapest form."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from pymc_tgs._base.types import Array
from pymc_tgs._compat.distributions import IndicatorsRV
from pymc_tgs._graph.cliques import Cliques
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._graph.target import Target
from pymc_tgs._graph.terms import uses_only_the_sum
from pymc_tgs._regression.engine.prior import Prior


class IndicatorPrior(Prior):
    """Terms of one indicator, terms of the number of ones, and a compiled function for the rest."""

    def __init__(self, target: Target[Space], without: Sequence[str]):
        self.target, space, facts = target, target.layout, target.facts
        single, by_size, general = [], [], []
        rv = target.snapshot.rvs[space.vars[0]]
        self._factory = Prior(np.zeros(space.size))  # the part that needs no reading of the graph
        is_factory = len(space.vars) == 1 and isinstance(rv.owner.op, IndicatorsRV)
        if is_factory:
            self._factory, without = rv.owner.op.law.for_engine(), [*without, rv.name]
        for term in target.terms(without):
            if facts[term].width <= 1:
                single.append(term)
            elif len(space.vars) == 1 and uses_only_the_sum(term, space.vars[0], facts):
                by_size.append(term.sum())
            else:
                general.append(term.sum())
        snapshot = target.snapshot
        self._single = Cliques(target, single) if single else None
        hot = snapshot.varies(by_size, space.vars)
        self._by_size = snapshot.evaluator([sum(by_size)], space, 1, hot) if by_size else None
        self.general = snapshot.evaluator([sum(general)], space, 1, True) if general else None
        self.is_independent = not (by_size or general or is_factory)
        self.may_be_tied = bool(general or by_size) or target.shares_model
        super().__init__(self._factory.log_odds.copy())
        self.heredity, self.by_size[:] = self._factory.heredity, self._factory.by_size
        self._size_context: Array | None = None
        self._closed = [0, 0]  # how many indicators are forced to 1, and to 0
        self.point: Point = {}

    def __getstate__(self) -> dict:
        return self.__dict__ | {"point": {}}

    def update(self, point: Point) -> None:
        self.point = point
        if self.general is not None:
            self.context = self.general.context.pack(point)
        if self._single is not None and self._single.update(point):
            cliques = np.flatnonzero(self._single.scopes[:, 0] >= 0)
            starts, values = self._single.starts[cliques], self._single.values
            places = self._single.scopes[cliques, 0]
            with np.errstate(invalid="ignore"):
                own = values[starts + 1] - values[starts]
                self.log_odds[places] = self._factory.log_odds[places] + own
            self._closed = [int((self.log_odds == end).sum()) for end in (np.inf, -np.inf)]
        if self._by_size is not None:
            context = self._by_size.context.pack(point)
            # Which sizes are allowed follows from which indicators are forced.
            context = np.append(context, self._closed)
            if not np.array_equal(context, self._size_context):  # type: ignore[arg-type]
                self._size_context, self.by_size[:] = context, np.nan

    def of_size(self, size: int) -> float:
        if np.isnan(self.by_size[size]):
            # It is read at an allowed model. At a size that none has, it may well be undefined.
            x, free = self.log_odds == np.inf, np.flatnonzero(np.isfinite(self.log_odds))
            value = -np.inf
            if self._by_size is not None and 0 <= size - x.sum() <= len(free):
                x[free[: size - x.sum()]] = True
                there = self.target.layout.decode(x)
                value = self._by_size.sums(x[None], self._by_size.context.pack(self.point))[0]
                if value == np.inf:
                    self.fail(x)
                if value == -np.inf:
                    self.target.exclude(self.point, [there])
            self.by_size[size] = value + self._factory.by_size[size]
        return super().of_size(size)

    def heed(self, witness: Array) -> None:
        self.target.heed(self.point, witness)

    def fail(self, gamma: Array) -> NoReturn:
        if self.general is not None:
            self.general.raise_pending()
        self.target.fail(self.point | self.target.layout.decode(gamma))
