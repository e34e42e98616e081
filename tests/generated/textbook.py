"""The hand-written spike-and-slab regression, and models that differ from it in one respect."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, log_expit, log_ndtr

from tests.generated.case import NODES, Case, cross, discrete_options, every, pick, total

ROWS, TRIALS, DISPERSION = 6, 3, 2.5


def heavy_tails(value, mu, sigma):
    return pm.logp(pm.StudentT.dist(1.0, mu=mu, sigma=sigma / 2), value)


def light_tails(value, mu, sigma):
    return -(((value - mu) / sigma) ** 4) / 4 - value / 2


def contrary(value, p):
    return pt.log(pt.switch(value, 1 - p, p))


# The PyMC variable given the predictor m, and its log density up to a constant.
FAMILIES = {
    "normal": (
        lambda m, y: pm.Normal("y", m, 1.1, observed=y),
        lambda m, y: -(((y - m) / 1.1) ** 2) / 2,
    ),
    "bernoulli": (
        lambda m, y: pm.Bernoulli("y", logit_p=m, observed=y),
        lambda m, y: log_expit((2 * y - 1) * m),
    ),
    "binomial": (
        lambda m, y: pm.Binomial("y", TRIALS, logit_p=m, observed=y),
        lambda m, y: y * m + TRIALS * log_expit(-m),
    ),
    "negative binomial": (
        lambda m, y: pm.NegativeBinomial("y", n=DISPERSION, p=pm.math.sigmoid(-m), observed=y),
        lambda m, y: y * log_expit(m) + DISPERSION * log_expit(-m),
    ),
}
OTHER_FAMILIES = {
    "custom normal": (
        lambda m, y: pm.CustomDist("y", m, 1.0, logp=heavy_tails, class_name="normal", observed=y),
        lambda m, y: -np.log1p((2 * (y - m)) ** 2),
    ),
    "custom bernoulli": (
        lambda m, y: pm.CustomDist(
            "y", pt.sigmoid(m), logp=contrary, class_name="bernoulli", dtype="int64", observed=y
        ),
        lambda m, y: log_expit((1 - 2 * y) * m),
    ),
    "probit bernoulli": (
        lambda m, y: pm.Bernoulli("y", pm.math.invprobit(m), observed=y),
        lambda m, y: log_ndtr((2 * y - 1) * m),
    ),
    "lapsing bernoulli": (
        lambda m, y: pm.Bernoulli("y", 0.3 + 0.7 * pt.sigmoid(m), observed=y),
        lambda m, y: stats.bernoulli.logpmf(y, 0.3 + 0.7 * expit(m)),
    ),
    "negative binomial by its mean": (
        lambda m, y: pm.NegativeBinomial("y", mu=pt.exp(m), alpha=DISPERSION, observed=y),
        lambda m, y: y * m - (y + DISPERSION) * np.logaddexp(m, np.log(DISPERSION)),
    ),
}
SPELLINGS = {
    "matmul": lambda X, g, b: X @ (g * b),
    "transposed": lambda X, g, b: (b * g) @ X.T,
    "sum": lambda X, g, b: (X * g * b).sum(axis=1),
    "masked design": lambda X, g, b: pt.dot(X * g, b),
    "switch": lambda X, g, b: X @ pt.switch(g, b, 0),
    "data": lambda X, g, b: pm.Data("X", X) @ (g * b),
}
# These take g and b with or without a leading axis of states.
OTHER_PREDICTORS = {
    "reversed gamma": lambda xp, X, g, b: (g[..., ::-1] * b) @ X.T,
    "negated gamma": lambda xp, X, g, b: ((1 - g) * b) @ X.T,
    "signs": lambda xp, X, g, b: ((1.5 * g - 0.5) * b) @ X.T,
    "nested gamma": lambda xp, X, g, b: (xp.cumprod(g, axis=-1) * b) @ X.T,
    "gamma in the offset": lambda xp, X, g, b: (g * b) @ X.T + 0.7 * g[..., :1],
    "beta in the offset": lambda xp, X, g, b: (g * b) @ X.T + 0.3 * b[..., :1],
    "bent": lambda xp, X, g, b: (g * xp.tanh(b)) @ X.T,
}
TWISTS = [
    *["none"] * 8,
    *["other family"] * 5,
    *["other predictor"] * 3,
    *("spike", "intercept", "prior mean", "custom prior", "potential on beta"),
    *("potential on gamma", "gamma in another likelihood"),
]


def draw(rng):
    twist, spelling = pick(rng, TWISTS), pick(rng, SPELLINGS)
    family = pick(rng, OTHER_FAMILIES if twist == "other family" else FAMILIES)
    other = pick(rng, OTHER_PREDICTORS) if twist == "other predictor" else None
    likelihood, log_likelihood = (FAMILIES | OTHER_FAMILIES)[family]
    p = 3 if twist in ("none", "potential on gamma") and rng.random() < 0.3 else 2
    X = rng.normal(size=(ROWS, p)) + 0.5 * rng.normal(size=(ROWS, 1))
    X *= 2 / np.linalg.norm(X, 2)  # keeps the posterior wider than the grid's spacing
    offset, h, sd = rng.normal(0, 0.3), rng.uniform(0.3, 0.7, p), rng.uniform(0.7, 1.1, p)
    signal = 1.5 * X[:, 0] + rng.normal(size=ROWS)
    if "bernoulli" in family:
        y = (signal > 0).astype(int)
    else:
        y = np.clip(signal + 1.5, 0, TRIALS).astype(int) if "binomial" in family else signal
    mean = 0.8 * (twist == "prior mean")

    axes = {"gamma": every([0, 1], (p,)), "beta": every(NODES + mean, (p,))}
    states = cross(**axes, t=NODES) if twist == "intercept" else cross(**axes)
    g, b, t = states["gamma"], states["beta"], states.get("t", np.zeros(1))
    m = OTHER_PREDICTORS[other](np, X, g, b) if other else (b if twist == "spike" else g * b) @ X.T
    log_density = total(log_likelihood(m + offset + t[:, None] / 2, y)) - t**2 / 2
    log_density += total(np.log(np.where(g, h, 1 - h)))
    if twist == "custom prior":
        log_density -= total((b / sd) ** 4 / 4 + b / 2)
    else:
        scale = np.where(g, sd, 0.4) if twist == "spike" else sd
        log_density -= total(((b - mean) / scale) ** 2 / 2 + np.log(scale))

    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", h)
        if twist == "custom prior":
            beta = pm.CustomDist("beta", np.zeros(p), sd, logp=light_tails, class_name="normal")
        else:
            beta = pm.Normal("beta", mean, pt.switch(gamma, sd, 0.4) if twist == "spike" else sd)
        if other:
            m = OTHER_PREDICTORS[other](pt, X, gamma, beta)
        else:
            m = X @ beta if twist == "spike" else SPELLINGS[spelling](X, gamma, beta)
        likelihood(m + offset + pm.Normal("t") / 2 if twist == "intercept" else m + offset, y)
        if twist == "potential on beta":
            pm.Potential("pull", pt.sin(beta).sum())
            log_density += total(np.sin(b))
        elif twist == "potential on gamma":
            pm.Potential("together", 1.2 * gamma[0] * gamma[-1])
            log_density += 1.2 * g[:, 0] * g[:, -1]
        elif twist == "gamma in another likelihood":
            pm.Poisson("count", 1 + 2 * gamma.sum(), observed=3)
            log_density += stats.poisson.logpmf(3, 1 + 2 * total(g))
    description = f"{family}, {p} predictors, {other or spelling}, twist: {twist}"
    return Case(description, model, states, log_density, discrete_options(rng, False))
