"""Measure a log likelihood's curvature, from its slopes at some states of the chain."""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.quadratic.posing import SlabState
from pymc_tgs._regression.quadratic.rare import Apart
from pymc_tgs._regression.quadratic.unswitched import Terms

MOST_DENSE = 600  # columns and terms, for a likelihood that is no sum over rows
_FLOOR = 0.05  # the share of its squared slope that a row gets where it has no curvature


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


def new_probe(slope: np.ndarray, linear_part: np.ndarray, size: int, rng: Any) -> np.ndarray:
    """A random change of every row by about its posterior sd, so that a kink has curvature too."""
    with np.errstate(all="ignore"):
        step = np.sqrt((size + 1) / (slope @ slope))
    step = np.clip(step, 1e-9 * np.abs(linear_part).max() + 1e-100, linear_part.std() / 2 + 0.5)
    return step * rng.choice([-1.0, 1.0], len(slope))


def measure_weights(
    likelihood: Any, samples: list[Sample], linear_parts: list[np.ndarray], rng: Any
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
    at: np.ndarray, state: SlabState, rng: Any,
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
