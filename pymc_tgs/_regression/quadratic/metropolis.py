"""The compiled Metropolis steps that make a surrogate's moves exact.

A step runs the jumps under the surrogate Q for a while, and then draws the effects. That is
reversible under Q, so only the *excess* of the true logp over Q is left in the ratio.

A step's *reach*, up to 1, is the sd of the fresh noise in the effects that stay in the model. Its
square is the jumps' share of their full duration. So a poor surrogate leads to a random walk.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_tgs._base.kernels import inline, kernel, scalars, summing_kernel
from pymc_tgs._jump import draws, elementary, flips
from pymc_tgs._jump.calls import call
from pymc_tgs._jump.elementary import dot

NEEDS_COLUMN = 6  # beside the statuses of `odds`: one of the active columns is not in the pool
_STARTING, _JUMPING, _JUDGING = range(3)  # the stages of a step
# This share of the steps are shorter than usual. They free a chain from a tail that Q has too thin,
# which makes it some 100 times as efficient with 15 events in 1,000 rows.
_SHORT = 0.3


class Truth(NamedTuple):
    """What the true logp of some effects is computed from."""

    address: int  # of the log likelihood f(linear part, given, result), or 0 for `logit_logp`
    given: np.ndarray
    pool: np.ndarray  # some columns of X, as rows
    place_of: np.ndarray  # where a column is in the pool, or -1
    constants: np.ndarray  # by column: what its prior has beyond the surrogate's
    mean: np.ndarray  # the next four are as in `SlabPrior`
    variance: np.ndarray
    correlation: np.ndarray
    precision: np.ndarray
    shear: np.ndarray  # the next four as in `Posed`
    rest: np.ndarray
    redrawn: np.ndarray
    root: np.ndarray
    term_ends: np.ndarray  # the terms' columns, compressed
    term_rows: np.ndarray
    term_values: np.ndarray
    # The rest is scratch.
    terms: np.ndarray
    linear_part: np.ndarray
    result: np.ndarray


class Trail(NamedTuple):
    """The last state that was accepted, and the steps in one block."""

    effects: np.ndarray  # by column of the problem
    noise: np.ndarray  # of the redrawn terms
    x: np.ndarray  # by indicator of the block
    counted: np.ndarray  # likewise: the sum over the steps of its mean after each
    columns: np.ndarray  # by place in the block: the problem's column
    is_in: np.ndarray  # by place
    places: np.ndarray  # the first `status.size` are those that are in
    status: np.ndarray  # see `new_status`
    # The rest is scratch, for the proposal.
    new_columns: np.ndarray
    new_effects: np.ndarray
    new_noise: np.ndarray
    standard: np.ndarray  # the effects in the coordinates of the decomposition
    square: np.ndarray


def new_status() -> np.ndarray:
    return scalars(
        excess=float,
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
    whole: Any, engine: Any, walker: Any, truth: Truth, trail: Trail, progress: Any, rng: Generator
) -> int:
    """Start or resume the steps. ``whole`` makes the jumps, and is or contains ``engine``."""
    status, chol = trail.status[0], engine.cholesky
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
            status.stage = _JUDGING
        size = chol.size[0]
        for m in range(size):
            trail.new_columns[m] = trail.columns[chol.active[m]]
            if truth.place_of[trail.new_columns[m]] < 0:
                return NEEDS_COLUMN
        excess = -_propose(chol, engine.likelihood.variance, trail, rng)
        columns, effects = trail.new_columns[:size], trail.new_effects[:size]
        excess += log_truth(truth, columns, effects, trail.new_noise, trail.square)
        chance = np.exp(min(excess - status.excess, 0.0)) if abs(excess) < np.inf else 0.0
        _count(trail, walker.x, chance)
        if rng.random() < chance:
            _accept(trail, chol, walker.x, excess)
        else:
            _reject(trail, engine, walker)
        status.stage, status.steps_left = _STARTING, status.steps_left - 1
    return draws.DONE


@inline
def _propose(chol: Any, variance: float, trail: Trail, rng: Generator) -> float:
    """Fill in the new effects and noise, and return Q's log density of those effects."""
    size, reach, sd = chol.size[0], trail.status[0].reach, np.sqrt(variance)
    standard, kept = trail.standard, np.sqrt(1 - reach**2)
    _fill_with_normals(trail.new_noise, reach, rng)
    for m in range(len(trail.noise)):
        trail.new_noise[m] += kept * trail.noise[m]
    _fill_with_normals(standard[:size], sd, rng)
    if reach < 1:
        _keep_deviation(chol, trail, kept, reach)
    logp = 0.0
    for m in range(size):
        standard[m] += chol.fitted[m]
        logp += standard[m] * (chol.fitted[m] - standard[m] / 2)
    for m in range(size):
        trail.new_effects[m] = dot(chol.inverse[m, m:size], standard[m:size])
    return logp / variance


@inline
def _fill_with_normals(out: np.ndarray, sd: float, rng: Generator) -> None:
    for m in range(len(out)):
        out[m] = sd * rng.standard_normal()


@inline
def _keep_deviation(chol: Any, trail: Trail, kept: float, reach: float) -> None:
    """Mix the old deviation from Q's mean into the fresh one, within the columns that stay.

    Under Q, the deviation's projection on those has the same law in the old model and the new.
    """
    size, change = chol.size[0], trail.new_effects[: chol.size[0]]
    for m in range(size):
        old = -chol.fitted[m]
        for place in trail.places[: trail.status[0].size]:
            old += chol.basis[m, place] * trail.effects[trail.columns[place]]
        change[m] = kept * old + (reach - 1) * trail.standard[m]
    # An added column's row of the inverse is orthogonal to all the other columns.
    found = 0
    for m in range(size):
        if not trail.is_in[chol.active[m]]:
            direction = trail.square[found, :size]
            for i in range(size):
                direction[i] = chol.inverse[m, i] if i >= m else 0.0
            for earlier in range(found):
                _project_out(direction, trail.square[earlier, :size])
            _project_out(change, direction)
            found += 1
    for m in range(size):
        trail.standard[m] += change[m]


@inline
def _project_out(vector: np.ndarray, direction: np.ndarray) -> None:
    along = dot(vector, direction) / dot(direction, direction)
    for i in range(len(vector)):
        vector[i] -= along * direction[i]


@inline
def _count(trail: Trail, x: np.ndarray, chance: float) -> None:
    trail.status[0].steps += 1
    trail.status[0].accepted += chance
    for i in range(len(x)):
        trail.counted[i] += trail.x[i] + chance * (x[i] - trail.x[i])


@inline
def _accept(trail: Trail, chol: Any, x: np.ndarray, excess: float) -> None:
    status = trail.status[0]
    for place in trail.places[: status.size]:
        trail.is_in[place], trail.effects[trail.columns[place]] = False, 0.0
    status.size, status.excess = chol.size[0], excess
    for m in range(status.size):
        trail.places[m], trail.is_in[chol.active[m]] = chol.active[m], True
        trail.effects[trail.new_columns[m]] = trail.new_effects[m]
    for m in range(len(trail.noise)):
        trail.noise[m] = trail.new_noise[m]
    for i in range(len(x)):
        trail.x[i] = x[i]


@inline
def _reject(trail: Trail, engine: Any, walker: Any) -> None:
    for i in range(len(walker.x)):
        if walker.x[i] != trail.x[i]:
            walker.x[i] = trail.x[i]
            flips.replace_state(walker)
            if engine.general:
                engine.gamma[engine.positions[i]] = trail.x[i]


@kernel
def log_truth(truth: Truth, columns: Any, effects: Any, noise: Any, square: Any) -> float:
    """The logp of the included effects and the terms, less Q's log density of the noise.

    It lacks what the indicators' problem has exactly, and is NaN if the likelihood fails.
    """
    terms, linear_part, logp = truth.terms, truth.linear_part, dot(noise, noise) / 2
    for t in range(len(terms)):
        terms[t] = truth.rest[t]
    for m, t in enumerate(truth.redrawn):
        terms[t] += dot(truth.root[m, m:], noise[m:])
    for m, j in enumerate(columns):
        logp += truth.constants[j]
        logp += effects[m] * (truth.mean[j] - effects[m] / 2) / truth.variance[j]
        for t in range(len(terms)):
            terms[t] -= effects[m] * truth.shear[j, t]
    _add_columns(truth, columns, effects)
    for t in range(len(terms)):
        logp -= truth.precision[t] * terms[t] ** 2 / 2
        _add_term(truth, t)
    if len(truth.correlation):
        logp += _log_correlation(truth, columns, effects, square)
    if truth.address == 0:
        return logp + logit_logp(linear_part, truth.given)
    has_returned = call(truth.address, linear_part, truth.given, truth.result)
    return logp + truth.result[0] if has_returned else np.nan


@inline
def _add_columns(truth: Truth, columns: Any, effects: Any) -> None:
    out, last = truth.linear_part, len(columns) - 1
    for i in range(len(out)):
        out[i] = 0.0
    for m in range(0, len(columns), 2):  # two at a time, for fewer passes over the rows
        a, b = (
            truth.pool[truth.place_of[columns[m]]],
            truth.pool[truth.place_of[columns[min(m + 1, last)]]],
        )
        wa, wb = effects[m], effects[m + 1] if m < last else 0.0
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i]


@inline
def _add_term(truth: Truth, t: int) -> None:
    first, out, effect = truth.term_ends[t], truth.linear_part, truth.terms[t]
    values = truth.term_values[first : truth.term_ends[t + 1]]
    if len(values) == len(out):  # this loop vectorises
        for i in range(len(out)):
            out[i] += effect * values[i]
    else:
        for k in range(len(values)):
            out[truth.term_rows[first + k]] += effect * values[k]


@inline
def _log_correlation(truth: Truth, columns: Any, effects: Any, lower: Any) -> float:
    """The slab's log density over that of independent effects. ``lower`` is scratch."""
    logp, whitened = 0.0, lower[len(columns)]
    for m, j in enumerate(columns):
        for k in range(m + 1):
            left = truth.correlation[j, columns[k]] - dot(lower[m, :k], lower[k, :k])
            lower[m, k] = left / lower[k, k] if k < m else np.sqrt(left)
        standard = (effects[m] - truth.mean[j]) / np.sqrt(truth.variance[j])
        whitened[m] = (standard - dot(lower[m, :m], whitened[:m])) / lower[m, m]
        logp += (standard**2 - whitened[m] ** 2) / 2 - np.log(lower[m, m])
    return logp


@kernel
def logit_logp(linear_part: np.ndarray, given: np.ndarray) -> float:
    """Of successes out of trials. It overwrites the linear part."""
    n = len(linear_part)
    successes, trials, offset = given[:n], given[n : 2 * n], given[2 * n :]
    for i in range(n):
        logit = offset[i] + linear_part[i]
        softplus = max(logit, 0.0) + elementary.log(1 + elementary.exp(-abs(logit)))
        linear_part[i] = successes[i] * logit - trials[i] * softplus
    return _total(linear_part)


@summing_kernel
def _total(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value
    return total
