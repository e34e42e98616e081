"""Run and time the four regression samplers in the same way."""

import time
from typing import NamedTuple, Protocol

import numpy as np

from examples.paper.data import Problem
from examples.paper.gibbs import gibbs
from examples.paper.hamming import hamming_ball
from examples.paper.tempered import Tempered


class Sampler(Protocol):
    overhead: float  # the seconds of Python in one call of `advance`

    def start(self, rng: np.random.Generator) -> None:
        """Go back to the empty model."""

    def advance(self, iterations: int) -> tuple[np.ndarray, float]:
        """The PIPs estimated from these iterations alone, and the log of their mean weight."""


class Runs(NamedTuple):
    pips: np.ndarray  # (run, predictor)
    iterations: int  # after burn-in
    seconds: float  # the mean CPU time of those iterations


def build(name: str, problem: Problem) -> Sampler:
    if name in ("TGS", "wTGS"):
        return Tempered(problem, name.lower())
    return {"GS": gibbs, "HBS": hamming_ball}[name](problem)


def repeat(sampler: Sampler, runs: int, iterations: int, burn_in: float, seed: int = 0) -> Runs:
    """Independent runs. ``burn_in`` is a multiple of ``iterations``, and is not timed."""
    pips, seconds = [], 0.0
    for rng in np.random.default_rng(seed).spawn(runs):
        sampler.start(rng)
        sampler.advance(max(round(burn_in * iterations), 1))
        start = time.process_time()
        pips.append(sampler.advance(iterations)[0])
        seconds += time.process_time() - start - sampler.overhead
    return Runs(np.array(pips), iterations, seconds / runs)


def iterations_in(sampler: Sampler, seconds: float) -> int:
    """How many iterations take this much CPU time, from pilot runs."""
    iterations = 100
    while (pilot := repeat(sampler, 3, iterations, 0.2, seed=1)).seconds < seconds / 4:
        iterations *= 3
    return max(round(iterations * seconds / pilot.seconds), 1)
