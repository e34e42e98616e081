"""Conditionals for `MarginalRegression`, whose coefficients and noise are integrated out."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._conditionals.indicator_prior import IndicatorPrior
from pymc_tgs._conditionals.source import Draw, Settings, Source
from pymc_tgs._conditionals.variance import LearntVariance
from pymc_tgs._graph.layout import Layout, Point, probability_stat
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.ops import strip
from pymc_tgs._graph.target import Target, depends_on
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.search import Effort
from pymc_tgs._linear.gram import Gram
from pymc_tgs._linear.problem import Problem
from pymc_tgs._linear.windows import choose_scan
from pymc_tgs._models.ops import MarginalLogp, first_output_of

# Beyond it lie the closed flips, and perfect fits that the Gram matrix has too few digits for.
_LARGEST_COMPARED = 1e4


class MarginalSource(Source):
    def __init__(self, target: Target, settings: Settings, allowed: Collection[Variable] = ()):
        self.target, space, snapshot = target, target.layout, target.snapshot
        found = [
            (name, first_output_of(graph, MarginalLogp)) for name, graph in target.factors.items()
        ]
        name, node = next(((name, node) for name, node in found if node), ("", None))
        if node is None or len(space.vars) != 1 or not space.is_binary(space.vars[0].name):
            raise Unrecognised
        op, (gamma, variance, *data) = node.op, node.inputs
        if strip(gamma) is not space.vars[0] or depends_on(variance, space.vars):
            raise Unrecognised
        if not all(target.facts[part].constant for part in data):
            raise Unrecognised
        self.model = model = op.model([target.facts[part].value for part in data])
        if len(model.design.indicators) != space.size:
            raise Unrecognised
        self._variance = None
        self._constant_variance = float(target.facts[variance].value)
        if not target.facts[variance].constant:
            self._variance = snapshot.evaluator([variance], Layout([], {}), 1, hot=True)
        self._prior = IndicatorPrior(target, [name])
        self.likelihoods, self.may_be_tied = [name], self._prior.may_be_tied
        self.gram = Gram.shared(model.design, settings.cache_bytes)
        attention = settings.attention(space.size)
        self._scan = choose_scan(self._prior, attention, model.design, self.gram, settings.whole)
        self.expected_rate = self._scan.expected_rate
        self._learnt = LearntVariance.find(snapshot, variance, name, allowed)
        self.extra_vars = [self._learnt.var] if self._learnt else []
        self.can_weight = self._scan.is_whole and not self._learnt
        self.default_flips = self._scan.default_flips(2_000_000)
        self.description = "the compiled regression kernel" + self._scan.description
        if self._prior.general is not None:
            self.description += ", with the compiled logp for the other factors"
            self.default_flips = int(np.clip(20_000 // space.size, 10, 500))
        if self.gram.is_whole:
            self.gram.whole()  # now, so that forked chains share it

    def _problem(self, point: Point) -> Problem:
        self._prior.update(point)
        variance = self._variance.at(point)[0] if self._variance else self._constant_variance
        return self.model.problem(self.gram, float(variance), self._prior.log_odds)

    def compare(self, point: Point, rng: Any) -> list[tuple[Point, float]]:
        space = self.target.layout
        x = space.encode(point)
        active = np.flatnonzero(x)
        chosen = np.union1d(rng.integers(space.size, size=1), rng.permutation(active)[:1])
        ratios = self._scan.log_ratios(self._problem(point), x, chosen)
        return [
            (point | space.decode(x ^ (np.arange(space.size) == j)), ratio)
            for j, ratio in zip(chosen, ratios, strict=True)
            if abs(ratio) < _LARGEST_COMPARED and (x[j] or self._can_add(active, j))
        ]

    def _can_add(self, active: np.ndarray, j: int) -> bool:
        """The kernel notices only after the flip that j makes an older column collinear."""
        columns = self.model.design.columns_of(np.append(active, j))
        return not self.model.g_prior or self.model.fit(columns, 1.0).logp > -np.inf

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Any) -> Point:
        space = self.target.layout
        x = self._scan.search(self._problem(point), space.encode(point), effort, rng)
        return point | space.decode(x)

    def advantage(self, point: Point, rival: Point, rng: Any) -> float:
        here, there = map(self.target.layout.encode, (point, rival))
        return self._scan.advantage(self._problem(point), here, there)

    def is_oversized(self, point: Point) -> bool:
        return self._prior.is_oversized(self.target.layout.encode(point))

    def draw(self, point: Point, pace: Pace, memory: dict[str, Any], rng: Any) -> Draw:
        space, x = self.target.layout, self.target.layout.encode(point)
        learnt = self._draw_variance(point, x, rng)
        result = self._scan.draw(self._problem(point | learnt), x, pace, memory, rng)
        stats = {probability_stat(space.vars[0].name): result.probability.astype(np.float32)}
        draw = Draw.of(space, pace, result.progress, result.x, result.reported, stats)
        return draw._replace(values=draw.values | learnt, last=draw.last | learnt)

    def _draw_variance(self, point: Point, x: np.ndarray, rng: Any) -> Point:
        if self._learnt is None:
            return {}
        odds = self._prior.log_odds
        problem = self.model.problem(self.gram, 1.0, odds)
        active = problem.active(x)
        products = problem.products(active)

        def likelihood(variance: float) -> float:
            return self.model.problem(self.gram, variance, odds).log_evidence(active, products)

        return self._learnt.draw(point, likelihood, rng)
