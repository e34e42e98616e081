"""Summary statistics that do not quite fit their LD: find their errors, and allow for them.

With standardised effects λ, the scores are z ~ N(Rλ, R + D + sI). D is the extra variance of
variants with fewer people, and the *mismatch* s stands for rounding and for LD from other people.
On the eigenvectors of R + D the errors are independent, which makes s cheap to fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from pymc_tgs._base.kernels import kernel
from pymc_tgs._base.types import Array
from pymc_tgs._jump import elementary

_LEAST_VARIANCE = 1e-10  # so that a direction with neither variance nor signal says nothing
_LEAST_NORM = 1e-7  # of what a variant adds to others, so that a twin explains nothing
_EVIDENCE = 6.0  # the gain in log likelihood that a mismatch must bring; chance gives 1 in 4,000
_MISMATCHES = np.geomspace(1e-9, 1e3, 121)
_SPREADS = np.append(0.0, np.geomspace(1e-3, 1e4, 22))  # variances of effects too small to find
_FAINT = 1e-3  # a variance of the scores that is too small to matter
_MOST_EFFECTS = 30
_CLEAR, _POSSIBLE = 25.0, 14.0  # in z², for a variant to count as an effect
_OUTLYING_SDS = 6.0  # standard deviations
_INFLATION_GAIN = 80.0  # in z², for an error that makes a score larger
_HARMLESS = 0.02  # smaller errors do no harm, so no variant is judged by a smaller variance
# An outlier is off by this share of its score. Wald statistics of strong effects are off by less.
_GROSS = 0.4
_GROSS_IN_PANEL = 4.0  # and by this much, as a panel may miss the few people who part two variants
# A panel's errors are heavy-tailed and shared by neighbours, so they get more room than they fill.
_PANEL_ROOM = 5.0
_MOST_FROM_ROUNDING = 1e-4  # the largest mismatch that rounding gives, with two decimals


class Fitted(NamedTuple):
    """The errors that were found. The arrays have an entry for each variant."""

    mismatch: float
    widespread: float  # the mismatch that is left without the three worst scores
    explained: float  # by the few clear effects, in z²
    expected: Array  # each score, given all the others and those effects
    surprise: Array  # its distance from that, in standard deviations
    is_shifted: Array  # so far from that as to need an error of its own
    is_outlier: Array  # and so far that the statistic is probably wrong
    is_flipped: Array  # and the other sign would fit
    errors: Array  # the variance to allow for in each score


class _Selection(NamedTuple):
    """Effects, and shifts of single scores, that were chosen one by one."""

    residual: Array  # on the eigenvectors
    explained: float  # by the effects
    effects: dict[int, float]
    shifts: Array  # for each score, and mostly 0


class Spectrum:
    """The scores and the LD in the basis of the eigenvectors of R + D. It overwrites ``ld``."""

    def __init__(self, z: Array, ld: Array, extra: Array):
        ld[np.diag_indices_from(ld)] += extra
        values, vectors = eigh(ld.T, overwrite_a=True, check_finite=False, driver="evd")
        self.z, self.values, self.vectors = z, values, vectors.T
        # Rounding spreads zero eigenvalues evenly about zero, so as many small ones are false too.
        precision = np.finfo(float).eps * values[-1] * (4 + np.sqrt(len(z)))
        self.rounding = -1.25 * values[0] if values[0] < -precision else 0.0
        self.is_nonzero = values > max(-1.25 * values[0], precision)
        self.variances = np.maximum(values, 0) + _LEAST_VARIANCE
        self.scores = self.vectors @ z
        self.columns = self.vectors * values[:, None]  # what a unit effect adds to the scores
        if extra.any():
            self.columns -= self.vectors * extra
        self.columns[~self.is_nonzero] = 0.0

    def regression(self, errors: Array, total: float) -> tuple[Array, ...]:
        """X, y and W, with y = W z, XᵀX = R A⁻¹ R and XᵀW = R A⁻¹, for A = R + D + errors."""
        first = len(self.z) - self.is_nonzero.sum()  # the eigenvalues ascend
        values = self.values[first:]
        if np.ptp(errors) == 0:
            scale = (values[:, None] + errors[0]) ** -0.5
            X, whitener = self.columns[first:] * scale, self.vectors[first:] * scale
        else:
            scaled = self.vectors * np.sqrt(errors)
            lower = cholesky(scaled @ scaled.T + np.diag(self.variances), True, check_finite=False)
            X = solve_triangular(lower[first:, first:], self.columns[first:], lower=True)
            whitener = solve_triangular(lower, self.vectors, lower=True)[first:]
        y = whitener @ self.z
        # If yᵀy exceeds the response's total, rounding has made the least eigenvalues too small.
        # They are raised by up to _FAINT, which leaves Xᵀy as it is.
        excess = y @ y - total - (np.cumsum(y**2) - y**2)
        kept = np.clip(1 - excess / np.maximum(y**2, 1e-300), values / (values + _FAINT), 1) ** 0.5
        return X / kept[:, None], y * kept, whitener * kept[:, None]

    def fit(self, panel_size: float, are_products: bool = False) -> Fitted:
        """Measure the mismatch on what the clear effects leave, and find the outliers.

        Cross-products are taken as exact whenever they can be.
        """
        # A mismatch must show both in the scores and in the residual: either alone can mimic one.
        mismatch = 0.0
        for _ in range(3 if self._likeliest_mismatch(self.scores) else 0):
            before = mismatch
            mismatch = self._likeliest_mismatch(self._select(mismatch, panel_size, 0).residual)
            if mismatch in (0, before):
                break
        judged, rest = max(mismatch, _HARMLESS), mismatch
        if mismatch > _HARMLESS:  # a few gross errors must not hide behind the mismatch they make
            rest = self._likeliest_mismatch(self._select(_HARMLESS, panel_size, 3).residual)
            judged = max(rest, _HARMLESS) if rest < mismatch / 10 else mismatch
        found = self._select(judged, panel_size, _MOST_EFFECTS)
        weights = 1 / (self.variances + judged)
        precision = weights @ self.vectors**2
        gap = (weights * found.residual) @ self.vectors / precision + found.shifts
        surprise = gap * np.sqrt(precision / (1 + found.explained / panel_size))

        is_shifted, has_panel = found.shifts != 0, panel_size < np.inf
        gross = _GROSS * np.maximum(np.abs(self.z), np.abs(self.z - gap))
        is_outlier = is_shifted & (np.abs(gap) > np.maximum(gross, _GROSS_IN_PANEL * has_panel))
        expected = self.z - gap
        is_flipped = is_outlier & (np.abs(self.z + expected) < np.abs(gap) / 3)
        # Statistics that may be exact stay as they are: effects that cancel can look like a shift.
        own_errors = gap**2 * (is_shifted if has_panel or mismatch else is_flipped)
        if is_outlier.any():  # they get errors of their own, which the others need not share
            residual = found.residual + self.vectors @ (found.shifts * ~is_outlier)
            mismatch = min(mismatch, self._likeliest_mismatch(residual))
        errors = np.full(len(gap), mismatch)
        if has_panel and mismatch:
            # The error is in a variant's LD with the effects, so an effect's own score has none.
            errors *= _PANEL_ROOM * (1 - 0.95 * self._causal_fit(judged, panel_size, is_outlier))
        errors += own_errors
        if not has_panel and (errors.any() or is_shifted.any()):
            # Errors flip or shrink a score. One that stands out is likelier to be of real effects.
            is_shrunk = np.abs(self.z) < np.abs(expected)
            costs = np.select([is_flipped, is_shrunk], [_CLEAR, _OUTLYING_SDS**2], _INFLATION_GAIN)
            error = errors.max() + is_shifted.any()
            rounding = self._as_rounding(found, is_shifted @ costs, error, are_products)
            if rounding is not None:
                mismatch, errors[:] = rounding, rounding
                is_shifted, is_outlier, is_flipped = np.zeros((3, len(gap)), bool)
        flags = is_shifted, is_outlier, is_flipped
        widespread = min(mismatch, rest)
        return Fitted(mismatch, widespread, found.explained, expected, surprise, *flags, errors)

    def _as_rounding(
        self, rival: _Selection, cost: float, error: float, is_trusted: bool
    ) -> float | None:
        """The mismatch, if effects that cancel explain the scores better than errors do.

        One at a time such effects show nothing, so `_select` takes them for errors. That ``rival``
        pays ``cost`` for its shifts, in z², and finds errors of up to the variance ``error``.
        """
        unexplainable = self.scores[~self.is_nonzero]  # no effect reaches the null space
        least = float(np.mean(unexplainable**2)) if len(unexplainable) else 0.0
        if least > _MOST_FROM_ROUNDING or error < 4 * least:
            return None
        if is_trusted:
            return least if least > _MISMATCHES[0] else 0.0
        residual, count = self._select_in_pairs(least)
        own = self._log_likelihoods(residual).max() - _POSSIBLE * count / 2
        other = self._log_likelihoods(rival.residual).max()
        other -= (_POSSIBLE * len(rival.effects) + cost) / 2
        mismatch = self._likeliest_mismatch(residual)
        return mismatch if mismatch <= _MOST_FROM_ROUNDING and own > other else None

    def _select_in_pairs(self, mismatch: float) -> tuple[Array, int]:
        """What a forward selection of effects, singly or in pairs, leaves, and their number."""
        scale = (self.variances + mismatch) ** -0.5
        columns, left = self.columns * scale[:, None], self.scores * scale
        gram, dots, chosen = columns.T @ columns, left @ columns, list[int]()
        while len(chosen) < _MOST_EFFECTS:
            norms = np.maximum(gram.diagonal(), 0) + _LEAST_NORM
            slopes = gram / norms[:, None]
            rests = np.maximum(norms - slopes * gram, _LEAST_NORM)
            first, second = dots**2 / norms, (dots - slopes * dots[:, None]) ** 2 / rests
            gains = first + np.maximum(second.max(axis=1) - _POSSIBLE, 0)
            if gains[j := int(gains.argmax())] < _POSSIBLE:
                break
            for k in [j, int(second[j].argmax())][: 1 + (gains[j] > first[j])]:
                slope = gram[k] / (gram[k, k] + _LEAST_NORM)
                gram, dots = gram - np.outer(slope, gram[k]), dots - slope * dots[k]
                chosen.append(k)
        fitted = columns[:, chosen]
        return (left - fitted @ np.linalg.lstsq(fitted, left)[0]) / scale, len(chosen)

    def rescore(self, z: Array) -> None:
        self.z, self.scores = z, self.vectors @ z

    def evidence_of(self, change: Array, mismatch: float) -> tuple[float, float]:
        """The score and the information for adding a multiple of ``change`` to the z-scores."""
        effects = list(self._select(max(mismatch, _HARMLESS), np.inf, 0).effects)
        scale = (self.variances + max(mismatch, _FAINT)) ** -0.5
        fitted = self.columns[:, effects] * scale[:, None]
        left = self.vectors @ change * scale
        left -= fitted @ np.linalg.lstsq(fitted, left)[0]
        return -left @ (self.scores * scale), left @ left

    def _causal_fit(self, mismatch: float, panel_size: float, is_outlier: Array) -> Array:
        """From 0 to 1, how well each variant's own score suits it to be one of the effects."""
        found = self._select(mismatch, panel_size, _MOST_EFFECTS, _POSSIBLE)
        ld, sizes = self.columns[:, list(found.effects)].T @ self.vectors, [*found.effects.values()]
        residual, out = self.z - sizes @ ld, np.zeros(len(self.z))
        for row, size in zip(ld, sizes, strict=True):
            is_proxy = (np.abs(row) > 0.5) & ~is_outlier
            inflation = 1 + max(found.explained - size**2, 0) / panel_size
            logp = is_proxy * (residual + size * row) ** 2 / (2 * inflation)
            # Flattened, so that the runners-up keep their scores too.
            out = np.maximum(out, is_proxy * np.exp(0.3 * (logp - logp.max())))
        return out

    def _likeliest_mismatch(self, residual: Array) -> float:
        """0 unless the evidence is clear, so that exact statistics keep the exact likelihood."""
        logp = self._log_likelihoods(residual)
        return float(_MISMATCHES[logp.argmax() - 1]) if logp.max() - logp[0] > _EVIDENCE else 0.0

    def _log_likelihoods(self, residual: Array) -> Array:
        """Of no mismatch, and then of each of `_MISMATCHES`.

        Effects too small to be found add variance as R² does, which must not pass for error.
        """
        errors, logp = np.append(0.0, _MISMATCHES), np.empty((len(_SPREADS), len(_MISMATCHES) + 1))
        squares, room = residual**2, np.empty((2, len(errors)))
        for spread, row in zip(_SPREADS, logp, strict=True):
            _normal_logp(squares, self.variances + spread * self.variances**2, errors, room, row)
        return logp.max(axis=0)

    def _select(
        self, mismatch: float, panel_size: float, most_shifts: int, least_gain: float = _CLEAR
    ) -> _Selection:
        """Forward selection of effects and of up to so many shifts."""
        kinds, p = [self.columns, self.vectors][: 1 + (most_shifts > 0)], len(self.z)
        weights = 1 / (self.variances + mismatch)
        # No effect is many times the largest score. Two such could otherwise explain any error.
        ridge = 1 / (25 + 4 * np.square(self.z).max())

        def products(vector: Array) -> Array:
            return np.concatenate([(weights * vector) @ kind for kind in kinds])

        norms = np.concatenate([weights @ kind**2 for kind in kinds])
        norms, dots, explained = norms + ridge, products(self.scores), 0.0
        basis, chosen = np.zeros((0, len(dots))), np.zeros(0, int)
        while len(chosen) < _MOST_EFFECTS:
            gains = dots**2 / np.maximum(norms, ridge) / (1 + explained / panel_size)
            # With few neighbours an effect and a shift look alike, and then it is an effect.
            margins = np.append(gains[:p] - least_gain, (gains[p:] - _OUTLYING_SDS**2) / 2)
            margins[chosen] = -np.inf
            if (chosen >= p).sum() == most_shifts:
                margins[p:] = -np.inf
            if margins[j := margins.argmax()] <= 0:
                break
            pivot = np.sqrt(max(norms[j], ridge))
            row = (products(kinds[j // p][:, j % p]) - basis[:, j] @ basis) / pivot
            along = dots[j] / pivot
            norms, dots = norms - row**2, dots - along * row
            basis, chosen = np.vstack([basis, row]), np.append(chosen, j)
            explained += along**2 * (j < p)
        columns = np.reshape([kinds[j // p][:, j % p] for j in chosen], (len(chosen), p))
        gram = (columns * weights) @ columns.T + ridge * np.eye(len(chosen))
        sizes = np.linalg.solve(gram, columns @ (weights * self.scores))
        shifted, shifts = chosen >= p, np.zeros(p)
        shifts[chosen[shifted] - p] = sizes[shifted]
        effects = dict(zip(chosen[~shifted], sizes[~shifted], strict=True))
        return _Selection(self.scores - sizes @ columns, explained, effects, shifts)


@kernel
def _normal_logp(squares: Array, variances: Array, errors: Array, room: Array, out: Array) -> None:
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
