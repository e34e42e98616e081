"""The model's own logp at some effects, which a surrogate's proposals are judged by."""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._base.types import Array
from pymc_tgs._jump import elementary
from pymc_tgs._jump.calls import call
from pymc_tgs._jump.elementary import dot
from pymc_tgs._regression.design.design import Design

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
    mean: Array  # the next five are as in `SlabPrior`
    variance: Array
    correlation: Array
    precision: Array
    pull: Array
    linked: tuple[Array, Array, Array]  # its rows, compressed: their ends, columns and values
    shear: Array  # the next three as in `Posed`
    rest: Array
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


@kernel
def true_logp(model: TrueModel, new: Proposal, size: int) -> float:
    """The logp of the included effects and the terms, less Q's log density of the noise.

    It leaves out what Q has exactly, such as the indicators' prior. It is NaN if the call fails.
    """
    columns, effects, noise = new.columns[:size], new.effects[:size], new.noise
    terms, linear_part, logp = model.terms, model.linear_part, dot(noise, noise) / 2
    for t in range(len(terms)):
        terms[t] = model.rest[t] + dot(model.root[t], noise)
    for m, j in enumerate(columns):
        logp += model.constants[j]
        logp += effects[m] * (model.mean[j] - effects[m] / 2) / model.variance[j]
        for t in range(len(terms)):
            terms[t] -= effects[m] * model.shear[j, t]
    _add_columns(model, columns, effects)
    for t in range(len(terms)):
        logp += terms[t] * (model.pull[t] - _precision_times_terms(model, t) / 2)
        _add_term(model, t)
    if len(model.correlation):
        logp += _log_correlation(model, columns, effects, new.square)
    if model.address == 0:
        return logp + logit_logp(linear_part, model.given)
    has_returned = call(model.address, linear_part, model.given, model.result)
    return logp + model.result[0] if has_returned else np.nan


@inline
def _precision_times_terms(model: TrueModel, t: int) -> float:
    ends, columns, values = model.linked
    total = model.precision[t] * model.terms[t]
    for k in range(ends[t], ends[t + 1]):
        total += values[k] * model.terms[columns[k]]
    return total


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
