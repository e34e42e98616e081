"""Conditionals for a spike-and-slab regression whose coefficients are model variables.

The indicators jump with the coefficients integrated out, and the coefficients are then drawn.
"""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.inspector import Landscape, inspector_of
from pymc_tgs._chain.source import Draw, Settings, Tuning
from pymc_tgs._graph.layout import Point, Space, probability_stat
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.modes import Effort, Modes
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.engine.problem import Problem
from pymc_tgs._regression.engine.scan import ScanMemory
from pymc_tgs._regression.models.find import regression_of
from pymc_tgs._regression.models.regression import Regression
from pymc_tgs._regression.quadratic.known_noise import NormalResponse, is_confounded
from pymc_tgs._regression.quadratic.posing import SlabState
from pymc_tgs._regression.quadratic.spikes import WithSpikes
from pymc_tgs._regression.quadratic.surrogate import SurrogateResponse
from pymc_tgs._regression.quadratic.unswitched import FEW_TERMS, Terms, count_crossed
from pymc_tgs._regression.recognise.slab import Lookalike, Slab
from .indicator_prior import IndicatorPrior
from .learnt_variance import LearntVariance, normal_likelihood
from .log_likelihood import CompiledLikelihood, Given, Logit, quadratic_form
from .normal_variables import Normals, Values
from .outliers import Outliers
from .regression_source import RegressionInspector, RegressionSource
from .scales import WrittenScales
from .shares import Share, factory_share, quadratic_share

_MOST_SPIKES = 1000  # under a surrogate, where they cost their number cubed
MOST_CROSSED = 5000
_MOST_PRODUCTS = 2**24  # of a column and a term
_FAR_BELOW = -10.0  # in logp
_FULL_DOUBT, _LEAST_SHARE = 0.002, 0.1  # the first is the sum of the indicators' variances


class CollapsedSource(RegressionSource[ScanMemory]):
    target: Target[Space]
    prior: IndicatorPrior
    can_weight = False
    _may_round = False  # see `_require_mass`

    def __init__(
        self, target: Target[Space], settings: Settings, slab: Slab, allowed: Collection[Variable]
    ):
        snapshot, space = target.snapshot, target.layout
        self.normals = normals = Normals(snapshot, slab, space)
        # The audit moves the normal variables too, so it needs their priors.
        self.target = Target(snapshot, space, normals.layout.vars)
        self.prior = IndicatorPrior(target, slab.factors)
        regression = regression_of(snapshot, slab)
        self.likelihoods, self.design, self._learnt = slab.factors, regression.design, None
        example = snapshot.jittered(np.random.default_rng(0))
        self._has_spike = bool(normals.values(example).prior.spike.any())
        if flaw := self._flaw(normals.values(example)):
            raise Lookalike(flaw)
        _require_few_terms(slab, regression)
        self._slabs = normals.owning(slab.columns.elements[: self.design.p])
        if regression.is_from_factory:  # which gives all columns one sd
            (prior,) = (prior for prior in slab.normals if prior.value is self._slabs[0])
            self._learnt = LearntVariance.find(snapshot, prior.sd[0] ** 2, prior.name, allowed)
        attention = settings.attention(space.size, is_regression=True)
        self.response: Any
        if (quadratic := self._quadratic(slab, example)) is not None:
            self._take_quadratic(slab, regression, allowed, quadratic, example, attention, settings)
        else:
            self._take_surrogate(slab, regression, allowed, example, attention, settings)
        self._outliers = Outliers.find(snapshot, regression, self.prior.logp)
        response = self.response
        self.tuning = Tuning(response.default_flips, response.default_duration)
        self.tuning.expected_rate = response.scan.expected_rate
        self.tuning.least_rate = attention.floor
        if self.prior.general is not None and self.tuning.duration is None:
            self.tuning.duration = 4.0  # every flip evaluates it for each column
        names = [var.name for var in self._slabs]
        self.description = (
            f"the compiled regression kernel{self.response.scan.description}, with "
            f"{' and '.join(names) if len(names) < 4 else 'the coefficients'} integrated out"
            + self.response.description
            + _behind(slab.left_behind)
        )

    def _quadratic(self, slab: Slab, example: Point) -> Given | None:
        """The log likelihood's slopes and curvatures, if it is one that needs no surrogate."""
        is_correlated = len(self.normals.values(example).prior.correlation) > 0
        found = None if is_correlated else quadratic_form(self.target.snapshot, slab)
        weights = np.zeros(1) if found is None else found.at(example)[self.design.n :]
        return found if weights.min() >= 0 < weights.max() else None

    def _take_quadratic(
        self, slab: Slab, regression: Regression, allowed: Collection[Variable], quadratic: Given,
        example: Point, attention: Attention, settings: Settings,
    ) -> None:  # fmt: skip
        snapshot, design, normals = self.target.snapshot, self.design, self.normals
        terms, values = Terms(slab.columns.terms, np.zeros(0, np.int64)), normals.values(example)
        prior = normals.with_fields(values, example, terms.count)
        self._given, weights = quadratic, quadratic.at(example)[design.n :]
        try:
            moves_terms = is_confounded(design, terms, weights, prior) or self._has_spike
        except BeyondPrecision:
            raise Lookalike("the intercepts and covariates are collinear") from None
        share = None
        if regression.is_from_factory:
            share = factory_share(snapshot, slab, design, allowed, is_quadratic=True)
        elif values.slope[0, design.p :].all():  # a Flat variable that is multiplied by 0 stays
            found = self.target, slab, normals, design, terms, quadratic
            share = quadratic_share(*found, allowed, moves_terms)
        is_own = self._take(slab, share or Share([], WrittenScales(snapshot, slab, allowed)))
        self._terms = WithSpikes(terms, design, prior.spike, weights) if self._has_spike else terms
        self.response = NormalResponse(
            design, self._terms, moves_terms or bool(is_own.any()), weights, self.prior, attention,
            settings.cache_bytes,
        )  # fmt: skip

    def _take_surrogate(
        self, slab: Slab, regression: Regression, allowed: Collection[Variable], example: Point,
        attention: Attention, settings: Settings,
    ) -> None:  # fmt: skip
        snapshot, design = self.target.snapshot, self.design
        if self._has_spike and design.p > _MOST_SPIKES:
            raise Lookalike(f"over {_MOST_SPIKES} coefficients have a spike of positive width")
        if regression.is_from_factory:
            share = factory_share(snapshot, slab, design, allowed, is_quadratic=False)
        else:
            share = Share([], WrittenScales(snapshot, slab, allowed))
        is_own = self._take(slab, share)
        # Redrawing many would have the proposals rejected.
        redrawn = np.flatnonzero(is_own | (np.count_nonzero(~is_own) <= FEW_TERMS))
        terms, spike = Terms(slab.columns.terms, redrawn), self.normals.values(example).prior.spike
        self._terms = WithSpikes(terms, design, spike, None) if self._has_spike else terms
        left = set(snapshot.value_vars).difference(snapshot.discrete_vars, self.extra_vars)
        is_alone = not left and not self.shared_vars
        family = slab.named and slab.named.family
        self._may_round = family == "negative_binomial" and not (
            regression.is_from_factory or is_alone
        )
        likelihood = (CompiledLikelihood if family in (None, "normal") else Logit)(snapshot, slab)
        self._given = likelihood.given
        self.response = SurrogateResponse(
            design, self._terms, likelihood, self.prior, attention, settings.cache_bytes, is_alone
        )

    def _take(self, slab: Slab, share: Share) -> Array:
        """Set the variables that it draws. It returns, by term, whether no other step does."""
        layout, self._scales = self.normals.layout, share.scales
        scales = [*([self._learnt.var] if self._learnt else []), *share.scales.own]
        own = {*self._slabs, *share.terms, *scales}
        self.extra_vars = [*layout.vars, *scales, *share.scales.shared]
        self.shared_vars = [var for var in self.extra_vars if var not in own]
        is_own = layout.pack({var.name: np.array(var in own) for var in layout.vars}, bool)
        return is_own[slab.columns.elements[self.design.p :]]

    def _flaw(self, values: Values) -> str | None:
        if values.swapped.any() and not self.prior.is_independent:
            return "an indicator of 1 makes its coefficient narrower, and they have a joint prior"
        if values.prior.spike.any() and not self._has_spike:
            return "a spike that had no width now has some"
        return values.flaw

    def new_memory(self) -> ScanMemory:
        return self.response.Memory()

    def draw(self, point: Point, pace: Pace, memory: ScanMemory, rng: Rng) -> Draw:
        space, flips, probability = self.target.layout, 0, np.zeros(1)
        rounds = ceil(self._scales.rounds * self._follow_doubt(pace, memory))
        part = replace(pace, duration=pace.duration / rounds)
        new = self._leap(point, memory, rng)
        for _ in range(rounds):
            new |= self._draw_variance(point | new, rng)
            new |= self._scales.draw_before_flips(point | new, pace, memory, rng)
            result, state = self.response.draw(self.state(point | new, rng), part, memory, rng)
            new |= self._point_at(point | new, state, rng)
            swapped = self.normals.values(point | new).swapped
            likelihood = partial(self.response.log_likelihood, state)
            new |= self._scales.draw_after_flips(point | new, state, likelihood, rng)
            flips += int(result.progress["flips"][0])
            probability = probability + result.probability / rounds
        if self._learnt is not None:
            new |= self._learnt.move_with_group(self, point | new, memory, rng)
        if self._may_round:
            self._require_mass(point | new)
        probability = np.abs(swapped - probability)
        by_name = space.split(probability.astype(np.float32))
        stats = {probability_stat(name): part for name, part in by_name.items()}
        return Draw(new, new, 0.0, flips, stats)

    def _follow_doubt(self, pace: Pace, memory: ScanMemory) -> float:
        """The share of its full length that a draw needs. In tuning it shortens ``pace`` so."""
        if not pace.allows_shortcuts or memory.scores.count < self.tuning.least_draws:
            return 1.0
        doubt = np.sum(memory.scores.value * (1 - memory.scores.value))
        share = float(np.clip(doubt / _FULL_DOUBT, _LEAST_SHARE, 1))
        if pace.tuning:
            pace.flips = ceil(share * self.tuning.flips)
            pace.duration = share * self.tuning.duration if self.tuning.duration else pace.duration
        return share

    def draw_coefficients(self, point: Point, pace: Pace, memory: ScanMemory, rng: Rng) -> Point:
        """Take the surrogate's steps, and let it learn, with the indicators held as they are."""
        if isinstance(self.response, NormalResponse):  # whose `pose` draws them afresh
            return point
        state = self.state(point, rng)
        state = state._replace(log_odds=np.where(state.x, np.inf, -np.inf))
        return point | self._point_at(point, self.response.draw(state, pace, memory, rng)[1], rng)

    def _leap(self, point: Point, memory: Any, rng: Rng) -> Point:
        if self._outliers is None:
            return {}
        variances = self.normals.values(point).prior.variance
        if memory.peaks is None:
            memory.peaks = self._outliers.search(variances, rng)
            return self._outliers.start(memory.peaks, point, rng)
        return self._outliers.leap(memory.peaks, point, variances, rng)

    def _require_mass(self, point: Point) -> None:
        """The next step would stop with no word of the cause, at a state that PyMC rounds away."""
        if not np.isfinite(self.target.logp(point)):
            raise SamplingError(
                f"Some means of {self.likelihoods[0]!r} have come so near to 0 or infinity that "
                "PyMC's NegativeBinomial can't compute their logp, as happens when a predictor's "
                "rows all have the count 0. Standardise the predictors or narrow their prior, or "
                "use PyMC 6 or pymc_tgs.spike_and_slab, which have no such limit."
            )

    def _draw_variance(self, point: Point, rng: Rng) -> Point:
        """Given the included coefficients. The others are drawn afresh before they are read."""
        if self._learnt is None:
            return {}
        is_in = self.design.by_column(self.target.layout.encode(point)) == 1
        return self._learnt.draw(point, normal_likelihood(point[self._slabs[0].name][is_in]), rng)

    def state(self, point: Point, rng: Rng) -> SlabState:
        space, normals = self.target.layout, self.normals
        values, gamma = normals.values(point), space.encode(point)
        if flaw := self._flaw(values):
            names = ", ".join(space.slices)
            raise SamplingError(
                f"The coefficients can no longer be integrated out, because {flaw}. Pass "
                f"vars=[{names}] to leave them to another step."
            )
        self.prior.update(point)
        x, prior = gamma ^ values.swapped, normals.with_fields(values, point, self._terms.count)
        effects = normals.effects(values, gamma, normals.deviations(point))
        effects, terms = np.split(effects, [self.design.p])
        log_odds = self.prior.log_odds * (1 - 2 * values.swapped) + values.tilt
        if isinstance(self._terms, WithSpikes):
            self._terms = self._terms.suiting(prior.spike)
        state = SlabState(x, effects, terms, prior, log_odds, self._given.at(point), self._terms)
        return self._terms.parted(state, rng) if isinstance(self._terms, WithSpikes) else state

    def _point_at(self, point: Point, state: SlabState, rng: Rng) -> Point:
        if isinstance(state.term_columns, WithSpikes):
            state = state.term_columns.joined(state, rng)
        gamma = state.x ^ self.normals.values(point).swapped
        return self.normals.point_at(point, gamma, np.append(state.effects, state.terms), rng)

    def logp(self, point: Point, rng: Rng) -> float:
        """The joint logp of the model as it was recognised, up to a constant."""
        state, normals = self.state(point, rng), self.normals
        gamma = self.target.layout.encode(point)
        linear_part, log_prior = state.linear_part(self.design), normals.log_prior(point, gamma)
        return log_prior + self.prior.logp(gamma) + self.response.log_likelihood(state, linear_part)

    def nudged(self, point: Point, rng: Rng) -> Point:
        """The normal variables, moved by only a little, as the columns may be on any scale."""
        layout = self.normals.layout
        return layout.unpack(layout.pack(point) * rng.normal(1, 0.1, layout.size))

    def can_audit(self, ratio: float) -> bool:
        """Far out, PyMC's probabilities round to 0 or 1, and then it is its logp that is wrong."""
        return isinstance(self.response, NormalResponse) or abs(ratio) < 25

    def pose(self, point: Point, memory: ScanMemory, rng: Rng) -> tuple[Problem, Landscape]:
        swapped = self.normals.values(point).swapped
        problem, excess, state_at = self.response.pose(self.state(point, rng), memory, rng)

        def logp(gamma: Array) -> float:
            value = self.response.scan.logp(problem, gamma ^ swapped)
            return value + excess(gamma ^ swapped) if value > -np.inf else value

        def point_at(gamma: Array) -> Point:
            return point | self._point_at(point, state_at(gamma ^ swapped), rng)

        return problem, Landscape(logp, point_at)


@inspector_of.register(CollapsedSource)
class _CollapsedInspector(RegressionInspector[CollapsedSource, ScanMemory]):
    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        source, moved = self.source, point | self.source.nudged(point, rng)
        here = source.logp(point, rng)
        others = [moved, self.neighbours(point, rng)[0]]
        found = [(other, source.logp(other, rng) - here) for other in others]
        return [(other, ratio) for other, ratio in found if source.can_audit(ratio)]

    def is_stalled(self) -> bool:
        return self.memory.is_stalled

    def trial(self, point: Point, pace: Pace, rng: Rng) -> Draw:
        """It needs the chain's surrogate."""
        return self.source.draw(point, replace(pace, tuning=False), copy(self.memory), rng)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Rng) -> Modes:
        source = self.source
        state, swapped = source.state(point, rng), source.normals.values(point).swapped
        problem, excess, _ = source.response.pose(state, self.memory, rng)
        states, chosen = source.response.scan.search(problem, state.x, effort, rng)
        is_real = excess(states[chosen]) - excess(state.x) > _FAR_BELOW  # or only the surrogate's
        return Modes([x ^ swapped for x in states], chosen * is_real)


def _behind(names: tuple[str, ...]) -> str:
    return f". {', '.join(names)} can't move with them, which may slow the chain" if names else ""


def _require_few_terms(slab: Slab, regression: Regression) -> None:
    terms = slab.columns.terms
    if terms.shape[1] > MOST_CROSSED < count_crossed(terms):
        reason = f"over {MOST_CROSSED:,} random intercepts are crossed with others"
        if not regression.is_from_factory:
            raise Lookalike(reason)
        raise ValueError(f"The model is too large: {reason}. Leave out one of the groupings.")
    if regression.design.p * terms.shape[1] > _MOST_PRODUCTS:
        raise Lookalike("there are too many columns and random effects")
