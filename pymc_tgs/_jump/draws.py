"""Weighted and unweighted draws, for any source of conditionals (Zanella and Roberts 2019).

A *walker* holds a state and the rates of the jumps out of it. An *engine*, the compiled part of a
`Source`, fills the walker with the conditionals of one kind of model. Both are NamedTuples of
arrays that implement the operations below.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_tgs._base.kernels import inline, kernel, operation, scalars
from pymc_tgs._base.types import Array, Rng
from .elementary import copy

DONE = 0
"""Each engine lists its other statuses. Unless one is fatal, the same call resumes the draw."""
_NO_PROGRESS = scalars(flips=np.int64, elapsed=float, weight=float, log_scale=float)
_NO_PROGRESS["log_scale"] = np.inf


class Walker(Protocol):
    @property
    def x(self) -> Array: ...

    @property
    def reported(self) -> Array:
        """The visited state that a weighted draw returns."""


@operation
def refresh(engine: tuple, walker: Walker) -> int:
    """Bring the walker up to date with its state, and return a status."""
    raise NotImplementedError


@operation
def total_rate(walker: Walker) -> tuple[float, float]:
    """Z(x) as ``(total, log_scale)``, Z = total · exp(log_scale). A forbidden x has Z = inf."""
    raise NotImplementedError


@operation
def jump(walker: Walker, rng: Rng) -> None:
    """Choose a coordinate in proportion to its rate and give it a new value."""


@operation
def credit(walker: Walker, weight: float, jumps: float) -> None:
    """Add the current conditionals to the Rao-Blackwellised sums.

    ``jumps`` is the weight times Z, which stays finite where the weight is 0.
    """


class Tally(NamedTuple):
    """The Rao-Blackwellised sums: conditional probabilities, times the weights of their states.

    A walker adds a conditional only as it is about to change, with all the weight it has had.
    """

    sums: Array
    weight: Array  # one number: the weight of every state so far


@inline
def clear_tally(tally: Tally) -> None:
    tally.weight[0] = 0.0
    for k in range(len(tally.sums)):
        tally.sums[k] = 0.0


@inline
def add_to_tally(tally: Tally, first: int, probability: Array, weight: float) -> None:
    sums = tally.sums[first : first + len(probability)]
    for k in range(len(sums)):
        sums[k] += weight * probability[k]


@inline
def tally_mean(tally: Tally, k: int, otherwise: float) -> float:
    return min(tally.sums[k] / tally.weight[0], 1.0) if tally.weight[0] > 1e-290 else otherwise


def new_progress() -> Array:
    """How far a draw has come. Its summed weight is ``weight · exp(-log_scale)``."""
    return _NO_PROGRESS.copy()


def log_mean_weight(progress: Array) -> float:
    flips, _, weight, log_scale = progress.item()
    return float(np.log(weight / max(flips, 1)) - log_scale) if weight > 0 else -np.inf


@kernel
def weighted_draw(engine: tuple, walker: Walker, progress: Array, flips: int, rng: Rng) -> int:
    """Jump ``flips`` times, and report a visited state chosen in proportion to 1 / Z.

    The start does not count, unless there is no jump: then the draw tells that state's weight.
    """
    done = progress[0]
    while True:
        status = refresh(engine, walker)
        if status != DONE:
            return status
        total, log_scale = total_rate(walker)
        trapped = total == 0  # no other state can be reached, so any weight will do
        weight = 1.0 if trapped else 1 / total
        counts = done.flips > 0 or flips == 0
        if counts:
            credit(walker, weight if log_scale == 0 else weight * np.exp(-log_scale), 1.0)
        if counts and log_scale < np.inf:
            if log_scale < done.log_scale:
                done.weight *= np.exp(log_scale - done.log_scale)
                done.log_scale = log_scale
            elif log_scale > done.log_scale:
                weight *= np.exp(done.log_scale - log_scale)
            done.weight += weight
            if rng.random() * done.weight < weight:
                copy(walker.x, walker.reported)
        if done.flips == flips:
            return DONE
        if not trapped:
            jump(walker, rng)
        done.flips += 1


@kernel
def unweighted_draw(
    engine: tuple, walker: Walker, progress: Array, duration: float, rng: Rng
) -> int:
    """Run the jumps in continuous time for ``duration``. This leaves the target invariant."""
    done = progress[0]
    while True:
        status = refresh(engine, walker)
        if status != DONE:
            return status
        total, log_scale = total_rate(walker)
        wait = rng.standard_exponential() if total > 0 else 1.0
        stay = wait / total
        if log_scale > 0 and total > 0:
            stay *= np.exp(-log_scale)
        left = duration - done.elapsed
        credit(walker, min(stay, left), wait * left / stay if stay > left else wait)
        if stay > left:
            return DONE
        done.elapsed += stay
        jump(walker, rng)
        done.flips += 1
