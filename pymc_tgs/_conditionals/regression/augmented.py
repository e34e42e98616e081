"""Binomial and negative-binomial likelihoods, by Pólya-Gamma augmentation.

Given the augmentation, either is a weighted normal regression. A draw is a few rounds, each of
which draws the augmentation, then the indicators, then the coefficients.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_tgs._conditionals.regression import scan
from pymc_tgs._conditionals.regression.block import Problem
from pymc_tgs._conditionals.regression.effects import State, draw_effects, pose
from pymc_tgs._conditionals.regression.prior import IndicatorPrior
from pymc_tgs._conditionals.regression.windows import WindowScan
from pymc_tgs._conditionals.source import Settings
from pymc_tgs._graph.slab import Slab
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design import Design
from pymc_tgs._regression.gram import Gram
from pymc_tgs._regression.polya_gamma import draw_polya_gamma

_ANCHORS = 64  # fewer than usual, because new weights void their Gram matrix


class AugmentedLikelihood:
    def __init__(self, slab: Slab, design: Design, prior: IndicatorPrior, settings: Settings):
        self._slab, self._design = slab, design
        self.scan: Any = scan.WholeScan(prior, settings)
        self._rounds = 1  # an intercept under NUTS gains nothing from more
        if design.p > scan.FEW_COLUMNS:
            self.scan = WindowScan(prior, settings, _ANCHORS)
            self._rounds = 5 if self.scan.windows < 4 else 1
        elif slab.intercept is not None:
            self._rounds = 2
        self.default_flips = 300 * self._rounds * self.scan.windows

    def draw(
        self, state: State, pace: Pace, memory: dict, rng: Any
    ) -> tuple[scan.Result, np.ndarray]:
        """New indicators, and the effects given those."""
        x, fitted = state.x, self._fitted(state)
        pace = replace(pace, duration=pace.duration / self._rounds)
        total, visits, flips = np.zeros(len(x)), np.zeros(len(x)), 0
        for number in range(self._rounds):
            problem = self._augment(state, fitted, rng)
            # A column's Gram row costs a pass over X, so later rounds keep to the anchors.
            anchors = memory.get("anchors") if number else None
            draw = self.scan.draw if anchors is None else self.scan.draw_anchors
            result = draw(problem, x, pace, memory, rng)
            x, flips = result.x.copy(), flips + result.progress["flips"][0]
            effects, fitted = draw_effects(problem, x, rng)
            moved = slice(None) if anchors is None else anchors
            total[moved] += result.probability
            visits[moved] += 1
        result.progress["flips"] = flips
        return scan.Result(x, x, total / visits, result.progress), effects

    def pose(self, state: State, rng: Any) -> tuple[Problem, Callable]:
        """The regression on the indicators, and a function that draws the effects given them."""
        problem = self._augment(state, self._fitted(state), rng)
        return problem, lambda x: draw_effects(problem, x, rng)[0]

    def _fitted(self, state: State) -> np.ndarray:
        p = self._design.p
        return self._design.times(state.effects[:p]) + state.effects[p:].sum()

    def _augment(self, state: State, fitted: np.ndarray, rng: Any) -> Problem:
        y, offset = self._slab.y, state.values.offset
        shape = state.values.parameter + (y if self._slab.family == "negative_binomial" else 0.0)
        weights = draw_polya_gamma(shape, offset + fitted, rng)
        return pose(state, Gram(self._design, weights, 0), y - shape / 2 - weights * offset, 1.0)
