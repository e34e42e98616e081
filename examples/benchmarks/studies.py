"""Six models with hidden labels at the size of a study: as written, summed by hand, and in NumPyro.

Each function simulates its data, and returns ``write(summed)`` for PyMC and a NumPyro model, which
is given that library's modules.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

Study = tuple[Callable[[bool], None], Callable]


def _detections(psi, p, y: np.ndarray, summed: bool) -> None:
    """Each unit exists with the chance psi, and is then seen each time with the chance p."""
    if summed:
        exists = pt.log(psi) + pm.logp(pm.Bernoulli.dist(p), y).sum(axis=1)
        pm.Potential("y", pt.switch(y.any(axis=1), exists, pt.logaddexp(exists, pt.log1p(-psi))))
    else:
        z = pm.Bernoulli("z", psi, shape=len(y), initval=np.ones(len(y), int))
        pm.Bernoulli("y", z[:, None] * p, observed=y)


def _numpyro_detections(numpyro, dist, psi, p, y: np.ndarray) -> None:
    with numpyro.plate("unit", len(y)):
        z = numpyro.sample("z", dist.Bernoulli(psi), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Bernoulli(z[..., None] * p).to_event(1), obs=y)


def occupancy(rng: np.random.Generator, n: int) -> Study:
    X, effort = np.c_[np.ones(n), rng.normal(size=(n, 3))], rng.normal(size=(n, 3))
    is_there = rng.random(n) < expit(X @ [0.2, 0.8, -0.5, 0.0])
    y = rng.binomial(1, is_there[:, None] * expit(0.5 * effort - 1.3))

    def write(summed):
        b, a = pm.Normal("b", 0, 1.5, shape=4), pm.Normal("a", 0, 1.5, shape=2)
        _detections(pt.sigmoid(X @ b), pt.sigmoid(a[0] + a[1] * effort), y, summed)

    def rival(numpyro, dist, jax):
        b, a = (
            numpyro.sample(k, dist.Normal(np.zeros(m), 1.5).to_event(1))
            for k, m in (("b", 4), ("a", 2))
        )
        psi, p = jax.nn.sigmoid(X @ b), jax.nn.sigmoid(a[0] + a[1] * effort)
        _numpyro_detections(numpyro, dist, psi, p, y)

    return write, rival


def capture_recapture(rng: np.random.Generator, n: int) -> Study:
    y = rng.binomial(1, np.outer(np.arange(n) < 0.45 * n, [0.10, 0.14, 0.08, 0.12]))

    def write(summed):
        _detections(pm.Beta("psi", 1, 1), pm.Beta("p", 1, 1, shape=4), y, summed)

    def rival(numpyro, dist, jax):
        psi = numpyro.sample("psi", dist.Beta(1, 1))
        p = numpyro.sample("p", dist.Beta(np.ones(4), 1).to_event(1))
        _numpyro_detections(numpyro, dist, psi, p, y)

    return write, rival


def mixture(rng: np.random.Generator, n: int) -> Study:
    centres = np.array([-2.5, 0.0, 2.5])
    y = rng.normal(rng.choice(centres, n, p=[0.3, 0.45, 0.25]))

    def write(summed):
        w, mu = pm.Dirichlet("w", np.full(3, 5.0)), pm.Normal("mu", centres, 0.5)
        sd = pm.LogNormal("sd", 0, 0.3, shape=3)
        if summed:
            pm.NormalMixture("y", w, mu, sd, observed=y)
        else:
            z = pm.Categorical("z", w, shape=n)
            pm.Normal("y", mu[z], sd[z], observed=y)

    def rival(numpyro, dist, jax):
        w = numpyro.sample("w", dist.Dirichlet(np.full(3, 5.0)))
        mu = numpyro.sample("mu", dist.Normal(centres, 0.5).to_event(1))
        sd = numpyro.sample("sd", dist.LogNormal(np.zeros(3), 0.3).to_event(1))
        with numpyro.plate("row", n):
            z = numpyro.sample("z", dist.Categorical(w), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(mu[z], sd[z]), obs=y)

    return write, rival


def latent_classes(rng: np.random.Generator, n: int) -> Study:
    is_high = np.arange(8) < np.array([[0], [4], [8]])
    y, shapes = rng.binomial(1, 0.25 + 0.5 * is_high[rng.integers(3, size=n)]), 2.0 + 3 * is_high

    def write(summed):
        w, p = pm.Dirichlet("w", np.full(3, 5.0)), pm.Beta("p", shapes, 7 - shapes)
        if summed:
            fits = y @ pt.log(p).T + (1 - y) @ pt.log1p(-p).T
            pm.Potential("y", pt.logsumexp(pt.log(w) + fits, axis=1))
        else:
            pm.Bernoulli("y", p[pm.Categorical("z", w, shape=n)], observed=y)

    def rival(numpyro, dist, jax):
        w = numpyro.sample("w", dist.Dirichlet(np.full(3, 5.0)))
        p = numpyro.sample("p", dist.Beta(shapes, 7 - shapes).to_event(2))
        with numpyro.plate("row", n):
            z = numpyro.sample("z", dist.Categorical(w), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Bernoulli(p[z]).to_event(1), obs=y)

    return write, rival


def hidden_markov(rng: np.random.Generator, n: int) -> Study:
    y, prior = rng.normal(1.5 * (np.cumsum(rng.random(n) < 0.1) % 2)), 1 + 5 * np.eye(2)

    def write(summed):
        P, mu = pm.Dirichlet("P", prior), pm.Normal("mu", [0, 1.5], 0.3)
        sd = pm.HalfNormal("sd", 2)
        if not summed:
            z = pm.Categorical("z", [0.5, 0.5], shape=n)
            pm.Potential("chain", pt.log(P[pt.concatenate([[0], z[:-1]]), z]))
            pm.Normal("y", mu[z], sd, observed=y)
            return

        def filtered(density, belief, P):
            belief = belief @ P * density
            return belief / belief.sum(), belief.sum()

        densities = pt.exp(pm.logp(pm.Normal.dist(mu, sd), y[:, None]))
        first = [pt.as_tensor(np.eye(2)[0]), None]
        _, masses = pytensor.scan(filtered, [densities], first, [P], return_updates=False)
        pm.Potential("y", pt.log(masses))

    def rival(numpyro, dist, jax):
        from numpyro.contrib.control_flow import scan

        P = numpyro.sample("P", dist.Dirichlet(prior).to_event(1))
        mu = numpyro.sample("mu", dist.Normal(np.array([0, 1.5]), 0.3).to_event(1))
        sd = numpyro.sample("sd", dist.HalfNormal(2))

        def move(last, value):
            with numpyro.plate("series", 1):
                z = numpyro.sample("z", dist.Categorical(P[last]), infer={"enumerate": "parallel"})
                numpyro.sample("y", dist.Normal(mu[z], sd), obs=value)
            return z, None

        scan(move, jax.numpy.zeros(1, int), jax.numpy.asarray(y[:, None]))

    return write, rival


def topics(rng: np.random.Generator, n: int) -> Study:
    """Each topic's prior favours some words, which keeps the labels from switching."""
    prior, text = 0.5 + 3 * np.tile(np.eye(3), 10), np.arange(n) // 50
    chances = rng.dirichlet(np.ones(3), n // 50) @ [rng.dirichlet(row) for row in prior]
    words = rng.multinomial(1, chances[text]).argmax(axis=1)

    def write(summed):
        shares, usage = pm.Dirichlet("shares", np.ones((n // 50, 3))), pm.Dirichlet("usage", prior)
        if summed:
            pm.Potential("y", pt.log((shares @ usage)[text, words]))
        else:
            pm.Categorical("y", usage[pm.Categorical("z", shares[text])], observed=words)

    def rival(numpyro, dist, jax):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones((n // 50, 3))).to_event(1))
        usage = numpyro.sample("usage", dist.Dirichlet(prior).to_event(1))
        with numpyro.plate("word", n):
            z = numpyro.sample("z", dist.Categorical(shares[text]), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Categorical(usage[z]), obs=words)

    return write, rival


STUDIES = [occupancy, capture_recapture, mixture, latent_classes, hidden_markov, topics]
