"""Kinds of discrete variable, each in PyMC and in SciPy.

A kind is a function of ``top``, the largest value of the parent ``k`` (0 if there is none). Both
twins also get ``h``, a probability that may depend on anything earlier. ``make`` passes ``name``,
``shape`` and ``observed`` on. ``pmf`` gets the states on its first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

CUTS = np.array([-0.4, 0.9])


class Kind(NamedTuple):
    values: range
    make: Callable  # (h, k, **keywords)
    pmf: Callable  # (x, h, k)
    shape: tuple | None = None  # if it can have only one
    imputable: bool = False


def bernoulli(top):
    return Kind(
        range(2),
        lambda h, k, **kw: pm.Bernoulli(p=h, **kw),
        lambda x, h, k: stats.bernoulli.pmf(x, h),
        imputable=True,
    )


def narrow_bernoulli(top):
    return Kind(
        range(2),
        lambda h, k, **kw: pm.Bernoulli(logit_p=2 * h - 1, dtype="int8", **kw),
        lambda x, h, k: stats.bernoulli.pmf(x, expit(2 * h - 1)),
    )


def gated_bernoulli(top):
    return Kind(
        range(2),
        lambda h, k, **kw: pm.Bernoulli(p=pt.switch(pt.eq(k, 1), 1.0, h), **kw),
        lambda x, h, k: stats.bernoulli.pmf(x, np.where(k == 1, 1.0, h)),
    )


def categorical(top):
    return Kind(
        range(3),
        lambda h, k, **kw: pm.Categorical(p=pt.stack([0.7 * h, 1 - h, 0.3 * h]), **kw),
        lambda x, h, k: np.choose(x, [0.7 * h, 1 - h, 0.3 * h]),
        imputable=True,
    )


def transition_with_zeros(top):
    table = np.array([[0.6, 0.4, 0.0], [0.2, 0.3, 0.5], [0.5, 0.0, 0.5]])
    return Kind(
        range(3),
        lambda h, k, **kw: pm.Categorical(p=pt.as_tensor(table)[k % 3], **kw),
        lambda x, h, k: table[k % 3, x],
    )


def categorical_of_varying_length(top):
    return Kind(
        range(top + 2),
        lambda h, k, **kw: pm.Categorical(p=pt.ones(k + 2) / (k + 2), **kw),
        lambda x, h, k: (x < k + 2) / (k + 2),
    )


def uniform(top):
    return Kind(
        range(-1, 2),
        lambda h, k, **kw: pm.DiscreteUniform(lower=-1, upper=1, **kw),
        lambda x, h, k: stats.randint.pmf(x, -1, 2),
    )


def uniform_up_to_parent(top):
    return Kind(
        range(top + 2),
        lambda h, k, **kw: pm.DiscreteUniform(lower=0, upper=k + 1, **kw),
        lambda x, h, k: stats.randint.pmf(x, 0, k + 2),
    )


def uniform_from_parent(top):
    return Kind(
        range(1, top + 3),
        lambda h, k, **kw: pm.DiscreteUniform(lower=k + 1, upper=top + 2, **kw),
        lambda x, h, k: stats.randint.pmf(x, k + 1, top + 3),
    )


def binomial(top):
    return Kind(
        range(top + 2),
        lambda h, k, **kw: pm.Binomial(n=k + 1, p=h, **kw),
        lambda x, h, k: stats.binom.pmf(x, k + 1, h),
        imputable=True,
    )


def beta_binomial(top):
    return Kind(
        range(top + 3),
        lambda h, k, **kw: pm.BetaBinomial(n=k + 2, alpha=3 * h, beta=1.5, **kw),
        lambda x, h, k: stats.betabinom.pmf(x, k + 2, 3 * h, 1.5),
    )


def hypergeometric(top):
    return Kind(
        range(min(top + 2, 3) + 1),
        lambda h, k, **kw: pm.HyperGeometric(N=top + 6, k=k + 2, n=3, **kw),
        lambda x, h, k: stats.hypergeom.pmf(x, top + 6, k + 2, 3),
    )


def _ordered(distribution, cdf):
    edges = np.r_[-np.inf, CUTS, np.inf]
    return Kind(
        range(3),
        lambda h, k, **kw: distribution(eta=2 * h - 1, cutpoints=CUTS, compute_p=False, **kw),
        lambda x, h, k: cdf(edges[x + 1] - 2 * h + 1) - cdf(edges[x] - 2 * h + 1),
    )


def ordered_logistic(top):
    return _ordered(pm.OrderedLogistic, expit)


def ordered_probit(top):
    return _ordered(pm.OrderedProbit, stats.norm.cdf)


def truncated_poisson(top):
    def pmf(x, h, k):
        base = stats.poisson(3 * h)
        return (x <= k + 2) * base.pmf(x) / (base.cdf(k + 2) - base.cdf(0))

    def make(h, k, **kw):
        return pm.Truncated(dist=pm.Poisson.dist(3 * h), lower=1, upper=k + 2, **kw)

    return Kind(range(1, top + 3), make, pmf)


def zero_inflated_binomial(top):
    return Kind(
        range(3),
        lambda h, k, **kw: pm.ZeroInflatedBinomial(psi=h, n=2, p=0.6, **kw),
        lambda x, h, k: (1 - h) * (x == 0) + h * stats.binom.pmf(x, 2, 0.6),
    )


def mixture_with_a_gap(top):
    def make(h, k, **kw):
        parts = [pm.Bernoulli.dist(0.4), pm.DiscreteUniform.dist(3, 4)]
        return pm.Mixture(w=pt.stack([h, 1 - h]), comp_dists=parts, **kw)

    def pmf(x, h, k):
        return h * stats.bernoulli.pmf(x, 0.4) + (1 - h) * stats.randint.pmf(x, 3, 5)

    return Kind(range(5), make, pmf)


def multinomial(top):
    def pmf(x, h, k):
        # Independent Poisson counts, given their sum.
        each = stats.poisson.pmf(x, np.hstack([0.6 * h, 1 - h, 0.4 * h]))
        return (x.sum(axis=1) == 2) * each.prod(axis=1) / stats.poisson.pmf(2, 1)

    def make(h, k, **kw):
        return pm.Multinomial(n=2, p=pt.stack([0.6 * h, 1 - h, 0.4 * h]), **kw)

    return Kind(range(3), make, pmf, shape=(3,))


# The support of these depends on the parent.
DEPENDENT = [
    gated_bernoulli,
    transition_with_zeros,
    categorical_of_varying_length,
    uniform_up_to_parent,
    uniform_from_parent,
    binomial,
    beta_binomial,
    hypergeometric,
    truncated_poisson,
]
KINDS = [
    bernoulli,
    narrow_bernoulli,
    categorical,
    uniform,
    ordered_logistic,
    ordered_probit,
    zero_inflated_binomial,
    mixture_with_a_gap,
    multinomial,
    *DEPENDENT,
]
