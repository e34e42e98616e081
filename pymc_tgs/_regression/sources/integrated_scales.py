"""Move the hyperparameters of a regression's terms, and its noise, with the terms integrated out.

A long field pins its own scale and the noise, which then creep if they move only given it. Under a
quadratic likelihood its integral is known (Knorr-Held and Rue 2002).
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from pytensor.graph.basic import Variable
from scipy.linalg.lapack import dtrtri

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Layout, Point, Space
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.quadratic.factors import cholesky
from pymc_tgs._regression.quadratic.known_noise import NormalMemory, is_same_shape
from pymc_tgs._regression.quadratic.unswitched import Terms, precision_factor
from .learnt_variance import log_prior_of
from .log_likelihood import Given
from .normal_variables import Normals
from .scales import Scales

_WANTED = 0.44  # the share of accepted steps that tuning aims at
_EVERY, _RENEWED = 10, 0.3  # tuning draws between readings of the curvature, and the newest's share
_PROBE = 0.02  # of a step


class IntegratedScales(Scales):
    """Metropolis steps along each element, and then along each axis of the posterior's curvature.

    The latter follow ridges, such as that of an autoregression's coefficients. The flips that come
    next draw the terms afresh.
    """

    def __init__(
        self, vars: Sequence[Variable], target: Target[Space], normals: Normals, design: Design,
        terms: Terms, quadratic: Given,
    ):  # fmt: skip
        snapshot, moving = target.snapshot, [*vars, *normals.layout.vars]
        self._layout, self._space = Layout(vars, snapshot.point), target.layout
        self.own, self._normals, self._design = vars, normals, design
        self._terms, self._quadratic = terms, quadratic
        logp = log_prior_of(snapshot, moving, without=None)
        self._logp = snapshot.evaluator([logp], Layout(moving, snapshot.point), 1, hot=True)
        self._shape = np.ones(design.n)  # of the rows' weights, for which `_among` holds
        self._among = terms.among(self._shape)

    def draw_before_flips(self, point: Point, pace: Pace, memory: NormalMemory, rng: Rng) -> Point:
        def log_mass(values: Array) -> float:
            return self._log_mass(point | self._layout.unpack(values))

        values, count = self._layout.pack(point), memory.scores.count
        size, here = len(values), log_mass(values)
        log_steps = memory.log_steps + np.zeros(2 * size)
        if pace.tuning and count % _EVERY == _EVERY - 1:
            new = _curvature(log_mass, values, np.exp(log_steps[:size]))
            if new is not None and memory.curvature is None:
                memory.curvature, log_steps[size:] = new, 0.0  # the axes have their own lengths
            elif new is not None:
                memory.curvature = memory.curvature + _RENEWED * (new - memory.curvature)
        axes = np.eye(size) if memory.curvature is None else _axes(memory.curvature)
        for k, axis in enumerate([*np.eye(size), *axes] if here > -np.inf else []):
            there = log_mass(moved := values + np.exp(log_steps[k]) * rng.standard_normal() * axis)
            chance = np.exp(min(there - here, 0.0))
            if rng.random() < chance:
                values, here = moved, there
            log_steps[k] += pace.tuning * 2 * (chance - _WANTED) / (1 + count / 10)
        memory.log_steps = log_steps
        return self._layout.unpack(values)

    def _log_mass(self, point: Point) -> float:
        try:
            with np.errstate(all="ignore"):
                log_mass = self._integral(point)
        except BeyondPrecision:  # as at a step beyond the values that a prior allows
            return -np.inf
        return log_mass if np.isfinite(log_mass) else -np.inf

    def _integral(self, point: Point) -> float:
        """The logp at the terms' mean, plus the log of their volume. The effects stay."""
        normals, terms, gamma = self._normals, self._terms, self._space.encode(point)
        values, (slope, weights) = normals.values(point), self._quadratic.at(point).reshape(2, -1)
        prior = normals.with_fields(values, point, terms.count)
        every = normals.effects(values, gamma, normals.deviations(point))
        effects, old = np.split(every, [self._design.p])
        by_row = slope - weights * (self._design.times(effects) + terms.matrix @ old)
        factor = precision_factor(self._weighted(weights), prior.precision, prior.linked)
        mean = old + factor.solve(terms.transposed @ by_row + prior.slope(old))
        point = point | normals.point_at(point, gamma, np.append(effects, mean), rng=None)
        logp = self._logp.sums(self._logp.state.pack(point)[None], self._logp.context.pack(point))
        return logp[0] - factor.log_det / 2 + normals.log_volume(values, gamma)

    def _weighted(self, weights: Array) -> Array:
        if not is_same_shape(weights, self._shape):
            self._shape = weights / weights.max()
            self._among = self._terms.among(self._shape)
        return weights.max() * self._among


def _curvature(log_mass: Callable[[Array], float], at: Array, steps: Array) -> Array | None:
    """Minus the Hessian by differences, made positive. None at an edge of the support."""
    probes, twice = np.diag(_PROBE * steps), 2 * log_mass(at)
    bends = np.zeros_like(probes)
    for j, k in combinations_with_replacement(range(len(at)), 2):
        probe = (probes[j] + probes[k]) / 2
        bends[j, k] = bends[k, j] = twice - log_mass(at + probe) - log_mass(at - probe)
    if not (np.isfinite(bends).all() and bends.any()):
        return None
    sizes, turns = np.linalg.eigh(2 * bends - np.add.outer(bends.diagonal(), bends.diagonal()) / 2)
    turns = turns / probes.diagonal()[:, None]
    return (turns * np.maximum(abs(sizes), 1e-10 * abs(sizes).max())) @ turns.T


def _axes(curvature: Array) -> Array:
    """Rows along which a normal of this precision is independent, each a good step long."""
    return 2.4 * dtrtri(cholesky(curvature), lower=True)[0]
