"""The textbook model's normal likelihood, given its noise and its offset."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_tgs._conditionals.regression.block import Problem
from pymc_tgs._conditionals.regression.effects import State, draw_effects, pose
from pymc_tgs._conditionals.regression.prior import IndicatorPrior
from pymc_tgs._conditionals.regression.scan import Result, WholeScan
from pymc_tgs._conditionals.regression.whitening import Whitening
from pymc_tgs._conditionals.regression.windows import WindowScan
from pymc_tgs._conditionals.source import Settings
from pymc_tgs._graph.slab import Slab
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design import Design
from pymc_tgs._regression.gram import Gram

_CHEAP_GRAM = 8 * 400**2  # bytes: a Gram matrix this small is computed whole for a single draw


class NormalLikelihood:
    def __init__(self, slab: Slab, design: Design, prior: IndicatorPrior, settings: Settings):
        self._y, self._gram = slab.y, Gram.shared(design, settings.cache_bytes)
        self._whitening: Whitening | None = None
        self.scan = (WholeScan if self._gram.is_whole else WindowScan)(prior, settings)
        self.default_flips = int(np.clip(1_000_000 // design.p, 100, 1000))
        if not self._gram.is_whole:
            self.default_flips = 1000 * self.scan.windows

    def draw(self, state: State, pace: Pace, memory: dict, rng: Any) -> tuple[Result, np.ndarray]:
        """New indicators, and the effects given those."""
        problem, effects_given = self.pose(state, rng)
        result = self.scan.draw(problem, state.x, pace, memory, rng)
        return result, effects_given(result.x)

    def pose(self, state: State, rng: Any) -> tuple[Problem, Callable]:
        """The regression on the indicators, and a function that draws the effects given them."""
        noise, spike = state.values.parameter, state.values.spike
        response, gram, variance = self._y - state.values.offset, self._gram, 1.0
        if spike.any():
            if self._whitening is None or not self._whitening.holds_for(noise, spike):
                self._whitening = Whitening(gram.design, noise, spike)
            response = self._whitening.rotation @ response
            gram = Gram(self._whitening.design, self._whitening.weights(noise, spike), _CHEAP_GRAM)
        elif (noise == noise[0]).all():
            variance = noise[0] ** 2
        else:
            gram = Gram(gram.design, noise**-2, _CHEAP_GRAM)
        problem = pose(state, gram, gram.weigh(response), variance)

        def effects_given(x: np.ndarray) -> np.ndarray:
            effects, fitted = draw_effects(problem, x, rng)
            if self._whitening is not None and spike.any():
                effects += self._whitening.draw_spikes(response - fitted, noise, spike, rng)
            return effects

        return problem, effects_given
