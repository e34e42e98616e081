"""Conditionals for `MarginalRegression`, whose coefficients and noise are integrated out."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._conditionals.indicator_prior import IndicatorPrior
from pymc_tgs._conditionals.source import Draw, Settings, Source
from pymc_tgs._conditionals.variance import LearntVariance
from pymc_tgs._graph.layout import Layout, Point, correction_stat, probability_stat
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.ops import strip
from pymc_tgs._graph.target import Target, depends_on
from pymc_tgs._jump.controls import Controls
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.search import Effort
from pymc_tgs._linear.gram import Gram
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._linear.problem import Problem
from pymc_tgs._linear.scan import learn_scores
from pymc_tgs._linear.windows import choose_scan
from pymc_tgs._models.ops import MarginalLogp, first_output_of

# Beyond it lie the closed flips, and perfect fits that the Gram matrix has too few digits for.
_LARGEST_COMPARED = 1e4
_PILOT = 4000  # flips


class MarginalSource(Source):
    tunes_briefly = True
    _variance: Any = None  # a function, unless the variance is a constant
    _learnt: LearntVariance | None = None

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
        model = op.model([target.facts[part].value for part in data])
        if len(model.design.indicators) != space.size:
            raise Unrecognised
        self._constant_variance = float(target.facts[variance].value)
        if not target.facts[variance].constant:
            self._variance = snapshot.evaluator([variance], Layout([], {}), 1, hot=True)
        self._learnt = LearntVariance.find(snapshot, variance, name, allowed)
        self.likelihoods, self.extra_vars = [name], [self._learnt.var] if self._learnt else []
        self._prepare(model, IndicatorPrior(target, [name]), settings)

    def _prepare(self, model: NormalModel, prior: Any, settings: Settings) -> None:
        space, design = self.target.layout, model.design
        self.model, self._prior, self.may_be_tied = model, prior, prior.may_be_tied
        self.gram = Gram.shared(design, settings.cache_bytes)
        attention = settings.attention(space.size, is_regression=True)
        is_free = settings.is_free and prior.general is None
        self._scan = choose_scan(prior, attention, design, self.gram, settings.must_weight, is_free)
        self._is_corrected = settings.is_corrected
        self.expected_rate = self._scan.expected_rate
        self.can_weight = self._scan.is_whole and not self._learnt
        self.default_flips = self._scan.default_flips(2_000_000)
        self.description = "the compiled regression kernel" + self._scan.description
        if prior.general is not None:
            self.description += ", with the compiled logp for the other factors"
            self.default_flips = int(np.clip(20_000 // space.size, 10, 500))
        if self.gram.is_whole:
            self.gram.whole()  # now, so that forked chains share it

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        space = self.target.layout
        corrections = {correction_stat(space.vars[0].name): (space.size,)}
        return space.stat_shapes() | (corrections if self._is_corrected else {})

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
        problem, name = self._problem(point | learnt), space.vars[0].name
        controls = self._controls(problem, x, pace, memory, rng)
        ledger = controls and controls.ledger(self._scan.focus(memory))
        result = self._scan.draw(problem, x, pace, memory, rng, ledger)
        if pace.tuning and self._scan.is_whole:
            learn_scores(result.probability, memory)
        stats = {probability_stat(name): result.probability.astype(np.float32)}
        if self._is_corrected:
            stats[correction_stat(name)] = correction = np.zeros(space.size, np.float32)
            if controls:
                flips = int(result.progress["flips"][0])
                correction[controls.watched] = controls.settle(ledger, result.weight, flips)
        draw = Draw.of(space, pace, result.progress, result.x, result.reported, stats)
        return draw._replace(values=draw.values | learnt, last=draw.last | learnt)

    def _controls(self, problem: Problem, x: np.ndarray, pace: Pace, memory: dict, rng: Any) -> Any:
        """The control variates. The first draw after tuning chooses them, and runs a pilot."""
        if pace.tuning or "scores" not in memory or not self._is_corrected:
            memory.pop("controls", None)
        elif "controls" not in memory:
            focus = self._scan.focus(memory)
            positions = np.arange(len(x)) if focus is None else focus
            positions = positions[np.isfinite(problem.log_odds[positions])]
            controls = memory["controls"] = Controls.among(positions, memory["scores"][positions])
            ledger = controls.ledger(focus)
            flips = min(_PILOT, 4 * self.default_flips)
            if len(controls.slopes):
                self._scan.draw_focus(problem, x, Pace(True, flips, 0.0), memory, rng, ledger)
                controls.settle(ledger, 0.0, flips)
        return memory.get("controls")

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
