"""Fit a quadratic surrogate to a log likelihood, and pose the regression that it stands for.

No fit can make the draws wrong: a poor one only has fewer of its proposals accepted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from .posing import Centre, Posed, SlabPrior, SlabState, pose
from .true_logp import ColumnPool
from .unswitched import Products, Shear, Terms

# Tuning computes a dozen Gram matrices. Beyond so many columns or operations, rows come on demand.
_MOST_WHOLE, _MOST_WORK = 2048, 2**34
_ROW_BYTES = 2**28
_MOST_SHEARS, _SHEAR_ENTRIES = 16, 2**22  # that are kept
_FEW_ROWS = 300  # that matter to a rare column, and at most a tenth of all
_MOST_ENTRIES, _MOST_COLUMNS = 2**26, 500  # of X that are searched; columns that are integrated
_SPACING = 0.4  # of the quadrature's nodes: in sds near the centre, and in logs far from it
_FLAT = 3.0  # times: how much wider than the quadratic the effect's posterior must be
_WIDENING = 1.3  # of the variance, as a proposal had better be too wide
MOST_DENSE = 600  # columns and terms, for a likelihood that is no sum over rows
_FLOOR = 0.05  # the share of its squared slope that a row gets where it has no curvature
_T = TypeVar("_T")


class Likelihood(Protocol):
    """A log likelihood of the linear part. ``given`` is as in `SlabState`."""

    row_time: int  # a guess at the nanoseconds that it takes for a row

    @property
    def address(self) -> int:
        """As in `TrueModel`."""

    def values(self, linear_parts: Array, given: Array) -> Array: ...

    def slope(self, linear_part: Array, given: Array) -> Array: ...


class RareColumns(NamedTuple):
    """The columns that the surrogate leaves out, and what it proposes for them.

    Some columns matter in only a few rows, such as the dummy of a rare level. If those rows have no
    event, the likelihood is flat to one side. A quadratic would never propose that side, though
    most of the effect's mass may lie there. So the surrogate leaves such a column out, and has a
    normal in place of its prior that matches its own posterior, found by quadrature.
    """

    columns: Array = np.zeros(0, np.int64)
    usual: Array = np.zeros(0)  # the column's value in the other rows
    mean: Array = np.zeros(0)
    variance: Array = np.zeros(0)
    log_odds: Array = np.zeros(0)  # what that adds to those of inclusion

    def proposing(self, state: SlabState, design: Design) -> tuple[SlabState, Array]:
        """The state with the surrogate's prior, and the ``constants`` of a `TrueModel`."""
        prior, columns, constants = state.prior, self.columns, np.zeros(design.p)
        if len(columns) == 0:
            return state, constants
        mean, variance, log_odds = prior.mean.copy(), prior.variance.copy(), state.log_odds.copy()
        constants[columns] = np.log(self.variance / variance[columns]) / 2 - self.log_odds
        mean[columns], variance[columns] = self.mean, self.variance
        np.add.at(log_odds, design.by_column(np.arange(len(log_odds)))[columns], self.log_odds)
        prior = prior._replace(mean=mean, variance=variance)
        return state._replace(prior=prior, log_odds=log_odds), constants


def concentrated_columns(design: Design) -> Array:
    """Those whose spread is due to few rows, the fewest first."""
    rows, step = np.full(design.p, np.inf), max(2**20 // design.n, 1)
    for start in range(0, design.p if design.n * design.p <= _MOST_ENTRIES else 0, step):
        columns = design.columns(np.arange(start, min(start + step, design.p)))
        squares = np.square(columns - columns.mean(axis=1, keepdims=True))
        fourth = np.einsum("ji,ji->j", squares, squares)
        np.divide(squares.sum(axis=1) ** 2, fourth, rows[start : start + step], where=fourth > 0)
    order = np.argsort(rows, kind="stable")[:_MOST_COLUMNS]
    return order[rows[order] <= min(_FEW_ROWS, design.n / 10)]


class Sample(NamedTuple):
    """A state of the chain, as far as a fit needs it."""

    columns: Array
    effects: Array  # of those
    terms: Array
    given: Array

    @classmethod
    def of(cls, state: SlabState) -> "Sample":
        columns = np.flatnonzero(state.effects)
        return cls(columns, state.effects[columns], state.terms, state.given)


class Curvature(NamedTuple):
    weights: Array  # by row
    rare: RareColumns
    is_relative: bool  # only differences between rows matter, as in Cox's likelihood
    matrix: Array | None  # among all columns and terms, if the weights can't tell that

    def is_near(self, other: "Curvature") -> bool:
        is_plain = self.matrix is None and len(self.rare.columns) + len(other.rare.columns) == 0
        return is_plain and np.abs(self.weights - other.weights).sum() < 0.02 * self.weights.sum()


def new_probe(slope: Array, linear_part: Array, size: int, rng: Rng) -> Array:
    """A random change of every row by about its posterior sd, so that a kink has curvature too."""
    with np.errstate(all="ignore"):
        step = np.sqrt((size + 1) / (slope @ slope))
    step = np.clip(step, 1e-9 * np.abs(linear_part).max() + 1e-100, linear_part.std() / 2 + 0.5)
    return step * rng.choice([-1.0, 1.0], len(slope))


class Surrogate(NamedTuple):
    curvature: Curvature
    centre: Centre
    skew: Array  # by row: the mean slope less that at the centre
    probe: Array  # a change of the linear part,
    bend: float  # and the curvature along it, by which later draws scale the whole


class Fitter:
    """Fits and poses surrogates. What it keeps is only to save work, so it may serve any chain."""

    def __init__(self, design: Design, terms: Terms, likelihood: Likelihood, budget: int):
        self._design, self._terms, self._likelihood = design, terms, likelihood
        self._is_whole = 8 * design.p**2 <= budget and design.p <= _MOST_WHOLE
        self._is_whole &= design.n * design.p**2 <= _MOST_WORK
        self._budget = min(budget, _ROW_BYTES)
        self._concentrated = concentrated_columns(design)
        self._held: dict[str, Any] = {}

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_held": {}}

    def _kept(self, name: str, key: tuple, make: Callable[[], _T]) -> _T:
        """What ``make`` returned last time, if the key is still the same."""
        old, value = self._held.get(name, (None, None))
        if old is None or not all(map(_is_same, old, key)):
            self._held[name] = key, (value := make())
        return value

    @property
    def pool(self) -> ColumnPool:
        return self._kept("pool", (), lambda: ColumnPool(self._design))

    def linear_part(self, sample: Sample) -> Array:
        return self.pool.times(sample.columns, sample.effects) + self._terms.matrix @ sample.terms

    def gram(self, design: Design, weights: Array | None) -> Gram:
        gram = Gram(design, weights, self._budget)
        gram.is_whole = self._is_whole
        return gram

    def _products(self, curvature: Curvature) -> Products:
        def make() -> Products:
            weights, rare, is_relative, matrix = curvature
            design, p = self._design.without(rare.columns), self._design.p
            if matrix is not None and self._is_whole:
                return Products(Gram.given(design, matrix[:p, :p]), matrix[:p, p:], matrix[p:, p:])
            design = design.with_weights(weights, centred=True) if is_relative else design
            return Products.of(self.gram(design, weights), self._terms)

        return self._kept("products", (curvature,), make)

    def _shear(self, curvature: Curvature, prior: SlabPrior, variance: float = 1.0) -> Shear:
        """The terms' ridge is rounded, so that a few shears serve all draws. A field's is not."""
        products, rare, linked = self._products(curvature), curvature.rare, prior.linked
        ridge, exact = variance * prior.precision, [] if linked is None else variance * linked.data
        shears: dict[bytes, Shear] = self._kept("shears", (products,), dict)
        levels = np.round(4 * np.log(np.maximum(ridge, 1e-9 * products.among.diagonal() + 1e-200)))
        if (key := np.append(levels, exact).tobytes()) not in shears:
            entries = products.cross.size + self._is_whole * self._design.p**2 + 2 * len(exact)
            if len(shears) >= _MOST_SHEARS or len(shears) * entries > _SHEAR_ENTRIES:
                del shears[next(iter(shears))]
            shear = Shear.of(products, self._terms, np.exp(levels / 4), True, linked, variance)
            if len(rare.columns):  # the intercept makes up for their usual values
                constant = shear.factor.solve(self._terms.transposed @ curvature.weights)
                shear = shear._replace(matrix=shear.matrix.copy())
                shear.matrix[rare.columns] = np.outer(rare.usual, constant)
            shears[key] = shear
        return shears[key]

    def _bend(self, at: Array, probe: Array, given: Array) -> float:
        slope = self._likelihood.slope
        return float(probe @ (slope(at, given) - slope(at + probe, given)))

    def pose(self, state: SlabState, surrogate: Surrogate, temperature: float = 1.0) -> Posed:
        """The slope and the curvature's scale follow the model's other variables."""
        curvature, centre, skew, probe, usual_bend = surrogate

        def scale() -> float:
            bend = self._bend(centre.fitted + self._terms.matrix @ centre.terms, probe, state.given)
            return np.clip(bend / usual_bend, 1e-3, 1e3) if bend > 0 < usual_bend else 1.0

        def slopes(at: Array) -> tuple[Array, Array]:
            def make() -> tuple[Array, Array]:
                by_row = self._likelihood.slope(at, state.given) + skew
                return by_row, shear.gram.design.products(by_row[None])[0]

            return self._kept("slopes", (surrogate, state.given, at), make)

        variance = 1 / self._kept("scale", (surrogate, state.given), scale)
        shear = self._shear(curvature, state.prior, variance)
        proposing, constants = curvature.rare.proposing(state, self._design)
        posed = pose(proposing, shear, variance, centre, slopes, temperature)
        return posed._replace(constants=constants)

    def fit(
        self, samples: list[Sample], state: SlabState, old: Surrogate | None, rng: Rng
    ) -> Surrogate:
        """Match the mean slope and curvature, which gives about the posterior's mean and sd."""
        design, terms, count = self._design, self._terms, len(samples)
        parts = list(map(self.linear_part, samples))
        effects: Any = sum(np.bincount(s.columns, s.effects, design.p) for s in samples) / count
        mean_terms, at = np.mean([s.terms for s in samples], axis=0), np.mean(parts, axis=0)
        weights, skew = self._measure_weights(samples, parts, rng)
        mean = state._replace(effects=effects)
        curvature = self._curvature(at, weights, self._find_rare(mean, at, weights, old), mean, rng)
        if old and curvature.is_near(old.curvature):
            curvature = old.curvature  # which spares a new Gram matrix
        shear, rare = self._shear(curvature, state.prior), curvature.rare.columns
        # A column that is left out stays in the centre, as an offset.
        mean_terms += effects[rare] @ shear.matrix[rare]
        effects[rare] = 0.0
        fitted, pull = at - terms.matrix @ mean_terms, self._products(curvature).gram.times(effects)
        probe = new_probe(np.sqrt(weights), at, len(samples[-1].columns), rng)
        bend = float(np.mean([self._bend(at, probe, sample.given) for sample in samples[-8:]]))
        for sample in samples:  # less the slope that `pose` would find
            moved = sample.effects @ shear.matrix[sample.columns] - effects @ shear.matrix
            there = shear.centred(sample.terms + moved, mean_terms)
            skew -= self._likelihood.slope(fitted + terms.matrix @ there, sample.given) / count
        return Surrogate(curvature, Centre(effects, mean_terms, fitted, pull), skew, probe, bend)

    def _measure_weights(
        self, samples: list[Sample], linear_parts: list[Array], rng: Rng
    ) -> tuple[Array, Array]:
        """Each row's mean slope, and its curvature from how the slope changes towards the centre.

        Small probes alone would find a kink in only a few rows, and put all the weight on those.
        """
        likelihood, totals = self._likelihood, np.zeros((4, len(linear_parts[0])))
        centre = np.mean(linear_parts, axis=0)
        for sample, at in zip(samples, linear_parts, strict=True):
            slope = likelihood.slope(at, sample.given)
            probe = new_probe(slope, at, len(sample.columns), rng) / min(len(samples), 2)
            furthest = 6 * np.abs(probe)  # a chord across a flat tail would hide its steep end
            step = np.clip(centre - at, -furthest, furthest) + probe
            there = likelihood.slope(at + step, sample.given)
            totals += (slope - there) * step, step**2, slope, slope**2
        bends, spreads, slope, squares = totals / len(samples)
        curvature = bends / spreads
        if len(samples) == 1:  # far from the mode, a heavy tail curves the wrong way
            curvature = np.abs(curvature)
        curvature = np.where(curvature > 0, curvature, _FLOOR * squares)
        return curvature + 1e-12 * curvature.mean() + 1e-100, slope

    def _find_rare(
        self, state: SlabState, at: Array, weights: Array, old: Surrogate | None
    ) -> RareColumns:
        """``state`` has the mean effects, and ``at`` is their linear part."""
        if old is None or len(self._concentrated) == 0:
            return RareColumns()
        found, prior, terms = [], state.prior, self._terms
        # What the terms can make of a constant, and so take out of a column.
        solve = self._shear(old.curvature, prior).factor.solve
        level = terms.matrix @ solve(terms.transposed @ old.curvature.weights)
        for j in self._concentrated:
            (column,) = self._design.columns(np.array([j]))
            mean, variance = prior.mean[j], prior.variance[j]
            direction = column - (usual := np.median(column)) * level
            curvature, centre = weights @ direction**2, state.effects[j]
            sd = (curvature + 1 / variance) ** -0.5
            end = np.arcsinh((abs(centre - mean) + 4 * np.sqrt(variance)) / sd)
            nodes = np.arange(-end, end, _SPACING)
            changes = sd * np.sinh(nodes)
            effects = centre + changes
            log_mass = np.log(_SPACING * sd * np.cosh(nodes) / np.sqrt(2 * np.pi * variance))
            log_mass -= (effects - mean) ** 2 / (2 * variance)
            parts = at + np.append(changes, -centre)[:, None] * direction  # the last is without it
            logps = self._likelihood.values(parts, state.given)
            if not np.isfinite(logps[-1]):
                continue
            true = softmax(log_true := log_mass + logps[:-1] - logps[-1])
            middle = true @ effects
            if (spread := _WIDENING * true @ (effects - middle) ** 2) > (_FLAT * sd) ** 2:
                tilt = (mean**2 / variance - middle**2 / spread) / 2
                found.append((j, usual, middle, spread, logsumexp(log_true) + tilt))
        return RareColumns(*map(np.array, zip(*found, strict=True)))

    def _curvature(
        self, at: Array, by_row: Array, rare: RareColumns, mean: SlabState, rng: Rng
    ) -> Curvature:
        """Add what the curvature by row misses, if the rows' slopes depend on each other."""
        likelihood, design, terms = self._likelihood, self._design, self._terms
        slope = likelihood.slope(at, mean.given)
        probe = new_probe(slope, at, 0, rng) * (rng.random(len(at)) < 0.5)
        change = np.abs(likelihood.slope(at + probe, mean.given) - slope)
        if change[probe == 0].max(initial=0) <= 1e-6 * change.max():
            return Curvature(by_row, rare, False, None)
        if design.p + terms.count > MOST_DENSE or design.n * (design.p + terms.count) > 2**25:
            return Curvature(by_row, rare, abs(slope.sum()) < 1e-6 * np.abs(slope).sum(), None)
        predictors = design.without(rare.columns).columns(np.arange(design.p))
        columns = np.vstack([predictors, terms.transposed.toarray()])
        precision = np.append(1 / mean.prior.variance, mean.prior.precision)
        steps = (np.square(columns) @ by_row + precision) ** -0.5
        columns *= steps[:, None]
        bent = [
            likelihood.slope(at - column, mean.given) - likelihood.slope(at + column, mean.given)
            for column in columns
        ]
        matrix = np.array(bent) @ columns.T
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 4)
        vectors *= np.sqrt(np.abs(values) + 1e-12) / steps[:, None]
        return Curvature(by_row, rare, False, vectors @ vectors.T)


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, np.ndarray) and np.array_equal(one, other))
