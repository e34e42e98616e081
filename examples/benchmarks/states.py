"""Everyday models whose labels are multivariate, built by ``scan``, or switch a count."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

from examples.benchmarks.jags import Jags


def markov_chain(
    move: Callable, first: np.ndarray, steps: int, parameter: Any, **options: Any
) -> Any:
    """The states after ``first``, each drawn from ``move(last, parameter)``."""

    def step(last: Any, parameter: Any) -> Any:
        state = move(last, parameter)
        return state, collect_default_updates([state])

    def path(parameter: Any, size: Any) -> Any:
        start = pt.as_tensor(first, dtype="int64")
        return pytensor.scan(step, None, [start], [parameter], steps)[0]

    return pm.CustomDist("z", parameter, dist=path, dtype="int64", **options)


def multivariate_mixture(rng: np.random.Generator) -> tuple[pm.Model, Jags]:
    centres, chol = (
        np.array([[-1.5, -1], [1.5, 1]]),
        np.array([[[1, 0], [0.5, 1]], [[1, 0], [-0.5, 1]]]),
    )
    labels = rng.integers(2, size=200)
    y = centres[labels] + np.einsum("nij,nj->ni", chol[labels], rng.normal(size=(200, 2)))
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("share", np.ones(2)), shape=200)
        pm.MvNormal("y", pm.Normal("mu", centres, 1)[z], chol=pt.as_tensor(chol)[z], observed=y)
    code = """share ~ ddirch(c(1, 1)); for (k in 1:2) { mu[k, 1:2] ~ dmnorm(centres[k, ], unit) }
    for (i in 1:200) { z[i] ~ dcat(share); y[i, 1:2] ~ dmnorm(mu[z[i], ], precision[, , z[i]]) }"""
    precision = np.linalg.inv(chol @ chol.mT).T
    return model, Jags(
        code, {"y": y, "centres": centres, "unit": np.eye(2), "precision": precision}, {}
    )


def hidden_markov(rng: np.random.Generator) -> tuple[pm.Model, Jags]:
    states, prior = np.cumsum(rng.random(200) < 0.1) % 2, np.array([[8.0, 2.0], [2.0, 8.0]])
    y = rng.normal(2.0 * states - 1)
    with pm.Model() as model:
        P, mu = pm.Dirichlet("P", prior), pm.Normal("mu", [-1, 1], 0.5)
        # No indexing: PyMC's default step proposes states out of range, and would fail.
        z = markov_chain(
            lambda last, P: pm.Bernoulli.dist(pt.switch(last, P[1, 1], P[0, 1])),
            np.array(0),
            200,
            P,
        )
        pm.Normal("y", pt.switch(z, mu[1], mu[0]), 1, observed=y)
    code = """for (k in 1:2) { P[k, 1:2] ~ ddirch(prior[k, ]); mu[k] ~ dnorm(2 * k - 3, 4) }
    z[1] ~ dcat(P[1, ]); for (t in 2:200) { z[t] ~ dcat(P[z[t - 1], ]) }
    for (t in 1:200) { y[t] ~ dnorm(mu[z[t]], 1) }"""
    return model, Jags(code, {"y": y, "prior": prior}, {})


def capture_history(rng: np.random.Generator) -> tuple[pm.Model, Jags]:
    """Cormack-Jolly-Seber: 60 marked animals, each alive or not on 8 later occasions."""
    y = rng.binomial(1, 0.4 * np.cumprod(rng.random((8, 60)) < 0.8, axis=0))
    alive = np.ones_like(y)
    with pm.Model() as model:
        phi, p = pm.Beta("phi", 1, 1), pm.Beta("p", 1, 1)
        z = markov_chain(
            lambda last, phi: pm.Bernoulli.dist(last * phi), alive[0], 8, phi, initval=alive
        )
        pm.Bernoulli("y", z * p, observed=y)
    code = """phi ~ dbeta(1, 1); p ~ dbeta(1, 1)
    for (i in 1:60) {
        z[1, i] ~ dbern(phi); for (t in 2:8) { z[t, i] ~ dbern(z[t - 1, i] * phi) }
        for (t in 1:8) { y[t, i] ~ dbern(z[t, i] * p) }
    }"""
    return model, Jags(code, {"y": y}, {"z": alive})


def zero_inflated_abundance(rng: np.random.Generator) -> tuple[pm.Model, Jags]:
    y = rng.binomial(rng.poisson(12 * (rng.random(50) < 0.6))[:, None], 0.05, (50, 3))
    start = {"z": np.ones(50, int), "N": np.full(50, 12)}
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("share", 1, 1), shape=50, initval=start["z"])
        N = pm.Poisson("N", z * pm.Gamma("rate", 2, 0.2), initval=start["N"])
        pm.Binomial("y", N[:, None], 0.05, observed=y)
    code = """share ~ dbeta(1, 1); rate ~ dgamma(2, 0.2)
    for (i in 1:50) {
        z[i] ~ dbern(share); N[i] ~ dpois(z[i] * rate)
        for (j in 1:3) { y[i, j] ~ dbin(0.05, N[i]) }
    }"""
    return model, Jags(code, {"y": y}, start)
