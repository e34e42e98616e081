"""The indicators of a normal regression whose coefficients and noise are integrated out."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.corrections import ControlMemory, CorrectedSource
from pymc_tgs._chain.inspector import Landscape, inspector_of
from pymc_tgs._chain.source import Draw, Settings, Tuning
from pymc_tgs._graph.evaluate import Evaluator
from pymc_tgs._graph.layout import Layout, Point, Space, probability_stat
from pymc_tgs._graph.ops import strip
from pymc_tgs._graph.target import Density, Target, depends_on
from pymc_tgs._jump.controls import Controls
from pymc_tgs._jump.modes import Effort, Modes
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.engine.mixture import WIDEST, Mixture, new_mixture, quantile
from pymc_tgs._regression.engine.normal_model import NormalModel
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.engine.problem import Problem
from pymc_tgs._regression.engine.scan import ScanMemory
from pymc_tgs._regression.engine.windows import choose_scan
from pymc_tgs._regression.models.design_ops import MarginalLogp, first_output_of
from pymc_tgs._regression.models.families import marginal_name
from pymc_tgs._regression.models.regression import Regression
from pymc_tgs._regression.models.slab_variance import NAMED
from .indicator_prior import IndicatorPrior
from .learnt_variance import LearntVariance
from .regression_source import RegressionInspector, RegressionSource

# Beyond it lie the closed flips, and perfect fits that the Gram matrix has too few digits for.
_LARGEST_COMPARED = 1e4


@dataclass
class MarginalMemory(ScanMemory, ControlMemory):
    pass


class MarginalSource(CorrectedSource[MarginalMemory], RegressionSource[MarginalMemory]):
    pilot_draws = 4  # its draws are long, and a run may have only 16
    _variance: Evaluator | None = None  # unless the variance is a constant
    _learnt: LearntVariance | None = None

    def __init__(
        self, target: Target[Space], settings: Settings, allowed: Collection[Variable] = ()
    ):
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
        model = op.regression([target.facts[part].value for part in data]).normal
        if len(model.design.indicators) != space.size:
            raise Unrecognised
        self._constant_variance = float(target.facts[variance].value)
        self._learnt = LearntVariance.find(snapshot, variance, name, allowed)
        self.likelihoods = [name]
        if not target.facts[variance].constant:
            self._variance = snapshot.evaluator([variance], Layout([], {}), 1, not self._learnt)
        self._prepare(model, IndicatorPrior(target, [name]), settings)

    def _prepare(self, model: NormalModel, prior: Prior, settings: Settings) -> None:
        space, design = self.target.layout, model.design
        self.model, self.design, self.prior = model, design, prior
        self.extra_vars = [self._learnt.var] if self._learnt else []
        self._is_mixture = bool(self._learnt and model.g_prior)  # c is integrated out of the flips
        self.gram = Gram.shared(design, settings.cache_bytes)
        attention = settings.attention(space.size, is_regression=True)
        may_anchor = settings.has_default_effort and prior.general is None
        self.scan = choose_scan(prior, attention, design, self.gram, settings.weighted, may_anchor)
        self.is_corrected = settings.is_corrected
        self.tuning = Tuning(
            self.scan.default_flips(2_000_000),
            expected_rate=self.scan.expected_rate,
            least_rate=attention.floor,
            least_draws=self.scan.least_tuning,
            is_burn_in=True,
            awaits_extras=not self._is_mixture,
        )
        self.can_weight = self.scan.is_whole and (self._is_mixture or not self._learnt)
        self.description = "the compiled regression kernel" + self.scan.description
        if prior.general is not None:
            self.description += ", with the compiled logp for the other factors"
            self.tuning.flips = int(np.clip(20_000 // space.size, 10, 500))
        if self.gram.is_whole:
            self.gram.whole()  # now, so that forked chains share it

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_mixture"}

    @cached_property
    def _mixture(self) -> Mixture:
        assert self._learnt is not None
        return new_mixture(self._learnt.prior, self.model.dof)

    def _problem(self, point: Point) -> Problem:
        if not self._is_mixture:
            return self.given_variance(point)
        self.prior.update(point)
        widest = self.model.problem(self.gram, WIDEST, self.prior.log_odds)
        return widest._replace(mixture=self._mixture)

    def given_variance(self, point: Point) -> Problem:
        self.prior.update(point)
        variance = self._variance.at(point)[0] if self._variance else self._constant_variance
        return self.model.problem(self.gram, float(variance), self.prior.log_odds)

    def pose(self, point: Point, memory: MarginalMemory, rng: Rng) -> tuple[Problem, Landscape]:
        problem, space = self._problem(point), self.target.layout
        logp = partial(self.scan.logp, problem)
        return problem, Landscape(logp, lambda x: point | space.decode(x))

    def new_memory(self) -> MarginalMemory:
        return MarginalMemory()

    def draw(self, point: Point, pace: Pace, memory: MarginalMemory, rng: Rng) -> Draw:
        space, learnt = self.target.layout, self._learnt
        if learnt and not self._is_mixture:
            point = point | learnt.move_with_group(self, point, memory, rng)
        problem, flows = self._problem(point), self._new_flows(pace, memory, memory.anchors)
        result = self.scan.draw(problem, space.encode(point), pace, memory, rng, flows)
        flips = int(result.progress["flips"][0])
        stats = self._corrections(memory.controls, flows, result.weight, flips)
        stats[probability_stat(space.vars[0].name)] = result.probability.astype(np.float32)
        draw = Draw.of(space, pace, result.progress, result.x, result.reported, stats)
        if learnt is None:
            return draw
        x = result.reported if pace.weighted else result.x
        if self._is_mixture:
            rank, height = problem.height(problem.active(x))
            new = learnt.point_at(quantile(self._mixture, rank, height, rng.random()))
        else:
            new = learnt.draw(point, learnt.given(problem, x, point), rng)
        return draw._replace(values=draw.values | new, last=draw.last | new)

    def _choose_controls(self, memory: MarginalMemory) -> Controls:
        positions = np.arange(self.scan.p) if memory.anchors is None else memory.anchors
        positions = positions[np.isfinite(self.prior.log_odds[positions])]
        return Controls.among(positions, memory.scores.value[positions])


@inspector_of.register(MarginalSource)
class _MarginalInspector(RegressionInspector[MarginalSource, MarginalMemory]):
    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        space, source = self.space, self.source
        x = space.encode(point)
        active = np.flatnonzero(x)
        chosen = np.union1d(rng.integers(space.size, size=1), rng.permutation(active)[:1])
        ratios = source.scan.log_ratios(source.given_variance(point), x, chosen)
        return [
            (point | space.decode(x ^ (np.arange(space.size) == j)), ratio)
            for j, ratio in zip(chosen, ratios, strict=True)
            if abs(ratio) < _LARGEST_COMPARED and (x[j] or self._can_add(active, j))
        ]

    def _can_add(self, active: Array, j: int) -> bool:
        """The kernel notices only after the flip that j makes an older column collinear."""
        model = self.source.model
        columns = model.design.columns_of(np.append(active, j))
        return not model.g_prior or model.fit(columns, 1.0).logp > -np.inf

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Rng) -> Modes:
        problem, _ = self.source.pose(point, self.memory, rng)
        return self.source.scan.search(problem, self.space.encode(point), effort, rng)


class _DirectTarget(Density[Space]):
    """Its logp is the model's own QR fit."""

    def __init__(self, layout: Space, model: NormalModel, variance: float, prior: Prior):
        self.layout, self._model, self._variance, self._prior = layout, model, variance, prior

    def logp(self, point: Point) -> float:
        x = self.layout.encode(point)
        columns = self._model.design.columns_of(np.flatnonzero(x))
        return self._model.fit(columns, self._variance).logp + self._prior.logp(x)

    def check_start(self, point: Point) -> None:
        is_binary = all(np.isin(point[name], (0, 1)).all() for name in self.layout.slices)
        if not (is_binary and np.isfinite(self.logp(point))):
            raise SamplingError(
                f"The starting point is impossible: the logp is -inf with {self.show(point)}. Pass "
                "a possible one as pm.sample(initvals=...)."
            )

    def show(self, point: Point) -> str:
        return f"the predictors {np.flatnonzero(self.layout.pack(point))}"


class DirectSource(MarginalSource):
    """For a factory's model that nobody has changed, whose graph it does not read.

    The graph would take longer than the whole run on a small problem, such as a locus. If the
    slab's variance is learnt, the audit is at c = n.
    """

    likelihoods = (marginal_name("y"),)

    def __init__(self, regression: Regression, value_vars: list, settings: Settings):
        model, inclusion, (var, *mixing) = regression.normal, regression.inclusion, value_vars
        assert model is not None and inclusion is not None
        variance, unit = regression.slab_variance, regression.default_variance
        if mixing:
            self._learnt = LearntVariance(mixing[0], NAMED[variance].tabulated(unit))
        prior, start = inclusion.for_engine(), inclusion.start
        self._constant_variance = float(unit if mixing else variance or unit)
        layout = Space({var: (0 * start, 0 * start + 1)}, {var.name: start})
        self.target = _DirectTarget(layout, model, self._constant_variance, prior)
        self._prepare(model, prior, settings)


def direct_start(regression: Regression, value_vars: list) -> Point:
    assert regression.inclusion is not None
    gamma, *mixing = value_vars
    start = {var.name: np.zeros((), var.dtype) for var in mixing}
    return {gamma.name: regression.inclusion.start} | start
