"""Integers without a small support, fixed totals, and variables from pymc.dims and pymc-extras.

An unbounded support is enumerated as far as any mass lies.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, softmax

from tests.generated.case import Case, Redraw, cross, every, flat, forbid, pick, total

FAR = 10**7
TRANSITIONS = np.array([[0.6, 0.4, 0.0], [0.2, 0.3, 0.5], [0.3, 0.2, 0.5]])


class Integer(NamedTuple):
    states: np.ndarray
    make: Callable  # of h, a probability that a label sets; returns the elements of "a"
    log_pmf: Callable  # of the flat states, and h
    name: str = "a"


def poisson(shape):
    return Integer(
        every(range(32), shape),
        lambda h: pm.Poisson("a", 6 * h, shape=shape),
        lambda x, h: stats.poisson.logpmf(x, 6 * h),
    )


def negative_binomial(shape):
    return Integer(
        every(range(45), shape),
        lambda h: pm.NegativeBinomial("a", n=8, p=0.6 + h / 4, shape=shape),
        lambda x, h: stats.nbinom.logpmf(x, 8, 0.6 + h / 4),
    )


def geometric(shape):
    return Integer(
        every(range(1, 40), shape),
        lambda h: pm.Geometric("a", 0.3 + h / 2, shape=shape),
        lambda x, h: stats.geom.logpmf(x, 0.3 + h / 2),
    )


def imputed_poisson(shape):
    size = int(np.prod(shape))
    seen = np.ma.masked_array(np.full(size + 1, 3), np.arange(size + 1) > 0)
    return Integer(
        every(range(32), (size,)),
        lambda h: pm.Poisson("a", 6 * h, observed=seen)[1:],
        lambda x, h: stats.poisson.logpmf(np.c_[np.full(len(x), 3), x], 6 * h),
        "a_unobserved",
    )


def custom_logp(shape):
    def logp(x, h):
        return -((x + 4 * h) ** 2) / 8

    def make(h):
        start = np.zeros(shape, int)
        return pm.CustomDist("a", h, logp=logp, dtype="int64", shape=shape, initval=start)

    return Integer(every(range(-18, 15), shape), make, logp)


def custom_dist(shape):
    def shifted(h, size):
        return pm.Binomial.dist(5, h, size=size)

    return Integer(
        every(range(6), shape),
        lambda h: pm.CustomDist("a", h, dist=shifted, shape=shape),
        lambda x, h: stats.binom.logpmf(x, 5, h),
    )


def wide_uniform(shape):
    def make(h):
        a = pm.DiscreteUniform("a", -3 * FAR, 5 * FAR, shape=shape)
        pm.Normal("pin", a, 2.0, observed=np.full(shape, FAR))
        return a

    states = every(range(FAR - 14, FAR + 15), shape)
    return Integer(states, make, lambda x, h: stats.norm.logpdf(x, FAR, 2))


def large_binomial(shape):
    return Integer(
        every(range(32), shape),
        lambda h: pm.Binomial("a", 1500, h / 300, shape=shape),
        lambda x, h: stats.binom.logpmf(x, 1500, h / 300),
    )


def multinomial(shape):
    """Independent Poisson counts, given their sums."""
    n, rows = (9, shape[0]) if shape else (30, 1)
    row = every(range(n + 1), (3,))
    row = row[row.sum(axis=1) == n]
    states = row[every(range(len(row)), shape)]

    def log_pmf(x, h):
        return stats.poisson.logpmf(x, np.tile(np.hstack([0.6 * h, 1 - h, 0.4 * h]), rows))

    def make(h):
        return pm.Multinomial("a", n, pt.stack([0.6 * h, 1 - h, 0.4 * h]), shape=(*shape, 3))

    return Integer(states, make, log_pmf)


def with_dims(shape):
    def make(h):
        import pymc.dims as pmd

        pm.modelcontext(None).add_coords({"i": range(3), "k": range(3)})
        p = pmd.as_xtensor(pt.stack([0.7 * h, 1 - h, 0.3 * h]), dims=("k",))
        return pmd.Categorical("a", p=p, core_dims="k", dims="i").values

    states = every(range(3), (3,))
    return Integer(states, make, lambda x, h: np.log(np.choose(x, [0.7 * h, 1 - h, 0.3 * h])))


def markov_chain(shape):
    if find_spec("pymc_extras") is None:
        raise Redraw

    def make(h):
        from pymc_extras.distributions import DiscreteMarkovChain

        first = pm.Categorical.dist(np.ones(3) / 3)
        return DiscreteMarkovChain("a", P=TRANSITIONS, init_dist=first, shape=4)

    return Integer(
        every(range(3), (4,)), make, lambda x, h: np.log(TRANSITIONS[x[:, :-1], x[:, 1:]])
    )


KINDS = [poisson, negative_binomial, geometric, imputed_poisson, custom_logp, custom_dist]
KINDS += [wide_uniform, large_binomial, multinomial, multinomial, with_dims, markov_chain]

# Terms of x, the elements less the likeliest state's, on its last axis.
TERMS = {
    "each": lambda xp, x: -((x - 1) ** 2).sum(-1) / 12,
    "ends": lambda xp, x: -((x[..., 0] - x[..., -1] + 1) ** 2) / 9,
    "waves": lambda xp, x: xp.cos(2.0 * x).sum(-1) / 2,
    "running sum": lambda xp, x: -xp.abs(xp.cumsum(x, axis=-1)).sum(-1) / 5,
    "even sum": lambda xp, x: forbid(xp, (x[..., 0] + x[..., -1]) % 2 < 1),
    "floor": lambda xp, x: forbid(xp, x[..., 0] >= -1),
    "NaN": lambda xp, x: 0.1 * xp.sqrt(2.5 - x[..., -1]),
}


def draw(rng):
    maker, shape = pick(rng, KINDS), pick(rng, [(), (2,)])
    kind, has_label = maker(shape), rng.random() < 0.5
    names = sorted({pick(rng, TERMS), pick(rng, TERMS)})
    if maker is multinomial and shape and "even sum" in names:
        raise Redraw  # two rows would have to trade at once
    level, slope = rng.normal(0, 0.3, 2)
    states = cross(**{kind.name: kind.states}, **({"b": np.arange(2)} if has_label else {}))
    x = flat(states[kind.name])
    h = expit(level + slope * states.get("b", np.zeros(len(x))))[:, None]
    log_density = total(kind.log_pmf(x, h))
    likeliest = x[log_density.argmax()]
    log_density += sum(TERMS[name](np, x - likeliest) for name in names)
    log_density[np.isnan(log_density)] = -np.inf
    if softmax(log_density).max() > 0.6:
        raise Redraw

    with pm.Model() as model:
        b = pm.Bernoulli("b", 0.5) if has_label else 0
        a = kind.make(pm.math.sigmoid(level + slope * b)).ravel()
        for name in names:
            pm.Potential(name, TERMS[name](pt, a - likeliest))
    description = f"{maker.__name__}{list(shape)}{' with a label' * has_label}; {', '.join(names)}"
    options = {"flips_per_draw": pick(rng, [None, None, 30]), "fast_paths": rng.random() < 0.7}
    return Case(description, model, states, log_density, options, costly=True)
