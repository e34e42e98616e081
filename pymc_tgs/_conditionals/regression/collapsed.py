"""Conditionals for a spike-and-slab regression whose coefficients are model variables.

The indicators jump with the coefficients integrated out, and the coefficients are then drawn
exactly. Binomial and negative-binomial likelihoods become weighted normal ones, given
Pólya-Gamma variables that are drawn afresh before each round.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable
from scipy.linalg.lapack import dpotrf, dtrtrs

from pymc_tgs._conditionals.regression.block import Problem
from pymc_tgs._conditionals.regression.prior import IndicatorPrior
from pymc_tgs._conditionals.regression.scan import Result, WholeScan, WindowScan
from pymc_tgs._conditionals.regression.whitening import Whitening
from pymc_tgs._conditionals.source import Draw, Settings, Source, probe_states
from pymc_tgs._graph.layout import Point, probability_stat
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.slab import find_slab
from pymc_tgs._graph.target import Target
from pymc_tgs._inputs import read_predictors
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression import polya_gamma
from pymc_tgs._regression.design import Design
from pymc_tgs._regression.gram import Gram

_ROUNDS = 3
_ROUND_DURATION = 2.0
_CHEAP_GRAM = 8 * 400**2  # bytes: a Gram matrix this small is computed whole for a single draw


class _Values(NamedTuple):
    """The slab's graphs at one point. The first two have a row for each value of an indicator."""

    multiplier: np.ndarray
    sd: np.ndarray
    offset: np.ndarray
    parameter: np.ndarray
    spike: np.ndarray  # the sd of a coefficient's effect in its narrower state
    extra: np.ndarray  # the variance that the wider state adds, then the intercept's
    swapped: np.ndarray  # 1 where the wider state is gamma = 0


class CollapsedSource(Source):
    can_weight = False

    def __init__(self, target: Target, settings: Settings, allowed: set[Variable]):
        self.target, space = target, target.layout
        self._slab = slab = find_slab(target, allowed)
        self._is_normal = slab.family == "normal"
        if not self._is_normal and not polya_gamma.is_available():
            raise Unrecognised("integrating out its coefficients needs the extra pymc-tgs[counts]")
        self.extra_vars = [var for var in (slab.beta, slab.intercept) if var is not None]
        self.design = slab.matrix
        if not isinstance(slab.matrix, Design):
            self.design = Design(read_predictors(slab.matrix), centred=False)
        graphs = [slab.multiplier, slab.sd, slab.offset, slab.parameter, slab.intercept_sd]
        hot = target.snapshot.varies(graphs, space.vars)
        size = 2 * (self.design.p + self.design.n) + 1
        self._evaluate = target.snapshot.evaluator(graphs, space, size, hot)
        self._known: tuple[np.ndarray, _Values] | None = None
        self._prior = IndicatorPrior(target, slab.factors)
        self._gram = Gram.shared(self.design, settings.cache_bytes)
        self._whitening: Whitening | None = None
        self._scan = (WholeScan if self._gram.is_whole else WindowScan)(self._prior, settings)
        self._rounds = 1 if self._is_normal or not self._gram.is_whole else _ROUNDS
        self.default_flips = int(np.clip(1_000_000 // space.size, 100, 1000))
        if not self._gram.is_whole:
            self.default_flips = 1000 * self._scan.windows
        elif not self._is_normal or self._prior.general is not None:
            self.default_duration = self._rounds * _ROUND_DURATION
        self.description = (
            f"the compiled regression kernel{self._scan.description}, with "
            f"{' and '.join(var.name for var in self.extra_vars)} integrated out"
            + ("" if self._is_normal else " by Pólya-Gamma augmentation")
        )
        self._check()

    @property
    def expected_rate(self) -> float:
        return self._scan.expected_rate

    def _check(self) -> None:
        """Compare the recognised linear predictor with the model's own."""
        snapshot, space, slab = self.target.snapshot, self.target.layout, self._slab
        point = snapshot.jittered(np.random.default_rng(0))
        values = self._values(point)
        if not self._is_supported(values):
            raise Unrecognised
        plain = snapshot.evaluator([slab.predictor], space, self.design.n, hot=False)
        for x in probe_states(space, point):
            effects = values.multiplier[x, np.arange(len(x))] * point[slab.beta.name]
            active = np.flatnonzero(effects)
            fast = values.offset + effects[active] @ self.design.columns(active)
            fast += point[slab.intercept.name] if slab.intercept else 0.0
            expected = plain.at(point | space.decode(x))
            if not np.allclose(fast, expected, rtol=1e-5, atol=1e-5 * np.abs(expected).max()):
                raise Unrecognised("the recognised regression differs from the model's")

    def _is_supported(self, values: _Values) -> bool:
        spike_is_fine = self._is_normal or not values.spike.any()
        return spike_is_fine and (self._prior.is_independent or not values.swapped.any())

    def _values(self, point: Point) -> _Values:
        context, p, n = self._evaluate.context.pack(point), self.design.p, self.design.n
        if self._known is None or not np.array_equal(context, self._known[0]):
            out = self._evaluate(np.repeat([[0.0], [1.0]], p, axis=1), context)
            multiplier, sd = out[:, :p], out[:, p : 2 * p]
            offset, parameter = out[0, 2 * p : 2 * p + n], out[0, 2 * p + n : -1]
            off, on = (multiplier * sd) ** 2
            extra = np.maximum(np.abs(on - off), 1e-200)
            if self._slab.intercept is not None:
                extra = np.append(extra, out[0, -1] ** 2)
            spike, swapped = np.sqrt(np.minimum(off, on)), (on < off).astype(np.int64)
            self._known = context, _Values(multiplier, sd, offset, parameter, spike, extra, swapped)
        return self._known[1]

    def draw(self, point: Point, pace: Pace, memory: dict[str, Any], rng: Any) -> Draw:
        space, slab, values, p = self.target.layout, self._slab, self._values(point), self.design.p
        if not (self._is_supported(values) and (values.sd > 0).all()):
            raise SamplingError(
                f"The prior of {slab.beta.name} has left the form in which it can be integrated "
                f"out. Pass vars=[{space.vars[0].name}] to leave it to another step."
            )
        self._prior.update(point)
        gamma, every = space.encode(point), np.arange(p)
        x, effects = gamma ^ values.swapped, values.multiplier[gamma, every] * point[slab.beta.name]
        log_odds = self._prior.log_odds * (1 - 2 * values.swapped)
        if slab.intercept is not None:
            x, log_odds = np.append(x, 1), np.append(log_odds, np.inf)
            effects = np.append(effects, point[slab.intercept.name])
        draw = self._normal_draw if self._is_normal else self._augmented_draw
        result, effects = draw(values, x, effects, log_odds, pace, memory, rng)
        gamma = result.x[:p] ^ values.swapped
        multiplier, beta = values.multiplier[gamma, every], rng.standard_normal(p)
        beta *= values.sd[gamma, every]  # a coefficient that has no effect follows its prior
        np.divide(effects[:p], multiplier, out=beta, where=multiplier != 0)
        new = space.decode(gamma) | {slab.beta.name: beta.astype(slab.beta.dtype)}
        if slab.intercept is not None:
            new[slab.intercept.name] = np.asarray(effects[p], slab.intercept.dtype)
        probability = np.abs(values.swapped - result.probability[:p]).astype(np.float32)
        stats = {probability_stat(space.vars[0].name): probability}
        return Draw(new, new, 0.0, int(result.progress["flips"][0]), stats)

    def _normal_draw(
        self,
        values: _Values,
        x: Any,
        effects: Any,
        log_odds: Any,
        pace: Pace,
        memory: Any,
        rng: Any,
    ) -> tuple[Result, np.ndarray]:
        noise, spike, response = values.parameter, values.spike, self._slab.y - values.offset
        gram, variance = self._gram, 1.0
        if spike.any():
            if self._whitening is None or not self._whitening.holds_for(noise, spike):
                self._whitening = Whitening(self.design, noise, spike)
            response = self._whitening.rotation @ response
            gram = self._for_one_draw(self._whitening.design, self._whitening.weights(noise, spike))
        elif (noise == noise[0]).all():
            variance = noise[0] ** 2
        else:
            gram = self._for_one_draw(self.design, noise**-2)
        problem = _problem(gram, gram.weigh(response), variance, values.extra, log_odds)
        result = self._scan.draw(problem, x, pace, memory, rng)
        effects, fitted = _draw_effects(problem, result.x, rng)
        if self._whitening is not None and spike.any():
            effects += self._whitening.draw_spikes(response - fitted, noise, spike, rng)
        return result, effects

    @staticmethod
    def _for_one_draw(design: Design, weights: np.ndarray) -> Gram:
        return Gram(design, weights, _CHEAP_GRAM)

    def _augmented_draw(
        self,
        values: _Values,
        x: Any,
        effects: Any,
        log_odds: Any,
        pace: Pace,
        memory: Any,
        rng: Any,
    ) -> tuple[Result, np.ndarray]:
        y, p = self._slab.y, self.design.p
        shape = values.parameter + (y if self._slab.family == "negative_binomial" else 0.0)
        active = np.flatnonzero(effects[:p])
        fitted = effects[active] @ self.design.columns(active) + effects[p:].sum()
        pace = replace(pace, duration=pace.duration / self._rounds)
        probability, flips = np.zeros(len(x)), 0
        for _ in range(self._rounds):
            weights = polya_gamma.draw_polya_gamma(shape, values.offset + fitted, rng)
            weighted = y - shape / 2 - weights * values.offset
            problem = _problem(Gram(self.design, weights, 0), weighted, 1.0, values.extra, log_odds)
            result = self._scan.draw(problem, x, pace, memory, rng)
            x, flips = result.x.copy(), flips + result.progress["flips"][0]
            effects, fitted = _draw_effects(problem, x, rng)
            probability += result.probability / self._rounds
        result.progress["flips"] = flips
        return Result(x, x, probability, result.progress), effects


def _problem(gram: Gram, weighted: Any, variance: float, extra: Any, log_odds: Any) -> Problem:
    diagonal, response = gram.diagonal, gram.design.products(weighted[None])[0]
    if len(extra) > len(diagonal):
        diagonal = np.append(diagonal, gram.weigh(np.ones(gram.design.n)).sum())
        response = np.append(response, weighted.sum())
    return Problem(gram, diagonal, response, variance / extra, log_odds, variance)


def _draw_effects(problem: Problem, x: np.ndarray, rng: Any) -> tuple[np.ndarray, np.ndarray]:
    """The active coefficients from their normal conditional, and their linear predictor."""
    active, effects = np.flatnonzero(x), np.zeros(len(x))
    columns = problem.columns(active)
    if len(active):
        precision = problem.gram.weigh(columns) @ columns.T + np.diag(problem.ridge[active])
        lower, failed = dpotrf(precision, lower=True)
        if failed:
            raise SamplingError("The included columns are collinear beyond double precision.")
        standard = dtrtrs(lower, problem.response[active], lower=True)[0]
        standard += np.sqrt(problem.squares) * rng.standard_normal(len(active))
        effects[active] = dtrtrs(lower, standard, lower=True, trans=1)[0]
    return effects, effects[active] @ columns
