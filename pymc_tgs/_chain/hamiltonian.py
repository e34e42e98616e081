"""Real variables, moved inside the step by PyMC's NUTS."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import isfinite
from typing import Protocol

import numpy as np
import pytensor
from pymc.exceptions import SamplingError

from pymc_tgs._base.errors import Unreadable, foreign_ops
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._compat.nuts import NUTS_STATS, Nuts, QuadPotential
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.pace import Pace
from .inspector import RealInspector, inspector_of
from .rough import Breaks, LogpAndSlope, Slices, mended
from .source import Draw, Settings, Source, Tuning

_log = logging.getLogger("pymc.tgs")
_MOST_DENSE = 500  # variables. With more, a product with the matrix costs more than a gradient
_LONG = 31  # leapfrogs
_SETTLED, _STRAINED = 16, 0.7  # the draws, and the strain, from which tuning looks for a break


class Mass(QuadPotential):
    """The inverse mass, learnt from the draws and their gradients (Seyboldt et al., in nutpie).

    For a normal posterior of covariance Σ, the gradients have the covariance Σ⁻¹. The geometric
    mean of the two estimates needs far fewer draws than either does.
    """

    def __init__(self, variance: Array):
        self.dtype, self._seen, self._due = np.dtype(float), list[Array](), 8
        self._set(variance)

    @property
    def variance(self) -> Array:
        return self._covariance if self._covariance.ndim == 1 else self._covariance.diagonal()

    def _set(self, covariance: Array) -> None:
        """It is a vector if it is diagonal."""
        self._covariance = covariance
        self._times: Callable[..., Array]
        if covariance.ndim == 1:
            self._times, self._root = np.multiply, covariance**-0.5
        else:
            self._times, self._root = np.dot, np.linalg.inv(np.linalg.cholesky(covariance)).T

    def velocity(self, x: Array, out: Array | None = None) -> Array:
        return self._times(self._covariance, x, out)

    def energy(self, x: Array, velocity: Array) -> float:
        return 0.5 * x.dot(velocity)

    def velocity_energy(self, x: Array, v_out: Array) -> float:
        return 0.5 * x.dot(self._times(self._covariance, x, v_out))

    def random(self) -> Array:
        return self._times(self._root, self.rng.standard_normal(len(self._root)))

    def update(self, sample: Array, grad: Array, tune: bool) -> None:
        self.last_slope = grad
        if not tune:
            return self._seen.clear()
        self._seen.append(np.array([sample, grad]))
        if len(self._seen) < self._due:
            return
        self._due += max(self._due // 4, 4)
        recent = np.array(self._seen[len(self._seen) // 3 :])
        draws, slopes = np.moveaxis(recent - recent.mean(axis=0), 1, 0)
        variance = draws.std(axis=0) / slopes.std(axis=0)
        variance = np.where((variance > 1e-30) & (variance < 1e30), variance, self.variance)
        count, size = draws.shape
        if size > min(count, _MOST_DENSE) or np.ptp(draws, axis=0).min() == 0:
            return self._set(variance)
        sd, ridge = np.sqrt(variance), (size / count) ** 2 / 2 + 1e-6
        spread, curvature = (part.T @ part for part in (draws / sd, slopes * sd))
        ridge *= np.diag(spread.diagonal())
        root, inverse = (_power(curvature + ridge, power) for power in (0.5, -0.5))
        mean = inverse @ _power(root @ (spread + ridge) @ root, 0.5) @ inverse
        self._set(mean * sd * sd[:, None])


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12 * values[-1]) ** power @ vectors.T


@dataclass
class NutsMemory:
    slices: Slices = field(compare=False)  # for the coordinates in which the logp breaks
    nuts: Nuts | None = field(default=None, compare=False)  # from the first tuning draw
    strain: float = 0.0  # the share of recent draws that were long, or diverged
    # The point at which its last draw ended, and the logp and gradient there.
    known: tuple[bytes, float, Array] | None = field(default=None, compare=False)


class Differentiable(Protocol):
    reals: Layout

    def given(self, point: Point) -> LogpAndSlope:
        """As a function of the real variables, with the others as the point has them."""


class PlainLogp:
    """That of a target of real variables, with nothing summed out."""

    def __init__(self, target: Target):
        self.reals = reals = target.layout
        try:
            with foreign_ops():
                slopes = pytensor.grad(target.total, reals.vars, disconnected_inputs="ignore")
        except Unreadable as error:
            raise ValueError(
                f"target_accept is for NUTS, but the logp has no gradient in some of "
                f"{', '.join(reals.slices)}. Leave it out, or pass it to pm.sample."
            ) from error
        outputs, size = [target.total, *slopes], 1 + reals.size
        self._evaluate = target.snapshot.evaluator(outputs, reals, size, hot=True)
        self._evaluate.at(target.snapshot.point)  # compile it now, for all chains

    def given(self, point: Point) -> LogpAndSlope:
        context = self._evaluate.context.pack(point)

        def function(values: Array) -> tuple[float, Array]:
            (out,) = self._evaluate(values[None], context)
            return out[0], out[1:]

        return function


class NutsSource(Source[NutsMemory]):
    """By itself it serves only to honour ``target_accept``."""

    target: Target
    description = "NUTS"
    can_weight = False
    stat_types = NUTS_STATS

    def __init__(self, target: Target, logp: Differentiable, settings: Settings):
        self.target, self.logp, self.reals = target, logp, logp.reals
        self.tuning = Tuning(1, 1.0, least_draws=64)  # it makes no jumps, so any length will do
        summed = set(target.layout.vars) - set(self.reals.vars)
        self._inputs = [v.name for v in target.snapshot.value_vars if v not in summed]
        self._target_accept = settings.target_accept or 0.8

    def _key(self, point: Point) -> bytes:
        return b"".join(np.asarray(point[name]).tobytes() for name in self._inputs)

    def new_memory(self) -> NutsMemory:
        return NutsMemory(Slices(self.reals.size))

    def draw(self, point: Point, pace: Pace, memory: NutsMemory, rng: Rng) -> Draw:
        if memory.nuts is None and not pace.tuning:  # a trial, which has no time to tune
            return Draw({}, {}, 0.0, 0, {})
        function, start = partial(mended, self.logp.given(point)), self.reals.pack(point)
        if memory.nuts is None:
            logp, slope = function(start)
            if not isfinite(logp):
                raise SamplingError(
                    f"The logp of {', '.join(self.reals.slices)} is not finite at the starting "
                    "point. Pass another as pm.sample(initvals=...)."
                )
            memory.nuts = self._new_nuts(point, 1 / np.clip(np.abs(slope), 1.0, 1e20), memory)
        known = memory.known if memory.known and memory.known[0] == self._key(point) else None
        if not (are_smooth := memory.slices.widths == 0).all():
            start = memory.slices.move(function, start, pace.tuning, rng)
        is_due = pace.tuning and memory.strain > _STRAINED and memory.nuts.iter_count >= _SETTLED
        breaks = Breaks(function, start, self.target.resolution) if is_due else None
        nuts, watched = memory.nuts, breaks or function

        def recalling(at: Array) -> tuple[float, Array]:
            return known[1:] if known and at is start else watched(at)

        if not are_smooth.all():
            end, stats = _move_some(nuts, watched, start, are_smooth, pace.tuning, rng)
            values = self.reals.unpack(end)
        else:
            end, stats = nuts.move(recalling, start, pace.tuning, rng)
            values, slope = self.reals.unpack(end), nuts.potential.last_slope
            memory.known = self._key(point | values), stats["model_logp"], slope
        memory.strain += ((stats["tree_size"] >= _LONG or stats["diverging"]) - memory.strain) / 10
        if breaks and (name := breaks.culprit(self.reals.slices)):
            self._hand_over(name, point, memory, nuts.potential.variance)
        return Draw(values, values, 0.0, 0, stats)

    def _new_nuts(self, point: Point, variance: Array, memory: NutsMemory) -> Nuts:
        widths = memory.slices.widths
        vars = [v for v in self.reals.vars if not widths[self.reals.slices[v.name]].any()]
        model, accept = self.target.snapshot.model, self._target_accept
        return Nuts(vars, model=model, point=point, mass=Mass(variance), target_accept=accept)

    def _hand_over(self, name: str, point: Point, memory: NutsMemory, variance: Array) -> None:
        """Give a variable to the slice sampler, and start NUTS afresh on the others."""
        _log.info("The logp jumps in %s, so TemperedGibbs moves that by slice sampling.", name)
        widths, place = memory.slices.widths, self.reals.slices[name]
        were_smooth, widths[place], memory.strain = widths == 0, 1.0, 0.0
        if (are_smooth := widths[were_smooth] == 0).any():
            memory.nuts = self._new_nuts(point, variance[are_smooth], memory)


def _move_some(
    nuts: Nuts, function: LogpAndSlope, at: Array, chosen: Array, tuning: bool, rng: Rng
) -> tuple[Array, dict]:
    def whole(values: Array) -> Array:
        (moved := at.copy())[chosen] = values
        return moved

    def restricted(values: Array) -> tuple[float, Array]:
        logp, slope = function(whole(values))
        return logp, slope[chosen]

    if not chosen.any():
        stats, logp = {name: kind(0) for name, kind in NUTS_STATS.items()}, function(at)[0]
        return at, stats | {"model_logp": logp, "energy": -logp}
    end, stats = nuts.move(restricted, at[chosen], tuning, rng)
    return whole(end), stats


inspector_of.register(NutsSource, RealInspector)
