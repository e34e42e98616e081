"""Run the regression kernel on one block of columns, and supply what it asks for on the way."""

from collections.abc import Callable

import numpy as np

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump import draws, flips
from pymc_tgs._jump.calls import new_witness
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from . import odds
from .cholesky import new_cholesky
from .likelihoods import KnownNoise
from .mixture import FIXED
from .prior import Prior
from .problem import MetropolisSteps, Problem

Places = slice | np.ndarray
_POOL_BYTES = 2**25


class Block:
    """The kernel's buffers for some columns. Call `begin`, `load`, `use_rows` and `run`."""

    def __init__(self, width: int, attention: Attention, prior: Prior, capacity: int = 16):
        """``capacity`` is the first room for active columns. It grows when it must."""
        self.width, self._prior = width, prior
        self.walker = flips.flip_walker(width, attention)
        inputs = 0 if prior.general is None else len(prior.log_odds)  # of the general prior
        self.engine = odds.Engine(
            likelihood=KnownNoise(1.0),  # until `begin`
            g=0.0,
            mixture=FIXED,
            cholesky=new_cholesky(width, capacity),
            gram_rows=np.zeros((0, width)),
            row_of=np.full(width, -1),
            diagonal=np.zeros(width),
            response=np.zeros(width),
            ridge=np.zeros(width),
            prior_odds=np.zeros(width),
            size_prior=prior.by_size,
            general=0,
            gamma=np.zeros(inputs),
            positions=np.zeros(width, np.int64),
            context=prior.context,
            result=np.zeros(1),
            witness=new_witness(inputs),
            work=odds.new_work(),
        )
        self._pool, self._rows_held = np.zeros((0, width)), 0
        self.columns = np.arange(width)  # by place: the problem's column, if anything needs it
        self._metropolis: MetropolisSteps | None = None

    def begin(self, problem: Problem, x: Array) -> None:
        """Take on what all the blocks of one draw share."""
        prior, gamma = self._prior, self.engine.gamma
        gamma[:], self._metropolis = x[: len(gamma)], problem.metropolis
        self.engine = self.engine._replace(
            likelihood=problem.likelihood,
            g=float(problem.g),
            mixture=problem.mixture,
            general=0 if prior.general is None else prior.general.address,
            context=prior.context,
        )

    def load(self, problem: Problem, place: slice, columns: Places, x: Array) -> None:
        """Put some of the problem's columns at a place in the block."""
        self.engine.diagonal[place] = problem.diagonal[columns]
        self.engine.response[place] = problem.response[columns]
        self.engine.ridge[place] = problem.ridge[columns]
        self.engine.prior_odds[place] = problem.log_odds[columns]
        self.walker.x[place] = x[columns]
        if self.engine.general or self._metropolis:
            if isinstance(columns, slice):
                columns = np.arange(*columns.indices(len(x)))
            self.columns[place] = self.engine.positions[place] = columns

    def active(self) -> Array:
        """The places of the included columns."""
        return np.flatnonzero(self.walker.x)

    def freeze(self, place: Places) -> None:
        """Keep columns as they are, in the model or out of it."""
        self.engine.prior_odds[place] = np.inf

    def close(self, place: Places) -> None:
        """Leave places unused."""
        self.walker.x[place], self.engine.prior_odds[place] = 0, -np.inf

    def use_rows(self, gram: Array | None) -> None:
        """Read the Gram rows from a whole matrix or, given None, from an empty pool."""
        if gram is None and len(self._pool) == 0:
            rows = min(max(_POOL_BYTES // (8 * self.width), 2), self.width, 256)
            self._pool = np.zeros((rows, self.width))
        self.engine = self.engine._replace(gram_rows=self._pool if gram is None else gram)
        self.engine.row_of[:] = -1 if gram is None else np.arange(self.width)
        self._rows_held = 0

    def new_row(self, k: int) -> Array:
        """Room in the pool for the Gram row of the block's k-th column."""
        if self._rows_held == len(self._pool):
            self.use_rows(None)  # a row is read only as its column is added, so none is in use
        self.engine.row_of[k] = self._rows_held
        self._rows_held += 1
        return self._pool[self._rows_held - 1]

    def run(self, pace: Pace, rng: Rng, fetch_row: Callable | None = None) -> Array:
        """Make one draw on the loaded columns, and return its progress record."""
        flips.restart(self.walker)
        return self.go_on(pace, rng, fetch_row)

    def go_on(self, pace: Pace, rng: Rng, fetch_row: Callable | None = None) -> Array:
        """Draw from the present state, and supply what the kernel asks for on the way.

        `probability` covers all the draws since `run`.
        """
        progress = draws.new_progress()
        run = pace.run if self._metropolis is None else self._metropolis.begin(self, pace)
        while (status := run(self._engine_to_run(), self.walker, progress, rng)) != draws.DONE:
            wanted = int(self.engine.work["wanted"][0])
            if status == odds.NEEDS_ROW:
                assert fetch_row is not None, "without every Gram row, run needs fetch_row"
                fetch_row(wanted)
            elif status == odds.NEEDS_SIZE_PRIOR:
                self._prior.of_size(wanted)
            elif status == odds.NEEDS_ROOM:
                self._grow()
            elif status == odds.UNDEFINED:
                self._prior.fail(self.engine.gamma)
            else:
                assert status == odds.IMPRECISE
                raise BeyondPrecision(
                    "The regression is beyond double precision: some columns fit each other or y "
                    "perfectly, and the slab is about 1e12 times wider than that fit. Put the "
                    "columns of X on a moderate scale (standardize=True) or lower slab_variance."
                )
        self._prior.heed(self.engine.witness)
        return progress

    def _engine_to_run(self) -> tuple:
        return self.engine

    def probability(self) -> Array:
        if self._metropolis and (counted := self._metropolis.probability()) is not None:
            return counted
        out = np.empty(len(self.walker.x))
        flips.average(self.walker, out)
        return out

    def _grow(self) -> None:
        old = self.engine.cholesky
        new = new_cholesky(self.width, len(old.active) * 3 // 2)
        for source, destination in zip(old, new, strict=True):
            destination[tuple(map(slice, source.shape))] = source
        self.engine = self.engine._replace(cholesky=new)
