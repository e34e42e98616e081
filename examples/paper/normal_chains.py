"""Random-scan Gibbs and the package's continuous jumps, on a normal target with mean zero."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._continuous.gaussian import Gaussian, NormalWalker, gaussian
from pymc_tgs._jump import draws


class Chain(NamedTuple):
    sums: np.ndarray  # of weight · x, then of the weights, then of their squares
    states: np.ndarray  # of the first few iterations
    weights: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.sums[:-2] / self.sums[-2]

    def weight_variance(self, iterations: int) -> float:
        """The variance of the weights, scaled to a mean of 1."""
        return iterations * self.sums[-1] / self.sums[-2] ** 2 - 1


def run_chain(
    form: str,
    covariance: np.ndarray,
    power: float,
    start: np.ndarray,
    iterations: int,
    rng: Generator,
    keep: int = 0,
) -> Chain:
    """``form`` is "GS" or one of `ContinuousTemperedGibbs`'s conditionals."""
    size, precision = len(start), np.linalg.inv(covariance)
    chain = Chain(np.zeros(size + 2), np.zeros((keep, size)), np.zeros(keep))
    if form == "GS":
        diagonal = np.diag(precision)
        slopes = np.eye(size) - precision / diagonal[:, None]
        _gibbs(slopes, diagonal**-0.5, np.array(start, float), chain, iterations, rng)
    else:
        source, walker = gaussian(precision, np.zeros(size), form, power)
        walker.x[:] = start
        _jumps(source, walker, chain, iterations, rng)
    return chain


def gibbs_asymptotic_variance(covariance: np.ndarray) -> np.ndarray:
    """Of each coordinate's mean. It is exact because a Gibbs update is linear in expectation."""
    diagonal = np.diag(np.linalg.inv(covariance))
    return 2 * len(covariance) * covariance**2 @ diagonal - np.diag(covariance)


@inline
def _record(chain: Chain, t: int, x: np.ndarray, weight: float) -> None:
    for i in range(len(x)):
        chain.sums[i] += weight * x[i]
    chain.sums[len(x)] += weight
    chain.sums[len(x) + 1] += weight * weight
    if t < len(chain.weights):
        chain.weights[t] = weight
        for i in range(len(x)):
            chain.states[t, i] = x[i]


@kernel
def _gibbs(
    slopes: np.ndarray, sd: np.ndarray, x: np.ndarray, chain: Chain, iterations: int, rng: Generator
) -> None:
    for t in range(iterations):
        i, mean = int(rng.random() * len(x)), 0.0
        for j in range(len(x)):
            mean += slopes[i, j] * x[j]
        x[i] = mean + sd[i] * rng.standard_normal()
        _record(chain, t, x, 1.0)


@kernel
def _jumps(
    source: Gaussian, walker: NormalWalker, chain: Chain, iterations: int, rng: Generator
) -> None:
    # A step reports one state a draw, and the paper's estimator averages over all of them.
    draws.refresh(source, walker)
    for t in range(iterations):
        draws.jump(walker, rng)
        draws.refresh(source, walker)
        total, log_scale = draws.total_rate(walker)
        _record(chain, t, walker.x, np.exp(-log_scale) / total)
