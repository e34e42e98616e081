"""The factors on the indicators that are not the regression, each in its cheapest form."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit
from scipy.stats import binom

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
        self._closed = [0, 0]  # how many indicators are forced to 1, and to 0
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
            self._closed = [int((self.log_odds == end).sum()) for end in (np.inf, -np.inf)]
        if self._by_size is not None:
            context = self._by_size.context.pack(point)
            # Which sizes are allowed follows from which indicators are forced.
            context = np.append(context, self._closed)
            if not np.array_equal(context, self._size_context):  # type: ignore[arg-type]
                self._size_context, self.by_size[:] = context, np.nan

    @property
    def may_be_tied(self) -> bool:
        return not self.is_independent or self.target.shares_model

    def fill_size(self, size: int) -> None:
        """Compute the prior of a size. One that no allowed model has may well be undefined."""
        space, value = self.target.layout, -np.inf
        x, free = self.log_odds == np.inf, np.flatnonzero(np.isfinite(self.log_odds))
        if self._by_size is not None and 0 <= size - x.sum() <= len(free):
            x[free[: size - x.sum()]] = True
            there = self.point | space.decode(x)
            value = self._by_size.at(there)[0]
            if not value < np.inf:
                self.target.fail(there)
        self.by_size[size + 2] = value

    def of_size(self, size: int) -> float:
        if np.isnan(self.by_size[size + 2]):
            self.fill_size(size)
        return float(self.by_size[size + 2])

    def joint_part(self, x: np.ndarray) -> float:
        """The log prior of the indicators x, but for the terms of one indicator."""
        value = self.of_size(int(x.sum()))
        if self.general is not None:
            value += self.general(x[None], self.general.context.pack(self.point))[0, 0]
        return value

    def is_oversized(self, x: np.ndarray) -> bool:
        """Whether the prior makes some smaller size a billion times likelier than that of x."""
        free, size = np.isfinite(self.log_odds), np.count_nonzero(x)
        chosen = np.count_nonzero(x[free])
        if self.general is not None or chosen < 10:
            return False
        # Unequal probabilities spread the size less than equal ones, so this errs towards silence.
        counts = np.unique(np.geomspace(1, chosen, 8).round().astype(int))
        mass = binom.logpmf(counts, free.sum(), expit(self.log_odds[free]).mean())
        mass += [self.of_size(size - chosen + count) for count in counts]
        return bool(mass.max() - mass[-1] > np.log(1e9))
