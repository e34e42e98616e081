"""What the two regression baselines share: the target's sufficient statistics, and the tally.

The baselines are compiled with the package's own decorators, so no sampler has better options.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from examples.paper.data import Problem
from pymc_tgs._base.kernels import inline


class Target(NamedTuple):
    """log f = size · log_odds − half_dof · log(squares − shrink · bᵀG⁻¹b)."""

    gram: np.ndarray
    diagonal: np.ndarray
    response: np.ndarray
    squares: float
    shrink: float
    half_dof: float
    log_odds: float
    capacity: int  # more columns than this are always collinear

    @classmethod
    def of(cls, problem: Problem) -> "Target":
        X, y = problem.X - problem.X.mean(axis=0), problem.y - problem.y.mean()
        gram, c, h = X.T @ X, problem.c, problem.h
        log_odds = np.log(h / (1 - h)) - np.log1p(c) / 2
        scalars = y @ y, c / (1 + c), (len(y) - 1) / 2, log_odds
        return cls(gram, np.diag(gram).copy(), X.T @ y, *scalars, min(X.shape))


class Baseline:
    """A `Sampler` that calls ``run(target, work, x, counts, steps, rng)``. ``work`` is scratch."""

    overhead = 0.0

    def __init__(self, run: Callable, target: Target, work: tuple):
        self._run, self._target, self._work = run, target, work

    def start(self, rng: Generator) -> None:
        self._rng, self._x = rng, np.zeros(len(self._target.gram), np.int64)

    def advance(self, iterations: int) -> tuple[np.ndarray, float]:
        counts = self._x * iterations
        self._run(self._target, self._work, self._x, counts, iterations, self._rng)
        return counts / iterations, 0.0


@inline
def flip(x: np.ndarray, counts: np.ndarray, j: int, remaining: int) -> None:
    """Flip j, and count it as staying so to the end. An iteration then costs no O(p) tally."""
    x[j] ^= 1
    counts[j] += remaining if x[j] else -remaining
