"""Control variates from the jump rates of binary coordinates.

A coordinate is switched on as often as off, so its *flow*, rate · (1 − 2x), has the mean 0. What
flow a draw has left over shows which of two correlated coordinates it was lucky with. So the
probabilities of the likeliest coordinates, the *watched* ones, are corrected by a regression on the
flows of the likeliest of those, the *leads*. Its slopes are learnt from earlier draws only, so the
estimates stay consistent.

Slopes can't express "these two, or else those two". So each joint value of a few leads, a *corner*
of their *cube*, has a flow as well: a corner too is entered as often as it is left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from pymc_tgs._base.blas import one_blas_thread
from pymc_tgs._base.kernels import inline
from pymc_tgs._base.types import Array

MOST_LEADS, MOST_WATCHED = 64, 256
_LEAST_LEAD = 0.001  # a probability; a rarer coordinate is seen too seldom to learn its slopes
_ENOUGH = 100_000  # flips, after which the slopes are left as they are
_CORNERS_AT = 25_000  # flips between fits of the corners' slopes
MOST_EDGES = 8  # at a corner: one for each coordinate of the cube


class Sums(NamedTuple):
    """Weighted sums, with a row for each of some sets of states."""

    weight: Array
    probability: Array  # by watched coordinate

    def centred(self, mean: Array) -> Array:
        return self.probability - self.weight[:, None] * mean


class Moments(NamedTuple):
    """What the slopes are learnt from."""

    overall: Sums  # over all states, in one row
    by_lead: Sums  # over the states in which the lead is 1
    by_corner: Sums
    lead_jumps: Array  # the expected number of each lead's flips
    edge_jumps: Array  # the same by corner, for the leads of the cube


def _new_moments(watched: int, leads: int) -> Moments:
    edges = min(leads, MOST_EDGES)
    sums = (Sums(np.zeros(rows), np.zeros((rows, watched))) for rows in (1, leads, 2**edges))
    overall, by_lead, by_corner = sums
    return Moments(overall, by_lead, by_corner, np.zeros(leads), np.zeros((2**edges, edges)))


class Flows(NamedTuple):
    """What a walker adds up in one draw, for the control variates.

    The watched coordinates start with the leads, and those with the coordinates of the cube.
    """

    places: Array  # of the watched coordinates, in the walker
    is_on: Array  # by page (see `flips`) and lead
    by_lead: Array
    by_corner: Array
    edges: int  # at a corner
    learns: bool
    moments: Moments  # added to only if it learns
    seen: Array  # scratch, for the watched probabilities


_NO_MOMENTS = _new_moments(0, 0)


def zero_flows(places: Array, leads: int) -> Flows:
    edges = min(leads, MOST_EDGES)
    return Flows(
        places=places,
        is_on=np.zeros((2, leads)),
        by_lead=np.zeros(leads),
        by_corner=np.zeros(2**edges),
        edges=edges,
        learns=False,
        moments=_NO_MOMENTS,
        seen=np.zeros(len(places)),
    )


NO_FLOWS = zero_flows(np.zeros(0, np.int64), 0)  # has no lead, so nothing writes to it


@inline
def note_state(flows: Flows, page: int, x: Array) -> None:
    for j in range(flows.is_on.shape[1]):
        flows.is_on[page, j] = x[flows.places[j]]


@inline
def _corner(flows: Flows, page: int) -> int:
    corner = 0
    for j in range(flows.edges):
        corner += int(flows.is_on[page, j]) << j
    return corner


@inline
def _cross(flows: Flows, corner: int, edge: int, jumps: float) -> None:
    flows.by_corner[corner] -= jumps
    flows.by_corner[corner ^ (1 << edge)] += jumps


@inline
def note_refusal(flows: Flows, page: int, i: int) -> None:
    """A flip to 1 from that page's state was taken back, so no flow will return to balance it."""
    for j in range(flows.is_on.shape[1]):
        if flows.places[j] == i:
            flows.by_lead[j] -= 1
            if j < flows.edges:
                _cross(flows, _corner(flows, page), j, -1.0)


@inline
def enter(flows: Flows, page: int, rates: Array, scale: float, ones: Array, weight: float) -> None:
    """Add a state, at which each coordinate is 1 with the probability in ``ones``.

    ``scale`` turns ``rates`` into the true ones times its weight.
    """
    moments, seen, corner = flows.moments, flows.seen, _corner(flows, page)
    for k in range(len(seen) if flows.learns else 0):
        seen[k] = ones[flows.places[k]]
    for j in range(len(flows.by_lead)):
        jumps = scale * rates[flows.places[j]]
        flows.by_lead[j] += jumps * (1 - 2 * flows.is_on[page, j])
        if j < flows.edges:
            _cross(flows, corner, j, jumps)
        if flows.learns:
            moments.lead_jumps[j] += jumps
            if j < flows.edges:
                moments.edge_jumps[corner, j] += jumps
            if flows.is_on[page, j]:
                _add(moments.by_lead, j, seen, weight)
    if flows.learns:
        _add(moments.overall, 0, seen, weight)
        _add(moments.by_corner, corner, seen, weight)


@inline
def _add(sums: Sums, row: int, seen: Array, weight: float) -> None:
    sums.weight[row] += weight
    probability = sums.probability[row]
    for k in range(len(seen)):
        probability[k] += weight * seen[k]


@dataclass
class Controls:
    """One chain's choice of coordinates, and what it has learnt of them."""

    watched: Array
    moments: Moments
    lead_slopes: Array  # by lead and watched coordinate
    corner_slopes: Array  # by corner and watched coordinate
    flips: int = 0  # that it has learnt from

    @classmethod
    def among(cls, positions: Array, scores: Array) -> "Controls":
        """``scores`` are rough probabilities, one for each of the positions."""
        order = np.argsort(-scores, kind="stable")[:MOST_WATCHED]
        leads = min(int(np.sum(scores[order] >= _LEAST_LEAD)), MOST_LEADS)
        # The cube is of the leads that are most in doubt.
        order[:leads] = order[np.argsort(np.abs(scores[order[:leads]] - 0.5), kind="stable")]
        moments = _new_moments(len(order), leads)
        lead_slopes = np.zeros_like(moments.by_lead.probability)
        corner_slopes = np.zeros_like(moments.by_corner.probability)
        return cls(positions[order], moments, lead_slopes, corner_slopes)

    def new_flows(self, positions: Array | None = None, learns: bool = True) -> Flows:
        """For a walker of all coordinates, or of these, in ascending order."""
        places = self.watched if positions is None else np.searchsorted(positions, self.watched)
        flows = zero_flows(places, len(self.lead_slopes))
        return flows._replace(moments=self.moments, learns=learns and self.flips < _ENOUGH)

    def corrections(self, flows: Flows, weight: float, flips: int) -> Array:
        """The corrections to the watched probabilities of a draw that had this summed weight."""
        total = flows.by_lead @ self.lead_slopes + flows.by_corner @ self.corner_slopes
        if flows.learns and self.moments.overall.weight[0] > 0:
            self._learn(flips, flows.edges)
        return total / weight if weight > 1e-30 else np.zeros_like(total)

    def _learn(self, flips: int, edges: int) -> None:
        overall, by_lead, by_corner, lead_jumps, edge_jumps = self.moments
        mean = overall.probability[0] / overall.weight[0]
        is_due = (self.flips + flips) // _CORNERS_AT > self.flips // _CORNERS_AT
        # The covariance over half of the mean rate. One more jump keeps a rare lead's small.
        fresh = by_lead.centred(mean) / (0.5 * lead_jumps[:, None] + 1)
        # The corners' slopes add to those of the cube's coordinates, so the two change together.
        kept = edges if self.flips >= _CORNERS_AT and not is_due else 0
        self.lead_slopes[kept:] = fresh[kept:]
        self.flips += flips
        if is_due:
            sums, of_cube = by_corner.centred(mean), self.lead_slopes[:edges]
            self.corner_slopes = corner_slopes(sums, edge_jumps, of_cube)


def corner_slopes(sums: Array, jumps: Array, slopes: Array) -> Array:
    """Solve the chain's Poisson equation on the cube, for what the coordinates' slopes leave.

    ``sums`` has each corner's weighted sums of the centred probabilities, and ``jumps`` the jumps
    expected along each of its edges.
    """
    corners, edges = np.indices(jumps.shape)
    across = corners ^ (1 << edges)
    traffic = (jumps + jumps[across, edges]) / 2

    def laplacian(by_edge: Array) -> Array:
        out = np.diag(by_edge.sum(axis=1))
        out[corners, across] = -by_edge
        return out

    with one_blas_thread():
        left = sums - laplacian(traffic) @ (corners >> edges & 1) @ slopes
        # One more jump on each edge keeps a rare corner's slope small. A constant changes nothing.
        return solve(laplacian(traffic + 1) + 1, left, assume_a="pos")
