"""One draw's Metropolis steps, as Python sets them up and takes them from block to block."""

from collections.abc import Callable

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump.flips import FlipWalker
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.engine.block import Block
from .metropolis import NEEDS_COLUMN, NEW_STATUS, ChainState, metropolis_draw
from .posing import Posed, SlabState
from .true_logp import ColumnPool, Proposal, TrueModel, true_logp


class Metropolis:
    """It holds the effects from block to block."""

    def __init__(self, address: int, pool: ColumnPool, posed: Posed, state: SlabState):
        linked, terms = state.prior.linked, state.term_columns
        rows = np.zeros(terms.count + 1, np.int32), np.zeros(0, np.int32), np.zeros(0)
        self._model = TrueModel(
            address=address,
            given=state.given,
            pool=pool.rows,
            place_of=pool.place_of,
            constants=posed.constants,
            mean=state.prior.mean,
            variance=state.prior.variance,
            correlation=state.prior.correlation,
            precision=state.prior.precision,
            pull=state.prior.pull + np.zeros(terms.count),
            linked=rows if linked is None else (linked.indptr, linked.indices, linked.data),
            shear=posed.shear.matrix,
            rest=posed.rest,
            root=posed.root,
            term_ends=terms.matrix.indptr,
            term_rows=terms.matrix.indices,
            term_values=terms.matrix.data,
            terms=np.empty(terms.count),
            linear_part=np.empty(terms.matrix.shape[0]),
            result=np.empty(1),
        )
        self._pool, self._problem = pool, posed.problem
        self.effects, self.noise = state.effects.copy(), posed.noise.copy()
        self._status = NEW_STATUS.copy()
        self._status["variance"] = posed.problem.noise_variance
        self._status["excess"] = self.excess(state.x, self.effects, self.noise)

    def excess(self, x: Array, effects: Array, noise: Array) -> float:
        """The true logp less the surrogate's, up to a constant."""
        problem, active = self._problem, self._problem.active(x)
        self._hold(active)
        own, square = effects[active], np.empty((len(active) + 1, len(active)))
        curved = problem.products(active) @ own + problem.ridge[active] * own
        quadratic = own @ (problem.response[active] - curved / 2) / problem.noise_variance
        logp = true_logp(self._model, Proposal(active, own, noise, np.empty(0), square), len(own))
        return logp - quadratic if logp < np.inf else -np.inf

    def _hold(self, columns: Array) -> None:
        self._pool.hold(columns)
        self._model = self._model._replace(pool=self._pool.rows)

    def set_steps(self, duration: float, reach: float, is_counting: bool) -> None:
        """Unless ``is_counting``, the probabilities are the surrogate's: smooth, but not exact."""
        self._duration, self._status["usual_reach"] = duration, reach
        self._is_counting = is_counting

    @property
    def steps(self) -> int:
        return int(self._status["steps"][0])

    @property
    def accepted(self) -> float:
        return float(self._status["accepted"][0]) / self.steps

    def begin(self, block: Block, pace: Pace) -> Callable[..., int]:
        self._steps, active = max(round(pace.duration / self._duration), 1), block.active()
        status = self._status[0]
        status["steps_left"], status["duration"] = self._steps, pace.duration / self._steps
        status["size"], self._block = len(active), block
        is_in, places = np.zeros(block.width, bool), np.zeros(block.width, np.int64)
        is_in[active], places[: len(active)] = True, active
        x, counted, new = block.walker.x.copy(), np.zeros(len(block.walker.x)), self._new_proposal()
        self._chain = ChainState(
            self.effects, self.noise, x, counted, block.columns, is_in, places, self._status, new
        )
        return self._run

    def _new_proposal(self) -> Proposal:
        room = len(self._block.engine.cholesky.active)
        columns, square = np.empty(room, np.int64), np.empty((room + 1, room))
        return Proposal(columns, np.empty(room), np.empty(len(self.noise)), np.empty(room), square)

    def _run(self, whole: tuple, walker: FlipWalker, progress: Array, rng: Rng) -> int:
        engine = self._block.engine
        chol = engine.cholesky
        if len(self._chain.new.columns) < len(chol.active):
            self._chain = self._chain._replace(new=self._new_proposal())
        while True:
            status = metropolis_draw(whole, engine, walker, self._model, self._chain, progress, rng)
            if status != NEEDS_COLUMN:
                return status
            self._hold(self._block.columns[chol.active[: chol.size[0]]])

    def probability(self) -> Array | None:
        return self._chain.counted / self._steps if self._is_counting else None
