"""The draws' weights, and weighted estimates of one quantity or of very many probabilities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_tgs._base.types import Array
from pymc_tgs._compat import arviz
from pymc_tgs._compat.arviz import Trace
from .variables import posterior_of, read_stat

R_HAT_LIMIT = 1.05
# Numbers in each temporary array: small enough to stay in the processor's cache.
CHUNK = 2**17
# On the scale of the indicator R-hat has little noise, so its limit can be strict.
BATCH_R_HAT_LIMIT = 1.01
IMPUTATION = "imputation"  # a coordinate of the chains of a pooled trace


def draw_weights(idata: Trace) -> Array:
    """Return (chain, draw) weights that sum to 1, with the same total for every chain."""
    posterior = posterior_of(idata)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    log_weight = read_stat(idata, "log_weight")
    if log_weight is None:
        return normalise(np.zeros(shape))
    if log_weight.shape[:2] != shape:
        raise ValueError(
            f"idata has {shape} chains and draws in posterior but {log_weight.shape[:2]} in "
            "sample_stats. Select draws from all groups at once, with idata.sel or idata.isel."
        )
    return normalise(log_weight.sum(axis=2, dtype=float))


def imputations_of(idata: Trace) -> list[Array]:
    """Return the chains of each imputation. A trace that is not pooled has one."""
    posterior = posterior_of(idata)
    owners = posterior.coords.get(IMPUTATION)
    if owners is None or owners.dims != ("chain",):
        return [np.arange(posterior.sizes["chain"])]
    return [np.flatnonzero(owners == owner) for owner in np.unique(owners)]


def across_imputations(shares: Array, means: Array, mcse: Array, r_hat: Array) -> tuple[Array, ...]:
    """Pool estimates along the first axis. The spread of the means includes their own errors."""
    shares = shares.reshape(-1, *[1] * (means.ndim - 1)) / shares.sum()
    mean = np.nansum(shares * means, axis=0)
    between = np.nansum((shares * (means - mean)) ** 2, axis=0) * len(means) / (len(means) - 1)
    within = np.nansum((shares * mcse) ** 2, axis=0)
    mcse = np.where(np.isnan(mcse).all(axis=0), np.nan, np.sqrt(np.maximum(between, within)))
    return mean, mcse, np.fmax.reduce(r_hat, axis=0)


def normalise(log_weight: Array) -> Array:
    """Normalise (chain, draw) log weights within each chain, then average the chains."""
    log_weight = np.asarray(log_weight, dtype=float)
    largest = log_weight.max(axis=1, keepdims=True)
    if not (largest < np.inf).all():
        raise ValueError("log_weight holds NaN or +inf, so the trace is damaged. Sample again.")
    if (empty := np.flatnonzero(largest == -np.inf)).size:
        raise ValueError(
            f"No draw has a positive weight in chain {', '.join(map(str, empty))} (counting from "
            "0): it reached no state that the model allows. Start from an allowed state with "
            "initvals, or sample for longer."
        )
    weights = np.exp(log_weight - largest)
    return weights / (len(weights) * weights.sum(axis=1, keepdims=True))


def kish_size(weights: Array) -> Array:
    """Count the draws that carry each chain's weight, by Kish's formula. This is not an ESS."""
    return weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)


class Estimate(NamedTuple):
    mean: float
    sd: float
    mcse: float
    ess: float
    r_hat: float


def estimate(
    values: Array,
    weights: Array,
    given: Array | None = None,
    may_be_antithetic: bool = True,
    imputations: Sequence[Array] = (),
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
    if len(imputations) > 1:
        each = [
            estimate(values[k], weights[k], given if given is None else given[k], may_be_antithetic)
            for k in imputations
        ]
        shares = np.array([weights[k].sum() for k in imputations])
        _, mcse, r_hat = map(float, across_imputations(shares, *np.transpose(each)[[0, 2, 4]]))
        return Estimate(mean, sd, mcse, (sd / mcse) ** 2, r_hat)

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


def interval_bounds(values: Array, weights: Array, interval: arviz.Interval) -> tuple[float, float]:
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


def batch_estimates(
    values: Array, log_weight: Array, imputations: Sequence[Array] = ()
) -> tuple[Array, ...]:
    """Estimate probabilities from their weighted means in consecutive batches of draws.

    `values` is (chain, batch, p), and `log_weight` the log of each batch's summed weight. A batch
    at -inf is ignored. Returns the mean, mcse and split R-hat of each 0/1 indicator. With one
    batch R-hat is NaN, and mcse comes from the spread of the chains, if there are several.
    """
    if values.ndim != 3 or values.shape[:2] != np.shape(log_weight) or not values.shape[1]:
        raise ValueError(
            "values must have shape (chain, batch, p) and log_weight (chain, batch), with at "
            f"least one batch. Got {values.shape} and {np.shape(log_weight)}."
        )
    if len(imputations) > 1:
        each = [batch_estimates(values[k], log_weight[k]) for k in imputations]
        return across_imputations(np.array(list(map(len, imputations))), *np.swapaxes(each, 0, 1))
    weights = normalise(log_weight) * len(values)
    results = np.empty((3, values.shape[2]))
    step = max(CHUNK // weights.size, 1)
    for start in range(0, values.shape[2], step):
        part = slice(start, start + step)
        results[:, part] = _estimate_chunk(values[:, :, part].astype(float), weights)
    return results[0], results[1], results[2]


def to_batches(
    values: Array | sparse.sparray, weights: Array, count: int = 32
) -> tuple[Array, Array]:
    """Reduce a dense or sparse row for each draw to the arguments of `batch_estimates`."""
    chains, draws = weights.shape
    count = min(count, draws)
    edges = np.arange(count + 1) * draws // count
    totals = np.add.reduceat(weights, edges[:-1], axis=1)
    means = np.zeros((chains, count, values.shape[-1]))
    values = sparse.csr_array(values) if sparse.issparse(values) else values
    for chain, batch in zip(*np.nonzero(totals), strict=True):
        rows = edges[batch] + np.flatnonzero(weights[chain, edges[batch] : edges[batch + 1]])
        block = values[chain * draws + rows].astype(float)
        shares = weights[chain, rows] / totals[chain, batch]
        origin = 0.0 if sparse.issparse(block) else block[0]  # so that a constant is exact
        means[chain, batch] = origin + shares @ (block - origin)
    with np.errstate(divide="ignore"):
        return means, np.log(totals)


def _estimate_chunk(values: Array, weights: Array) -> tuple[Array, ...]:
    """Overwrite `values`. Here `weights` sum to 1 in each chain."""
    chains = len(weights)
    counts = (weights > 0).sum(axis=1)
    # Measured from one of the batches, a constant is exactly 0.
    origin = values[0, weights[0].argmax()].copy()
    values -= origin
    values[weights == 0] = 0
    chain_means = (weights[:, None, :] @ values)[:, 0]
    mean = np.clip(origin + chain_means.mean(axis=0), 0, 1)
    unknown = np.full_like(mean, np.nan)
    between = chain_means.var(axis=0, ddof=1) / chains if chains > 1 else unknown
    if counts.min() < 2:
        return mean, np.sqrt(between), unknown

    r_hat = _indicator_r_hat(values, weights, origin)
    values -= chain_means[:, None]
    values *= (weights * np.sqrt(counts / (counts - 1))[:, None])[:, :, None]
    squares = np.einsum("cbp,cbp->p", values, values)
    # Batches shorter than the chain's memory are correlated: inflate as for an AR(1) series.
    lagged = np.einsum("cbp,cbp->p", values[:, 1:], values[:, :-1])
    rho = np.clip(lagged / np.maximum(squares, np.finfo(float).tiny), 0, 1)
    variance = squares / chains**2 * (1 + rho) / np.maximum(1 - rho, 2 / counts.max())
    # Add the spread of the chains where it is more than their own errors explain.
    variance = np.where(between > 4 * variance, between, variance)
    return mean, np.sqrt(variance), r_hat


def _indicator_r_hat(offsets: Array, weights: Array, origin: Array) -> Array:
    # Batch means have lost the variance within a chain, but for an indicator it is m (1 − m).
    rank = np.cumsum(weights > 0, axis=1)
    first = rank <= rank[:, -1:] // 2
    halves = np.stack([weights * first, weights * ~first], axis=1)
    halves /= halves.sum(axis=2, keepdims=True)
    shifts = (halves @ offsets).reshape(-1, len(origin))
    means = np.clip(origin + shifts, 0, 1)
    within = (means * (1 - means)).mean(axis=0)
    between = shifts.var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(between > 1e-14, np.sqrt(1 + between / within), 1.0)
