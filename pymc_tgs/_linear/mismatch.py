"""Summary statistics that do not quite fit their LD, as a regression.

With standardised effects λ, the scores are z ~ N(Rλ, R + D + sI). D is the extra variance of
variants with fewer people, and the *mismatch* s stands for rounding and for LD from other people.
On the eigenvectors of R + D the errors are independent, so each gives one row of a regression.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pymc_tgs._jump import elementary
from pymc_tgs._numba import kernel

_LEAST_VARIANCE = 1e-10  # so that a direction with neither variance nor signal says nothing
_EVIDENCE = 6.0  # the gain in log likelihood that a mismatch must bring; chance gives 1 in 4,000
_MISMATCHES = np.geomspace(1e-9, 1e3, 121)
_SPREADS = np.append(0.0, np.geomspace(1e-3, 1e4, 22))
_FAINT = 1e-3
_MOST_EFFECTS = 30
_EFFECT_GAIN = 25.0  # in z², for a variant to count as an effect while the error is measured
_OUTLYING = 6.0  # standard deviations
_HARMLESS = 0.02  # the least variance that one variant is judged by: smaller errors do no harm


class Fitted(NamedTuple):
    mismatch: float
    explained: float  # by the few clear effects, in z²
    expected: np.ndarray  # each score, given all the others and those effects
    surprise: np.ndarray  # its distance from that, in standard deviations
    outliers: np.ndarray  # positions


class Spectrum:
    """The scores and the LD on the eigenvectors. It overwrites ``ld``."""

    def __init__(self, z: np.ndarray, ld: np.ndarray, extra: np.ndarray):
        ld[np.diag_indices_from(ld)] += extra
        values, vectors = eigh(ld.T, overwrite_a=True, check_finite=False, driver="evd")
        self.z, self.values, self.vectors = z, values, vectors.T
        # Rounding spreads zero eigenvalues evenly about zero, so as many small ones are false too.
        rounding = np.finfo(float).eps * values[-1] * (4 + np.sqrt(len(z)))
        self.is_real = values > max(-1.25 * values[0], rounding)
        self.variances = np.maximum(values, 0) + _LEAST_VARIANCE
        self.scores = self.vectors @ z
        self.columns = self.vectors * values[:, None]  # what a unit effect adds to the scores
        if extra.any():
            self.columns -= self.vectors * extra
        self.columns[~self.is_real] = 0.0

    def rows(self, mismatch: float, total: float) -> tuple[np.ndarray, np.ndarray]:
        """X and y, with XᵀX = R (R + D + sI)⁻¹ R and Xᵀy = R (R + D + sI)⁻¹ z."""
        first = len(self.z) - self.is_real.sum()  # the eigenvalues ascend
        scale = (self.values[first:] + mismatch) ** -0.5
        y, values = self.scores[first:] * scale, self.values[first:]
        # If yᵀy exceeds the response's total, rounding has made the least eigenvalues too small.
        # They are raised by up to _FAINT, which leaves Xᵀy as it is.
        excess = y @ y - total - (np.cumsum(y**2) - y**2)
        kept = np.clip(1 - excess / np.maximum(y**2, 1e-300), values / (values + _FAINT), 1) ** 0.5
        return self.columns[first:] * (scale / kept)[:, None], y * kept

    def fit(self, panel_size: float) -> Fitted:
        """Measure the mismatch on what the clear effects leave, and find the outliers."""
        # It must show both in the scores and in what is left: either alone can mimic it.
        mismatch = 0.0
        for _ in range(3 if self._likeliest_mismatch(self.scores) else 0):
            mismatch = self._likeliest_mismatch(self._pursue(mismatch, panel_size, 0)[0])
            if mismatch == 0:
                break
        judged = max(mismatch, _HARMLESS)
        if mismatch > _HARMLESS:  # a few gross errors must not hide behind the mismatch they make
            rest = self._likeliest_mismatch(self._pursue(_HARMLESS, panel_size, 3)[0])
            judged = max(rest, _HARMLESS) if rest < mismatch / 10 else mismatch
        residual, explained, outliers, shifts = self._pursue(judged, panel_size, _MOST_EFFECTS)
        weights = 1 / (self.variances + judged)
        precision = np.einsum("k,kj,kj->j", weights, self.vectors, self.vectors)
        gap = (weights * residual) @ self.vectors / precision
        gap[outliers] += shifts
        surprise = gap * np.sqrt(precision / (1 + explained / panel_size))
        return Fitted(mismatch, explained, self.z - gap, surprise, outliers)

    def _likeliest_mismatch(self, residual: np.ndarray) -> float:
        """0 unless the evidence is clear, so that exact statistics keep the exact likelihood.

        Effects too small to be found add variance as R² does, which must not pass for error.
        """
        errors, logp = np.append(0.0, _MISMATCHES), np.empty((len(_SPREADS), len(_MISMATCHES) + 1))
        squares, room = residual**2, np.empty((2, len(errors)))
        for spread, row in zip(_SPREADS, logp, strict=True):
            _normal_logp(squares, self.variances + spread * self.variances**2, errors, room, row)
        best = logp.max(axis=0)
        return float(errors[best.argmax()]) if best.max() - best[0] > _EVIDENCE else 0.0

    def _pursue(
        self, mismatch: float, panel_size: float, most_shifts: int
    ) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """Forward selection of effects and of up to so many shifts of single scores.

        Returns the residual, what the effects explain, and the shifts' positions and sizes.
        """
        kinds, p = [self.columns, self.vectors][: 1 + (most_shifts > 0)], len(self.z)
        weights = 1 / (self.variances + mismatch)
        # No effect is many times the largest score. Two such could otherwise explain any error.
        ridge = 1 / (25 + 4 * np.square(self.z).max())

        def products(vector: np.ndarray) -> np.ndarray:
            return np.concatenate([(weights * vector) @ kind for kind in kinds])

        norms = np.concatenate([np.einsum("k,kj,kj->j", weights, kind, kind) for kind in kinds])
        norms, dots, explained = norms + ridge, products(self.scores), 0.0
        basis, chosen = np.zeros((0, len(dots))), np.zeros(0, int)
        while len(chosen) < _MOST_EFFECTS:
            gains = dots**2 / np.maximum(norms, ridge) / (1 + explained / panel_size)
            # With few neighbours an effect and a shift look alike, and then it is an effect.
            margins = np.append(gains[:p] - _EFFECT_GAIN, (gains[p:] - _OUTLYING**2) / 2)
            margins[chosen] = -np.inf
            if (chosen >= p).sum() == most_shifts:
                margins[p:] = -np.inf
            if margins[j := margins.argmax()] <= 0:
                break
            pivot = np.sqrt(max(norms[j], ridge))
            row, along = (
                (products(kinds[j // p][:, j % p]) - basis[:, j] @ basis) / pivot,
                dots[j] / pivot,
            )
            norms, dots = norms - row**2, dots - along * row
            basis, chosen = np.vstack([basis, row]), np.append(chosen, j)
            explained += along**2 * (j < p)
        columns = np.reshape([kinds[j // p][:, j % p] for j in chosen], (len(chosen), p))
        gram = (columns * weights) @ columns.T + ridge * np.eye(len(chosen))
        sizes = np.linalg.solve(gram, columns @ (weights * self.scores))
        shifted = chosen >= p
        return self.scores - sizes @ columns, explained, chosen[shifted] - p, sizes[shifted]


@kernel
def _normal_logp(
    squares: np.ndarray,
    variances: np.ndarray,
    errors: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """The logp of independent normals, up to a constant, with each error added to the variances.

    Division and logarithms are slow. So the terms square / variance are put over one denominator,
    as many at a time as can't overflow. ``room`` is two rows like ``errors``, for that fraction.
    """
    numerator, denominator = room[0], room[1]
    for k in range(len(errors)):
        out[k] = 0.0
    for start in range(0, len(variances), 16):
        for k in range(len(errors)):
            numerator[k], denominator[k] = 0.0, 1.0
        for i in range(start, min(start + 16, len(variances))):
            square, variance = squares[i], variances[i]
            for k in range(len(errors)):
                numerator[k] = numerator[k] * (variance + errors[k]) + square * denominator[k]
                denominator[k] *= variance + errors[k]
        for k in range(len(errors)):
            out[k] -= (numerator[k] / denominator[k] + elementary.log(denominator[k])) / 2
