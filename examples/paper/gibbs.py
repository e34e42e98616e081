"""GS: random-scan Metropolised Gibbs, in O(size²) a proposal from a Cholesky factor."""

import numpy as np

from examples.paper.baseline import Target, flip
from examples.paper.data import Problem
from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._regression.engine.problem import COLLINEAR


class Gibbs:
    overhead = 0.0

    def __init__(self, problem: Problem):
        self._target = Target.of(problem)
        room = self._target.capacity + 1
        self._work = np.zeros(room, np.int64), np.zeros((room, room)), np.zeros(room)

    def start(self, rng: np.random.Generator) -> None:
        self._rng, self._x = rng, np.zeros(len(self._target.gram), np.int64)

    def advance(self, iterations: int) -> tuple[np.ndarray, float]:
        counts = self._x * iterations
        _run(self._target, *self._work, self._x, counts, iterations, self._rng)
        return counts / iterations, 0.0


@inline
def _project(
    target: Target, active: np.ndarray, lower: np.ndarray, fitted: np.ndarray, size: int, j: int
) -> tuple[float, float]:
    """Column j's squared norm and product with y, the first ``size`` columns projected out.

    Its coordinates go in row ``size`` of the factor, whose diagonal holds reciprocals.
    """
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
def _refactor(
    target: Target, active: np.ndarray, lower: np.ndarray, fitted: np.ndarray, first: int, size: int
) -> float:
    """Recompute the factor from row ``first`` on, and return the residual sum of squares."""
    for m in range(first, size):
        norm, dot = _project(target, active, lower, fitted, m, active[m])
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
    target: Target,
    active: np.ndarray,
    lower: np.ndarray,
    fitted: np.ndarray,
    x: np.ndarray,
    counts: np.ndarray,
    iterations: int,
    rng: np.random.Generator,
) -> None:
    size = 0
    for j in range(len(x)):
        if x[j]:
            active[size] = j
            size += 1
    left = _refactor(target, active, lower, fitted, 0, size)
    for t in range(iterations):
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
            norm, dot = _project(target, active, lower, fitted, size, j)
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
        left = _refactor(target, active, lower, fitted, first, size)
        flip(x, counts, j, iterations - t)
