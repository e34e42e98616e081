"""What a family hands to the comparison, and the helpers that the families share."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pymc as pm
from scipy.special import softmax

import pymc_tgs as tgs
from tests.paths import NO_PATH, Path

# The trapezoid rule on these is good to 1e-5 for smooth densities with an sd from 0.25 to 1.2.
NODES = np.linspace(-5.4, 5.4, 37)


class Redraw(Exception):
    """The target is not one that a right sampler is bound to get right."""


@dataclass
class Case:
    description: str
    model: pm.Model
    states: dict  # name -> (state, ...): every discrete state, at every node of an even grid
    log_density: np.ndarray  # of each state, up to a constant, from NumPy and SciPy alone
    options: dict  # for the step
    step: type = tgs.TemperedGibbs
    may_refuse: bool = False  # "not normal" is a right answer
    costly: bool = False  # interpreting the logp would take longer than compiling it
    is_sampled: bool = False  # the states are an importance sample, and NUTS takes the rest
    path: Path = NO_PATH  # what the step must choose

    @property
    def probability(self):
        return softmax(self.log_density)


def pick(rng, choices):
    choices = list(choices)
    return choices[rng.integers(len(choices))]


def every(values, shape=()):
    """All arrays of this shape with these values."""
    return np.array(list(product(values, repeat=int(np.prod(shape))))).reshape(-1, *shape)


def cross(**axes):
    """All combinations of the rows of the arrays. The last varies fastest."""
    rows = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    return {name: axis[row] for (name, axis), row in zip(axes.items(), rows, strict=True)}


def flat(array):
    return array.reshape(len(array), -1)


def total(array):
    return flat(array).sum(axis=1)


def forbid(xp, allowed):
    return xp.where(allowed, 0.0, -np.inf)


def discrete_part(states, names=None):
    names = names or [name for name in states if states[name].dtype.kind != "f"]
    return np.hstack([flat(states[name]) for name in names]).astype(int)


def discrete_options(rng, can_weight):
    return {
        "weighted": pick(rng, [False, False, True] if can_weight else [False, False]),
        "variant": pick(rng, ["wtgs", "tgs"]),
        "flips_per_draw": pick(rng, [None, 7, 30]),
    }


def require_mixing(states, log_density):
    """The allowed states must be joined, and not too thinly, by changes of two coordinates."""
    if np.isfinite(log_density).sum() < 3:
        raise Redraw
    allowed = np.isfinite(log_density)
    x, which = np.unique(discrete_part(states)[allowed], axis=0, return_inverse=True)
    mass = np.bincount(which.ravel(), softmax(log_density[allowed]))
    if len(x) < 3 or mass.max() > 0.8:
        raise Redraw
    # The spectral gap of Metropolis moves to each such neighbour at unit rate. It is 0 if split.
    flow = ((x[:, None] != x).sum(axis=2) <= 2) * np.minimum(mass[:, None], mass)
    laplacian = (np.diag(flow.sum(axis=1)) - flow) / np.sqrt(np.outer(mass, mass))
    if np.linalg.eigvalsh(laplacian)[1] < 0.3:
        raise Redraw
