"""A few discrete variables of any kinds, ops on them, a likelihood, and perhaps a hard tie."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

from tests.generated.case import (
    NODES,
    Case,
    Redraw,
    cross,
    discrete_options,
    discrete_part,
    every,
    flat,
    forbid,
    pick,
    require_mixing,
    total,
)
from tests.generated.kinds import DEPENDENT, KINDS
from tests.generated.moves import MOVES, TIES, compose

MOST_STATES = 600

# Given a vector m of about unit size and binary data y: the PyMC term, and its log density.
LIKELIHOODS = {
    "normal": (
        lambda m, y: pm.Normal("y", m, 1.5, observed=y),
        lambda m, y: stats.norm.logpdf(y, m, 1.5),
    ),
    "scale": (
        lambda m, y: pm.Laplace("y", 0.3, pt.exp(m / 2), observed=y),
        lambda m, y: stats.laplace.logpdf(y, 0.3, np.exp(m / 2)),
    ),
    "bernoulli": (
        lambda m, y: pm.Bernoulli("y", logit_p=m, observed=y),
        lambda m, y: stats.bernoulli.logpmf(y, expit(m)),
    ),
    "poisson": (
        lambda m, y: pm.Poisson("y", pt.exp(m / 2), observed=y),
        lambda m, y: stats.poisson.logpmf(y, np.exp(m / 2)),
    ),
    "potential": (
        lambda m, y: pm.Potential("y", pt.dot(m, y - 0.5)),
        lambda m, y: m * (y - 0.5),
    ),
}


class Variable:
    """One discrete variable, which may depend on the one before it and on the real ``t``."""

    def __init__(self, rng, name, parent):
        # Only a scalar count can set a support in a way that the step promises to bound.
        sets_support = parent and parent.shape == () and parent.kind.values[0] >= 0
        self.parent, self.sets_support = parent, sets_support
        maker = pick(rng, DEPENDENT if sets_support and rng.random() < 0.6 else KINDS)
        self.kind = maker(parent.kind.values[-1] if sets_support else 0)
        shapes = [(), (), (2,), (3,), (2, 2)] if parent else [(), (), (), (2,), (2, 2)]
        self.shape = self.kind.shape or pick(rng, shapes)
        self.level, self.slope = rng.normal(0, 0.5, 2)
        self.imputed = self.kind.imputable and len(self.shape) == 1 and rng.random() < 0.8
        self.given_name, self.name = name, f"{name}_unobserved" if self.imputed else name
        self.label = f"{'imputed ' * self.imputed}{maker.__name__}{list(self.shape)}"
        self.size = int(np.prod(self.shape))

    def make(self, made, t):
        before = made[self.parent.name] if self.parent else pt.constant(0)
        h = pm.math.sigmoid(self.level + self.slope * pt.cos(before.sum()) + t / 2)
        k = before if self.sets_support else pt.constant(0)
        if not self.imputed:
            return self.kind.make(h, k, name=self.name, shape=self.shape)
        data = np.ma.masked_array(np.ones(self.size + 1, int), np.arange(self.size + 1) > 0)
        return self.kind.make(h, k, name=self.given_name, observed=data)[1:]

    def log_density(self, states, t):
        x = flat(states[self.name])
        before = total(states[self.parent.name]) if self.parent else np.zeros(len(x), int)
        h = expit(self.level + self.slope * np.cos(before) + t / 2)
        k = before if self.sets_support else 0 * before
        x = np.c_[np.ones(len(x), int), x] if self.imputed else x
        return total(np.log(self.kind.pmf(x, h[:, None], k[:, None])))


def draw(rng):
    variables = []
    for name in "abc"[: pick(rng, [1, 2, 2, 3, 3])]:
        variables.append(Variable(rng, name, variables[-1] if variables else None))
    n, count = sum(v.size for v in variables), 1
    for variable in variables:
        count *= len(variable.kind.values) ** variable.size
    if n < 3 or count > MOST_STATES:
        raise Redraw
    program = [pick(rng, MOVES) for _ in range(rng.integers(1, 4))]
    likelihood, y = pick(rng, LIKELIHOODS), rng.integers(2, size=n)
    tie = pick(rng, TIES) if rng.random() < 0.4 else None
    tie_in, as_data = pick(rng, ["potential", "likelihood"]), rng.random() < 0.3
    real = pick(rng, ["prior", "likelihood"]) if rng.random() < 0.05 else None

    axes = {v.name: every(v.kind.values, v.shape) for v in variables}
    rows, nodes = discrete_part(cross(**axes)), len(NODES) if real else 1
    states = cross(**axes, t=NODES) if real else cross(**axes)
    t = states.get("t", 0.0)
    v = np.repeat([compose(np, program, x, n) for x in rows], nodes, axis=0)
    centre, spread = v.mean(axis=0), v.std(axis=0).max() + 0.1  # so that the data are mild
    m = (v - centre) / spread + np.reshape(t, (-1, 1)) * (real == "likelihood") / 2
    log_density = total(LIKELIHOODS[likelihood][1](m, y)) + stats.norm.logpdf(t)
    log_density += sum(v.log_density(states, t * (real == "prior")) for v in variables)
    if tie:
        log_density += np.repeat([forbid(np, TIES[tie](np, x)) for x in rows], nodes)
    require_mixing(states, log_density)

    with pm.Model() as model:
        t, made = pm.Normal("t") if real else 0.0, {}
        for variable in variables:
            made[variable.name] = variable.make(made, t if real == "prior" else 0.0)
        x = pt.concatenate([part.ravel() for part in made.values()])
        m = (
            compose(pt, program, x, n) - (pm.Data("centre", centre) if as_data else centre)
        ) / spread
        m = m + t / 2 if real == "likelihood" else m
        LIKELIHOODS[likelihood][0](m, pm.Data("data", y) if as_data else y)
        if tie and tie_in == "potential":
            pm.Potential("tie", forbid(pt, TIES[tie](pt, x)))
        elif tie:
            pm.Bernoulli("tie", 0.5 * TIES[tie](pt, x), observed=1)
    description = (
        f"{' -> '.join(v.label for v in variables)}; {', '.join(program)}; {likelihood}"
        + (f"; {tie} in a {tie_in}" if tie else "")
        + (f"; a real variable in the {real}" if real else "")
        + "; pm.Data" * as_data
    )
    options = discrete_options(rng, not real)
    return Case(description, model, states, log_density, options, costly=bool(real))
