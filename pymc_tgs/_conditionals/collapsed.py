"""Conditionals for a spike-and-slab regression whose coefficients are model variables.

The indicators jump with the coefficients integrated out, and the coefficients are then drawn
exactly.
"""

from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._conditionals.indicator_prior import IndicatorPrior
from pymc_tgs._conditionals.source import Draw, Settings, Source, neighbours
from pymc_tgs._conditionals.variance import LearntVariance
from pymc_tgs._graph.layout import Point, probability_stat
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.slab import find_slab
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.search import Effort
from pymc_tgs._linear.augmented import AugmentedResponse
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.gram import Gram
from pymc_tgs._linear.known_noise import NormalResponse
from pymc_tgs._linear.slab import SlabState, SlabValues
from pymc_tgs._linear.surrogate import SurrogateResponse, is_table


class CollapsedSource(Source):
    can_weight = False

    def __init__(self, target: Target, settings: Settings, allowed: set[Variable]):
        space = target.layout
        self._slab = slab = find_slab(target, allowed)
        self._is_normal = slab.family == "normal"
        self._effects = [var for var in (slab.beta, slab.intercept) if var is not None]
        # The audit moves the coefficients too, so it needs their priors.
        self.target = Target(target.snapshot, space, self._effects)
        is_factory = isinstance(slab.matrix, Design)
        self.design = slab.matrix if is_factory else Design(slab.matrix, centred=False)
        self._learnt = None
        if is_factory:  # which gives all coefficients one sd
            self._learnt = LearntVariance.find(
                target.snapshot, slab.sd[0] ** 2, slab.factors[1], allowed
            )
        self.extra_vars = self._effects + ([self._learnt.var] if self._learnt else [])
        graphs = [slab.multiplier, slab.sd, slab.offset, slab.parameter, slab.intercept_sd]
        hot = target.snapshot.varies(graphs, space.vars)
        size = 2 * (self.design.p + self.design.n) + 1
        self._evaluate = target.snapshot.evaluator(graphs, space, size, hot)
        self._known: tuple[np.ndarray, SlabValues] | None = None
        self._prior = IndicatorPrior(target, slab.factors)
        self.likelihoods, self.may_be_tied = slab.factors, self._prior.may_be_tied
        attention = settings.attention(space.size, is_regression=True)
        self._response: Any
        if self._is_normal:
            gram = Gram.shared(self.design, settings.cache_bytes)
            self._response = NormalResponse(slab.y, gram, self._prior, attention)
        else:
            is_free = settings.is_free and is_table(self.design) and self._prior.general is None
            self._response = (SurrogateResponse if is_free else AugmentedResponse)(
                *(slab.y, self.design, self._prior, attention),
                is_negative_binomial=slab.family == "negative_binomial",
                has_intercept=slab.intercept is not None,
            )
        self.expected_rate = self._response.scan.expected_rate
        self.default_flips = self._response.default_flips
        if self._prior.general is not None:  # every flip evaluates it for each column
            self.default_duration = 4.0
        self.description = (
            f"the compiled regression kernel{self._response.scan.description}, with "
            f"{' and '.join(var.name for var in self._effects)} integrated out"
            + ("" if self._is_normal else " by Pólya-Gamma augmentation")
        )
        if not self._is_supported(self._values(target.snapshot.jittered(np.random.default_rng(0)))):
            raise Unrecognised

    def compare(self, point: Point, rng: Any) -> list[tuple[Point, float]]:
        moved = dict(point)
        for var in self._effects:  # by a little, as the columns may be on any scale
            value = point[var.name]
            moved[var.name] = (value * rng.normal(1, 0.1, value.shape)).astype(var.dtype)
        here = self._logp(point)
        others = [moved, neighbours(self.target.layout, point, rng)[0]]
        found = [(other, self._logp(other) - here) for other in others]
        # Far out, PyMC's probabilities round to 0 or 1, and then its logp is the one that is wrong.
        return [(other, ratio) for other, ratio in found if self._is_normal or ratio > -25]

    def _logp(self, point: Point) -> float:
        """The joint logp of the model as it was recognised, up to a constant."""
        slab, values, prior = self._slab, self._values(point), self._prior
        prior.update(point)
        gamma = self.target.layout.encode(point)
        beta, chosen = point[slab.beta.name], self._entries(gamma)
        effects, sd = values.multiplier[chosen] * beta, values.sd[chosen]
        total = -(np.log(sd) + (beta / sd) ** 2 / 2).sum() + prior.joint_part(gamma)
        total += np.minimum(prior.log_odds * (2 * gamma - 1), 0).sum()
        predictor = values.offset + self.design.times(effects)
        if slab.intercept is not None:
            predictor += point[slab.intercept.name]
            total -= point[slab.intercept.name] ** 2 / (2 * values.extra[-1])
        if self._is_normal:
            return total - (((slab.y - predictor) / values.parameter) ** 2).sum() / 2
        shape = values.parameter + (slab.y if slab.family == "negative_binomial" else 0.0)
        return total + slab.y @ predictor - shape @ np.logaddexp(0, predictor)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Any) -> Point:
        state = self._state(point)
        problem, draw_effects = self._response.pose(state, rng)
        x = self._response.scan.search(problem, state.x, effort, rng)
        return point | self._values_at(state, x, draw_effects(x), rng)

    def advantage(self, point: Point, rival: Point, rng: Any) -> float:
        there, here = self._state(rival), self._state(point)
        return self._response.scan.advantage(self._response.pose(here, rng)[0], here.x, there.x)

    def is_oversized(self, point: Point) -> bool:
        return self._prior.is_oversized(self.target.layout.encode(point))

    def _is_supported(self, values: SlabValues) -> bool:
        spike_is_fine = self._is_normal or not values.spike.any()
        return spike_is_fine and (self._prior.is_independent or not values.swapped.any())

    def _values(self, point: Point) -> SlabValues:
        context, p, n = self._evaluate.context.pack(point), self.design.p, self.design.n
        size = self.target.layout.size
        if self._known is None or not np.array_equal(context, self._known[0]):
            out = self._evaluate(np.repeat([[0.0], [1.0]], size, axis=1), context)
            multiplier, sd = out[:, :p], out[:, p : 2 * p]
            offset, parameter = out[0, 2 * p : 2 * p + n], out[0, 2 * p + n : -1]
            off, on = (multiplier * sd) ** 2
            extra = np.maximum(np.abs(on - off), 1e-200)
            if self._slab.intercept is not None:
                extra = np.append(extra, out[0, -1] ** 2)
            spike, swapped = np.sqrt(np.minimum(off, on)), (on < off).astype(np.int64)
            swapped = swapped[:size]  # only a factory has groups, and it swaps nothing
            values = SlabValues(multiplier, sd, offset, parameter, spike, extra, swapped)
            self._known = context, values
        return self._known[1]

    def draw(self, point: Point, pace: Pace, memory: dict[str, Any], rng: Any) -> Draw:
        learnt = self._draw_variance(point, rng)
        state = self._state(point | learnt)
        result, effects = self._response.draw(state, pace, memory, rng)
        new = self._values_at(state, result.x, effects, rng) | learnt
        probability = np.abs(state.values.swapped - result.probability[: self.target.layout.size])
        stats = {probability_stat(self.vars[0].name): probability.astype(np.float32)}
        return Draw(new, new, 0.0, int(result.progress["flips"][0]), stats)

    def _draw_variance(self, point: Point, rng: Any) -> Point:
        """Given the included coefficients. The others are drawn afresh before they are read."""
        if self._learnt is None:
            return {}
        is_in = self.design.by_column(self.target.layout.encode(point)) == 1
        count, squares = is_in.sum(), np.square(point[self._slab.beta.name][is_in]).sum()
        return self._learnt.draw(point, lambda c: -(count * np.log(c) + squares / c) / 2, rng)

    def _entries(self, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where `SlabValues` has each column's multiplier and sd under these indicators."""
        return self.design.by_column(gamma), np.arange(self.design.p)

    def _state(self, point: Point) -> SlabState:
        space, slab, values = self.target.layout, self._slab, self._values(point)
        if not (self._is_supported(values) and (values.sd > 0).all()):
            raise SamplingError(
                f"The prior of {slab.beta.name} has left the form in which it can be integrated "
                f"out. Pass vars=[{space.vars[0].name}] to leave it to another step."
            )
        self._prior.update(point)
        gamma = space.encode(point)
        x = gamma ^ values.swapped
        effects = values.multiplier[self._entries(gamma)] * point[slab.beta.name]
        log_odds = self._prior.log_odds * (1 - 2 * values.swapped)
        if slab.intercept is not None:
            x, log_odds = np.append(x, 1), np.append(log_odds, np.inf)
            effects = np.append(effects, point[slab.intercept.name])
        return SlabState(values, x, effects, log_odds)

    def _values_at(self, state: SlabState, x: np.ndarray, effects: np.ndarray, rng: Any) -> Point:
        """The model's variables, from the kernel's indicators and their effects."""
        slab, values, p = self._slab, state.values, self.design.p
        gamma = x[: self.target.layout.size] ^ values.swapped
        multiplier, beta = values.multiplier[self._entries(gamma)], rng.standard_normal(p)
        beta *= values.sd[
            self._entries(gamma)
        ]  # a coefficient that has no effect follows its prior
        np.divide(effects[:p], multiplier, out=beta, where=multiplier != 0)
        new = self.target.layout.decode(gamma) | {slab.beta.name: beta.astype(slab.beta.dtype)}
        if slab.intercept is not None:
            new[slab.intercept.name] = np.asarray(effects[p], slab.intercept.dtype)
        return new
