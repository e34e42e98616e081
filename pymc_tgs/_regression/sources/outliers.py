"""The modes of a factory's Student t regression, and leaps between them.

Its likelihood has a mode for each way to divide the rows into a bulk and outliers, and no local
move leads from one to another. Fits to a few random rows find them, as in least trimmed squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import approx_fprime, minimize
from scipy.special import digamma, gammaln, logsumexp, softmax

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._regression.models.find import Located
from pymc_tgs._regression.models.statements import COVARIATES, INTERCEPT, WIDE, cluster_names

_NOISE = "sigma_log__", "nu_log__"
_MOST_TERMS, _MOST_COLUMNS, _MOST_ROWS = 30, 300, 2000  # that the search looks at
_SUBSETS, _STARTS = 300, 6  # that are fitted, and the best of those that are followed uphill
_NEGLIGIBLE = 12.0  # in log mass
_PROPOSALS, _TAILS = 3, 6.0  # in a draw, and their degrees of freedom


class Peak(NamedTuple):
    """A model, and the Laplace approximation of its coefficients, log sigma and log nu."""

    x: Array
    mean: Array
    covariance: Array
    log_mass: float


class _Posterior:
    """A model's log posterior, with y in the units of its priors.

    It is multiplied by sigma for each coefficient, as integrating those out would do. Otherwise it
    would have a spike of no mass wherever as many rows are fitted exactly.
    """

    def __init__(self, columns: Array, variances: Array, y: Array):
        self.columns, self.variances, self.y = columns, variances, y

    def cost(self, theta: Array) -> tuple[float, Array]:
        beta, (sigma, nu), n = theta[:-2], np.exp(theta[-2:].clip(-30, 10)), len(self.y)
        z = (self.y - self.columns @ beta) / sigma
        weights, tails = (nu + 1) / (nu + z**2), np.log1p(z**2 / nu).sum()
        logp = n * (gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu * sigma**2) / 2)
        logp -= (nu + 1) / 2 * tails + (beta**2 / self.variances + np.log(self.variances)).sum() / 2
        logp += (len(beta) + 1) * np.log(sigma) - np.log1p(sigma**2) + 2 * np.log(nu) - nu / 10
        by_beta = weights * z / sigma @ self.columns - beta / self.variances
        by_sigma = weights @ z**2 - n + len(beta) + (1 - sigma**2) / (1 + sigma**2)
        by_nu = n * nu * (digamma((nu + 1) / 2) - digamma(nu / 2)) - n - nu * tails + weights @ z**2
        return -logp, -np.append(by_beta, [by_sigma, by_nu / 2 + 2 - nu / 10])

    def starts(self, rng: Rng) -> list[Array]:
        """Least squares, and those fits to some of the rows that leave the smallest median.

        The rows are all but the extremes of one column, or as few random ones as will do.
        """
        (n, k), ridge = self.columns.shape, np.diag(1e-6 / self.variances)
        numbers = [v for v in (self.y, *self.columns.T) if len(np.unique(v[:_MOST_ROWS])) > 3]
        distances = (np.abs(v - np.median(v)) for v in numbers[: 2 * _MOST_TERMS])
        subsets = [distance.argsort()[: 3 * n // 4] for distance in distances]
        subsets += list(rng.integers(n, size=(_SUBSETS * (k <= 2 * _MOST_TERMS), k + 1)))
        parts = ((self.columns[rows], self.y[rows]) for rows in subsets)
        betas = np.reshape(
            [np.linalg.solve(X.T @ X + ridge, y @ X) for X, y in parts], (len(subsets), k)
        )
        some = rng.permutation(n)[:_MOST_ROWS]
        spreads = np.median(np.abs(self.y[some] - betas @ self.columns[some].T), axis=1) + 1e-9
        found = [self._reweighted(betas[j], spreads[j], 1.5) for j in spreads.argsort()[:_STARTS]]
        return [*found, self._reweighted(np.zeros(k), 10.0, 30.0)]

    def _reweighted(self, beta: Array, sigma: float, nu: float) -> Array:
        for _ in range(10):
            weights = (nu + 1) / (nu + ((self.y - self.columns @ beta) / sigma) ** 2)
            precision = self.columns.T * weights @ self.columns + np.diag(sigma**2 / self.variances)
            beta = np.linalg.solve(precision, weights * self.y @ self.columns)
            sigma = np.sqrt(np.mean(weights * (self.y - self.columns @ beta) ** 2)) + 1e-9
        return np.append(beta, np.log([sigma, nu]))

    def peak(self, x: Array, start: Array) -> Peak:
        best = minimize(self.cost, start, jac=True)
        step = 1e-6 * min(np.exp(best.x[-2]), 1)
        hessian = approx_fprime(best.x, lambda at: self.cost(at)[1], step)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        if not values.min() > 0:  # it has found no peak
            return Peak(x, best.x, np.eye(len(values)), -np.inf)
        height = -best.fun - (len(values) - 2) * best.x[-2]
        return Peak(x, best.x, vectors / values @ vectors.T, height - np.log(values).sum() / 2)


class Outliers:
    def __init__(self, snapshot: Snapshot, regression: Located, log_prior: Callable):
        assert regression.inclusion is not None
        self._design, self._log_prior = regression.design, log_prior
        self._start, self._units = regression.inclusion.start, regression.family.units(regression)
        self._y = regression.y - regression.rows.get("offset", 0.0)
        self._may_enter = regression.inclusion.probability > 0
        clusters = self._design.clusters
        self._clusters = clusters * (sum(len(c.combinations) for c in clusters) <= _MOST_COLUMNS)
        standard = [cluster_names(c).standard for c in self._clusters]
        self._random = sum(len(c.combinations) for c in self._clusters)
        names = [k for k in (INTERCEPT, COVARIATES, *standard, *_NOISE) if k in snapshot.point]
        by_name = {var.name: var for var in snapshot.value_vars}
        self._rest = Layout([by_name[name] for name in names], snapshot.point)
        self._target = snapshot.whole

    @classmethod
    def find(
        cls, snapshot: Snapshot, regression: Located, log_prior: Callable
    ) -> "Outliers | None":
        if regression.family.name != "student-t" or regression.inclusion is None:
            return None
        forced = regression.design.columns_of(np.flatnonzero(regression.inclusion.start))
        is_suited = set(_NOISE) <= set(snapshot.point) and len(forced) <= _MOST_COLUMNS
        return cls(snapshot, regression, log_prior) if is_suited else None

    def _columns(self, x: Array) -> Array:
        return self._design.columns_of(np.flatnonzero(x))

    def _fit(self, x: Array, variances: Array) -> _Posterior:
        design, (centre, spread, unit), columns = self._design, self._units, self._columns(x)
        parts = [design.columns(columns), np.ones((int(design.centred), design.n))]
        parts += [design.covariates.rows(0, design.n).T] if design.covariates else []
        parts += [np.eye(len(c.combinations))[:, c.codes] for c in self._clusters]
        wide = np.full(self._rest.size - 2 - self._random, (WIDE * spread) ** 2)
        prior = np.append(np.append(variances[columns], wide) / unit**2, np.ones(self._random))
        return _Posterior(np.vstack(parts).T, prior, (self._y - centre) / unit)

    def search(self, variances: Array, rng: Rng) -> list[Peak]:
        """The peaks of like mass, given the prior variance of each column's coefficient."""
        design, x = self._design, self._start.astype(np.int64)
        centred = [v - v.mean() for v in (self._y, stats.rankdata(self._y))]
        products = design.products(np.array([v / np.linalg.norm(v) for v in centred]))
        scores = np.square(products).max(axis=0) / np.maximum(design.squares, 1e-300)
        owners = design.by_column(np.arange(len(x)))
        order = np.argsort(-np.bincount(owners, scores) * self._may_enter)
        widths, room = np.bincount(owners)[order], min(_MOST_COLUMNS, design.n // 3)
        fits = (widths <= room) & ((widths * (widths <= room)).cumsum() <= room)
        x[order[fits][:_MOST_TERMS]] = 1
        x *= self._may_enter
        fit, full, peaks = self._fit(x, variances), list[Peak](), list[Peak]()
        for start in fit.starts(rng):
            if _is_new(peak := fit.peak(x, start), full):
                full.append(peak)
                if _is_new(peak := self._pruned(peak, variances), peaks):
                    peaks.append(peak)
        best = max((peak.log_mass for peak in peaks), default=0.0)
        return [self._in_units(peak) for peak in peaks if peak.log_mass > best - _NEGLIGIBLE]

    def _pruned(self, peak: Peak, variances: Array) -> Peak:
        """The peak of the model that backward elimination leaves, by the normal approximation."""
        columns = self._columns(peak.x)
        owners = self._design.by_column(np.arange(len(peak.x)))[columns]
        priors = variances[columns] / self._units.unexplained**2

        def score(x: Array) -> float:
            (out,) = np.nonzero(x[owners] == 0)
            mean, covariance = peak.mean[out], peak.covariance[np.ix_(out, out)]
            gain = np.log(priors[out]).sum() - np.linalg.slogdet(covariance)[1]
            return (gain - mean @ np.linalg.solve(covariance, mean)) / 2 + self._log_prior(x)

        x = peak.x
        while fewer := [x * (np.arange(len(x)) != i) for i in np.flatnonzero(x)]:
            if score(best := max(fewer, key=score)) < score(x):
                break
            x = best
        start = np.delete(peak.mean, np.flatnonzero(x[owners] == 0))
        found = self._fit(x, variances).peak(x, start)
        return found._replace(log_mass=found.log_mass + self._log_prior(x))

    def _in_units(self, peak: Peak) -> Peak:
        centre, _, unit = self._units
        scale = np.where(np.arange(len(peak.mean))[::-1] < 2 + self._random, 1.0, unit)
        mean = peak.mean * scale
        mean[len(self._columns(peak.x))] += centre * self._design.centred
        mean[-2] += np.log(unit)
        return peak._replace(mean=mean, covariance=peak.covariance * scale * scale[:, None])

    def point_at(self, point: Point, x: Array, theta: Array) -> Point:
        columns, slab = self._columns(x), point["slab"].copy()
        slab[columns] = theta[: len(columns)]
        gamma = x.astype(point["gamma"].dtype)
        return {"gamma": gamma, "slab": slab} | self._rest.unpack(theta[len(columns) :])

    def start(self, peaks: list[Peak], point: Point, rng: Rng) -> Point:
        """At a peak, unless the user has given a start. Chains part where masses are alike."""
        if not peaks or point["slab"].any() or (point["gamma"] != self._start).any():
            return {}
        peak = peaks[rng.choice(len(peaks), p=softmax([peak.log_mass / 2 for peak in peaks]))]
        sds = (f"{cluster_names(c).sd}_log__" for c in self._clusters)  # as the fits had them
        unit = np.asarray(np.log(self._units.unexplained))
        return self.point_at(point, peak.x, peak.mean) | {sd: unit for sd in sds if sd in point}

    def leap(self, peaks: list[Peak], point: Point, variances: Array, rng: Rng) -> Point:
        """Independence proposals from around the peaks, if the chain is in one of their models."""
        if len(peaks) < 2 or self._design.clusters:  # whose sd the proposals leave out
            return {}
        shares = softmax([peak.log_mass / 2 for peak in peaks])

        def excess(point: Point) -> float:
            """The logp beyond the proposal's, which draws the excluded effects from their prior."""
            x, slab = point["gamma"], point["slab"]
            theta = np.append(slab[self._columns(x)], self._rest.pack(point))
            is_out = self._design.by_column(x) == 0
            parts = [
                np.log(share) + _log_density(theta, peak)
                for share, peak in zip(shares, peaks, strict=True)
                if np.array_equal(peak.x, x)
            ]
            if not parts:
                return np.inf
            out = stats.norm.logpdf(slab[is_out], scale=np.sqrt(variances[is_out])).sum()
            return self._target.logp(point) - logsumexp(parts) - out

        here, new = excess(point), {}
        for _ in range(_PROPOSALS * (here < np.inf)):
            peak = peaks[rng.choice(len(peaks), p=shares)]
            step = np.linalg.cholesky(peak.covariance) @ rng.standard_normal(len(peak.mean))
            theta = peak.mean + step * np.sqrt(_TAILS / rng.chisquare(_TAILS))
            fresh = point | {"slab": rng.normal(0, np.sqrt(variances))}
            proposal = self.point_at(fresh, peak.x, theta)
            if (there := excess(point | proposal)) - here > -rng.standard_exponential():
                here, new = there, proposal
        return new


def _distance(theta: Array, peak: Peak) -> float:
    return (theta - peak.mean) @ np.linalg.solve(peak.covariance, theta - peak.mean)


def _log_density(theta: Array, peak: Peak) -> float:
    """Of the multivariate t around a peak."""
    k = len(theta)
    logp = gammaln((_TAILS + k) / 2) - k / 2 * np.log(np.pi * _TAILS)
    logp -= np.linalg.slogdet(peak.covariance)[1] / 2
    return logp - (_TAILS + k) / 2 * np.log1p(_distance(theta, peak) / _TAILS)


def _is_new(peak: Peak, known: list[Peak]) -> bool:
    alike = (old for old in known if np.array_equal(old.x, peak.x))
    return peak.log_mass > -np.inf and all(_distance(peak.mean, old) > 1 for old in alike)
