"""Labels through batched operations, hidden states by ``scan``, and switches of counts.

Each may have a real variable t, which shifts the data's mean or the switches' odds.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates
from scipy import stats
from scipy.special import logsumexp, softmax

from tests.generated.case import (
    NODES,
    Case,
    cross,
    discrete_options,
    every,
    pick,
    require_mixing,
    total,
)
from tests.paths import Path

Y = np.array([[0.3, -0.5], [1.0, 0.4], [-0.8, 0.1], [0.2, 0.9]])
CHOL = np.array([[[1.0, 0], [0, 1.0]], [[1.2, 0], [0.6, 0.8]], [[0.8, 0], [-0.4, 1.3]]])


def mv_normal(m, L):
    standard = np.linalg.solve(L, (Y - m)[..., None])
    return -np.square(standard).sum(axis=(-1, -2)) / 2 - np.log(np.linalg.det(L))


def potential(f):
    return lambda m, L: pm.Potential("y", f(pt, m, L)), lambda m, L: f(np, m, L)


# Given each row's mean m and triangle L: the PyMC term, and its log density.
BATCHED = {
    "MvNormal": (lambda m, L: pm.MvNormal("y", m, chol=L, observed=Y), mv_normal),
    "shared covariance": (
        lambda m, L: pm.MvNormal("y", m, CHOL[1] @ CHOL[1].T, observed=Y),
        lambda m, L: mv_normal(m, CHOL[1]),
    ),
    "solve by columns": (
        lambda m, L: pm.Potential("y", -(pt.linalg.solve(CHOL[2], (Y - m).T) ** 2).sum() / 2),
        lambda m, L: mv_normal(m, CHOL[2]),
    ),
    "einsum": (
        lambda m, L: pm.Potential("y", pt.einsum("ni,nij,nj->", m, L, Y)),
        lambda m, L: np.einsum("...i,...ij,...j->...", m, L, Y),
    ),
    "product": potential(lambda xp, m, L: xp.cos(L @ m[..., None])),
    "cumprod": potential(lambda xp, m, L: xp.cumprod(m, axis=-1) * Y),
    "sort": potential(lambda xp, m, L: xp.sort(m, axis=-1) * Y),
    "logsumexp": (
        lambda m, L: pm.Potential("y", pt.logsumexp(m * Y, axis=1)),
        lambda m, L: logsumexp(m * Y, axis=-1),
    ),
    "checks in a mixture": (
        lambda m, L: pm.NormalMixture("y", [0.5, 0.5], m, sigma=1 + L[:, 1], observed=Y[:, 0]),
        lambda m, L: logsumexp(stats.norm.logpdf(Y[:, :1], m, 1 + L[..., 1, :]), axis=-1),
    ),
}


def with_real(states, is_real):
    states = cross(**states, t=NODES) if is_real else cross(**states)
    return states, states.get("t", np.zeros(len(states["z"])))


def batched(rng, is_real, kind=None):
    kind, count = kind or pick(rng, BATCHED), pick(rng, [2, 3])
    means, share = rng.normal(0, 0.7, (count, 2)), rng.dirichlet(np.full(count, 9))
    states, t = with_real({"z": every(range(count), (len(Y),))}, is_real)
    z = states["z"]
    log_density = total(BATCHED[kind][1](means[z] + t[:, None, None] / 3, CHOL[z]))
    with pm.Model() as model:
        shift = pm.Normal("t") / 3 if is_real else 0.0
        label = pm.Categorical("z", share, shape=len(Y))
        BATCHED[kind][0](pt.as_tensor(means)[label] + shift, pt.as_tensor(CHOL)[label])
    log_density += total(np.log(share[z])) - t**2 / 2
    return Case(kind, model, states, log_density, {}, path=Path.INDEPENDENT)


def by_scan(rng, is_real, layout=None):
    """The state after (a, b) at step s has the probabilities P[s, a, b]."""
    layouts = [(2, 5, (), 1), (3, 4, (), 1), (2, 3, (2,), 1), (2, 5, (), 2), (3, 2, (2,), 1)]
    count, steps, shape, taps = layout or pick(rng, layouts)
    varies, is_custom = rng.random(2) < 0.6
    logits = np.broadcast_to(
        rng.normal(0, 0.7, (steps if varies else 1, count if taps == 2 else 1, count, count)),
        (steps, count, count, count),
    ).copy()
    if has_zero := rng.random() < 0.3:
        logits[:, :, 0, -1] = -np.inf
    P, initial = softmax(logits, axis=-1), rng.integers(1, count, (2, *shape))
    y = rng.normal(0.5, 1, (steps, *shape))
    states, t = with_real({"z": every(range(count), (steps, *shape))}, is_real)
    path = np.concatenate([np.broadcast_to(initial, (len(t), *initial.shape)), states["z"]], axis=1)
    step = np.arange(steps).reshape(-1, *[1] * len(shape))
    log_density = total(np.log(P[step, path[:, :-2], path[:, 1:-1], path[:, 2:]])) - t**2 / 2
    log_density += total(stats.norm.logpdf(y, (states["z"].T + t / 3).T, 1.5))
    require_mixing(states, log_density)

    def move(*given):
        now = given[0] if varies else given[-1]
        past = given[int(varies) :][:taps]
        p = now[past[0], past[1]] if taps == 2 else now[0][past[0]]
        state = pm.Bernoulli.dist(p[..., 1]) if count == 2 else pm.Categorical.dist(p)
        return state, collect_default_updates([state])

    def chain(P, size):
        first = pt.as_tensor(initial, dtype="int64")
        start = {"initial": first, "taps": [-2, -1]} if taps == 2 else first[1]
        given = {"sequences": [P]} if varies else {"non_sequences": [P[0]]}
        return pytensor.scan(move, outputs_info=[start], n_steps=steps, **given)[0]

    with pm.Model() as model:
        shift, start = pm.Normal("t") / 3 if is_real else 0.0, np.ones(y.shape, int)
        if is_custom:
            z = pm.CustomDist("z", P, dist=chain, dtype="int64", initval=start)
        else:
            z = model.register_rv(chain(pt.as_tensor(P), None), "z", initval=start)
        pm.Normal("y", z + shift, 1.5, observed=y)
    description = (
        f"scan of {count} values{shape}, {taps} taps, {varies=}, {is_custom=}, {has_zero=}"
    )
    return Case(description, model, states, log_density, {}, path=Path.NEIGHBOURS)


RATES, MOST = np.array([2.0, 30.0, 12.0]), 72
# The switch's number of values, the count in PyMC, and its distribution.
COUNTS = {
    "Poisson": (
        2,
        lambda z, **k: pm.Poisson("N", 28.0 * z, **k),
        lambda z: stats.poisson(28.0 * z),
    ),
    "three rates": (
        *(3, lambda z, **k: pm.Poisson("N", pt.as_tensor(RATES)[z], **k)),
        lambda z: stats.poisson(RATES[z]),
    ),
    "binomial": (
        *(2, lambda z, **k: pm.Binomial("N", 5000, 0.005 * z, **k)),
        lambda z: stats.binom(5000, 0.005 * z),
    ),
    "negative binomial": (
        *(2, lambda z, **k: pm.NegativeBinomial("N", mu=0.2 + 20 * z, alpha=60, **k)),
        lambda z: stats.nbinom(60, 60 / (60.2 + 20 * z)),
    ),
    "uniform": (
        *(2, lambda z, **k: pm.DiscreteUniform("N", 10 * z, 50 * z, **k)),
        lambda z: stats.randint(10 * z, 50 * z + 1),
    ),
}


def switched(rng, is_real, kind=None, form=None):
    kind = kind or pick(rng, COUNTS)
    forms = ["one site"] if is_real else ["two sites", "linked sites", "one switch", "thinned"]
    form, (count, write, distribution) = form or pick(rng, forms), COUNTS[kind]
    sites = 1 if form in ("one site", "thinned") else 2
    switches, tilt = 1 if form == "one switch" else sites, rng.normal(0, 0.5)
    axes = {"z": every(range(count), (switches,)), "N": every(range(MOST), (sites,))}
    states, t = with_real(
        axes | ({"M": every(range(MOST), (1,))} if form == "thinned" else {}), is_real
    )
    z, seen = states["z"], states.get("M", states["N"])
    odds = np.arange(count) * (tilt + t[:, None, None] / 2)
    log_density = total(z * (tilt + t[:, None] / 2) - logsumexp(odds, axis=-1)) - t**2 / 2
    log_density += total(distribution(z).logpmf(states["N"])) + total(
        stats.norm.logpdf(0.5, seen / 20)
    )
    if form == "thinned":
        log_density += total(stats.binom.logpmf(seen, states["N"], 0.7))
    link = 1.0 * (form == "linked sites")
    with pm.Model() as model:
        odds = np.arange(count) * (tilt + (pm.Normal("t") / 2 if is_real else 0.0))
        z = pm.Categorical("z", logit_p=odds, shape=switches, initval=np.ones(switches, int))
        N = write(z[np.arange(sites) % switches], initval=np.full(sites, 20))
        seen = pm.Binomial("M", N, 0.7, initval=[14]) if form == "thinned" else N
        pm.Normal("y", seen / 20, observed=np.full(sites, 0.5))
        if link:
            pm.Potential("link", link * pt.eq(z[0], z[1]))
    log_density += link * (states["z"][:, 0] == states["z"][:, -1])
    return Case(f"{kind}, {form}", model, states, log_density, {}, costly=True)


def draw(rng):
    make, is_real = pick(rng, [batched, by_scan, switched]), rng.random() < 0.25
    case = make(rng, is_real)
    case.options = discrete_options(rng, not is_real and make is not switched)
    case.description += "; a real variable" * is_real
    case.costly |= is_real
    return case
