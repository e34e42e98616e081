"""Look for other modes from above: include many columns at once, then let the chain drop them.

Flips from a sparse model never find columns that help only when several come in together, such
as the dummies of a category whose reference level is an outlier. Nor do they find several columns
that could take the place of several others.

The search also tries pairs of correlated columns whose difference matters, though neither does
alone. A chain seldom happens on one among thousands, but one pass over the Gram matrix shows all.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from pymc_tgs._base.kernels import kernel
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump.modes import Effort, Modes, prefers
from pymc_tgs._jump.pace import Pace
from . import likelihoods
from .problem import COLLINEAR, Problem

_PULL = 60.0  # added to the prior log odds, it brings in every column that can be included
_PUSH = -15.0  # and this drives out a column that others can stand in for
# Columns in one attempt, whose cost is their number cubed. Only a wide one finds 150 that help only
# all together.
_NARROW, _WIDE = 128, 512
_FLIPS_AN_ATTEMPT = 4000  # so that searching stays a small part of tuning
_SPARE_FLIPS = 30  # in a run. Its last few changes take luck, as it tries all columns alike
_SAMPLES = 2  # models from which a mode's mass is judged
_MOST_ROUNDS = 4  # in one attempt
_MOST_REPLACED = 8  # columns that are replaced one by one, in one round
_IN_USE = 0.005  # a column's probability in a mode
_CHANGED = 0.8  # a change in that, which marks another mode
_FAR_BELOW = -15.0  # in log mass
# What makes a pair of columns worth trying.
_LEAST_SQUARED_CORRELATION = 0.25  # with less, one of the two shows a quarter of their joint gain
_LEAST_GAIN = 10.0  # in log likelihood, beyond that of the better of the two
_MOST_PAIRS = 16

LANDING = Pace(True, 6, 0.0)
"""The last flips of a run. The state that it reports is from these, and not from its way there."""

Tilt = np.ndarray | float  # what a run adds to the prior log odds
Run = Callable[[np.ndarray, int, Tilt], tuple[np.ndarray, np.ndarray]]
"""``(x, flips, tilt)`` to a state and its probabilities."""


def choose_attempts(
    problem: Problem, x: Array, effort: Effort, is_cheap: bool, rng: Rng
) -> list[Array]:
    """The columns for each attempt. ``is_cheap`` says that a flip needs no general prior."""
    free, rows = np.flatnonzero(np.isfinite(problem.log_odds)), problem.gram.design.most_rank
    room = rows // 2  # a saturated model tells nothing
    if not problem.gram.is_whole:  # then an attempt copies its columns
        room = min(room, max(2**24 // rows, 16))
    least = 3 if len(free) <= 3 * _NARROW else 1  # a few hundred are always searched whole
    widths = [_NARROW] * int(np.clip(effort.flips // _FLIPS_AN_ATTEMPT, least, 32))
    if effort.flips >= 3 * _FLIPS_AN_ATTEMPT and is_cheap:
        widths = [_WIDE, *widths[8:]]
    # Runs of adjacent columns, from a place that differs between chains and searches.
    waiting = np.roll(free, rng.integers(max(len(free), 1)))
    attempts = np.split(waiting, np.clip(widths, 1, max(room, 1)).cumsum())[:-1]
    if len(attempts[0]) < len(free) and problem.gram.is_whole:
        # Pairs that add to the model, and pairs that might replace some of it.
        forced = problem.log_odds == np.inf
        attempts.append(np.union1d(promising_pairs(problem, x), promising_pairs(problem, forced)))
    return [chosen for chosen in attempts if len(chosen)]


class _Mode(NamedTuple):
    state: Array  # a high one
    samples: list[Array]  # it and others, which luck may have taken to another mode
    probability: Array  # of each indicator
    log_mass: float  # roughly


class Search:
    def __init__(self, among: Callable[[Array], Run], logp: Callable, rng: Rng):
        """``among(positions)`` is the chain on those indicators, which must hold all that are 1."""
        self._among, self._rng = among, rng
        self._height = cache(lambda state: logp(np.frombuffer(state, np.int64)))  # many recur

    def modes(self, x: Array, attempts: list[Array]) -> Modes:
        states = [x]
        for tried in attempts:
            with suppress(RuntimeError):  # a dense model may be beyond precision, or undefined
                x = self._attempt(x, np.union1d(tried, np.flatnonzero(x)), states)
        return Modes([*states, x], len(states))

    def _attempt(self, x: Array, positions: Array, found: list[Array]) -> Array:
        """Add to the states ``found``, and return that from which to go on.

        Each round shuns the columns of the modes known so far, to end in another if it can.
        """
        run, width = self._among(positions), len(positions)
        home = self._weigh(run, x)
        shunned = home.probability > _IN_USE
        dense = run(home.state, width + _SPARE_FLIPS, _PULL)[0]
        for _ in range(_MOST_ROUNDS):
            other = run(dense, 2 * width + _SPARE_FLIPS, shunned * _PUSH)[0]
            rival = self._weigh(run, other)
            found += [*home.samples, other, *rival.samples]
            gain, state = rival.log_mass - home.log_mass, home.state
            is_new = np.abs(rival.probability - home.probability).max() > _CHANGED
            home = rival if prefers(gain, self._rng) else home
            if is_new:
                found += self._exchanges(state, rival.state)
            if gain < _FAR_BELOW or not is_new:
                break
            shunned |= rival.probability > _IN_USE
        return home.state

    def _weigh(self, run: Run, x: Array) -> _Mode:
        states, probabilities = [], []
        for _ in range(_SAMPLES):
            x, probability = run(x, _SPARE_FLIPS, 0.0)
            states.append(x)
            probabilities.append(probability)
        heights = [self._height(state.astype(np.int64).tobytes()) for state in states]
        # Less the log of a model's share of its mode, so that a broad mode counts in full.
        shares = np.maximum(np.abs(1 - np.array(states) - probabilities), 1e-6)
        log_mass = np.mean(heights - np.log(shares).sum(axis=1))
        return _Mode(states[np.argmax(heights)], states, np.mean(probabilities, axis=0), log_mass)

    def _exchanges(self, x: Array, other: Array) -> Iterator[Array]:
        """Models in which one column of x at a time gives way to what it takes of the other's.

        Two exchanges that have nothing to do with each other must be found one by one.
        """
        either, waiting = np.flatnonzero(x | other), x > other
        if min(waiting.sum(), (other > x).sum()) < 2:
            return
        run, flips = self._among(either), 2 * len(either) + _SPARE_FLIPS
        for j in self._rng.permutation(np.flatnonzero(waiting))[:_MOST_REPLACED]:
            if waiting[j]:
                state, push = x, np.where(np.arange(len(x)) == j, _PUSH, 0.0)
                # Bring the other's columns in, drop those that are not needed, and then x's own.
                for pulled in (x | other, x, 0 * x):
                    state = run(state, flips, np.where(push, push, _PULL * pulled))[0]
                waiting &= state != 0
                yield state


def promising_pairs(problem: Problem, x: Array) -> Array:
    """The columns of the pairs that would add most to the model x."""
    gram, active = problem.gram.whole(), np.flatnonzero(x)
    along, fitted = np.zeros((0, len(x))), np.zeros(0)  # the columns and y, in the model's basis
    if len(active):
        if (solved := problem.solve(active, problem.products(active))) is None:
            return active[:0]
        lower, fitted = solved
        along = dtrtrs(lower, gram[active], lower=True)[0]
    norms = problem.diagonal + problem.ridge - np.square(along).sum(axis=0)
    norms[(x != 0) | ~np.isfinite(problem.log_odds) | (norms <= COLLINEAR * problem.diagonal)] = 0
    gains, partners = np.zeros(len(x)), np.zeros(len(x), np.int64)
    left = norms, problem.response - fitted @ along, np.ascontiguousarray(along.T)
    _best_partners(gram, np.array(problem.diagonal), left, gains, partners)
    best = [
        j
        for j in np.argsort(-gains)[:_MOST_PAIRS]
        if likelihoods.log_ratio(problem.likelihood, fitted @ fitted, gains[j]) > _LEAST_GAIN
    ]
    return np.union1d(best, partners[best]).astype(np.int64)


@kernel
def _best_partners(
    gram: Array, diagonal: Array, left: tuple, gains: Array, partners: Array
) -> None:
    """For each column, the later one with which it explains most beyond either alone."""
    norms, dots, along = left
    for j in range(len(norms)):
        least = _LEAST_SQUARED_CORRELATION * diagonal[j]
        for k in range(j + 1, len(norms) if norms[j] > 0 else 0):
            product = gram[j, k]
            if product**2 < least * diagonal[k] or norms[k] == 0:
                continue
            for m in range(along.shape[1]):
                product -= along[j, m] * along[k, m]
            rest = norms[k] - product**2 / norms[j]
            if rest > COLLINEAR * diagonal[k]:
                second = (dots[k] - product / norms[j] * dots[j]) ** 2 / rest
                gain = second + min(dots[j] ** 2 / norms[j] - dots[k] ** 2 / norms[k], 0.0)
                if gain > gains[j]:
                    gains[j], partners[j] = gain, k
