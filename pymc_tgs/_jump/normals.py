"""The table for real coordinates whose conditionals are normal."""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np

from pymc_tgs._jump import draws, tree
from pymc_tgs._numba import inline, scalars

FORMS = ("tempered", "mixed", "student-t")
_TEMPERED, _MIXED, _STUDENT_T = range(3)
_DOF = 0.2
_LOG_T_OVER_NORMAL = lgamma((_DOF + 1) / 2) - lgamma(_DOF / 2) - log(_DOF * pi / (2 * pi)) / 2


class NormalTable(NamedTuple):
    x: np.ndarray
    reported: np.ndarray
    mean: np.ndarray  # the source's input: each conditional's mean
    sd: np.ndarray  # and its standard deviation
    form: int
    power: np.ndarray
    rates: tree.RateTree
    last_jump: np.ndarray


def normal_table(size: int, form: str) -> NormalTable:
    x, reported, mean, sd, power = np.ones((5, size))
    last_jump = scalars(moved=np.int64, previous=float)
    return NormalTable(
        x, reported, mean, sd, FORMS.index(form), power, tree.rate_tree(size), last_jump
    )


@inline
def fill(table: NormalTable, i: int) -> None:
    """Set coordinate i's rate, g / f at its current value."""
    half_square = 0.5 * ((table.x[i] - table.mean[i]) / table.sd[i]) ** 2
    if table.form == _STUDENT_T:
        rate = 1.0
        log_scale = _LOG_T_OVER_NORMAL + half_square
        log_scale -= (_DOF + 1) / 2 * np.log1p(2 * half_square / _DOF)
    else:
        rate, log_scale = np.sqrt(table.power[i]), (1 - table.power[i]) * half_square
        if table.form == _MIXED:
            rate = 0.5 * (rate + np.exp(-log_scale))
    tree.set_rate(table.rates, i, rate, log_scale, False)


@draws.total_rate.register(NormalTable)
def _total_rate(table: NormalTable) -> tuple[float, float]:
    return tree.total(table.rates)


@draws.jump.register(NormalTable)
def _jump(table: NormalTable, rng: np.random.Generator) -> None:
    i = tree.choose(table.rates, rng)
    z = rng.standard_normal()
    if table.form == _STUDENT_T:
        # The floor keeps z² finite. One draw in 10^20 meets it.
        z *= np.sqrt(_DOF / 2 / max(rng.standard_gamma(_DOF / 2), 1e-200))
    elif table.form == _TEMPERED or rng.random() < 0.5:
        z /= np.sqrt(table.power[i])
    table.last_jump[0].moved, table.last_jump[0].previous = i, table.x[i]
    table.x[i] = table.mean[i] + table.sd[i] * z


@draws.credit.register(NormalTable)
def _credit(table: NormalTable, weight: float, jumps: float) -> None:
    pass
