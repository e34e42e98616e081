"""Labels that are summed out, with two real parameters on a grid."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates
from scipy import stats
from scipy.special import expit

from tests.generated.case import NODES, Case, cross, every, forbid, pick, total
from tests.paths import Path

PARAMETERS = ("plain", "transformed", "ordered")
STRUCTURES = ("independent", "some known", "chain", "scan", "tree")
LIKELIHOODS = ("normal", "missing data", "detections", "support", "rows of counts", "bivariate")
NEIGHBOURS = ("nothing", "a spike-and-slab", "a count", "a count in the mean", "a cycle")
ROWS = 3


def draw(rng, parameters=None, structure=None, likelihood=None, beside=None):
    parameters, structure = parameters or pick(rng, PARAMETERS), structure or pick(rng, STRUCTURES)
    likelihood, beside = likelihood or pick(rng, LIKELIHOODS), beside or pick(rng, NEIGHBOURS)
    count = 2 if "count" in beside or structure == "tree" else pick(rng, [2, 3])
    axes = {"z": every(range(count), (ROWS - (structure == "some known"),))}
    axes |= {"root": np.arange(2)} if structure == "tree" else {}
    axes |= {"N": np.arange(13)} if "count" in beside else {}
    axes |= {"s": every(range(2), (3,))} if beside in ("a spike-and-slab", "a cycle") else {}
    states = cross(**axes, u=NODES[1::2] if "N" in axes else NODES, v=NODES)
    with pm.Model() as model:
        (a, b), (A, B), log_density = _parameters(parameters, states)
        z, Z, log_prior = _labels(structure, count, states, b, B, rng)
        shift, SHIFT, log_other = _beside(beside, states, a, A, rng)
        log_density += log_prior + log_other
        log_density += _observe(
            likelihood, (a, b, z, shift), (A[:, None], B[:, None], Z, SHIFT), rng
        )
    description = f"{parameters} parameters, {structure} of {count}, {likelihood}, beside {beside}"
    return Case(description, model, states, log_density, {}, costly=True, path=Path.SUMMED)


def _parameters(kind, states):
    """A real a and a probability b, in PyMC and at the states, and the density on the grid."""
    u, v = states.pop("u"), states.pop("v")
    if kind == "plain":
        states["t"], t = np.c_[u, v], pm.Normal("t", shape=2)
        return (t[0], pt.sigmoid(t[1])), (u, expit(v)), -(u**2 + v**2) / 2
    if kind == "transformed":
        states["a"], states["b"] = np.exp(u / 2), expit(v)
        a, b = pm.LogNormal("a", 0, 0.5), pm.Beta("b", 4, 3)
        log_density = -(u**2) / 2 + 4 * np.log(expit(v)) + 3 * np.log(expit(-v))
        return (2 * pt.log(a), b), (u, expit(v)), log_density
    upper, centres = u + np.exp(v - 2), np.array([-0.5, 1.5])
    states["t"] = np.c_[u, upper]
    t = pm.Normal("t", centres, transform=pm.distributions.transforms.ordered, initval=centres)
    log_density = -total((states["t"] - centres) ** 2) / 2 + v
    return (t[0], pt.sigmoid(pt.tanh(t[1]))), (u, expit(np.tanh(upper))), log_density


def _labels(kind, count, states, b, B, rng):
    """Each label's probabilities are a mixture, by b, of two rows that its parent picks."""
    Z, (low, high) = states["z"], rng.dirichlet(np.full(count, 3), (2, count))
    P = b * low + (1 - b) * high
    parents = np.zeros((len(Z), ROWS), int)
    if kind == "independent":
        z = pm.Categorical("z", P[0], shape=ROWS)
    elif kind == "some known":
        z = pm.Categorical("z", P[0], observed=np.ma.masked_equal([1, -1, -1], -1))
        states["z_unobserved"] = states.pop("z")
        Z = np.c_[np.ones(len(Z), int), Z]
    elif kind == "tree":
        z = pm.Categorical("z", P[pm.Bernoulli("root", 0.5)], shape=ROWS)
        parents += states["root"][:, None]
    else:
        parents[:, 1:] = Z[:, :-1]
        if kind == "chain":
            z = pm.DiscreteUniform("z", 0, count - 1, shape=ROWS)
            pm.Potential("moves", pt.log(P)[pt.concatenate([[0], z[:-1]]), z])
        else:
            z = pm.CustomDist("z", P, dist=_chain, dtype="int64", initval=np.zeros(ROWS, int))
    return z, Z, total(np.log(B[:, None] * low[parents, Z] + (1 - B[:, None]) * high[parents, Z]))


def _chain(P, size):
    def move(last, P):
        state = pm.Categorical.dist(P[last])
        return state, collect_default_updates([state])

    return pytensor.scan(move, None, [pt.zeros((), "int64")], [P], ROWS)[0]


def _beside(kind, states, a, A, rng):
    """Other discrete variables: what they add to the labels' mean, and their own density."""
    if "count" in kind:
        N, count = pm.Poisson("N", 0.5 + pt.sigmoid(a)), states["N"]
        log_density = stats.poisson.logpmf(count, 0.5 + expit(A))
        scale = 0.3 * (kind == "a count in the mean")
        return scale * N if scale else 0.0, scale * count[:, None], log_density
    if kind == "a cycle":
        s, S = pm.Bernoulli("s", 0.5, shape=3), states["s"]
        pm.Potential("ring", pt.tanh(a) * pt.eq(s, s[[1, 2, 0]]))
        return 0.0, 0.0, np.tanh(A) * total(S[:, [1, 2, 0]] == S)
    if kind == "a spike-and-slab":
        X, y = np.linalg.qr(rng.normal(size=(6, 3)))[0], rng.normal(0, 1.5, 6)
        effects = pm.Bernoulli("s", 0.5, shape=3) * pm.Normal("beta", 0, 2, shape=3)
        pm.Normal("response", pt.tanh(a) + X @ effects, observed=y)
        left, variance = y - np.tanh(A)[:, None], 1 + 4 * states["s"]
        gains = (left @ X) ** 2 * (1 - 1 / variance) - np.log(variance)
        return 0.0, 0.0, (total(gains) - total(left**2)) / 2
    return 0.0, 0.0, 0.0


def _observe(kind, symbols, arrays, rng):
    (a, b, z, shift), (A, B, Z, SHIFT) = symbols, arrays
    y = rng.normal(0.5, 1, ROWS).round(0 if rng.random() < 0.5 else 3)  # equal rows are merged
    mean, MEAN = (z - 0.5) * a / 2 + shift, (Z - 0.5) * A / 2 + SHIFT
    if kind == "detections":  # a label of 0 forbids any
        seen = np.c_[np.arange(ROWS) < 1, np.zeros(ROWS)].astype(int)
        pm.Bernoulli("y", (pt.gt(z, 0) * pt.sigmoid(mean))[:, None], observed=seen)
        return total(stats.bernoulli.logpmf(seen, ((Z > 0) * expit(MEAN))[..., None]))
    if kind == "rows of counts":
        counts = rng.poisson(1, (ROWS, 2))
        pm.Poisson("y", pt.softplus(mean)[:, None] + b, observed=counts)
        return total(stats.poisson.logpmf(counts, (np.logaddexp(0, MEAN) + B)[..., None]))
    if kind == "bivariate":
        cov = pt.stack([pt.eye(2) + sign * b * np.eye(2)[::-1] / 2 for sign in (1, -1, 0)])
        pm.MvNormal("y", pt.stack([mean, 0 * mean], 1), cov[z], observed=np.c_[y, y[::-1]])
        rho = np.array([1, -1, 0])[Z] * B / 2
        return total(stats.norm.logpdf(y, MEAN + rho * y[::-1], np.sqrt(1 - rho**2)))
    is_seen = np.arange(ROWS) >= (kind == "missing data")
    pm.Normal("y", mean, 0.8 + b, observed=y if is_seen.all() else np.ma.masked_where(~is_seen, y))
    log_density = total(stats.norm.logpdf(y, MEAN, 0.8 + B) * is_seen)
    if kind == "support":  # the last label may be 0 only if a is low. Its mass fades towards there
        edge = 0.3 - a
        pm.Potential(
            "support",
            pt.switch(z[-1] > 0, 0.0, pt.switch(edge > 0, 2 * pt.log(pt.tanh(edge)), -np.inf)),
        )
        EDGE = 0.3 - A[:, 0]
        fading = np.log(np.tanh(np.abs(EDGE)) ** 2 + 1e-300) + forbid(np, EDGE > 0)
        log_density += np.where(Z[:, -1] > 0, 0.0, fading)
    return log_density
