"""Run the Metropolis steps on the blocks of a draw, and supply what they ask for on the way."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.quadratic import metropolis
from pymc_tgs._regression.quadratic.metropolis import Trail, Truth
from pymc_tgs._regression.quadratic.posing import Posed, SlabState
from pymc_tgs._regression.quadratic.unswitched import Terms

_POOL_BYTES = 2**27


class ColumnPool:
    """Dense copies of the columns that were included lately."""

    def __init__(self, design: Design):
        self._design, self._used = design, 0
        self.rows = np.empty((min(max(_POOL_BYTES // (8 * design.n), 1), design.p), design.n))
        self.place_of = np.full(design.p, -1)

    def hold(self, columns: np.ndarray) -> None:
        missing = columns[self.place_of[columns] < 0]
        if self._used + len(missing) > len(self.rows):
            missing, self._used, self.place_of[:] = columns, 0, -1
            if 2 * len(columns) > len(self.rows):
                self.rows = np.empty((min(2 * len(columns), self._design.p), self._design.n))
        if len(missing):
            places = self._used + np.arange(len(missing))
            self.rows[places], self.place_of[missing] = self._design.columns(missing), places
            self._used += len(missing)

    def times(self, columns: np.ndarray, effects: np.ndarray) -> np.ndarray:
        self.hold(columns)
        return effects @ self.rows[self.place_of[columns]]


class Judge:
    """It holds the effects during one draw. A `Block` whose problem has it runs through it."""

    def __init__(
        self, address: int, pool: ColumnPool, terms: Terms, posed: Posed, state: SlabState
    ):
        prior, matrix, shear = state.prior, terms.matrix, posed.shear
        self._truth = Truth(
            *(address, state.given, pool.rows, pool.place_of, posed.constants),
            *(prior.mean, prior.variance, prior.correlation, prior.precision),
            *(shear.matrix, posed.rest, shear.redrawn, posed.root),
            *(matrix.indptr, matrix.indices, matrix.data),
            *(np.empty(terms.count), np.empty(matrix.shape[0]), np.empty(1)),
        )
        self._pool, self._problem = pool, posed.problem
        self.effects, self.noise = state.effects.copy(), posed.noise.copy()
        self._status = metropolis.new_status()
        self._status["excess"] = self.excess(state.x, self.effects, self.noise)

    def excess(self, x: np.ndarray, effects: np.ndarray, noise: np.ndarray) -> float:
        """The true logp less the surrogate's, up to a constant."""
        problem, active = self._problem, self._problem.active(x)
        self._hold(active)
        own, square = effects[active], np.empty((len(active) + 1, len(active)))
        pull = (
            problem.response[active]
            - (problem.products(active) @ own + problem.ridge[active] * own) / 2
        )
        logp = metropolis.log_truth(self._truth, active, own, noise, square)
        return logp - own @ pull / problem.likelihood.variance if logp < np.inf else -np.inf

    def _hold(self, columns: np.ndarray) -> None:
        self._pool.hold(columns)
        self._truth = self._truth._replace(pool=self._pool.rows)

    def set_steps(self, duration: float, reach: float, is_counting: bool) -> None:
        """Unless ``is_counting``, the probabilities are the surrogate's: smooth, but not exact."""
        self._duration, self._status["usual_reach"] = duration, reach
        self.is_counting = is_counting

    @property
    def steps(self) -> int:
        return int(self._status["steps"][0])

    @property
    def accepted(self) -> float:
        return float(self._status["accepted"][0]) / self.steps

    def begin(self, block: Any, pace: Pace) -> Callable:
        """What stands in for ``pace.run`` in a block that has been loaded."""
        self._steps, active = max(round(pace.duration / self._duration), 1), block.active()
        status = self._status[0]
        status["steps_left"], status["duration"] = self._steps, pace.duration / self._steps
        status["size"], self._block = len(active), block
        is_in, places = np.zeros(block.width, bool), np.zeros(block.width, np.int64)
        is_in[active], places[: len(active)] = True, active
        x = block.walker.x.copy()
        self._state = self.effects, self.noise, x, np.zeros(len(x)), block.columns, is_in, places
        self._trail = self._with_scratch()
        return self._run

    def _with_scratch(self) -> Trail:
        room = len(self._block.engine.cholesky.active)
        return Trail(
            *self._state,
            status=self._status,
            new_columns=np.empty(room, np.int64),
            new_effects=np.empty(room),
            new_noise=np.empty(len(self.noise)),
            standard=np.empty(room),
            square=np.empty((room + 1, room)),
        )

    def _run(self, whole: Any, walker: Any, progress: np.ndarray, rng: Generator) -> int:
        engine = self._block.engine
        chol = engine.cholesky
        if len(self._trail.standard) < len(chol.active):
            self._trail = self._with_scratch()
        while True:
            arguments = whole, engine, walker, self._truth, self._trail, progress, rng
            if (status := metropolis.metropolis_draw(*arguments)) != metropolis.NEEDS_COLUMN:
                return status
            self._hold(self._block.columns[chol.active[: chol.size[0]]])

    def counted(self) -> np.ndarray:
        """The mean of each indicator in the last block."""
        return self._trail.counted / self._steps
