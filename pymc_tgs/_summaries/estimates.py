"""Weighted estimates for one scalar quantity, from its (chain, draw) values."""

from typing import NamedTuple

import numpy as np

from pymc_tgs._compat import arviz

R_HAT_LIMIT = 1.05


class Estimate(NamedTuple):
    mean: float
    sd: float
    mcse: float
    ess: float
    r_hat: float


def estimate(
    values: np.ndarray,
    weights: np.ndarray,
    given: np.ndarray | None = None,
    may_be_antithetic: bool = True,
) -> Estimate:
    """Estimate a mean and its error, over all draws or over those where `given` is 1.

    The error of a weighted mean μ is the ordinary error of the series w (h − μ) / mean(w):
    Lemma 1 of Zanella and Roberts (2019).
    """
    if given is not None:
        weights = weights * given
    counted = weights > 0
    kept = values[counted]
    if kept.size == 0 or not np.isfinite(kept).all():
        return Estimate(*[np.nan] * 5)
    weights = weights / weights.sum()
    # Measured from one of the draws, a constant is exactly 0 and a large offset costs no digits.
    offsets = np.where(counted, values - kept[0], 0.0)
    centre = (weights * offsets).sum()
    mean, sd = kept[0] + centre, np.sqrt((weights * (offsets - centre) ** 2).sum())
    chains, draws = values.shape
    if min(draws, kept.size) < arviz.MIN_DRAWS:
        return Estimate(mean, sd, np.nan, np.nan, np.nan)
    if sd == 0:
        return Estimate(mean, 0.0, 0.0, kept.size, 1.0)

    # Each chain is its own ratio estimate. Centring it on its own mean also keeps uneven weights
    # from passing for movement in a stuck chain. A conditional mean is one ratio for all chains.
    level = chains * (weights * offsets).sum(axis=1, keepdims=True) if given is None else centre
    series = (level - centre + values.size * weights * (offsets - level)) / sd
    spread = series.std(ddof=1)
    if spread == 0:
        return Estimate(mean, sd, np.nan, np.nan, np.nan)
    series /= spread
    r_hat = arviz.rhat(series)
    variance = 1 / arviz.ess(series)
    if not may_be_antithetic:  # then an ESS above the number of draws is a short run's noise
        variance = max(variance, 1 / series.size)
    if chains > 1 and r_hat > R_HAT_LIMIT:
        # In a short run, ArviZ has too few lags to count all of the disagreement.
        variance = max(variance, series.mean(axis=1).var(ddof=1) / chains)
    mcse = sd * spread * np.sqrt(variance)
    return Estimate(mean, sd, mcse, (sd / mcse) ** 2, r_hat)


def interval_bounds(
    values: np.ndarray, weights: np.ndarray, interval: arviz.Interval
) -> tuple[float, float]:
    """Return the equal-tailed or the shortest interval of the weighted draws."""
    counted = weights > 0
    values, weights = values[counted], weights[counted]
    if values.size == 0 or np.isnan(values).any():
        return np.nan, np.nan
    # Indicators and their coefficients are mostly 0, and merging those saves most of the sort.
    if (zero := values == 0).any():
        values = np.append(values[~zero], 0.0)
        weights = np.append(weights[~zero], weights[zero].sum())
    order = np.argsort(values)
    values, mass = values[order], np.cumsum(weights[order])
    mass /= mass[-1]
    slack = 1e-12  # Rounding in the cumulative sum must not move a bound by one draw.
    if interval.kind == "eti":
        tail = (1 - interval.prob) / 2
        lower, upper = np.searchsorted(mass, [tail - slack, 1 - tail - slack])
        return values[lower], values[upper]
    ends = np.searchsorted(mass, np.append(0.0, mass[:-1]) + interval.prob - slack)
    ends = ends[ends < len(values)]
    with np.errstate(invalid="ignore"):  # The draws may be infinite.
        start = np.argmin(values[ends] - values[: len(ends)])
    return values[start], values[ends[start]]
