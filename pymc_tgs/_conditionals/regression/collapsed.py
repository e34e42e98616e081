"""Conditionals for a spike-and-slab regression whose coefficients are model variables.

The indicators jump with the coefficients integrated out, and the coefficients are then drawn
exactly.
"""

from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._conditionals.regression.augmented import AugmentedLikelihood
from pymc_tgs._conditionals.regression.effects import SlabValues, State
from pymc_tgs._conditionals.regression.known_noise import NormalLikelihood
from pymc_tgs._conditionals.regression.prior import IndicatorPrior
from pymc_tgs._conditionals.source import Draw, Settings, Source, probe_states
from pymc_tgs._graph.layout import Point, probability_stat
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.slab import find_slab
from pymc_tgs._graph.target import Target
from pymc_tgs._inputs import read_predictors
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression import polya_gamma
from pymc_tgs._regression.design import Design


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
        self._known: tuple[np.ndarray, SlabValues] | None = None
        self._prior = IndicatorPrior(target, slab.factors)
        likelihood = NormalLikelihood if self._is_normal else AugmentedLikelihood
        self._likelihood = likelihood(slab, self.design, self._prior, settings)
        self.default_flips = self._likelihood.default_flips
        if self._prior.general is not None:  # every flip evaluates it for each column
            self.default_duration = 4.0
        self.description = (
            f"the compiled regression kernel{self._likelihood.scan.description}, with "
            f"{' and '.join(var.name for var in self.extra_vars)} integrated out"
            + ("" if self._is_normal else " by Pólya-Gamma augmentation")
        )
        self._check()

    @property
    def expected_rate(self) -> float:
        return self._likelihood.scan.expected_rate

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
            fast += 0.0 if slab.intercept is None else point[slab.intercept.name]
            expected = plain.at(point | space.decode(x))
            if not np.allclose(fast, expected, rtol=1e-5, atol=1e-5 * np.abs(expected).max()):
                raise Unrecognised("the recognised regression differs from the model's")

    def _is_supported(self, values: SlabValues) -> bool:
        spike_is_fine = self._is_normal or not values.spike.any()
        return spike_is_fine and (self._prior.is_independent or not values.swapped.any())

    def _values(self, point: Point) -> SlabValues:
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
            self._known = (
                context,
                SlabValues(multiplier, sd, offset, parameter, spike, extra, swapped),
            )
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
        state = State(values, x, effects, log_odds)
        result, effects = self._likelihood.draw(state, pace, memory, rng)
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
