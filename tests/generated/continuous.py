"""`ContinuousTemperedGibbs` in two dimensions: x is normal, and y is normal about f(x)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad, grad_scale, zero_grad

import pymc_tgs as tgs
from tests.generated.case import Case, every, pick
from tests.generated.moves import put

# Midpoints, so that the jumps at whole numbers fall between nodes.
GRID = every(np.arange(-5, 5, 0.04) + 0.02, (2,))
MATRIX = np.array([[1.0, 0.8], [-0.3, 0.6]])


def only_in_pytensor(op):
    return lambda xp, x: x + (x if xp is np else op(x))[::-1] / 2


def count_positive(xp, x):
    return (x > 0).sum(axis=0) if xp is np else x[x > 0].shape[0]


def length_of_a_range(xp, x):
    stop = (x[0] > 0).astype("int64") + 1
    return stop if xp is np else pt.ones_like(pt.arange(stop)).sum()


# In NumPy, x has a second axis for the grid.
JOINTLY_NORMAL = {
    "dot": lambda xp, x: xp.dot(MATRIX, x),
    "cumsum": lambda xp, x: xp.cumsum(x, axis=0),
    "sum": lambda xp, x: x / 2 + x.sum(axis=0),
    "gather": lambda xp, x: x[np.array([1, 1])] - x / 2,
    "set": lambda xp, x: put(xp, x, 0, x[0] - x[1]),
    "fixed switch": lambda xp, x: xp.stack([xp.where(np.True_, x[0], 0.0), x[0] + x[1]]),
}
CONDITIONALLY_NORMAL = {
    "product": lambda xp, x: xp.stack([x[0], x[0] * x[1]]),
    "cumprod": lambda xp, x: xp.cumprod(1 + x, axis=0),
    "reversed product": lambda xp, x: x * (1 + x[::-1] / 2),
}
# The conditionals are normal, or all but, though the graph does not show it.
UNPROVABLE = {
    "prod": lambda xp, x: x / 2 + x.prod(axis=0) / 2,  # PyTensor has no second derivative of it
    "zero_grad": only_in_pytensor(zero_grad),
    "disconnected_grad": only_in_pytensor(disconnected_grad),
    "grad_scale": only_in_pytensor(lambda x: grad_scale(x, 3.0)),
    "float32": only_in_pytensor(lambda x: x.astype("float32")),
    "kinked far away": lambda xp, x: xp.cumsum(xp.minimum(x, 50.0), axis=0),
    "exp of log": lambda xp, x: xp.log(xp.exp(xp.cumsum(x, axis=0))),
}
NOT_NORMAL = {
    "square": lambda xp, x: x + x**2 / 2,
    "cumprod of repeats": lambda xp, x: xp.cumprod(1 + x[np.array([0, 0])], axis=0) + x[1],
    "abs": lambda xp, x: xp.abs(x) + x[::-1] / 2,
    "sort": lambda xp, x: xp.sort(x, axis=0),
    "switch": lambda xp, x: xp.where(x > 0, x, -x[::-1]),
    "integer cast": lambda xp, x: x / 2 + (x + 8).astype("int64") - 8,
    "length of a mask": lambda xp, x: x + count_positive(xp, x),
    "length of a range": lambda xp, x: x * length_of_a_range(xp, x),
}
GROUPS = [JOINTLY_NORMAL, JOINTLY_NORMAL, CONDITIONALLY_NORMAL, UNPROVABLE, NOT_NORMAL]


def draw(rng):
    group = pick(rng, GROUPS)
    name, prior = pick(rng, group), pick(rng, ["vector", "scalars", "MvNormal"])
    mean, sd = rng.normal(0, 0.2, 2), rng.uniform(0.5, 0.8, 2)
    y, noise = rng.uniform(0.5, 2, 2), rng.uniform(0.6, 1)
    rho = rng.uniform(-0.7, 0.7) if prior == "MvNormal" else 0.0
    covariance = np.outer(sd, sd) * [[1, rho], [rho, 1]]

    log_density = -((GRID - mean) @ np.linalg.inv(covariance) * (GRID - mean)).sum(axis=1) / 2
    log_density -= ((group[name](np, GRID.T).T - y) ** 2).sum(axis=1) / (2 * noise**2)
    states = {"a": GRID[:, 0], "b": GRID[:, 1]} if prior == "scalars" else {"x": GRID}

    with pm.Model() as model:
        if prior == "scalars":
            x = pt.stack([pm.Normal("a", mean[0], sd[0]), pm.Normal("b", mean[1], sd[1])])
        else:
            x = (
                pm.Normal("x", mean, sd)
                if prior == "vector"
                else pm.MvNormal("x", mean, covariance)
            )
        pm.Normal("y", group[name](pt, x), noise, observed=y)
    options = {
        "conditional": pick(rng, ["mixed", "tempered", "student-t"]),
        "weighted": pick(rng, [False, False, True] if group is JOINTLY_NORMAL else [False, False]),
        "flips_per_draw": pick(rng, [None, 7, 30]),
    }
    may_refuse = group is UNPROVABLE or group is NOT_NORMAL
    step, costly = tgs.ContinuousTemperedGibbs, group is CONDITIONALLY_NORMAL
    return Case(f"{name}, {prior}", model, states, log_density, options, step, may_refuse, costly)
