"""Weighted and unweighted draws, for any source of conditionals (Zanella and Roberts 2019).

A *walker* holds a state and the rates of the jumps out of it. An *engine*, the compiled part of a
`Source`, fills the walker with the conditionals of one kind of model. Both are NamedTuples of
arrays that implement the operations below.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_tgs._base.kernels import kernel, operation, scalars

DONE = 0
"""Each engine lists its other statuses. Unless one is fatal, the same call resumes the draw."""
_NO_PROGRESS = scalars(flips=np.int64, elapsed=float, weight=float, log_scale=float)
_NO_PROGRESS["log_scale"] = np.inf


@operation
def refresh(engine: Any, walker: Any) -> int:
    """Bring the walker up to date with its state, and return a status."""
    raise NotImplementedError


@operation
def total_rate(walker: Any) -> tuple[float, float]:
    """Z(x) as ``(total, log_scale)``, Z = total · exp(log_scale). A forbidden x has Z = inf."""
    raise NotImplementedError


@operation
def jump(walker: Any, rng: Generator) -> None:
    """Choose a coordinate in proportion to its rate and give it a new value."""
    raise NotImplementedError


@operation
def credit(walker: Any, weight: float, jumps: float) -> None:
    """Add the current conditionals to the Rao-Blackwellised sums.

    ``jumps`` is the weight times Z, which stays finite where the weight is 0.
    """
    raise NotImplementedError


def new_progress() -> np.ndarray:
    """How far a draw has come. Its summed weight is ``weight · exp(-log_scale)``."""
    return _NO_PROGRESS.copy()


def log_mean_weight(progress: np.ndarray) -> float:
    flips, _, weight, log_scale = progress.item()
    return float(np.log(weight / max(flips, 1)) - log_scale) if weight > 0 else -np.inf


@kernel
def weighted_draw(
    engine: Any, walker: Any, progress: np.ndarray, flips: int, rng: Generator
) -> int:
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
                for i in range(len(walker.x)):
                    walker.reported[i] = walker.x[i]
        if done.flips == flips:
            return DONE
        if not trapped:
            jump(walker, rng)
        done.flips += 1


@kernel
def unweighted_draw(
    engine: Any, walker: Any, progress: np.ndarray, duration: float, rng: Generator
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
