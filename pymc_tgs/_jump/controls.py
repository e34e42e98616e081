"""Control variates from the jump rates of binary coordinates.

A coordinate is switched on as often as off, so its *flow*, rate · (1 − 2x), has the mean 0. What
flow a draw has left over shows which of two twins it was lucky with, and corrects their
probabilities. Its slopes are learnt from earlier draws only, so the estimates stay consistent.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_tgs._numba import inline

MOST_LEADS = 64  # coordinates whose flows are used
MOST_WATCHED = 256  # and whose probabilities are corrected
_LEAST_LEAD = 0.001  # a probability; a rarer coordinate is seen too seldom to learn its slopes
_ENOUGH = 100_000  # flips, after which the slopes are left as they are


class Ledger(NamedTuple):
    """What a table adds up for them. The watched coordinates start with the leads."""

    places: np.ndarray  # of the watched coordinates, in the table
    is_on: np.ndarray  # by page and lead
    flow: np.ndarray  # by lead
    # A row for each lead, over the states in which it is 1, and a last one over all states: the
    # weighted sums of the watched probabilities, then of 1. The last column has each lead's summed
    # rate. It has no rows while nothing is being learnt.
    moments: np.ndarray
    seen: np.ndarray  # scratch, for a row of those


def new_ledger(places: np.ndarray, leads: int, moments: np.ndarray | None = None) -> Ledger:
    return Ledger(
        places=places,
        is_on=np.zeros((2, leads)),
        flow=np.zeros(leads),
        moments=np.zeros((0, 2)) if moments is None else moments,
        seen=np.ones(len(places) + 1),
    )


@inline
def note_state(ledger: Ledger, page: int, x: np.ndarray) -> None:
    for j in range(len(ledger.flow)):
        ledger.is_on[page, j] = x[ledger.places[j]]


@inline
def note_refusal(ledger: Ledger, i: int) -> None:
    """A flip to 1 was taken back, so no flow will return to balance it."""
    for j in range(len(ledger.flow)):
        ledger.flow[j] -= ledger.places[j] == i


@inline
def enter(
    ledger: Ledger,
    page: int,
    rates: np.ndarray,
    scale: float,
    probability: np.ndarray,
    weight: float,
) -> None:
    """Add a state. ``scale`` turns ``rates`` into the true ones times its weight."""
    leads, seen = len(ledger.flow), ledger.seen
    for j in range(leads):
        ledger.flow[j] += scale * rates[ledger.places[j]] * (1 - 2 * ledger.is_on[page, j])
    if len(ledger.moments) == 0:
        return
    for k, place in enumerate(ledger.places):
        seen[k] = probability[place]
    for j in range(leads + 1):
        row = ledger.moments[j]
        if j < leads:
            row[len(seen)] += scale * rates[ledger.places[j]]
        if j == leads or ledger.is_on[page, j]:
            for k in range(len(seen)):
                row[k] += weight * seen[k]


@dataclass
class Controls:
    """One chain's choice of coordinates, and what it has learnt of them."""

    watched: np.ndarray
    moments: np.ndarray
    slopes: np.ndarray  # by lead and watched coordinate
    flips: int = 0

    @classmethod
    def among(cls, positions: np.ndarray, scores: np.ndarray) -> "Controls":
        """``scores`` are rough probabilities, one for each of the positions."""
        order = np.argsort(-scores, kind="stable")[:MOST_WATCHED]
        leads = min(int(np.sum(scores[order] >= _LEAST_LEAD)), MOST_LEADS)
        moments = np.zeros((leads + 1, len(order) + 2))
        return cls(positions[order], moments, np.zeros((leads, len(order))))

    def ledger(self, positions: np.ndarray | None = None) -> Ledger:
        """For a table of all coordinates, or of these, in ascending order."""
        places = self.watched if positions is None else np.searchsorted(positions, self.watched)
        return new_ledger(places, len(self.slopes), self.moments if self.flips < _ENOUGH else None)

    def settle(self, ledger: Ledger, weight: float, flips: int) -> np.ndarray:
        """The corrections to the watched probabilities of a draw that had this summed weight."""
        correction = ledger.flow @ self.slopes / weight if weight > 1e-30 else 0.0 * self.watched
        total, rates = self.moments[-1, -2], self.moments[:-1, -1:]
        if len(ledger.moments) and total > 0:
            self.flips += flips
            sums = self.moments[:-1, :-2] - self.moments[:-1, -2:-1] * self.moments[-1, :-2] / total
            # The covariance over half of the mean rate. One more jump keeps a rare lead's small.
            self.slopes = sums / (0.5 * rates + 1)
        return correction
