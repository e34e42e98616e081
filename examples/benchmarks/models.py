"""Discrete models as people write them. In each, the discrete variable is called ``z``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from examples.benchmarks import data


def spike_and_slab(X: np.ndarray, y: np.ndarray) -> pm.Model:
    p = X.shape[1]
    with pm.Model() as model:
        z = pm.Bernoulli("z", 5 / p, shape=p)
        beta = pm.Normal("beta", 0, 0.5, shape=p)
        mean = pm.Normal("intercept", 0, 2) + X @ (z * beta)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)
    return model


def mixture(size: int = 500) -> pm.Model:
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(size) < 0.4, 1.5, -1.0))
    with pm.Model() as model:
        mu = pm.Normal("mu", [-1, 1], 1, shape=2)
        z = pm.Categorical("z", [0.6, 0.4], shape=size)
        pm.Normal("y", mu[z], 1, observed=y)
    return model


def ising(rows: int = 20, columns: int = 20) -> pm.Model:
    i, j = np.indices((rows, columns)) % 20
    picture = np.where((i - 9) ** 2 + (j - 9) ** 2 < 40, 1, -1)
    with pm.Model() as model:
        spin = 2 * pm.Bernoulli("z", 0.5, shape=(rows, columns)) - 1
        agreement = (spin[1:] * spin[:-1]).sum() + (spin[:, 1:] * spin[:, :-1]).sum()
        pm.Potential("coupling", 0.5 * agreement)
        pm.Normal("y", spin, 1.2, observed=np.random.default_rng(0).normal(picture, 1.2))
    return model


def logistic() -> pm.Model:
    rng = np.random.default_rng(0)
    X = data.correlated(200, 50, 0.5, rng)
    y = rng.random(200) < expit(X[:, [3, 20, 21, 40]] @ [1.0, -0.7, 0.5, 0.4])
    with pm.Model() as model:
        z, beta = pm.Bernoulli("z", 0.1, shape=50), pm.Normal("beta", 0, 1, shape=50)
        pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 2) + X @ (z * beta), observed=y)
    return model


def g_prior_potential() -> pm.Model:
    X, y = data.us_crime()
    X, y, (n, p) = X - X.mean(axis=0), y - y.mean(), X.shape
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=p)
        gram, b = X.T @ X * pt.outer(z, z) + pt.diag(1.0 - z), X.T @ y * z
        residual = y @ y - n / (1 + n) * b @ pt.linalg.solve(gram, b)
        pm.Potential("fit", -z.sum() / 2 * np.log1p(n) - (n - 1) / 2 * pt.log(residual))
    return model


def hidden_markov() -> pm.Model:
    rng, transition = np.random.default_rng(0), 0.05 + 0.85 * np.eye(3)
    states = [0]
    for _ in range(199):
        states.append(rng.choice(3, p=transition[states[-1]]))
    with pm.Model() as model:
        mu = pm.Normal("mu", [-2, 0, 2], 0.5, shape=3)
        z = pm.Categorical("z", np.ones(3) / 3, shape=200)
        pm.Potential("chain", pt.log(pt.as_tensor(transition)[z[:-1], z[1:]]).sum())
        pm.Normal("y", mu[z], 1, observed=rng.normal(2.0 * np.array(states) - 2))
    return model


def change_point() -> pm.Model:
    years = np.arange(111)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3.1, 0.9))
    with pm.Model() as model:
        z = pm.DiscreteUniform("z", 0, 110)
        early, late = pm.Exponential("early", 1.0), pm.Exponential("late", 1.0)
        pm.Poisson("y", pm.math.switch(years < z, early, late), observed=counts)
    return model
