"""Rao-Blackwellised sums: conditional probabilities, weighted by the states that had them."""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline


class Tally(NamedTuple):
    """A walker adds a conditional only as it is about to change, with all the weight it has had."""

    sums: np.ndarray
    weight: np.ndarray  # one number: the weight of every state so far


def new_tally(size: int) -> Tally:
    return Tally(np.zeros(size), np.zeros(1))


@inline
def clear(tally: Tally) -> None:
    tally.weight[0] = 0.0
    for k in range(len(tally.sums)):
        tally.sums[k] = 0.0


@inline
def add(tally: Tally, first: int, probability: np.ndarray, weight: float) -> None:
    sums = tally.sums[first : first + len(probability)]
    for k in range(len(sums)):
        sums[k] += weight * probability[k]


@inline
def mean(tally: Tally, k: int, otherwise: float) -> float:
    return min(tally.sums[k] / tally.weight[0], 1.0) if tally.weight[0] > 1e-290 else otherwise
