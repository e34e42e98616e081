"""Look for better models from above: include many columns at once, then let the chain drop them.

Flips from a sparse model never find columns that help only when several come in together, such
as the dummies of a category whose reference level is an outlier.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention
from pymc_tgs._jump.search import Effort, prefers
from pymc_tgs._linear.block import Block
from pymc_tgs._linear.pairs import promising_pairs
from pymc_tgs._linear.prior import Prior
from pymc_tgs._linear.problem import Problem

PULL = 60.0  # added to the prior log odds, it brings in every column that can be included
_NARROW, _WIDE = 128, 512  # columns in one attempt, whose cost is their number cubed
_FLIPS_AN_ATTEMPT = 4000  # so that searching stays a small part of tuning
_SAMPLES = 3  # models from which a mode's mass is judged


def search(problem: Problem, prior: Prior, x: np.ndarray, effort: Effort, rng: Any) -> np.ndarray:
    """Indicators from x's own mode or a better one."""
    free, rows = np.flatnonzero(np.isfinite(problem.log_odds)), problem.gram.design.n
    room = min(rows // 2, max(2**24 // rows, 16))  # a saturated model tells nothing
    least = 3 if len(free) <= 3 * _NARROW else 1  # a table is always searched whole
    widths = [_NARROW] * int(np.clip(effort.flips // _FLIPS_AN_ATTEMPT, least, 32))
    if effort.flips >= 3 * _FLIPS_AN_ATTEMPT and prior.general is None:
        widths = [_WIDE, *widths[8:]]
    # Runs of adjacent columns, from a place that differs between chains and searches.
    waiting = np.roll(free, rng.integers(max(len(free), 1)))
    attempts = np.split(waiting, np.clip(widths, 1, max(room, 1)).cumsum())[:-1]
    if len(attempts[0]) < len(free) and problem.gram.holds(len(x)):
        attempts.append(promising_pairs(problem, x))
    for chosen in attempts:
        if len(chosen):
            with suppress(RuntimeError):  # a dense model may be beyond precision, or undefined
                x = _Attempt(problem, prior, x, chosen, rng).outcome(x)
    return x


def advantage(problem: Problem, prior: Prior, x: np.ndarray, rival: np.ndarray) -> float:
    """How much higher the logp of the rival indicators is."""
    here, there = (
        logp_of(problem, prior, state, problem.products(problem.active(state)))
        for state in (x, rival)
    )
    return there - here


def logp_of(problem: Problem, prior: Prior, x: np.ndarray, products: np.ndarray) -> float:
    odds = problem.log_odds[x != 0]
    log_prior = odds[odds < np.inf].sum() + prior.joint_part(x[: len(prior.log_odds)])
    return float(problem.log_evidence(problem.active(x), products) + log_prior)


class _Attempt:
    """The chain on the active columns and some chosen others."""

    def __init__(self, problem: Problem, prior: Prior, x: np.ndarray, chosen: np.ndarray, rng: Any):
        self._problem, self._prior, self._rng = problem, prior, rng
        self._positions = np.union1d(chosen, np.flatnonzero(x))
        self._products = problem.products(self._positions)
        width = len(self._positions)
        self._block = Block(width, Attention(0.0, 1.0), prior, capacity=width)  # all will come in
        self._block.use_rows(self._products)

    def outcome(self, x: np.ndarray) -> np.ndarray:
        width = len(self._positions)
        rival = self._run(self._run(x, width, PULL), 2 * width)
        if np.array_equal(rival, x):
            return x
        (x, here), (rival, there) = self._weigh(x), self._weigh(rival)
        return rival if prefers(there - here, self._rng) else x

    def _weigh(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """A state of x's mode, and roughly the log of the mode's mass."""
        total = 0.0
        for _ in range(_SAMPLES):
            x = self._run(x, 20)
            active = np.flatnonzero(x[self._positions])
            products = self._products[np.ix_(active, active)]
            total += logp_of(self._problem, self._prior, x, products)
            # Less the log of the model's share of its mode, so that a broad mode counts in full.
            shares = np.abs(1 - x[self._positions] - self._block.probability())
            total -= np.log(np.maximum(shares, 1e-6)).sum()
        return x, total / _SAMPLES

    def _run(self, x: np.ndarray, flips: int, pull: float = 0.0) -> np.ndarray:
        block, x = self._block, x.copy()
        block.begin(self._problem, x)
        block.load(self._problem, slice(None), self._positions, x)
        block.engine.prior_odds[:] += pull
        block.run(Pace(True, flips, 0.0), self._rng)
        x[self._positions] = block.table.reported
        return x
