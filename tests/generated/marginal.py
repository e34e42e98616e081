"""`MarginalRegression` under priors of one's own, some of them tied to another variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_tgs as tgs
from tests.exact import marginal_logp
from tests.generated.case import (
    Case,
    cross,
    discrete_options,
    every,
    forbid,
    pick,
    require_mixing,
    total,
)

# The indicators' prior probabilities, given k in 0..p and some fixed probabilities h.
PRIORS = {
    "independent": lambda xp, k, h: h,
    "rate set by k": lambda xp, k, h: h * (k + 1) / (len(h) + 1),
    "nested by k": lambda xp, k, h: (np.arange(len(h)) < k) * 1.0,
    "at most the first k": lambda xp, k, h: (np.arange(len(h)) < k) * h,
    "first tied to k": lambda xp, k, h: xp.where(np.arange(len(h)) < 1, (k > 1) * 1.0, h),
}
# Further terms of the log density.
TERMS = {
    "nothing": None,
    "size": lambda xp, g, k: -0.3 * (g.sum() - 2) ** 2,
    "size and one indicator": lambda xp, g, k: 0.4 * g.sum() * g[0],
    "weighted size": lambda xp, g, k: -0.2 * (g[1:].sum() + 2 * g[0] - 2) ** 2,
    "chain": lambda xp, g, k: 0.7 * (g[1:] * g[:-1]).sum(),
    "size near k": lambda xp, g, k: -0.5 * xp.abs(g.sum() - k),
    "heredity": lambda xp, g, k: forbid(xp, g[2] <= g[0] * g[1]),
    "at most two": lambda xp, g, k: forbid(xp, g.sum() <= 2),
    "exactly two": lambda xp, g, k: forbid(xp, xp.abs(g.sum() - 2) < 1),
    "size is k": lambda xp, g, k: forbid(xp, xp.abs(g.sum() - k) < 1),
    "last tied to k": lambda xp, g, k: forbid(xp, (g[-1] + k) % 2 < 1),
}
# What the regression gets in place of gamma.
INDICATORS = {
    "gamma": lambda g, k: g,
    "reversed": lambda g, k: g[::-1],
    "negated": lambda g, k: 1 - g,
    "gated by k": lambda g, k: g * (k > 0),
}


def draw(rng):
    p, n = pick(rng, [3, 4, 5]), 20
    X = rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1))
    y = 1 + 0.4 * X[:, 0] + rng.normal(size=n)
    h, prior, term = rng.uniform(0.25, 0.7, p), pick(rng, PRIORS), pick(rng, TERMS)
    indicators = "gamma" if rng.random() < 0.75 else pick(rng, INDICATORS)
    options = {"slab": pick(rng, ["g-prior", "independent"]), "intercept": rng.random() < 0.7}
    term_in, as_data = pick(rng, ["potential", "likelihood"]), rng.random() < 0.25
    c, c_varies = rng.uniform(1, 10), rng.random() < 0.15
    has_k = c_varies or any(name.endswith(" k") for name in (prior, term, indicators))

    states = cross(gamma=every([0, 1], (p,)), k=np.arange(p + 1 if has_k else 1))
    pairs = list(zip(states["gamma"], states["k"], strict=True))
    rates = np.array([PRIORS[prior](np, k, h) for _, k in pairs])
    log_density = total(stats.bernoulli.logpmf(states["gamma"], rates))
    for i, (g, k) in enumerate(pairs):
        included = INDICATORS[indicators](g, k)
        log_density[i] += marginal_logp(X, y, included, c * (1 + k * c_varies), **options)
        log_density[i] += TERMS[term](np, g, k) if TERMS[term] else 0.0
    require_mixing(states, log_density)

    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, p) if has_k else states.pop("k")[0]
        gamma = pm.Bernoulli("gamma", PRIORS[prior](pt, k, h), shape=p)
        if TERMS[term] and term_in == "potential":
            pm.Potential("term", TERMS[term](pt, gamma, k))
        elif TERMS[term]:
            pm.Bernoulli("term", pt.exp(TERMS[term](pt, gamma, k) - 4), observed=1)
        tgs.MarginalRegression(
            "y",
            INDICATORS[indicators](gamma, k),
            pm.Data("X", X) if as_data else X,
            observed=y,
            slab_variance=c * (1 + k) if c_varies else c,
            standardize=False,
            **options,
        )
    description = (
        f"{p} predictors, prior {prior}, {term} in a {term_in}, regression on {indicators}, "
        f"{options}{', slab variance set by k' * c_varies}{', pm.Data' * as_data}"
    )
    options = discrete_options(rng, True)
    if TERMS[term]:  # every flip may then interpret the term for each predictor
        options["flips_per_draw"] = 4
    return Case(description, model, states, log_density, options)
