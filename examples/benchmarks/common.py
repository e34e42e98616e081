"""Discrete models that people write, some also for JAGS and with their labels summed out."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

from examples.benchmarks import data, states
from examples.benchmarks.jags import Jags


class Forms(NamedTuple):
    model: pm.Model
    jags: Jags | None = None
    summed: pm.Model | None = None


def both(write: Callable[[bool], None], jags: Jags | None = None) -> Forms:
    """``write(summed)`` declares either form."""
    with pm.Model() as model:
        write(False)
    with pm.Model() as summed:
        write(True)
    return Forms(model, jags, summed)


def detections(y: np.ndarray, visits: int) -> Forms:
    """Units that are present with the chance psi, and then seen at each visit with the chance p."""

    def write(summed: bool) -> None:
        psi, p = pm.Beta("psi", 1, 1), pm.Beta("p", 1, 1)
        if summed:
            pm.ZeroInflatedBinomial("y", psi, visits, p, observed=y)
        else:
            z = pm.Bernoulli("z", psi, shape=len(y), initval=np.ones_like(y))
            pm.Binomial("y", visits, z * p, observed=y)

    code = """psi ~ dbeta(1, 1); p ~ dbeta(1, 1)
    for (i in 1:length(y)) { z[i] ~ dbern(psi); y[i] ~ dbin(z[i] * p, visits) }"""
    return both(write, Jags(code, {"y": y, "visits": visits}, {"z": np.ones_like(y)}))


def occupancy(rng: np.random.Generator) -> Forms:
    """A record for each visit to each site, as field data come."""
    y = rng.binomial(1, 0.35 * (rng.random((200, 1)) < 0.6), (200, 4))

    def write(summed: bool) -> None:
        psi, p = pm.Beta("psi", 1, 1), pm.Beta("p", 1, 1)
        if summed:
            pm.ZeroInflatedBinomial("y", psi, 4, p, observed=y.sum(axis=1))
        else:
            z = pm.Bernoulli("z", psi, shape=200, initval=np.ones(200, int))
            pm.Bernoulli("y", z[:, None] * p, observed=y)

    code = """psi ~ dbeta(1, 1); p ~ dbeta(1, 1)
    for (i in 1:200) { z[i] ~ dbern(psi); for (j in 1:4) { y[i, j] ~ dbern(z[i] * p) } }"""
    return both(write, Jags(code, {"y": y}, {"z": np.ones(200, int)}))


def occupancy_with_covariates(rng: np.random.Generator) -> Forms:
    forest, wind = rng.normal(size=200), rng.normal(size=(200, 4))
    y = rng.binomial(1, expit(-0.5 - wind) * (rng.random(200) < expit(0.4 + forest))[:, None])

    def write(summed: bool) -> None:
        a, b = pm.Normal("a", 0, 2, shape=2), pm.Normal("b", 0, 2, shape=2)
        psi, p = pt.sigmoid(a[0] + a[1] * forest), pt.sigmoid(b[0] + b[1] * wind)
        if summed:
            present = pt.log(psi) + pm.logp(pm.Bernoulli.dist(p), y).sum(axis=1)
            pm.Potential(
                "y", pt.switch(y.any(axis=1), present, pt.logaddexp(present, pt.log1p(-psi)))
            )
        else:
            z = pm.Bernoulli("z", psi, initval=np.ones(200, int))
            pm.Bernoulli("y", z[:, None] * p, observed=y)

    code = """for (k in 1:2) { a[k] ~ dnorm(0, 0.25); b[k] ~ dnorm(0, 0.25) }
    for (i in 1:200) {
        z[i] ~ dbern(ilogit(a[1] + a[2] * forest[i]))
        for (j in 1:4) { y[i, j] ~ dbern(z[i] * ilogit(b[1] + b[2] * wind[i, j])) }
    }"""
    given = {"y": y, "forest": forest, "wind": wind}
    return both(write, Jags(code, given, {"z": np.ones(200, int)}))


def occupancy_from_counts(rng: np.random.Generator) -> Forms:
    return detections(rng.binomial(4, 0.35 * (rng.random(200) < 0.6)), 4)


def capture_recapture(rng: np.random.Generator) -> Forms:
    """A closed population of 150, whose captured animals are padded to a list of 400."""
    y = rng.binomial(5, 0.2, 150)
    return detections(np.r_[y[y > 0], np.zeros(400 - np.count_nonzero(y), int)], 5)


def n_mixture(rng: np.random.Generator) -> Forms:
    y = rng.binomial(rng.poisson(5, 50)[:, None], 0.5, (50, 4))

    def write(summed: bool) -> None:
        rate, p = pm.Gamma("rate", 1, 0.1), pm.Beta("p", 1, 1)
        if summed:
            N = np.arange(50)[:, None]
            seen = pm.logp(pm.Binomial.dist(N[..., None], p), y).sum(axis=-1)
            pm.Potential("y", pm.logsumexp(pm.logp(pm.Poisson.dist(rate), N) + seen, axis=0))
        else:
            N = pm.Poisson("N", rate, shape=50, initval=y.max(axis=1) + 1)
            pm.Binomial("y", N[:, None], p, observed=y)

    code = """rate ~ dgamma(1, 0.1); p ~ dbeta(1, 1)
    for (i in 1:50) { N[i] ~ dpois(rate); for (j in 1:4) { y[i, j] ~ dbin(p, N[i]) } }"""
    return both(write, Jags(code, {"y": y}, {"N": y.max(axis=1) + 1}))


def dawid_skene(rng: np.random.Generator) -> Forms:
    truth, raters, prior = rng.integers(3, size=100), np.arange(5), 1 + 4 * np.eye(3)
    y = np.where(rng.random((100, 5)) < 0.6, truth[:, None], rng.integers(3, size=(100, 5)))

    def write(summed: bool) -> None:
        share, skill = pm.Dirichlet("share", np.ones(3)), pm.Dirichlet("skill", prior, size=(5, 3))
        if summed:
            votes = pt.log(skill).transpose(0, 2, 1)[raters, y].sum(axis=1)
            pm.Potential("y", pm.logsumexp(pt.log(share) + votes, axis=1))
        else:
            z = pm.Categorical("z", share, shape=100, initval=truth)
            pm.Categorical("y", skill[raters, z[:, None]], observed=y)

    code = """share ~ ddirch(c(1, 1, 1))
    for (j in 1:5) { for (k in 1:3) { skill[j, k, 1:3] ~ ddirch(prior[k, ]) } }
    for (i in 1:100) { z[i] ~ dcat(share); for (j in 1:5) { y[i, j] ~ dcat(skill[j, z[i], ]) } }"""
    return both(write, Jags(code, {"y": y + 1, "prior": prior}, {"z": truth + 1}))


def mixture(rng: np.random.Generator) -> Forms:
    y = rng.normal(rng.choice([-3.0, 0.0, 3.0], 300))

    def write(summed: bool) -> None:
        share, mu = pm.Dirichlet("share", np.ones(3)), pm.Normal("mu", [-3, 0, 3], 1)
        if summed:
            pm.NormalMixture("y", share, mu, sigma=1, observed=y)
        else:
            pm.Normal("y", mu[pm.Categorical("z", share, shape=300)], 1, observed=y)

    code = """share ~ ddirch(c(1, 1, 1)); for (k in 1:3) { mu[k] ~ dnorm(3 * k - 6, 1) }
    for (i in 1:300) { z[i] ~ dcat(share); y[i] ~ dnorm(mu[z[i]], 1) }"""
    return both(write, Jags(code, {"y": y}, {}))


def topics(rng: np.random.Generator) -> Forms:
    """Each topic's prior favours some words, which keeps the labels from switching."""
    prior, document = 0.5 + 3 * np.kron(np.eye(3), np.ones(4)), np.repeat(np.arange(10), 30)
    chances = rng.dirichlet(np.ones(3), 10) @ np.array([rng.dirichlet(row) for row in prior])
    words = np.array([rng.choice(12, p=chances[d]) for d in document])

    def write(summed: bool) -> None:
        theta, phi = pm.Dirichlet("theta", np.ones((10, 3))), pm.Dirichlet("phi", prior)
        if summed:
            pm.Potential("words", pt.log(theta @ phi)[document, words])
        else:
            pm.Categorical("words", phi[pm.Categorical("z", theta[document])], observed=words)

    code = """for (d in 1:10) { theta[d, 1:3] ~ ddirch(c(1, 1, 1)) }
    for (k in 1:3) { phi[k, 1:12] ~ ddirch(prior[k, ]) }
    for (i in 1:300) { z[i] ~ dcat(theta[document[i], ]); words[i] ~ dcat(phi[z[i], ]) }"""
    given = {"words": words + 1, "document": document + 1, "prior": prior}
    return both(write, Jags(code, given, {}))


def hidden_markov(rng: np.random.Generator) -> Forms:
    states, prior = np.cumsum(rng.random(200) < 0.1) % 2, np.array([[8.0, 2.0], [2.0, 8.0]])
    y = rng.normal(2.0 * states - 1)

    def write(summed: bool) -> None:
        P, mu = pm.Dirichlet("P", prior), pm.Normal("mu", [-1, 1], 0.5)
        if summed:
            fit = pm.logp(pm.Normal.dist(mu), y[:, None])
            forward = pytensor.scan(
                lambda now, before, logs: now + pm.logsumexp(before[:, None] + logs, 0, False),
                sequences=fit[1:],
                outputs_info=fit[0],
                non_sequences=pt.log(P),
                return_updates=False,
            )
            pm.Potential("y", pm.logsumexp(forward[-1]))
        else:
            z = pm.Categorical("z", [0.5, 0.5], shape=200)
            pm.Potential("chain", pt.log(P[z[:-1], z[1:]]))
            pm.Normal("y", mu[z], 1, observed=y)

    code = """for (k in 1:2) { P[k, 1:2] ~ ddirch(prior[k, ]); mu[k] ~ dnorm(2 * k - 3, 4) }
    z[1] ~ dcat(c(1, 1)); for (t in 2:200) { z[t] ~ dcat(P[z[t - 1], ]) }
    for (t in 1:200) { y[t] ~ dnorm(mu[z[t]], 1) }"""
    return both(write, Jags(code, {"y": y, "prior": prior}, {}))


def markov_chain_of_pymc_extras(rng: np.random.Generator) -> Forms:
    from pymc_extras.distributions import DiscreteMarkovChain

    y = rng.normal(np.repeat([-1.0, 1.0, -1.0, 1.0], 25))
    with pm.Model() as model:
        P, first = pm.Dirichlet("P", 2 + 6 * np.eye(2)), pm.Categorical.dist([0.5, 0.5])
        z = DiscreteMarkovChain("z", P=P, init_dist=first, shape=100)
        pm.Normal("y", pm.Normal("mu", [-1, 1], 0.5)[z], 1, observed=y)
    return Forms(model)


def mixture_with_dims(rng: np.random.Generator) -> Forms:
    import pymc.dims as pmd

    y = pmd.as_xtensor(rng.normal(rng.choice([-1.5, 1.5], 100)), dims=("i",))
    with pm.Model(coords={"i": range(100), "k": range(2)}) as model:
        mu = pmd.Normal("mu", pmd.as_xtensor(np.array([-1.0, 1.0]), dims=("k",)), 0.3)
        z = pmd.as_xtensor(pm.Bernoulli("z", 0.5, dims="i"), dims=("i",))
        pmd.Normal("y", mu.isel(k=z), 1, observed=y)
    return Forms(model)


def block_model(rng: np.random.Generator) -> Forms:
    """The prior hints at each node's block, which keeps the labels from switching."""
    truth, (i, j) = rng.integers(3, size=40), np.triu_indices(40, 1)
    y = rng.binomial(1, np.where(truth[i] == truth[j], 0.45, 0.2))
    with pm.Model() as model:
        z = pm.Categorical("z", 0.2 + 0.4 * np.eye(3)[truth], initval=truth)
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Bernoulli("y", pt.switch(pt.eq(z[i], z[j]), p[0], p[1]), observed=y)
    return Forms(model)


def long_change_point(rng: np.random.Generator) -> Forms:
    t = np.arange(2000)
    y = rng.normal(np.where(t < 1000, 3, 2.5))
    with pm.Model() as model:
        s, mu = pm.DiscreteUniform("s", 0, 2000), pm.Normal("mu", 0, 10, shape=2)
        pm.Normal("y", pt.switch(t < s, mu[0], mu[1]), pm.HalfNormal("sd", 2), observed=y)
    return Forms(model)


def ramp(rng: np.random.Generator) -> Forms:
    """Its logp is NaN at s = 0."""
    t = np.arange(80)
    y = rng.normal(5 * np.minimum(t / 30, 1), 0.5)
    with pm.Model() as model:
        s = pm.DiscreteUniform("s", 0, 79)
        pm.Normal("y", pm.Normal("height", 0, 10) * pt.minimum(t / s, 1), 0.5, observed=y)
    return Forms(model)


def model_index(rng: np.random.Generator) -> Forms:
    y = np.array([0, 1, 2, 3, 8])
    with pm.Model() as model:
        m, mu = pm.Bernoulli("m", 0.5), pm.Gamma("mu", 1, 0.2)
        poisson = pm.logp(pm.Poisson.dist(mu), y).sum()
        geometric = pm.logp(pm.Geometric.dist(1 / (1 + mu)), y + 1).sum()
        pm.Potential("y", pt.switch(m, poisson, geometric))
    return Forms(model)


def imputed_counts(rng: np.random.Generator) -> Forms:
    counts = rng.poisson(12, 100)
    y, seen = rng.normal(0.2 * counts), np.ma.masked_where(rng.random(100) < 0.3, counts)
    with pm.Model() as model:
        x = pm.Poisson("x", pm.Gamma("rate", 2, 0.1), observed=seen)
        pm.Normal("y", pm.Normal("slope") * x, 1, observed=y)
    return Forms(model)


def large_multinomial(rng: np.random.Generator) -> Forms:
    with pm.Model() as model:
        pm.Multinomial("x", 1000, np.r_[np.ones(5), 1000.0] / 1005)
    return Forms(model)


def wide_uniform(rng: np.random.Generator) -> Forms:
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteUniform("n", 0, 2 * 10**8), 1e3, observed=9.9e7)
    return Forms(model)


def logistic() -> pm.Model:
    rng = np.random.default_rng(0)
    X = data.correlated(200, 50, 0.5, rng)
    y = rng.random(200) < expit(X[:, [3, 20, 21, 40]] @ [1.0, -0.7, 0.5, 0.4])
    with pm.Model() as model:
        z, beta = pm.Bernoulli("z", 0.1, shape=50), pm.Normal("beta", 0, 1, shape=50)
        pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 2) + X @ (z * beta), observed=y)
    return model


def change_point() -> pm.Model:
    years = np.arange(111)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3.1, 0.9))
    with pm.Model() as model:
        z = pm.DiscreteUniform("z", 0, 110)
        early, late = pm.Exponential("early", 1.0), pm.Exponential("late", 1.0)
        pm.Poisson("y", pm.math.switch(years < z, early, late), observed=counts)
    return model


def _fixed(build: Callable[[], pm.Model], rng: np.random.Generator) -> Forms:
    return Forms(build())


def _beside_jags(build: Callable[[np.random.Generator], tuple], rng: np.random.Generator) -> Forms:
    return Forms(*build(rng))


MODELS: dict[str, Callable[[np.random.Generator], Forms]] = {
    "occupancy": occupancy,
    "occupancy, with covariates": occupancy_with_covariates,
    "occupancy, from counts": occupancy_from_counts,
    "capture-recapture": capture_recapture,
    "N-mixture": n_mixture,
    "Dawid-Skene": dawid_skene,
    "mixture": mixture,
    "topics": topics,
    "hidden Markov": hidden_markov,
    "hidden Markov by scan": partial(_beside_jags, states.hidden_markov),
    "capture history by scan": partial(_beside_jags, states.capture_history),
    "multivariate mixture": partial(_beside_jags, states.multivariate_mixture),
    "zero-inflated abundance": partial(_beside_jags, states.zero_inflated_abundance),
    "DiscreteMarkovChain": markov_chain_of_pymc_extras,
    "mixture with dims": mixture_with_dims,
    "block model": block_model,
    "short change point": partial(_fixed, change_point),
    "long change point": long_change_point,
    "ramp": ramp,
    "model index": model_index,
    "imputed counts": imputed_counts,
    "large Multinomial": large_multinomial,
    "wide uniform": wide_uniform,
    "logistic selection": partial(_fixed, logistic),
}
