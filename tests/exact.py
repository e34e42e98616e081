"""Exact answers that share no code with the samplers, and the comparison with them."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import betaln, softmax

import pymc_tgs as tgs

INTERPRET = {"mode": "FAST_COMPILE"}
Z = 4.5  # standard errors: a right sampler fails one comparison in 150,000


def run(model, step=None, draws=1000, tune=100, chains=2, seed=1, cores=1, **kwargs):
    return pm.sample(
        draws,
        step=step or tgs.TemperedGibbs(model=model),
        model=model,
        tune=tune,
        chains=chains,
        cores=cores,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
        **kwargs,
    )


def fixed_prior(X, y, **options):
    """`spike_and_slab` with the priors of the textbook formulas below, on the columns as given."""
    options = {"family": "normal", "standardize": False, "factors": "contrasts"} | options
    is_g_prior = options["family"] == "normal" and options.get("slab") != "independent"
    options.setdefault("slab_variance", len(y) if is_g_prior else 1.0)
    if options.get("prior_inclusion") is None:
        free = np.shape(X)[-1] - np.size(options.get("always", []))
        options["prior_inclusion"] = min(5 / max(free, 1), 0.5)
    return tgs.spike_and_slab(X, y, **options)


def values(idata, name, group="posterior"):
    return idata[group][name].values


def estimate(idata, series, weighted=True):
    """A weighted mean of (chain, draw, ...) values, and its error from 25 batches a chain."""
    log_weight = values(idata, "log_weight", "sample_stats").reshape(*series.shape[:2], -1).sum(-1)
    weights = softmax(log_weight * weighted if weighted else np.zeros_like(log_weight), axis=1)
    weights = weights.reshape(*weights.shape, *[1] * (series.ndim - 2)) * series.shape[1]
    mean = (weights * series).mean(axis=(0, 1))
    batches = (weights * (series - mean)).reshape(25 * len(series), -1, *series.shape[2:]).mean(1)
    return mean, batches.std(axis=0, ddof=1) / np.sqrt(len(batches))


def is_close(mean, error, exact, floor=1e-5):
    """``floor`` covers single-precision stats, and events too rare to show in the error."""
    return bool(np.all(np.abs(np.asarray(mean) - exact) <= Z * np.asarray(error) + floor))


def assert_mean(idata, series, exact, floor=1e-5, largest_error=0.03):
    mean, error = estimate(idata, np.asarray(series, float))
    assert np.max(error) < largest_error, "too noisy to show anything"
    assert is_close(mean, error, exact, floor), (mean, exact, error)


def assert_pips(idata, exact, name="gamma", floor=1e-4, largest_error=0.02):
    table = tgs.inclusion_probabilities(idata, name)
    assert table["mcse"].max() < largest_error, "too noisy to show anything"
    assert is_close(table["pip"], table["mcse"], exact, floor), (table, exact)


def enumerate_model(model, **supports):
    """Every state of the named variables, by variable, and its probability from PyMC's logp."""
    start, logp = model.initial_point(), model.compile_logp(**INTERPRET)
    axes = [
        [
            np.reshape(v, start[k].shape).astype(start[k].dtype)
            for v in product(s, repeat=start[k].size)
        ]
        for k, s in supports.items()
    ]
    points = [dict(zip(supports, state, strict=True)) for state in product(*axes)]
    with np.errstate(all="ignore"):
        probability = softmax([logp(start | point) for point in points])
    return {k: np.array([point[k] for point in points]) for k in supports}, probability


def importance_sample(log_likelihood, dimension, size=2**15):
    """Points and log weights whose sum is the evidence, under a standard normal prior.

    The proposal is a Student t that smaller rounds have fitted to the posterior. A round whose
    weight is on few points is flattened first, or the proposal would collapse onto those.
    """
    mean, root, good_rounds = np.zeros(dimension), np.eye(dimension), 0
    for seed in range(50):
        count = size if good_rounds == 3 else 2**10
        t = stats.t.ppf(stats.qmc.Sobol(dimension, seed=seed).random(count).clip(1e-9, 1 - 1e-9), 7)
        z = mean + t @ root.T
        with np.errstate(all="ignore"):
            log_weight = np.nan_to_num(log_likelihood(z), nan=-np.inf, neginf=-np.inf)
        log_weight += 4 * np.log1p(t**2 / 7).sum(axis=1) - (z**2).sum(axis=1) / 2
        log_weight += np.log(np.diag(root)).sum() - np.log(count)
        if good_rounds == 3:
            return z, log_weight
        power = 1.0
        while np.square(weights := softmax(power * log_weight)).sum() > 1 / 50:
            power /= 2
        good_rounds += power == 1
        mean = weights @ z
        root = np.linalg.cholesky((z - mean).T * weights @ (z - mean) + 1e-3 * root @ root.T)
    raise AssertionError("the proposal does not fit the posterior")


def all_models(p):
    return np.array(list(product([0, 1], repeat=p)))


def marginal_logp(X, y, gamma, c, slab="g-prior", intercept=True):
    """The textbook formulas, on the Gram matrix."""
    if intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    active, dof = X[:, np.asarray(gamma, bool)], len(y) - intercept
    size, gram, b = active.shape[1], active.T @ active, active.T @ y
    if slab == "independent":
        left = y @ y - b @ np.linalg.solve(gram + np.eye(size) / c, b)
        return -np.linalg.slogdet(np.eye(size) + c * gram)[1] / 2 - dof / 2 * np.log(left)
    if size and np.linalg.matrix_rank(active) < size:
        return -np.inf
    left = y @ y - c / (1 + c) * b @ np.linalg.solve(gram, b)
    return -size / 2 * np.log1p(c) - dof / 2 * np.log(left)


def model_probabilities(X, y, c, log_prior=lambda gamma: 0.0, **kwargs):
    models = all_models(X.shape[1])
    return models, softmax([marginal_logp(X, y, g, c, **kwargs) + log_prior(g) for g in models])


def exact_pips(X, y, c, log_prior=lambda gamma: 0.0, **kwargs):
    models, probability = model_probabilities(X, y, c, log_prior, **kwargs)
    return probability @ models


class Posterior(NamedTuple):
    models: np.ndarray
    probability: np.ndarray  # of each model
    pips: np.ndarray
    log_c: float  # its mean


def default_posterior(X, y, owner=None, log_prior=None, slab="g-prior", let_off=()):
    """Under hyper-g/n and the Beta prior. ``owner`` has each column's indicator.

    The g-prior allows a model only if each indicator, but those let off, adds to its rank.
    """
    owner = np.arange(X.shape[1]) if owner is None else np.asarray(owner)
    X, y, p, n = X - X.mean(axis=0), y - y.mean(), owner.max() + 1, len(y)
    ratio, models, logp = np.exp(np.arange(-30, 30, 0.05)), all_models(p), []
    c = ratio * (n if slab == "g-prior" else 1)

    def rank(is_in):
        return np.linalg.matrix_rank(X[:, is_in], 1e-8) if is_in.any() else 0

    for gamma in models:
        is_in, size = gamma[owner] == 1, gamma.sum()
        vectors, roots, _ = np.linalg.svd(X[:, is_in], full_matrices=False)
        squares, roots = (y @ vectors[:, : rank(is_in)]) ** 2, roots[: rank(is_in)]
        spread = 1 + np.outer(c, roots**2 if slab == "independent" else roots**0)
        left = y @ y - (1 - 1 / spread) @ squares
        prior = log_prior(gamma) if log_prior else betaln(1 + size, max(1, p / 5 - 1) + p - size)
        for i in np.setdiff1d(np.flatnonzero(gamma), let_off) if slab == "g-prior" else ():
            prior = prior if rank(is_in & (owner != i)) < len(roots) else -np.inf
        logp.append(prior - (np.log(spread).sum(axis=1) + (n - 1) * np.log(left)) / 2)
    joint = softmax(logp + np.log(ratio) - 1.5 * np.log1p(ratio))
    return Posterior(models, joint.sum(1), joint.sum(1) @ models, joint.sum(0) @ np.log(c))


def independent(h):
    return lambda gamma: np.log(np.where(gamma, h, 1 - np.asarray(h))).sum()


def correlated_data(n=40, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    return X + 2, 1 + X[:, 0] + 0.4 * X[:, 2] + rng.normal(size=n)
