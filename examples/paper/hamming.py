"""HBS: the Hamming ball sampler of Titsias and Yau (2017), with radius 1.

Choose a centre uniformly from the ball around the state, and then a state from the ball around
the centre in proportion to f. A ball includes its own centre: two flips in every iteration
would never change the parity of the model's size. The conditionals come from the decomposition
and the vectorised exp and log that the package's kernel uses.
"""

import numpy as np
from numpy.random import Generator

from examples.paper.baseline import Baseline, Target, flip
from examples.paper.data import Problem
from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._jump import elementary
from pymc_tgs._regression.engine import cholesky
from pymc_tgs._regression.engine.cholesky import Cholesky
from pymc_tgs._regression.engine.problem import COLLINEAR

_MOVES_BETWEEN_REBUILDS = 2000
_CHUNK = 64


def hamming_ball(problem: Problem) -> Baseline:
    target, p = Target.of(problem), problem.X.shape[1]
    return Baseline(_run, target, (cholesky.new_cholesky(p, target.capacity + 1), np.zeros(p)))


@inline
def _rebuild(target: Target, chol: Cholesky, x: np.ndarray, page: int) -> None:
    chol.size[0] = 0
    for j in range(len(x)):
        chol.norm[page, j], chol.dot[page, j] = target.diagonal[j], target.response[j]
    for j in range(len(x)):
        if x[j]:
            cholesky.add(chol, j, target.gram[j], 0.0, page, page)


@inline
def _move(target: Target, chol: Cholesky, x: np.ndarray, j: int, page: int) -> None:
    """Follow the flip of j on the other page, so that it can be undone for nothing."""
    if x[j]:
        cholesky.add(chol, j, target.gram[j], 0.0, page, 1 - page)
    else:
        cholesky.drop(chol, j, page, 1 - page)


@inline
def _weigh(target: Target, chol: Cholesky, page: int, mass: np.ndarray) -> None:
    """Each neighbour's mass over the centre's."""
    size, left = chol.size[0], target.squares
    for m in range(size):
        left -= target.shrink * chol.fitted[m] ** 2
    norm, dot, scale = chol.norm[page], chol.dot[page], target.shrink / left
    diagonal, log_odds, half_dof = target.diagonal, target.log_odds, target.half_dof
    for j in range(len(mass)):
        mass[j] = log_odds - half_dof * elementary.log(1 - scale * dot[j] * dot[j] / norm[j])
    for j in range(len(mass)):
        mass[j] = elementary.exp(mass[j])
    for j in range(len(mass)):
        mass[j] = mass[j] if norm[j] > COLLINEAR * diagonal[j] else 0.0
    for m in range(size):
        its_norm, its_dot = cholesky.without(chol, m)
        loss = scale * its_dot * its_dot / its_norm
        mass[chol.active[m]] = np.exp(-log_odds - half_dof * np.log1p(loss))


@inline
def _choose(mass: np.ndarray, rng: Generator) -> int:
    """A neighbour, or ``len(mass)`` for the centre, whose mass is 1."""
    rest = rng.random() * (elementary.sum_of(mass) + 1)
    for start in range(0, len(mass), _CHUNK):
        chunk = mass[start : start + _CHUNK]
        part = elementary.sum_of(chunk)
        if rest >= part:
            rest -= part
            continue
        for j in range(len(chunk)):
            if rest < chunk[j]:
                return start + j
            rest -= chunk[j]
    return len(mass)


@kernel
def _run(
    target: Target, work: tuple, x: np.ndarray, counts: np.ndarray, steps: int, rng: Generator
) -> None:
    chol, mass = work
    p, page, moves_left = len(x), 0, 0
    for t in range(steps):
        if moves_left == 0:
            _rebuild(target, chol, x, page)
            moves_left = _MOVES_BETWEEN_REBUILDS
        i = int(rng.random() * (p + 1))
        if i < p:
            if not x[i] and chol.norm[page, i] <= COLLINEAR * target.diagonal[i]:
                continue  # staying put at a collinear centre keeps the chain reversible
            flip(x, counts, i, steps - t)
            _move(target, chol, x, i, page)
            page = 1 - page
        _weigh(target, chol, page, mass)
        j = _choose(mass, rng)
        if j < p:
            flip(x, counts, j, steps - t)
            if j == i:
                chol.size[0] += 1 if x[j] else -1
            else:
                _move(target, chol, x, j, page)
            page = 1 - page
        moves_left -= j != i
