"""The Metropolis steps that make a surrogate's moves exact.

A step runs the jumps under the surrogate Q for a while, and then draws the effects. That is
reversible under Q, so only the *excess* of the true logp over Q is left in the ratio.

A step's *reach*, up to 1, is the sd of the fresh noise in the effects that stay in the model. Its
square is the jumps' share of their full duration. So a poor surrogate leads to a random walk.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel, scalars
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump import draws, elementary, flips
from pymc_tgs._jump.calls import call
from pymc_tgs._jump.elementary import copy, dot
from pymc_tgs._jump.flips import FlipWalker
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.block import Block
from pymc_tgs._regression.engine.cholesky import Cholesky
from pymc_tgs._regression.engine.odds import Engine
from .posing import Posed, SlabState
from .unswitched import Terms

NEEDS_COLUMN = 6  # beside the statuses of `odds`: one of the active columns is not in the pool
_STARTING, _JUMPING, _DECIDING = range(3)  # the stages of a step
# This share of the steps are shorter than usual. They free a chain from a tail that Q has too thin,
# as it has when events are rare.
_SHORT = 0.3
_POOL_BYTES = 2**27


class ColumnPool:
    """Dense copies of the columns that were included lately."""

    def __init__(self, design: Design):
        self._design, self._used = design, 0
        self.rows = np.empty((min(max(_POOL_BYTES // (8 * design.n), 1), design.p), design.n))
        self.place_of = np.full(design.p, -1)

    def hold(self, columns: Array) -> None:
        missing = columns[self.place_of[columns] < 0]
        if self._used + len(missing) > len(self.rows):
            missing, self._used, self.place_of[:] = columns, 0, -1
            if 2 * len(columns) > len(self.rows):
                self.rows = np.empty((min(2 * len(columns), self._design.p), self._design.n))
        if len(missing):
            places = self._used + np.arange(len(missing))
            self.rows[places], self.place_of[missing] = self._design.columns(missing), places
            self._used += len(missing)

    def times(self, columns: Array, effects: Array) -> Array:
        self.hold(columns)
        return effects @ self.rows[self.place_of[columns]]


class TrueModel(NamedTuple):
    """What the true logp of some effects is computed from."""

    address: int  # of the log likelihood f(linear part, given, result), or 0 for `logit_logp`
    given: Array
    pool: Array  # some columns of X, as rows
    place_of: Array  # where a column is in the pool, or -1
    constants: Array  # by column: what its prior has beyond the surrogate's
    mean: Array  # the next four are as in `SlabPrior`
    variance: Array
    correlation: Array
    precision: Array
    shear: Array  # the next four as in `Posed`
    rest: Array
    redrawn: Array
    root: Array
    term_ends: Array  # the terms' columns, compressed
    term_rows: Array
    term_values: Array
    # The rest is scratch.
    terms: Array
    linear_part: Array
    result: Array


class Proposal(NamedTuple):
    """The included columns and their effects. The arrays may have room for more."""

    columns: Array
    effects: Array
    noise: Array  # of the redrawn terms
    standard: Array  # scratch: the effects in the coordinates of the decomposition
    square: Array  # scratch


class ChainState(NamedTuple):
    """The last state that was accepted, and the steps in one block."""

    effects: Array  # by column of the problem
    noise: Array  # of the redrawn terms
    x: Array  # by indicator of the block
    counted: Array  # likewise: the sum over the steps of its mean after each
    columns: Array  # by place in the block: the problem's column
    is_in: Array  # by place
    places: Array  # the first `status.size` are those that are in
    status: Array  # see `_NEW_STATUS`
    new: Proposal


_NEW_STATUS = scalars(
    excess=float,  # at the last accepted state
    variance=float,  # of Q's noise
    size=np.int64,
    stage=np.int64,
    steps_left=np.int64,
    duration=float,  # of a step of full reach
    usual_reach=float,
    reach=float,
    steps=np.int64,  # so far, in all blocks
    accepted=float,  # the sum of their chances
)


class Metropolis:
    """The `MetropolisSteps` of one draw. It holds the effects from block to block."""

    def __init__(
        self, address: int, pool: ColumnPool, terms: Terms, posed: Posed, state: SlabState
    ):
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
            shear=posed.shear.matrix,
            rest=posed.rest,
            redrawn=posed.shear.redrawn,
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
        self._status = _NEW_STATUS.copy()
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


@kernel
def metropolis_draw(
    whole: tuple,
    engine: Engine,
    walker: FlipWalker,
    model: TrueModel,
    chain: ChainState,
    progress: Array,
    rng: Rng,
) -> int:
    """Start or resume the steps. ``whole`` makes the jumps, and is or contains ``engine``."""
    status, chol = chain.status[0], engine.cholesky
    while status.steps_left > 0:
        if status.stage == _STARTING:
            status.reach = min(status.usual_reach, 1.0)
            if rng.random() < _SHORT:
                status.reach *= rng.random()
            status.stage, progress[0].elapsed = _JUMPING, 0.0
        if status.stage == _JUMPING:
            duration = status.duration * status.reach**2
            lack = draws.unweighted_draw(whole, walker, progress, duration, rng)
            if lack != draws.DONE:
                return lack
            status.stage = _DECIDING
        size = chol.size[0]
        for m in range(size):
            chain.new.columns[m] = chain.columns[chol.active[m]]
            if model.place_of[chain.new.columns[m]] < 0:
                return NEEDS_COLUMN
        excess = -_propose(chol, status.variance, chain, rng)
        excess += true_logp(model, chain.new, size)
        chance = np.exp(min(excess - status.excess, 0.0)) if abs(excess) < np.inf else 0.0
        _count(chain, walker.x, chance)
        if rng.random() < chance:
            _accept(chain, chol, walker.x, excess)
        else:
            _reject(chain, engine, walker)
        status.stage, status.steps_left = _STARTING, status.steps_left - 1
    return draws.DONE


@inline
def _propose(chol: Cholesky, variance: float, chain: ChainState, rng: Rng) -> float:
    """Fill in the new effects and noise, and return Q's log density of those effects."""
    size, reach, sd = chol.size[0], chain.status[0].reach, np.sqrt(variance)
    standard, kept = chain.new.standard, np.sqrt(1 - reach**2)
    _fill_with_normals(chain.new.noise, reach, rng)
    for m in range(len(chain.noise)):
        chain.new.noise[m] += kept * chain.noise[m]
    _fill_with_normals(standard[:size], sd, rng)
    if reach < 1:
        _keep_deviation(chol, chain, kept, reach)
    logp = 0.0
    for m in range(size):
        standard[m] += chol.fitted[m]
        logp += standard[m] * (chol.fitted[m] - standard[m] / 2)
    for m in range(size):
        chain.new.effects[m] = dot(chol.inverse[m, m:size], standard[m:size])
    return logp / variance


@inline
def _fill_with_normals(out: Array, sd: float, rng: Rng) -> None:
    for m in range(len(out)):
        out[m] = sd * rng.standard_normal()


@inline
def _keep_deviation(chol: Cholesky, chain: ChainState, kept: float, reach: float) -> None:
    """Mix the old deviation from Q's mean into the fresh one, within the columns that stay.

    Under Q, the deviation's projection on those has the same law in the old model and the new.
    """
    size, change = chol.size[0], chain.new.effects[: chol.size[0]]
    for m in range(size):
        old = -chol.fitted[m]
        for place in chain.places[: chain.status[0].size]:
            old += chol.basis[m, place] * chain.effects[chain.columns[place]]
        change[m] = kept * old + (reach - 1) * chain.new.standard[m]
    # An added column's row of the inverse is orthogonal to all the other columns.
    found = 0
    for m in range(size):
        if not chain.is_in[chol.active[m]]:
            direction = chain.new.square[found, :size]
            for i in range(size):
                direction[i] = chol.inverse[m, i] if i >= m else 0.0
            for earlier in range(found):
                _project_out(direction, chain.new.square[earlier, :size])
            _project_out(change, direction)
            found += 1
    for m in range(size):
        chain.new.standard[m] += change[m]


@inline
def _project_out(vector: Array, direction: Array) -> None:
    along = dot(vector, direction) / dot(direction, direction)
    for i in range(len(vector)):
        vector[i] -= along * direction[i]


@inline
def _count(chain: ChainState, x: Array, chance: float) -> None:
    chain.status[0].steps += 1
    chain.status[0].accepted += chance
    for i in range(len(x)):
        chain.counted[i] += chain.x[i] + chance * (x[i] - chain.x[i])


@inline
def _accept(chain: ChainState, chol: Cholesky, x: Array, excess: float) -> None:
    status = chain.status[0]
    for place in chain.places[: status.size]:
        chain.is_in[place], chain.effects[chain.columns[place]] = False, 0.0
    status.size, status.excess = chol.size[0], excess
    for m in range(status.size):
        chain.places[m], chain.is_in[chol.active[m]] = chol.active[m], True
        chain.effects[chain.new.columns[m]] = chain.new.effects[m]
    copy(chain.new.noise, chain.noise)
    copy(x, chain.x)


@inline
def _reject(chain: ChainState, engine: Engine, walker: FlipWalker) -> None:
    for i in range(len(walker.x)):
        if walker.x[i] != chain.x[i]:
            walker.x[i] = chain.x[i]
            flips.replace_state(walker)
            if engine.general:
                engine.gamma[engine.positions[i]] = chain.x[i]


@kernel
def true_logp(model: TrueModel, new: Proposal, size: int) -> float:
    """The logp of the included effects and the terms, less Q's log density of the noise.

    It leaves out what Q has exactly, such as the indicators' prior. It is NaN if the call fails.
    """
    columns, effects, noise = new.columns[:size], new.effects[:size], new.noise
    terms, linear_part, logp = model.terms, model.linear_part, dot(noise, noise) / 2
    copy(model.rest, terms)
    for m, t in enumerate(model.redrawn):
        terms[t] += dot(model.root[m, m:], noise[m:])
    for m, j in enumerate(columns):
        logp += model.constants[j]
        logp += effects[m] * (model.mean[j] - effects[m] / 2) / model.variance[j]
        for t in range(len(terms)):
            terms[t] -= effects[m] * model.shear[j, t]
    _add_columns(model, columns, effects)
    for t in range(len(terms)):
        logp -= model.precision[t] * terms[t] ** 2 / 2
        _add_term(model, t)
    if len(model.correlation):
        logp += _log_correlation(model, columns, effects, new.square)
    if model.address == 0:
        return logp + logit_logp(linear_part, model.given)
    has_returned = call(model.address, linear_part, model.given, model.result)
    return logp + model.result[0] if has_returned else np.nan


@inline
def _add_columns(model: TrueModel, columns: Array, effects: Array) -> None:
    out, last = model.linear_part, len(columns) - 1
    for i in range(len(out)):
        out[i] = 0.0
    for m in range(0, len(columns), 2):  # two at a time, for fewer passes over the rows
        a = model.pool[model.place_of[columns[m]]]
        b = model.pool[model.place_of[columns[min(m + 1, last)]]]
        wa, wb = effects[m], effects[m + 1] if m < last else 0.0
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i]


@inline
def _add_term(model: TrueModel, t: int) -> None:
    first, out, effect = model.term_ends[t], model.linear_part, model.terms[t]
    values = model.term_values[first : model.term_ends[t + 1]]
    if len(values) == len(out):  # this loop vectorises
        for i in range(len(out)):
            out[i] += effect * values[i]
    else:
        for k in range(len(values)):
            out[model.term_rows[first + k]] += effect * values[k]


@inline
def _log_correlation(model: TrueModel, columns: Array, effects: Array, lower: Array) -> float:
    """The slab's log density over that of independent effects. ``lower`` is scratch."""
    logp, whitened = 0.0, lower[len(columns)]
    for m, j in enumerate(columns):
        for k in range(m + 1):
            left = model.correlation[j, columns[k]] - dot(lower[m, :k], lower[k, :k])
            lower[m, k] = left / lower[k, k] if k < m else np.sqrt(left)
        standard = (effects[m] - model.mean[j]) / np.sqrt(model.variance[j])
        whitened[m] = (standard - dot(lower[m, :m], whitened[:m])) / lower[m, m]
        logp += (standard**2 - whitened[m] ** 2) / 2 - np.log(lower[m, m])
    return logp


@kernel
def logit_logp(linear_part: Array, given: Array) -> float:
    """Of successes out of trials. It overwrites the linear part."""
    n = len(linear_part)
    successes, trials, offset = given[:n], given[n : 2 * n], given[2 * n :]
    for i in range(n):
        logit = offset[i] + linear_part[i]
        softplus = max(logit, 0.0) + elementary.log(1 + elementary.exp(-abs(logit)))
        linear_part[i] = successes[i] * logit - trials[i] * softplus
    return elementary.sum_of(linear_part)
