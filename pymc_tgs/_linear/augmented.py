"""Binomial and negative-binomial likelihoods, by Pólya-Gamma augmentation.

Given the augmentation, either is a weighted normal regression. A draw is a few rounds, each of
which draws the augmentation, then the indicators, then the coefficients.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.gram import Gram
from pymc_tgs._linear.polya_gamma import draw_polya_gamma
from pymc_tgs._linear.prior import Prior
from pymc_tgs._linear.problem import Problem
from pymc_tgs._linear.scan import Scanned
from pymc_tgs._linear.slab import SlabState, draw_effects, pose
from pymc_tgs._linear.windows import choose_scan


class AugmentedResponse:
    def __init__(
        self, y: np.ndarray, design: Design, prior: Prior, attention: Attention,
        *, is_negative_binomial: bool, has_intercept: bool, is_table: bool = False,
    ):  # fmt: skip
        self._y, self._design, self._is_negative_binomial = y, design, is_negative_binomial
        self._prior = prior
        self.scan: Any = choose_scan(prior, attention, design, None, is_table)
        self._rounds = 1 + has_intercept  # an intercept under NUTS gains nothing from a second
        if not self.scan.is_whole:
            self._rounds = 5 if self.scan.windows < 4 else 1
        self.default_flips = 300 * self._rounds * self.scan.windows

    def draw(
        self, state: SlabState, pace: Pace, memory: dict, rng: Any
    ) -> tuple[Scanned, np.ndarray]:
        """New indicators, and the effects given those."""
        x, fitted = state.x, self._fitted(state)
        pace = replace(pace, duration=pace.duration / self._rounds)
        total, visits, flips = np.zeros(len(x)), np.zeros(len(x)), 0
        for number in range(self._rounds):
            problem = self._augment(state, fitted, rng)
            # A column's Gram row costs a pass over X, so later rounds keep to the anchors.
            anchors = memory.get("anchors") if number else None
            draw = self.scan.draw if anchors is None else self.scan.draw_focus
            result = draw(problem, x, pace, memory, rng)
            x, flips = result.x.copy(), flips + result.progress["flips"][0]
            effects, fitted = draw_effects(problem, x, rng)
            moved = slice(None) if anchors is None else anchors
            total[moved] += result.probability
            visits[moved] += 1
        result.progress["flips"] = flips
        return Scanned(x, x, total / visits, result.progress), effects

    def pose(self, state: SlabState, rng: Any) -> tuple[Problem, Callable]:
        """The regression on the indicators, and a function that draws the effects given them."""
        problem = self._augment(state, self._fitted(state), rng)
        return problem, lambda x: draw_effects(problem, x, rng)[0]

    def _fitted(self, state: SlabState) -> np.ndarray:
        p = self._design.p
        return self._design.times(state.effects[:p]) + state.effects[p:].sum()

    def _augment(self, state: SlabState, fitted: np.ndarray, rng: Any) -> Problem:
        y, offset = self._y, state.values.offset
        weights = draw_polya_gamma(shape := self._shape(state), offset + fitted, rng)
        return self._weighted(state, weights, y - shape / 2 - weights * offset)

    def _shape(self, state: SlabState) -> np.ndarray:
        return state.values.parameter + (self._y if self._is_negative_binomial else 0.0)

    def _weighted(self, state: SlabState, weights: np.ndarray, response: np.ndarray) -> Problem:
        return pose(state, Gram(self._design, weights, 0), response, 1.0)
