"""Spike-and-slab regressions under any likelihood, with a scale that is left to NUTS.

A model is a likelihood, a way to write the effects, and some other terms. Each is written twice:
for PyMC, and in NumPy as a function of standard normals, which importance sampling integrates out.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, gammaln, log_expit, log_ndtr

from tests.exact import importance_sample
from tests.generated.case import Case, every, pick, total
from tests.paths import Path

ROWS, CLUSTERS, CUTS = 12, 3, np.array([-0.7, 0.6])
CLUSTER, GROUP = np.arange(ROWS) % CLUSTERS, np.array([0, 1, 0])
IS_MISSING = np.arange(ROWS) % 6 == 0
COVARIANCE = np.array([[1.0, 0.8], [0.8, 1.5]])


def counts(y):
    return np.round(np.exp(np.clip(y, -2, 2.5))).astype(int)


def levels(y):
    return np.digitize(y, CUTS)


def cox(xp, m, y):
    """The later rows have failed earlier, and those with a low y were censored."""
    return (m - xp.log(xp.cumsum(xp.exp(m), axis=-2))) * (y > -1)


def ordered(m, y):
    ends = np.r_[-np.inf, CUTS, np.inf]
    return np.log(expit(ends[levels(y) + 1] - m) - expit(ends[levels(y)] - m))


def censored_weibull(m, s, y):
    log_ratio = np.minimum(y, 0.8) - m
    return (y < 0.8) * (np.log(s) + s * log_ratio) - np.exp(s * log_ratio)


def inflated(m, s, y):
    share = s / (1 + s)
    return np.log(share * stats.poisson.pmf(counts(y), np.exp(m)) + (1 - share) * (counts(y) == 0))


def negative_binomial(m, s, y):
    k, size = counts(y), 2 * s
    ways = gammaln(k + size) - gammaln(size) + size * np.log(size)
    return ways + k * m - (k + size) * np.logaddexp(m, np.log(size))


def normal(m, s, y):
    return -(((y - m) / s) ** 2) / 2 - np.log(s)


def with_gaps(y):
    return np.ma.masked_array(y, np.broadcast_to(IS_MISSING[:, None], y.shape))


def two_responses(m, s, y):
    pm.Normal("y", m[:5], s, observed=y[:5])
    pm.Poisson("count", pt.exp(m[5:]), observed=counts(y[5:]))


def neighbours(xp, m, s, y):
    """Errors that follow an autoregression, so that the rows' curvatures depend on each other."""
    errors = y - m
    return -(((errors[..., 1:, :] - 0.6 * errors[..., :-1, :]) / s) ** 2) / 2 - xp.log(s)


# The PyMC variable, and the log density of each row up to a constant. Both get the predictor m, the
# scale s and a real y. The last two axes are rows and responses.
LIKELIHOODS = {
    "normal": (lambda m, s, y: pm.Normal("y", m, s, observed=y), normal),
    "log-normal": (lambda m, s, y: pm.LogNormal("y", m, s, observed=np.exp(y)), normal),
    "missing normal": (
        lambda m, s, y: pm.Normal("y", m, s, observed=with_gaps(y)),
        lambda m, s, y: normal(m, s, y)[:, ~IS_MISSING],
    ),
    "missing logit": (
        lambda m, s, y: pm.Bernoulli("y", logit_p=m * s, observed=with_gaps((y > 0) * 1)),
        lambda m, s, y: log_expit(np.sign(y) * m * s)[:, ~IS_MISSING],
    ),
    "logit": (
        lambda m, s, y: pm.Bernoulli("y", logit_p=m + pt.log(s), observed=y > 0),
        lambda m, s, y: log_expit(np.sign(y) * (m + np.log(s))),
    ),
    "probit": (
        lambda m, s, y: pm.Bernoulli("y", pm.math.invprobit(m / s / 2), observed=y > 0),
        lambda m, s, y: log_ndtr(np.sign(y) * m / s / 2),
    ),
    "Poisson": (
        lambda m, s, y: pm.Poisson("y", s * pt.exp(m), observed=counts(y)),
        lambda m, s, y: counts(y) * (m + np.log(s)) - s * np.exp(m),
    ),
    "negative binomial": (
        lambda m, s, y: pm.NegativeBinomial("y", mu=pt.exp(m), alpha=2 * s, observed=counts(y)),
        negative_binomial,
    ),
    "zero-inflated": (
        lambda m, s, y: pm.ZeroInflatedPoisson("y", s / (1 + s), pt.exp(m), observed=counts(y)),
        inflated,
    ),
    "Student t": (
        lambda m, s, y: pm.StudentT("y", 2, mu=m, sigma=s / 2, observed=y),
        lambda m, s, y: -1.5 * np.log1p(2 * ((y - m) / s) ** 2) - np.log(s),
    ),
    "custom Laplace": (
        lambda m, s, y: pm.CustomDist(
            "y", m, s, logp=lambda y, m, s: -abs(y - m) / s - pt.log(s), observed=y
        ),
        lambda m, s, y: -abs(y - m) / s - np.log(s),
    ),
    "truncated": (
        lambda m, s, y: pm.Truncated("y", pm.Logistic.dist(m, s), -1, observed=abs(y + 1) - 1),
        lambda m, s, y: stats.logistic.logpdf(abs(y + 1) - 1, m, s) - log_expit((m + 1) / s),
    ),
    "censored Weibull": (
        lambda m, s, y: pm.Censored(
            "y", pm.Weibull.dist(s, pt.exp(m)), None, np.exp(0.8), observed=np.exp(y.clip(max=0.8))
        ),
        censored_weibull,
    ),
    "ordinal": (
        lambda m, s, y: pm.OrderedLogistic("y", m * s, CUTS, observed=levels(y), compute_p=False),
        lambda m, s, y: ordered(m * s, y),
    ),
    "Cox": (
        lambda m, s, y: pm.Potential("y", cox(pt, m * s, y)),
        lambda m, s, y: cox(np, m * s, y),
    ),
    "correlated errors": (
        lambda m, s, y: pm.Potential("y", neighbours(pt, m, s, y)),
        lambda m, s, y: neighbours(np, m, s, y),
    ),
    "two responses": (
        two_responses,
        lambda m, s, y: np.hstack([normal(m, s, y)[:, :5], (counts(y) * m - np.exp(m))[:, 5:]]),
    ),
}


def indicators(shape):
    return pm.Bernoulli("gamma", 0.4, shape=shape)


def plain(shape=2):
    return pm.Normal("beta", shape=shape)


def scalars(X, s):
    """The first pair has the usual names, and so is compared."""
    first = indicators(()) * plain(()) * X[:, 0]
    return first + X[:, 1] * pm.Normal("other") * pm.Bernoulli("second", 0.4)


# The shapes of the indicators and of the coefficients, the product with X in PyMC, the coefficients
# given g and the standard normals z, and the effects given g and those.
EFFECTS = {
    "product": (2, 2, lambda X, s: X @ (indicators(2) * plain()), None, None),
    "term by term": (
        *(2, 2),
        lambda X, s: sum(e * x for e, x in zip(indicators(2) * plain(), X.T, strict=False)),
        *(None, None),
    ),
    "scalars": (2, 2, scalars, None, None),
    "groups": (
        *(2, 3),
        lambda X, s: X @ (indicators(2)[GROUP] * plain(3)),
        None,
        lambda g, b: g[GROUP] * b,
    ),
    "one always in": (
        *(2, 3),
        lambda X, s: X @ (pt.concatenate([indicators(2), [1]]) * plain(3)),
        None,
        lambda g, b: np.r_[g, 1] * b,
    ),
    "learnt scale": (
        *(2, 2),
        lambda X, s: X @ (indicators(2) * pm.Normal("beta", 0, s, shape=2)),
        lambda g, z, s: s * z,
        None,
    ),
    "mean": (
        *(2, 2),
        lambda X, s: X @ (indicators(2) * pm.Normal("beta", s - 0.3, 0.6, shape=2)),
        lambda g, z, s: s - 0.3 + 0.6 * z,
        None,
    ),
    "covariance": (
        *(2, 2),
        lambda X, s: X @ (indicators(2) * pm.MvNormal("beta", [0.3, -0.3], COVARIANCE)),
        lambda g, z, s: [0.3, -0.3] + z @ np.linalg.cholesky(COVARIANCE).T,
        None,
    ),
    "spike": (
        *(2, 2),
        lambda X, s: X @ pm.Normal("beta", 0, pt.switch(indicators(2), 1.2, 0.25)),
        lambda g, z, s: np.where(g, 1.2, 0.25) * z,
        lambda g, b: b,
    ),
    "responses": (
        (2, 2),
        (2, 2),
        lambda X, s: X @ (indicators((2, 2)) * plain((2, 2))),
        None,
        None,
    ),
    "responses by row": (
        *(2, (2, 2)),
        lambda X, s: X @ (indicators(2)[:, None] * plain((2, 2))),
        None,
        lambda g, b: g[:, None] * b,
    ),
}


def centred(w, s):
    return pm.Normal("a", pm.Normal("t"), 0.6 * s, shape=CLUSTERS)[CLUSTER]


# The number of standard normals, the term in PyMC, and its variables and value given those normals.
TERMS = {
    "none": (0, lambda w, s: 0.0, lambda z, w, s: ({}, 0 * s)),
    "intercept": (
        1,
        lambda w, s: pm.Normal("t", 0.3, 1.0),
        lambda z, w, s: ({"t": 0.3 + z[:, 0]}, 0.3 + z),
    ),
    "covariate": (
        2,
        lambda w, s: pm.Normal("t") - w * pm.Normal("c", 0, 0.5),
        lambda z, w, s: ({"t": z[:, 0], "c": z[:, 1] / 2}, z[:, :1] - w * z[:, 1:] / 2),
    ),
    "random intercepts": (
        CLUSTERS,
        lambda w, s: 0.6 * s * pm.Normal("a", shape=CLUSTERS)[CLUSTER],
        lambda z, w, s: ({"a": z}, 0.6 * s * z[:, CLUSTER]),
    ),
    "centred random intercepts": (
        1 + CLUSTERS,
        centred,
        lambda z, w, s: ({"t": z[:, 0], "a": (a := z[:, :1] + 0.6 * s * z[:, 1:])}, a[:, CLUSTER]),
    ),
}


def build(likelihood, effects, terms, rng, samples=2**11):
    (write, log_likelihood), (count, write_term, term_at) = LIKELIHOODS[likelihood], TERMS[terms]
    g_shape, b_shape, write_product, coefficients_at, effects_at = EFFECTS[effects]
    g_shape, b_shape = np.atleast_1d(g_shape), np.atleast_1d(b_shape)
    X = 0.5 * rng.normal(size=(ROWS, b_shape[0])) + 0.4 * rng.normal(size=(ROWS, 1)) + 0.3
    w, size = rng.normal(size=ROWS), b_shape.prod()
    y = X[:, :1] + rng.normal(size=(ROWS, b_shape[1:].prod()))

    def at(g, z):
        """The variables and the log likelihood, for each row of z."""
        s, b = np.exp(0.3 * z[:, :1]), z[:, 1 : 1 + size]
        b = (coefficients_at(g, b, s) if coefficients_at else b).reshape(-1, *b_shape)
        variables, m = term_at(z[:, 1 + size :], w, s)
        m = m[..., None] + X @ (effects_at(g, b) if effects_at else g * b).reshape(
            len(z), len(X.T), -1
        )
        variables |= {"s": z[:, 0], "beta": b, "gamma": np.broadcast_to(g, (len(z), *g_shape))}
        if effects == "scalars":
            variables |= {"beta": b[:, 0], "other": b[:, 1]}
            variables["gamma"], variables["second"] = variables["gamma"].T
        return variables, total(log_likelihood(m, s[..., None], y))

    parts, log_weights = [], []
    for g in every([0, 1], tuple(g_shape)):
        z, log_weight = importance_sample(lambda z, g=g: at(g, z)[1], 1 + size + count, samples)
        parts.append(at(g, z)[0])
        log_weights.append(log_weight + stats.bernoulli.logpmf(g, 0.4).sum())
    states = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    with pm.Model() as model:
        s = pt.exp(0.3 * pm.Normal("s"))
        product, term = write_product(X, s), pt.as_tensor(write_term(w, s))
        write(product.reshape((ROWS, -1)) + term[..., None], s, y)
    description = f"{likelihood}, {effects}, {terms}"
    log_density = np.concatenate(log_weights)
    return Case(description, model, states, log_density, {}, is_sampled=True, path=Path.COLLAPSED)


def draw(rng):
    case = build(pick(rng, LIKELIHOODS), pick(rng, EFFECTS), pick(rng, TERMS), rng)
    case.options = {"variant": pick(rng, ["wtgs", "tgs"]), "flips_per_draw": pick(rng, [10, 30])}
    return case
