"""The walker for real coordinates whose conditionals are normal."""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import inline, scalars
from pymc_tgs._jump import draws, tree

FORMS = ("tempered", "mixed", "student-t")
_TEMPERED, _MIXED, _STUDENT_T = range(3)
_DOF = 0.2
_LOG_T_OVER_NORMAL = lgamma((_DOF + 1) / 2) - lgamma(_DOF / 2) - log(_DOF * pi / (2 * pi)) / 2


class NormalWalker(NamedTuple):
    x: np.ndarray
    reported: np.ndarray
    mean: np.ndarray  # the source's input: each conditional's mean
    sd: np.ndarray  # and its standard deviation
    form: int
    power: np.ndarray
    rates: tree.RateTree
    last_jump: np.ndarray


def normal_walker(size: int, form: str) -> NormalWalker:
    x, reported, mean, sd, power = np.ones((5, size))
    last_jump = scalars(moved=np.int64, previous=float)
    return NormalWalker(
        x, reported, mean, sd, FORMS.index(form), power, tree.rate_tree(size), last_jump
    )


@inline
def fill(walker: NormalWalker, i: int) -> None:
    """Set coordinate i's rate, g / f at its current value."""
    half_square = 0.5 * ((walker.x[i] - walker.mean[i]) / walker.sd[i]) ** 2
    if walker.form == _STUDENT_T:
        rate = 1.0
        log_scale = _LOG_T_OVER_NORMAL + half_square
        log_scale -= (_DOF + 1) / 2 * np.log1p(2 * half_square / _DOF)
    else:
        rate, log_scale = np.sqrt(walker.power[i]), (1 - walker.power[i]) * half_square
        if walker.form == _MIXED:
            rate = 0.5 * (rate + np.exp(-log_scale))
    tree.set_rate(walker.rates, i, rate, log_scale, False)


@draws.total_rate.register(NormalWalker)
def _total_rate(walker: NormalWalker) -> tuple[float, float]:
    return tree.total(walker.rates)


@draws.jump.register(NormalWalker)
def _jump(walker: NormalWalker, rng: np.random.Generator) -> None:
    i = tree.choose(walker.rates, rng)
    z = rng.standard_normal()
    if walker.form == _STUDENT_T:
        # The floor keeps z² finite. One draw in 10^20 meets it.
        z *= np.sqrt(_DOF / 2 / max(rng.standard_gamma(_DOF / 2), 1e-200))
    elif walker.form == _TEMPERED or rng.random() < 0.5:
        z /= np.sqrt(walker.power[i])
    walker.last_jump[0].moved, walker.last_jump[0].previous = i, walker.x[i]
    walker.x[i] = walker.mean[i] + walker.sd[i] * z


@draws.credit.register(NormalWalker)
def _credit(walker: NormalWalker, weight: float, jumps: float) -> None:
    pass
