"""TGS and wTGS: the package's regression kernel, run for any number of flips."""

import time

import numpy as np

import pymc_tgs as tgs
from examples.paper.data import Problem
from pymc_tgs._jump.pace import Pace


class Tempered:
    def __init__(self, problem: Problem, variant: str):
        X, y, c, h = problem
        model = tgs.spike_and_slab(X, y, slab_variance=c, prior_inclusion=h)
        self._empty = {"gamma": np.zeros(X.shape[1], model["gamma"].dtype)}
        step = tgs.TemperedGibbs(
            variant=variant, explore=5.0, weighted=True, model=model, initial_point=self._empty
        )
        # A step's draws have one length. Its source lets burn-in and sampling differ.
        (self._source,) = step._sources
        self.start(np.random.default_rng(0))
        self.overhead = min(self._time_no_flips() for _ in range(10))

    def _time_no_flips(self) -> float:
        start = time.process_time()
        self.advance(0)
        return time.process_time() - start

    def start(self, rng: np.random.Generator) -> None:
        self._rng, self._point = rng, self._empty

    def advance(self, iterations: int) -> tuple[np.ndarray, float]:
        pace = Pace(True, iterations, 0.0)
        draw = self._source.draw(self._point, pace, self._source.new_memory(), self._rng)
        self._point = draw.last
        return draw.stats["gamma_probability"].astype(float), draw.log_weight
