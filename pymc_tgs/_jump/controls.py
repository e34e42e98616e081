"""Control variates from the jump rates of binary coordinates.

A coordinate is switched on as often as off, so its *flow*, rate · (1 − 2x), has the mean 0. What
flow a draw has left over shows which of two twins it was lucky with, and corrects their
probabilities. Its slopes are learnt from earlier draws only, so the estimates stay consistent.
The leading few also have joint flows, which `corners` explains.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_tgs._jump import corners
from pymc_tgs._numba import inline

MOST_LEADS = 64  # coordinates whose flows are used
MOST_WATCHED = 256  # and whose probabilities are corrected
_LEAST_LEAD = 0.001  # a probability; a rarer coordinate is seen too seldom to learn its slopes
_ENOUGH = 100_000  # flips, after which the slopes are left as they are
_CORNERS_AT = 25_000  # flips between fits of the corners' slopes


class Ledger(NamedTuple):
    """What a table adds up for them.

    The watched coordinates start with the leads, and those with the coordinates of the cube.
    """

    places: np.ndarray  # of the watched coordinates, in the table
    is_on: np.ndarray  # by page and lead
    flow: np.ndarray  # by lead, then by corner
    # A row for each lead, over the states in which it is 1, and a last one over all states: the
    # weighted sums of the watched probabilities, then of 1. The last column has each lead's summed
    # rate. It has no rows while nothing is being learnt.
    moments: np.ndarray
    by_corner: np.ndarray  # the same sums over each corner, then the summed rate of each edge
    seen: np.ndarray  # scratch, for a row of those
    edges: int  # at a corner


def new_ledger(places: np.ndarray, leads: int) -> Ledger:
    edges = min(leads, corners.MOST_EDGES)
    return Ledger(
        places=places,
        is_on=np.zeros((2, leads)),
        flow=np.zeros(leads and leads + 2**edges),
        moments=np.zeros((0, 2)),
        by_corner=np.zeros((0, 2)),
        seen=np.ones(len(places) + 1),
        edges=edges,
    )


@inline
def note_state(ledger: Ledger, page: int, x: np.ndarray) -> None:
    for j in range(ledger.is_on.shape[1]):
        ledger.is_on[page, j] = x[ledger.places[j]]


@inline
def _corner(ledger: Ledger, page: int) -> int:
    corner = 0
    for j in range(ledger.edges):
        corner += int(ledger.is_on[page, j]) << j
    return corner


@inline
def _cross(ledger: Ledger, corner: int, edge: int, jumps: float) -> None:
    first = ledger.is_on.shape[1]
    ledger.flow[first + corner] -= jumps
    ledger.flow[first + (corner ^ (1 << edge))] += jumps


@inline
def note_refusal(ledger: Ledger, page: int, i: int) -> None:
    """A flip to 1 from that page's state was taken back, so no flow will return to balance it."""
    for j in range(ledger.is_on.shape[1]):
        if ledger.places[j] == i:
            ledger.flow[j] -= 1
            if j < ledger.edges:
                _cross(ledger, _corner(ledger, page), j, -1.0)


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
    leads, seen, corner = ledger.is_on.shape[1], ledger.seen, _corner(ledger, page)
    for j in range(leads):
        ledger.flow[j] += scale * rates[ledger.places[j]] * (1 - 2 * ledger.is_on[page, j])
    for j in range(ledger.edges):
        _cross(ledger, corner, j, scale * rates[ledger.places[j]])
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
    row = ledger.by_corner[corner]
    for k in range(len(seen)):
        row[k] += weight * seen[k]
    for j in range(ledger.edges):
        row[len(seen) + j] += scale * rates[ledger.places[j]]


@dataclass
class Controls:
    """One chain's choice of coordinates, and what it has learnt of them."""

    watched: np.ndarray
    leads: int
    moments: np.ndarray
    by_corner: np.ndarray
    slopes: np.ndarray  # by flow and watched coordinate
    flips: int = 0

    @classmethod
    def among(cls, positions: np.ndarray, scores: np.ndarray) -> "Controls":
        """``scores`` are rough probabilities, one for each of the positions."""
        order = np.argsort(-scores, kind="stable")[:MOST_WATCHED]
        leads = min(int(np.sum(scores[order] >= _LEAST_LEAD)), MOST_LEADS)
        # The cube is of the leads that are most in doubt.
        order[:leads] = order[np.argsort(np.abs(scores[order[:leads]] - 0.5), kind="stable")]
        ledger, width = new_ledger(order, leads), len(order) + 1
        return cls(
            positions[order],
            leads,
            np.zeros((leads + 1, width + 1)),
            np.zeros((2**ledger.edges, width + ledger.edges)),
            np.zeros((len(ledger.flow), len(order))),
        )

    def ledger(self, positions: np.ndarray | None = None) -> Ledger:
        """For a table of all coordinates, or of these, in ascending order."""
        places = self.watched if positions is None else np.searchsorted(positions, self.watched)
        ledger = new_ledger(places, self.leads)
        if self.flips >= _ENOUGH:
            return ledger
        return ledger._replace(moments=self.moments, by_corner=self.by_corner)

    def settle(self, ledger: Ledger, weight: float, flips: int) -> np.ndarray:
        """The corrections to the watched probabilities of a draw that had this summed weight."""
        correction = ledger.flow @ self.slopes / weight if weight > 1e-30 else 0.0 * self.watched
        if len(ledger.moments) and self.moments[-1, -2] > 0:
            self._learn(flips, ledger.edges)
        return correction

    def _learn(self, flips: int, edges: int) -> None:
        size, leads = len(self.watched), self.leads
        mean, rates = self.moments[-1, :size] / self.moments[-1, size], self.moments[:-1, -1:]

        def centred(sums: np.ndarray) -> np.ndarray:
            return sums[:, :size] - sums[:, size, None] * mean

        is_due = (self.flips + flips) // _CORNERS_AT > self.flips // _CORNERS_AT
        # The covariance over half of the mean rate. One more jump keeps a rare lead's small.
        fresh = centred(self.moments[:-1]) / (0.5 * rates + 1)
        # The corners' slopes add to those of the cube's coordinates, so the two change together.
        kept = edges if self.flips >= _CORNERS_AT and not is_due else 0
        self.slopes[kept:leads] = fresh[kept:]
        self.flips += flips
        if is_due:
            sums, jumps = centred(self.by_corner), self.by_corner[:, size + 1 :]
            self.slopes[leads:] = corners.corner_slopes(sums, jumps, self.slopes[:edges])
