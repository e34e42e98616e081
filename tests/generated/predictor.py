"""Linear predictors over too many coordinates for a table, and models that look like them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

from tests.generated.case import Case, discrete_options, every, forbid, pick, total

ROWS = 4

# These take x with or without a leading axis of states.
LINEAR = {
    "product": lambda xp, X, x, b: (x * b) @ X.T,
    "signs": lambda xp, X, x, b: xp.dot((2 * x - 1) * b / 2, X.T),
    "switch": lambda xp, X, x, b: xp.where(x > 0, b, 0.2) @ X.T,
    "sum": lambda xp, X, x, b: (X * (x * b)[..., None, :]).sum(axis=-1),
    "reversed": lambda xp, X, x, b: (x[..., ::-1] * b) @ X.T,
    "bool": lambda xp, X, x, b: x.astype("bool") @ (X * b).T,
    "offset": lambda xp, X, x, b: (x * b) @ X.T + x[..., :1],
    "bent": lambda xp, X, x, b: 2 * xp.tanh((x * b) @ X.T),
}
LOOKALIKES = {
    "neighbours": lambda xp, X, x, b: (x * xp.roll(x, 1, axis=-1) * b) @ X.T,
    "cumsum": lambda xp, X, x, b: (xp.cumsum(x, axis=-1) % 2 * b) @ X.T,
    "cumprod": lambda xp, X, x, b: (xp.cumprod(1 - 2 * x, axis=-1) * b / 2) @ X.T,
    "sorted": lambda xp, X, x, b: (xp.sort(x, axis=-1) * b) @ X.T,
    "normalised": lambda xp, X, x, b: (3 * x * b / (1 + x.sum(axis=-1, keepdims=True))) @ X.T,
    "two products": lambda xp, X, x, b: ((x * b) @ X.T) * (x @ X[::-1].T),
    "maximum": lambda xp, X, x, b: 3 * (X * (x * b)[..., None, :]).max(axis=-1),
    "threshold": lambda xp, X, x, b: 1.5 * (x @ np.sign(X).T > 0),
    "int8 wraps": lambda xp, X, x, b: (
        xp.dot(x.astype("int8"), (50 * np.sign(X.T)).astype("int8")).astype("float64") / 100
    ),
    "bool product": lambda xp, X, x, b: 1.5 * xp.dot(x.astype("bool"), X.T > 0.2),
}
LIKELIHOODS = {
    "logistic": (
        lambda m, y: pm.Logistic("y", m, 0.6, observed=y),
        lambda m, y: stats.logistic.logpdf(y, m, 0.6),
    ),
    "normal": (
        lambda m, y: pm.Normal("y", m, 1.0, observed=y),
        lambda m, y: stats.norm.logpdf(y, m),
    ),
    "bernoulli": (
        lambda m, y: pm.Bernoulli("y", logit_p=2 * m, observed=y),
        lambda m, y: stats.bernoulli.logpmf(y, expit(2 * m)),
    ),
    "poisson": (
        lambda m, y: pm.Poisson("y", pt.exp(m), observed=y),
        lambda m, y: stats.poisson.logpmf(y, np.exp(m)),
    ),
}


def draw(rng):
    size, likelihood = pick(rng, [13, 14]), pick(rng, LIKELIHOODS)
    name = pick(rng, LINEAR if rng.random() < 0.5 else LOOKALIKES)
    predictor = (LINEAR | LOOKALIKES)[name]
    X, b = rng.normal(0, 0.4, (ROWS, size)), rng.uniform(0.5, 1.5, size)
    y, split, bounded = rng.integers(2, size=ROWS), rng.random() < 0.3, rng.random() < 0.25
    # Most coordinates are rarely 1, so the chain returns to states that the step remembers.
    h = rng.permutation(np.r_[rng.uniform(0.3, 0.7, 4), np.full(size - 4, 0.03)])

    x = every([0, 1], (size,))
    log_density = total(LIKELIHOODS[likelihood][1](predictor(np, X, x, b), y))
    log_density += total(stats.bernoulli.logpmf(x, h)) + forbid(np, (total(x) <= 3) | (not bounded))
    states = {"x": x[:, :9].reshape(-1, 3, 3), "z": x[:, 9:]} if split else {"x": x}

    with pm.Model() as model:
        if split:
            parts = pm.Bernoulli("x", h[:9].reshape(3, 3)).ravel(), pm.Bernoulli("z", h[9:])
        x = pt.concatenate(parts) if split else pm.Bernoulli("x", h)
        LIKELIHOODS[likelihood][0](predictor(pt, X, x, b), y)
        if bounded:
            pm.Potential("bound", forbid(pt, x.sum() <= 3))
    description = (
        f"{size} coordinates{' in two variables' * split}, {name}, {likelihood}"
        + ", at most three ones" * bounded
    )
    options = discrete_options(rng, True) | {"flips_per_draw": pick(rng, [None, 10, 20])}
    return Case(description, model, states, log_density, options)
