"""The textbook model's normal likelihood, given its noise and its offset."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._linear.gram import Gram
from pymc_tgs._linear.prior import Prior
from pymc_tgs._linear.problem import Problem
from pymc_tgs._linear.scan import Scanned
from pymc_tgs._linear.slab import SlabState, draw_effects, pose
from pymc_tgs._linear.whitening import Whitening
from pymc_tgs._linear.windows import choose_scan

_CHEAP_GRAM = 8 * 400**2  # bytes: a Gram matrix this small is computed whole for a single draw


class NormalResponse:
    def __init__(self, y: np.ndarray, gram: Gram, prior: Prior, attention: Attention):
        self._y, self._gram = y, gram
        self._whitening: Whitening | None = None
        self.scan = choose_scan(prior, attention, gram.design, gram)
        self.default_flips = self.scan.default_flips(1_000_000)

    def draw(
        self, state: SlabState, pace: Pace, memory: dict, rng: Any
    ) -> tuple[Scanned, np.ndarray]:
        """New indicators, and the effects given those."""
        problem, effects_given = self.pose(state, rng)
        result = self.scan.draw(problem, state.x, pace, memory, rng)
        return result, effects_given(result.x)

    def pose(self, state: SlabState, rng: Any) -> tuple[Problem, Callable]:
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
