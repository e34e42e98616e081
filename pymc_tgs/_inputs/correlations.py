"""Check the joint correlation matrix of the predictors and the response, and factorise it.

The response is the last row and column. Real data give a positive semi-definite matrix; files
give one that has been rounded, so every check allows for an error of `rounding` in each entry.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .labels import listing, quote

_CAUSES = (
    "The usual causes are allele flips (a sign that differs between the two sources), "
    "an LD matrix from a mismatched reference panel, and a wrong n."
)
# Opposite signs at these levels are more than nine standard errors from agreement.
_STRONG_Z = 3.0
_TIGHT_LD = 0.8


@dataclass(frozen=True, eq=False)
class Correlations:
    """The joint matrix, with the user's names for its parts."""

    joint: np.ndarray
    n: int
    names: pd.Index
    rounding: float
    matrix_name: str
    vector_name: str


def square_root(data: Correlations) -> np.ndarray:
    """Return F, with as many rows as the rank, such that FᵀF is the joint matrix."""
    eigenvalues, vectors = np.linalg.eigh(data.joint)
    if eigenvalues[0] < -10 * _float_noise(eigenvalues):
        _refuse_beyond_rounding(data)
    _warn_of_flips(data)
    keep = eigenvalues > _noise(eigenvalues)
    root = np.sqrt(eigenvalues[keep])[:, None] * vectors[:, keep].T
    return root / np.linalg.norm(root, axis=0)


def _float_noise(eigenvalues: np.ndarray) -> float:
    return float(np.finfo(float).eps * eigenvalues[-1] * (4 + np.sqrt(len(eigenvalues))))


def _noise(eigenvalues: np.ndarray) -> float:
    # Rounding spreads zero eigenvalues evenly about zero. Dropping only the negative half would
    # inflate the rank and shrink every correlation.
    return max(-1.25 * eigenvalues[0], _float_noise(eigenvalues))


def _refuse_beyond_rounding(data: Correlations) -> None:
    matrix, r = data.joint[:-1, :-1], data.joint[:-1, -1]
    p = len(r)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    # Independent errors move an eigenvalue by about rounding·√p. Copies of a column share theirs.
    copies = (np.abs(matrix) > 1 - data.rounding).sum(axis=0).max()
    if eigenvalues[0] < -data.rounding * min(p, 3 * np.sqrt(p * copies)):
        raise ValueError(
            f"{data.matrix_name} is not positive semi-definite: its smallest eigenvalue, as a "
            f"correlation matrix, is {eigenvalues[0]:.3g}, which rounding does not explain. It "
            f"mostly involves {_worst(vectors[:, 0], data.names)}. Compute every entry from the "
            "same individuals, without thresholding, and keep signed r (not r²) to at least "
            "four decimals."
        )

    contradiction = f"{data.matrix_name} contradicts {data.vector_name}"
    projections = vectors.T @ r
    noise = _noise(eigenvalues)
    null = eigenvalues <= noise
    # On the scale of z, because at large n a gross contradiction is a tiny correlation.
    outside = np.sqrt(data.n) * (vectors[:, null] @ projections[null])
    hidden = max(noise, 2 * data.rounding)  # the largest eigenvalue that may pass for zero
    if np.abs(outside).max() > 6 * np.sqrt(hidden) + hidden * np.sqrt(data.n):
        raise ValueError(
            f"{contradiction}: the matrix is singular and the associations lie outside its range, "
            "as when perfectly correlated predictors have different z-scores. The worst "
            f"predictors are {_worst(outside, data.names)}. {_CAUSES}"
        )

    ridge = 2 * noise + 6 * data.rounding
    inverse = 1 / (eigenvalues + ridge)
    if projections**2 @ inverse > 1 + ridge:
        r_squared = projections**2 @ np.where(null, inverse, 1 / np.maximum(eigenvalues, noise))
        # How far each association is from the value that the others predict for it.
        surprise = vectors @ (inverse * projections) / np.sqrt(vectors**2 @ inverse)
        raise ValueError(
            f"{contradiction}: together they imply R² = {r_squared:.4g}, which is above 1. "
            f"The worst predictors are {_worst(surprise, data.names)}. {_CAUSES}"
        )


def _warn_of_flips(data: Correlations) -> None:
    """Only warn: large opposite effects of two correlated predictors give the same numbers."""
    matrix, z = data.joint[:-1, :-1], data.joint[:-1, -1] * np.sqrt(data.n)
    strong = np.flatnonzero(np.abs(z) > _STRONG_Z)
    signs = np.sign(z[strong])
    agreement = matrix[np.ix_(strong, strong)] * signs * signs[:, None]
    conflicts = (agreement < -_TIGHT_LD).sum(axis=1)
    if not conflicts.any():
        return
    # Signs also change between two real, opposite effects, but there the other predictors account
    # for each z-score. A flipped one lies far from what they predict, on the other side of zero.
    residual, sd = _leave_one_out(matrix, z)
    excess = residual[strong] * signs
    conflicts[(excess < 5 * sd[strong]) | (excess < 0.75 * np.abs(z[strong]))] = 0
    if conflicts.any():
        i = conflicts.argmax()
        j, k = strong[i], strong[agreement[i].argmin()]
        warnings.warn(
            f"{data.matrix_name} may contradict {data.vector_name}: {quote(data.names[j])} and "
            f"{quote(data.names[k])} have correlation {matrix[j, k]:.3f}, but strong "
            "associations whose signs disagree with it. The predictors with most such conflicts "
            f"are {_worst(conflicts, data.names[strong])}. Check for allele flips and a mismatched "
            "reference panel. If the signs are right, the predictors have large opposing effects.",
            UserWarning,
            stacklevel=5,
        )


def _leave_one_out(matrix: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each z-score less its mean given the others, and its sd if it has no effect."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    inverse = 1 / (eigenvalues + _noise(eigenvalues) + 1e-3)  # a ridge, as LD is often singular
    precision = vectors**2 @ inverse
    return vectors @ (inverse * (vectors.T @ z)) / precision, precision**-0.5


def _worst(scores: np.ndarray, names: pd.Index) -> str:
    size = np.abs(scores)
    order = np.argsort(-size, kind="stable")[:3]
    return listing(names[order[size[order] >= 0.25 * size.max()]])
