"""The Metropolis steps that make a surrogate's moves exact.

A step runs the jumps under the surrogate Q for a while, and then draws the effects. That is
reversible under Q, so only the *excess* of the true logp over Q is left in the ratio.

A step's *reach*, up to 1, is the sd of the fresh noise in the effects that stay in the model. Its
square is the jumps' share of their full duration. So a poor surrogate leads to a random walk.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel, scalars
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump import draws, flips
from pymc_tgs._jump.elementary import copy, dot
from pymc_tgs._jump.flips import FlipWalker
from pymc_tgs._regression.engine.cholesky import Cholesky
from pymc_tgs._regression.engine.odds import Engine
from .true_logp import Proposal, TrueModel, true_logp

NEEDS_COLUMN = 6  # beside the statuses of `odds`: one of the active columns is not in the pool
_STARTING, _JUMPING, _DECIDING = range(3)  # the stages of a step
# This share of the steps are shorter than usual. They free a chain from a tail that Q has too thin,
# as it has when events are rare.
_SHORT = 0.3


class ChainState(NamedTuple):
    """The last state that was accepted, and the steps in one block."""

    effects: Array  # by column of the problem
    noise: Array  # of the redrawn terms
    x: Array  # by indicator of the block
    counted: Array  # likewise: the sum over the steps of its mean after each
    columns: Array  # by place in the block: the problem's column
    is_in: Array  # by place
    places: Array  # the first `status.size` are those that are in
    status: Array  # see `NEW_STATUS`
    new: Proposal


NEW_STATUS = scalars(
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
