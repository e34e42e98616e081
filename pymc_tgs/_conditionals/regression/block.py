"""Run the regression kernel on one block of columns, and supply what it asks for on the way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from scipy.linalg.lapack import dpotrf, dtrtrs

from pymc_tgs._conditionals.regression import odds
from pymc_tgs._conditionals.regression.factor import new_factor
from pymc_tgs._conditionals.regression.prior import IndicatorPrior
from pymc_tgs._jump import draws, flips
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.gram import Gram

_POOL_BYTES = 2**25


class Problem(NamedTuple):
    """One regression. Its arrays have an entry for each column, and one more for an intercept."""

    gram: Gram
    diagonal: np.ndarray
    response: np.ndarray  # XᵀWy
    ridge: np.ndarray  # zeros under the g-prior
    log_odds: np.ndarray
    squares: float  # yᵀWy, or the noise variance if dof is 0
    dof: int = 0
    g: float = 0.0

    def columns(self, positions: np.ndarray) -> np.ndarray:
        p = self.gram.design.p
        columns = self.gram.design.columns(np.minimum(positions, p - 1))
        columns[positions == p] = 1.0
        return columns

    def products(self, positions: np.ndarray) -> np.ndarray:
        """The Gram matrix of a few columns."""
        if self.gram.is_whole and len(self.diagonal) == self.gram.design.p:
            return self.gram.whole()[np.ix_(positions, positions)]
        columns = self.columns(positions)
        return self.gram.weigh(columns) @ columns.T

    def log_evidence(self, active: np.ndarray, products: np.ndarray) -> float:
        """log p(y | active), up to a constant, given the Gram matrix of the active columns."""
        explained = penalty = 0.0
        if len(active):
            lower, failed = dpotrf(products + np.diag(self.ridge[active]), lower=True)
            if failed:
                return -np.inf
            explained = np.square(dtrtrs(lower, self.response[active], lower=True)[0]).sum()
            if self.g > 0:
                explained *= self.g / (1 + self.g)
                penalty = len(active) / 2 * np.log1p(self.g)
            else:
                penalty = np.log(np.diag(lower) / np.sqrt(self.ridge[active])).sum()
        if self.dof == 0:
            return explained / (2 * self.squares) - penalty
        return -self.dof / 2 * np.log(max(self.squares - explained, 1e-14 * self.squares)) - penalty


class Block:
    """The kernel's buffers for a fixed number of columns."""

    def __init__(self, width: int, attention: Attention, prior: IndicatorPrior):
        self.width, self._prior = width, prior
        self.table = flips.flip_table(width, attention)
        diagonal, response, ridge, prior_odds = np.zeros((4, width))
        general = prior.general
        self.model = odds.Regression(
            factor=new_factor(width, 16),
            gram_rows=np.zeros((0, width)),
            row_of=np.full(width, -1),
            diagonal=diagonal,
            response=response,
            ridge=ridge,
            prior_odds=prior_odds,
            size_prior=prior.by_size,
            positions=np.zeros(width, np.int64),
            state=np.zeros(general.state.size if general else 0),
            context=np.zeros(general.context.size if general else 0),
            result=np.zeros(1),
            head=odds.new_head(),
        )
        self._pool = np.zeros((0, width))
        self._rows_held = 0

    def begin(self, problem: Problem, x: np.ndarray) -> None:
        """Take on what all the blocks of one draw share."""
        general, p = self._prior.general, problem.gram.design.p
        if general is not None:
            self.model.state[:], self.model.context[:] = (
                x[:p],
                general.context.pack(self._prior.point),
            )
        address = general.address if general else 0
        self.model.head[0] = (problem.g, problem.dof, problem.squares, address, 0, 0, 0)
        self._shift = 1 - (len(x) - p)  # an intercept is active, but adds nothing to the size
        self.model = self.model._replace(size_prior=self._prior.by_size[self._shift :])

    def load(self, problem: Problem, place: slice, columns: Any, x: np.ndarray) -> None:
        """Put some of the problem's columns at a place in the block."""
        model = self.model
        model.diagonal[place], model.response[place] = (
            problem.diagonal[columns],
            problem.response[columns],
        )
        model.ridge[place], model.prior_odds[place] = (
            problem.ridge[columns],
            problem.log_odds[columns],
        )
        self.table.x[place] = x[columns]
        if len(model.state):
            model.positions[place] = np.arange(len(x))[columns]

    def close(self, place: Any) -> None:
        """Leave places unused."""
        self.table.x[place], self.model.prior_odds[place] = 0, -np.inf

    def use_rows(self, gram: np.ndarray | None) -> None:
        """Read the Gram rows from a whole matrix or, given None, from an empty pool."""
        if gram is None and len(self._pool) == 0:
            rows = min(max(_POOL_BYTES // (8 * self.width), 2), self.width, 256)
            self._pool = np.zeros((rows, self.width))
        self.model = self.model._replace(gram_rows=self._pool if gram is None else gram)
        self.model.row_of[:] = -1 if gram is None else np.arange(self.width)
        self._rows_held = 0

    def new_row(self, k: int) -> np.ndarray:
        """Room in the pool for the Gram row of the block's k-th column."""
        if self._rows_held == len(self._pool):
            self.use_rows(None)  # a row is read only as its column is added, so none is in use
        self.model.row_of[k] = self._rows_held
        self._rows_held += 1
        return self._pool[self._rows_held - 1]

    def run(self, pace: Pace, rng: Any, fetch_row: Callable[[int], None]) -> np.ndarray:
        """Make one draw on the loaded columns, and return its progress record."""
        table, progress = self.table, draws.new_progress()
        flips.restart(table)
        self.model.head["cursor"] = 0
        while (status := pace.run(self.model, table, progress, rng)) != draws.DONE:
            wanted = int(self.model.head["wanted"][0])
            if status == odds.NEEDS_ROW:
                fetch_row(wanted)
            elif status == odds.NEEDS_SIZE_PRIOR:
                self._prior.fill_size(wanted + self._shift - 2)
            elif status == odds.NEEDS_ROOM:
                self._grow()
            else:
                self._fail(status)
        return progress

    def probability(self) -> np.ndarray:
        out = np.empty(self.width)
        flips.average(self.table, out)
        return out

    def _grow(self) -> None:
        old = self.model.factor
        new = new_factor(self.width, len(old.active) * 3 // 2)
        for source, destination in zip(old, new, strict=True):
            destination[tuple(map(slice, source.shape))] = source
        self.model = self.model._replace(factor=new)

    def _fail(self, status: int) -> None:
        if status == odds.IMPRECISE:
            raise SamplingError(
                "The regression is beyond double precision: some columns fit each other or y "
                "perfectly, and the slab is about 1e12 times wider than that fit. Put the columns "
                "of X on a moderate scale (standardize=True) or lower slab_variance."
            )
        prior = self._prior
        if prior.general is not None:
            prior.general.raise_pending()
        prior.target.fail(prior.point | prior.target.layout.unpack(self.model.state))
