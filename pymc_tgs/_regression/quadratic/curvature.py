"""Measure a log likelihood's curvature, from its slopes at some states of the chain.

Some columns matter in only a few rows, such as the dummy of a rare level. If those rows have no
event, the likelihood is flat to one side. A quadratic would never propose that side, though most
of the effect's mass may lie there. So the surrogate leaves such a column out, and has a normal in
place of its prior that matches its own posterior, found by quadrature.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.quadratic.posing import SlabState
from pymc_tgs._regression.quadratic.unswitched import Terms

_FEW_ROWS = 300  # that matter, and at most a tenth of all
_MOST_ENTRIES, _MOST_COLUMNS = 2**26, 500  # that are looked through, and that are integrated
_SPACING = 0.4  # of the nodes: in sds near the centre, and in logs far from it
_FLAT = 3.0  # times: how much wider than the quadratic the effect's posterior must be
_WIDENING = 1.3  # of the variance, as a proposal had better be too wide
MOST_DENSE = 600  # columns and terms, for a likelihood that is no sum over rows
_FLOOR = 0.05  # the share of its squared slope that a row gets where it has no curvature


class Apart(NamedTuple):
    """The columns that the surrogate leaves out, and what it proposes for them."""

    columns: np.ndarray = np.zeros(0, np.int64)
    usual: np.ndarray = np.zeros(0)  # the column's value in the other rows
    mean: np.ndarray = np.zeros(0)
    variance: np.ndarray = np.zeros(0)
    log_odds: np.ndarray = np.zeros(0)  # what that adds to those of inclusion

    def proposing(self, state: SlabState, design: Design) -> tuple[SlabState, np.ndarray]:
        """The state with the surrogate's prior, and by column the constant that the true adds."""
        prior, columns, constants = state.prior, self.columns, np.zeros(design.p)
        if len(columns) == 0:
            return state, constants
        mean, variance, log_odds = prior.mean.copy(), prior.variance.copy(), state.log_odds.copy()
        constants[columns] = np.log(self.variance / variance[columns]) / 2 - self.log_odds
        mean[columns], variance[columns] = self.mean, self.variance
        np.add.at(log_odds, design.by_column(np.arange(len(log_odds)))[columns], self.log_odds)
        prior = prior._replace(mean=mean, variance=variance)
        return state._replace(prior=prior, log_odds=log_odds), constants


def concentrated_columns(design: Design) -> np.ndarray:
    """Those whose spread is due to few rows, the fewest first."""
    rows, step = np.full(design.p, np.inf), max(2**20 // design.n, 1)
    for start in range(0, design.p if design.n * design.p <= _MOST_ENTRIES else 0, step):
        columns = design.columns(np.arange(start, min(start + step, design.p)))
        squares = np.square(columns - columns.mean(axis=1, keepdims=True))
        fourth = np.einsum("ji,ji->j", squares, squares)
        np.divide(squares.sum(axis=1) ** 2, fourth, rows[start : start + step], where=fourth > 0)
    order = np.argsort(rows, kind="stable")[:_MOST_COLUMNS]
    return order[rows[order] <= min(_FEW_ROWS, design.n / 10)]


def find_apart(
    likelihood: Any, design: Design, candidates: np.ndarray, state: SlabState, at: np.ndarray,
    weights: np.ndarray, level: np.ndarray,
) -> Apart:  # fmt: skip
    """``state`` has the mean effects, and ``at`` is their linear part.

    ``level`` is what the terms can make of a constant, and so take out of a column.
    """
    found, prior = [], state.prior
    for j in candidates:
        (column,), mean, variance = design.columns(np.array([j])), prior.mean[j], prior.variance[j]
        direction = column - (usual := np.median(column)) * level
        curvature, centre = weights @ direction**2, state.effects[j]
        sd = (curvature + 1 / variance) ** -0.5
        end = np.arcsinh((abs(centre - mean) + 4 * np.sqrt(variance)) / sd)
        nodes = np.arange(-end, end, _SPACING)
        changes = sd * np.sinh(nodes)
        effects = centre + changes
        log_mass = np.log(_SPACING * sd * np.cosh(nodes) / np.sqrt(2 * np.pi * variance))
        log_mass -= (effects - mean) ** 2 / (2 * variance)
        logps = likelihood.values(
            at + np.append(changes, -centre)[:, None] * direction, state.given
        )
        if not np.isfinite(logps[-1]):
            continue
        true = softmax(log_true := log_mass + logps[:-1] - logps[-1])
        middle = true @ effects
        if (spread := _WIDENING * true @ (effects - middle) ** 2) > (_FLAT * sd) ** 2:
            tilt = (mean**2 / variance - middle**2 / spread) / 2
            found.append((j, usual, middle, spread, logsumexp(log_true) + tilt))
    return Apart(*map(np.array, zip(*found, strict=True)))


class Sample(NamedTuple):
    """A state of the chain, as far as a fit needs it."""

    columns: np.ndarray
    effects: np.ndarray  # of those
    terms: np.ndarray
    given: np.ndarray

    @classmethod
    def of(cls, state: SlabState) -> "Sample":
        columns = np.flatnonzero(state.effects)
        return cls(columns, state.effects[columns], state.terms, state.given)


class Curvature(NamedTuple):
    weights: np.ndarray  # by row
    apart: Apart
    is_relative: bool  # only differences between rows matter, as in Cox's likelihood
    matrix: np.ndarray | None  # among all columns and terms, if the weights can't tell that

    def is_near(self, other: "Curvature") -> bool:
        is_plain = self.matrix is None and len(self.apart.columns) + len(other.apart.columns) == 0
        return is_plain and np.abs(self.weights - other.weights).sum() < 0.02 * self.weights.sum()


def new_probe(slope: np.ndarray, linear_part: np.ndarray, size: int, rng: Generator) -> np.ndarray:
    """A random change of every row by about its posterior sd, so that a kink has curvature too."""
    with np.errstate(all="ignore"):
        step = np.sqrt((size + 1) / (slope @ slope))
    step = np.clip(step, 1e-9 * np.abs(linear_part).max() + 1e-100, linear_part.std() / 2 + 0.5)
    return step * rng.choice([-1.0, 1.0], len(slope))


def measure_weights(
    likelihood: Any, samples: list[Sample], linear_parts: list[np.ndarray], rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean curvature and slope, from differences of slopes."""
    totals = np.zeros((3, len(linear_parts[0])))
    for sample, at in zip(samples, linear_parts, strict=True):
        slope = likelihood.slope(at, sample.given)
        probe = new_probe(slope, at, len(sample.columns), rng)
        totals += (slope - likelihood.slope(at + probe, sample.given)) / probe, slope, slope**2
    curvature, slope, squares = totals / len(samples)
    if len(samples) == 1:  # far from the mode, a heavy tail curves the wrong way
        curvature = np.abs(curvature)
    curvature = np.where(curvature > 0, curvature, _FLOOR * squares)
    return curvature + 1e-12 * curvature.mean() + 1e-100, slope


def curvature_of(
    likelihood: Any, design: Design, terms: Terms, weights: np.ndarray, apart: Apart,
    at: np.ndarray, state: SlabState, rng: Generator,
) -> Curvature:  # fmt: skip
    """Add to the weights what they miss, if the rows' slopes depend on each other."""
    slope = likelihood.slope(at, state.given)
    probe = new_probe(slope, at, 0, rng) * (rng.random(len(at)) < 0.5)
    change = np.abs(likelihood.slope(at + probe, state.given) - slope)
    if change[probe == 0].max(initial=0) <= 1e-6 * change.max():
        return Curvature(weights, apart, False, None)
    if design.p + terms.count > MOST_DENSE or design.n * (design.p + terms.count) > 2**25:
        return Curvature(weights, apart, abs(slope.sum()) < 1e-6 * np.abs(slope).sum(), None)
    columns = np.vstack(
        [design.without(apart.columns).columns(np.arange(design.p)), terms.transposed.toarray()]
    )
    precision = np.append(1 / state.prior.variance, state.prior.precision)
    steps = (np.square(columns) @ weights + precision) ** -0.5
    columns *= steps[:, None]
    bent = [
        likelihood.slope(at - column, state.given) - likelihood.slope(at + column, state.given)
        for column in columns
    ]
    matrix = np.array(bent) @ columns.T
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 4)
    vectors *= np.sqrt(np.abs(values) + 1e-12) / steps[:, None]
    return Curvature(weights, apart, False, vectors @ vectors.T)
