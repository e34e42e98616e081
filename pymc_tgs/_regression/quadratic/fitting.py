"""Fit a quadratic surrogate to a log likelihood, and pose the regression that it stands for.

A likelihood has ``values(linear parts, given)`` and ``slope(linear part, given)``. No fit can make
the draws wrong: a poor one only has fewer of its proposals accepted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.quadratic.curvature import (
    Apart,
    Curvature,
    Sample,
    concentrated_columns,
    curvature_of,
    find_apart,
    measure_weights,
    new_probe,
)
from pymc_tgs._regression.quadratic.judge import ColumnPool
from pymc_tgs._regression.quadratic.posing import Centre, Posed, SlabState, pose
from pymc_tgs._regression.quadratic.unswitched import Products, Shear, Terms

# Tuning computes a dozen Gram matrices. Beyond so many columns or operations, rows come on demand.
_MOST_WHOLE, _MOST_WORK = 2048, 2**34
_ROW_BYTES = 2**28
_MOST_SHEARS, _SHEAR_ENTRIES = 16, 2**22  # that are kept


class Surrogate(NamedTuple):
    curvature: Curvature
    centre: Centre
    skew: np.ndarray  # by row: the mean slope less that at the centre
    probe: np.ndarray  # a change of the linear part,
    bend: float  # and the curvature along it, by which later draws scale the whole


class Fitter:
    """What it keeps is only to save work, so it may serve any chain."""

    def __init__(self, design: Design, terms: Terms, likelihood: Any, budget: int):
        self._design, self._terms, self._likelihood = design, terms, likelihood
        self._is_whole = 8 * design.p**2 <= budget and design.p <= _MOST_WHOLE
        self._is_whole &= design.n * design.p**2 <= _MOST_WORK
        self._budget = min(budget, _ROW_BYTES)
        self._concentrated = concentrated_columns(design)
        self._held: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_held": {}}

    def _kept(self, name: str, key: tuple, make: Callable) -> Any:
        """What ``make`` returned last time, if the key is still the same."""
        old, value = self._held.get(name, (None, None))
        if old is None or not all(map(_is_same, old, key)):
            self._held[name] = key, (value := make())
        return value

    @property
    def pool(self) -> ColumnPool:
        return self._kept("pool", (), lambda: ColumnPool(self._design))

    def linear_part(self, sample: Sample) -> np.ndarray:
        return self.pool.times(sample.columns, sample.effects) + self._terms.matrix @ sample.terms

    def gram(self, design: Design, weights: np.ndarray | None) -> Gram:
        gram = Gram(design, weights, self._budget)
        gram.is_whole = self._is_whole
        return gram

    def _products(self, curvature: Curvature) -> Products:
        def make() -> Products:
            weights, apart, is_relative, matrix = curvature
            design, p = self._design.without(apart.columns), self._design.p
            if matrix is not None and self._is_whole:
                return Products(Gram.given(design, matrix[:p, :p]), matrix[:p, p:], matrix[p:, p:])
            design = design.with_weights(weights, centred=True) if is_relative else design
            return Products.of(self.gram(design, weights), self._terms)

        return self._kept("products", (curvature,), make)

    def _shear(self, curvature: Curvature, ridge: np.ndarray) -> Shear:
        """The terms' ridge is rounded, so that a few shears serve all draws."""
        products, apart = self._products(curvature), curvature.apart
        shears = self._kept("shears", (products,), dict)
        levels = np.round(4 * np.log(np.maximum(ridge, 1e-9 * products.among.diagonal() + 1e-200)))
        if (key := levels.tobytes()) not in shears:
            entries = products.cross.size + self._is_whole * self._design.p**2
            if len(shears) >= _MOST_SHEARS or len(shears) * entries > _SHEAR_ENTRIES:
                del shears[next(iter(shears))]
            shear = Shear.of(products, self._terms, np.exp(levels / 4), is_whole=True)
            if len(apart.columns):  # the intercept makes up for their usual values
                constant = shear.solve(self._terms.transposed @ curvature.weights)
                shear = shear._replace(matrix=shear.matrix.copy())
                shear.matrix[apart.columns] = np.outer(apart.usual, constant)
            shears[key] = shear
        return shears[key]

    def _bend(self, at: np.ndarray, probe: np.ndarray, given: np.ndarray) -> float:
        slope = self._likelihood.slope
        return float(probe @ (slope(at, given) - slope(at + probe, given)))

    def pose(self, state: SlabState, surrogate: Surrogate, temperature: float = 1.0) -> Posed:
        """The slope and the curvature's scale follow the model's other variables."""
        curvature, centre, skew, probe, usual_bend = surrogate

        def scale() -> float:
            bend = self._bend(centre.fitted + self._terms.matrix @ centre.terms, probe, state.given)
            return np.clip(bend / usual_bend, 1e-3, 1e3) if bend > 0 < usual_bend else 1.0

        def slopes(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            def make() -> tuple[np.ndarray, np.ndarray]:
                by_row = self._likelihood.slope(at, state.given) + skew
                return by_row, shear.gram.design.products(by_row[None])[0]

            return self._kept("slopes", (surrogate, state.given, at), make)

        variance = 1 / self._kept("scale", (surrogate, state.given), scale)
        shear = self._shear(curvature, variance * state.prior.precision)
        proposing, constants = curvature.apart.proposing(state, self._design)
        posed = pose(proposing, self._terms, shear, variance, centre, slopes, temperature)
        return posed._replace(constants=constants)

    def fit(
        self, samples: list[Sample], state: SlabState, old: Surrogate | None, rng: Generator
    ) -> Surrogate:
        """Match the mean slope and curvature, which gives about the posterior's mean and sd."""
        design, terms, count = self._design, self._terms, len(samples)
        parts = list(map(self.linear_part, samples))
        effects: Any = sum(np.bincount(s.columns, s.effects, design.p) for s in samples) / count
        mean_terms, at = np.mean([s.terms for s in samples], axis=0), np.mean(parts, axis=0)
        weights, skew = measure_weights(self._likelihood, samples, parts, rng)
        curvature = self._curvature(weights, at, state._replace(effects=effects), old, rng)
        shear, apart = self._shear(curvature, state.prior.precision), curvature.apart.columns
        # A column that is left out stays in the centre, as an offset.
        mean_terms += effects[apart] @ shear.matrix[apart]
        effects[apart] = 0.0
        fitted, pull = at - terms.matrix @ mean_terms, self._products(curvature).gram.times(effects)
        probe = new_probe(np.sqrt(weights), at, len(samples[-1].columns), rng)
        bend = float(np.mean([self._bend(at, probe, sample.given) for sample in samples[-8:]]))
        for sample in samples:  # less the slope that `pose` would find
            moved = sample.effects @ shear.matrix[sample.columns] - effects @ shear.matrix
            there = sample.terms + moved
            there[shear.redrawn] = mean_terms[shear.redrawn]
            skew -= self._likelihood.slope(fitted + terms.matrix @ there, sample.given) / count
        return Surrogate(curvature, Centre(effects, mean_terms, fitted, pull), skew, probe, bend)

    def _curvature(
        self,
        weights: np.ndarray,
        at: np.ndarray,
        mean: SlabState,
        old: Surrogate | None,
        rng: Generator,
    ) -> Curvature:
        likelihood, design, terms, apart = self._likelihood, self._design, self._terms, Apart()
        if old is not None and len(self._concentrated):
            solve = self._shear(old.curvature, mean.prior.precision).solve
            level = terms.matrix @ solve(terms.transposed @ old.curvature.weights)
            apart = find_apart(likelihood, design, self._concentrated, mean, at, weights, level)
        curvature = curvature_of(likelihood, design, terms, weights, apart, at, mean, rng)
        # Keeping the old one spares a new Gram matrix.
        return old.curvature if old and curvature.is_near(old.curvature) else curvature


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, np.ndarray) and np.array_equal(one, other))
