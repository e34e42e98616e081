"""Control variates for the joint value of a few coordinates, which is a *corner* of their cube.

Slopes can't express "these two, or else those two". A corner is entered as often as it is left, so
its flow has the mean 0 as a coordinate's has, and any function of the corner can be built of those.
On correlated predictors that takes up to 40% off the remaining variance.
"""

import numpy as np
from scipy.linalg import solve

from pymc_tgs._base.blas import one_blas_thread

MOST_EDGES = 8  # at a corner: one for each coordinate of the cube


def corner_slopes(sums: np.ndarray, jumps: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Solve the chain's Poisson equation on the cube, for what the coordinates' slopes leave.

    ``sums`` has each corner's weighted sums of the centred probabilities, and ``jumps`` the jumps
    expected along each of its edges.
    """
    corners, edges = np.indices(jumps.shape)
    across = corners ^ (1 << edges)
    traffic = (jumps + jumps[across, edges]) / 2

    def laplacian(by_edge: np.ndarray) -> np.ndarray:
        out = np.diag(by_edge.sum(axis=1))
        out[corners, across] = -by_edge
        return out

    with one_blas_thread():
        left = sums - laplacian(traffic) @ (corners >> edges & 1) @ slopes
        # One more jump on each edge keeps a rare corner's slope small. A constant changes nothing.
        return solve(laplacian(traffic + 1) + 1, left, assume_a="pos")
