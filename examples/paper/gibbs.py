"""GS: random-scan Metropolised Gibbs, in O(size²) a proposal from a Cholesky factor."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from examples.paper.baseline import Baseline, Target, flip
from examples.paper.data import Problem
from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._regression.engine.problem import COLLINEAR


class Factor(NamedTuple):
    active: np.ndarray
    lower: np.ndarray  # the Cholesky factor of those columns, with reciprocals on its diagonal
    fitted: np.ndarray  # L⁻¹Xᵀy


def gibbs(problem: Problem) -> Baseline:
    target = Target.of(problem)
    room = target.capacity + 1
    factor = Factor(np.zeros(room, np.int64), np.zeros((room, room)), np.zeros(room))
    return Baseline(_run, target, factor)


@inline
def _project(target: Target, factor: Factor, size: int, j: int) -> tuple[float, float]:
    """Column j's squared norm and product with y, the first ``size`` columns projected out.

    Its coordinates go in row ``size`` of the factor.
    """
    active, lower, fitted = factor
    norm, dot = target.diagonal[j], target.response[j]
    for m in range(size):
        value = target.gram[active[m], j]
        for k in range(m):
            value -= lower[m, k] * lower[size, k]
        value *= lower[m, m]
        lower[size, m] = value
        norm -= value * value
        dot -= value * fitted[m]
    return norm, dot


@inline
def _refactor(target: Target, factor: Factor, first: int, size: int) -> float:
    """Recompute the factor from row ``first`` on, and return the residual sum of squares."""
    active, lower, fitted = factor
    for m in range(first, size):
        norm, dot = _project(target, factor, m, active[m])
        lower[m, m] = 1 / np.sqrt(norm)
        fitted[m] = dot * lower[m, m]
    left = target.squares
    for m in range(size):
        left -= target.shrink * fitted[m] ** 2
    return left


@inline
def _explained_by(lower: np.ndarray, fitted: np.ndarray, size: int, position: int) -> float:
    """The fit lost by dropping an active column, from one column of the factor's inverse."""
    variance, coefficient = 0.0, 0.0
    for m in range(position, size):
        value = 1.0 if m == position else 0.0
        for k in range(position, m):
            value -= lower[m, k] * lower[size, k]
        lower[size, m] = value = value * lower[m, m]
        variance += value * value
        coefficient += value * fitted[m]
    return coefficient * coefficient / variance


@kernel
def _run(
    target: Target, factor: Factor, x: np.ndarray, counts: np.ndarray, steps: int, rng: Generator
) -> None:
    active, lower, fitted = factor
    size = 0
    for j in range(len(x)):
        if x[j]:
            active[size] = j
            size += 1
    left = _refactor(target, factor, 0, size)
    for t in range(steps):
        j, log_uniform = int(rng.random() * len(x)), -rng.standard_exponential()
        if x[j]:
            first = 0
            while active[first] != j:
                first += 1
            loss = target.shrink * _explained_by(lower, fitted, size, first) / left
            if log_uniform > -target.log_odds - target.half_dof * np.log1p(loss):
                continue
            size -= 1
            for m in range(first, size):
                active[m] = active[m + 1]
        else:
            norm, dot = _project(target, factor, size, j)
            if norm <= COLLINEAR * target.diagonal[j]:
                continue
            explained = target.shrink * dot * dot
            gain = target.half_dof * explained / (norm * left - explained)
            # log(1 + t) ≤ t rejects nearly every proposal without a logarithm.
            if log_uniform > target.log_odds + gain:
                continue
            if log_uniform > target.log_odds + target.half_dof * np.log1p(gain / target.half_dof):
                continue
            first, active[size] = size, j
            size += 1
        left = _refactor(target, factor, first, size)
        flip(x, counts, j, steps - t)
