"""Conditionals of real variables from a logp that is quadratic in each coordinate.

Coordinates that are jointly normal share one precision matrix, read from the logp's derivatives.
If they are normal only one variable or one element at a time, each such group is drawn in turn.
"""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Variable

from pymc_tgs._base.budgets import MEMORY_BUDGET
from pymc_tgs._base.kernels import inline, scalars
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.inspector import RealInspector, inspector_of
from pymc_tgs._chain.source import Draw, Source, Tuning
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.polynomial import degree
from pymc_tgs._graph.target import Target
from pymc_tgs._jump import draws, tree
from pymc_tgs._jump.pace import Pace

LARGEST = int(np.sqrt(MEMORY_BUDGET / 64))
_DIRECTION = "(direction)"


FORMS = ("tempered", "mixed", "student-t")
_TEMPERED, _MIXED, _STUDENT_T = range(3)
_DOF = 0.2
_LOG_T_OVER_NORMAL = lgamma((_DOF + 1) / 2) - lgamma(_DOF / 2) - log(_DOF * pi / (2 * pi)) / 2


class NormalWalker(NamedTuple):
    x: Array
    reported: Array
    mean: Array  # the source's input: each conditional's mean
    sd: Array  # and its standard deviation
    form: int
    power: Array
    rates: tree.RateTree
    last_jump: Array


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
def _jump(walker: NormalWalker, rng: Rng) -> None:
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


class Gaussian(NamedTuple):
    """Coordinate i has the conditional mean ``base[i] + slopes[i] @ x``."""

    base: Array
    slopes: Array  # zero on the diagonal


def gaussian(
    precision: Array, shift: Array, form: str, power: float | None
) -> tuple[Gaussian, NormalWalker]:
    """The source and walker for log f = shift @ x - x @ precision @ x / 2."""
    diagonal, walker = np.diag(precision), normal_walker(len(shift), form)
    walker.sd[:] = diagonal**-0.5
    if power is None:  # flatten each conditional to the width of its marginal
        inflation = np.diag(np.linalg.inv(precision * walker.sd * walker.sd[:, None]))
        walker.power[:] = np.minimum(1 / inflation, 1.0)
    else:
        walker.power[:] = power
    slopes = np.ascontiguousarray(np.eye(len(shift)) - precision / diagonal[:, None])
    walker.last_jump["moved"] = -1
    return Gaussian(shift / diagonal, slopes), walker


@draws.refresh.register(Gaussian)
def _refresh(source: Gaussian, walker: NormalWalker) -> int:
    moved, previous, x = walker.last_jump[0].moved, walker.last_jump[0].previous, walker.x
    # Taking an astronomical value back out of a mean would take the mean's digits with it.
    afresh = moved < 0 or abs(previous - walker.mean[moved]) > 1e4 * walker.sd[moved]
    for i in range(len(x)):
        if afresh:
            mean = source.base[i]
            for j in range(len(x)):
                mean += source.slopes[i, j] * x[j]
            walker.mean[i] = mean
        elif source.slopes[i, moved] != 0:
            walker.mean[i] += source.slopes[i, moved] * (x[moved] - previous)
        elif i != moved:
            continue
        fill(walker, i)
    return draws.DONE


class GaussianSource(Source[None]):
    target: Target

    def __init__(self, target: Target, form: str, power: float | None):
        self.target, layout, snapshot = target, target.layout, target.snapshot
        self._form, self._power = form, power
        if layout.size > LARGEST:
            raise ValueError(f"vars has {layout.size} elements, above the limit of {LARGEST}.")
        self.groups, total = self._find_groups(), target.total
        direction = pt.tensor(_DIRECTION, shape=(layout.size,), dtype="float64")

        def gradient(of: Variable) -> Variable:
            parts = grad(of, layout.vars, disconnected_inputs="ignore")
            return pt.concatenate([part.ravel() for part in parts])

        try:
            slope = gradient(total)
            outputs = [slope, -gradient((slope * direction).sum())]
        except (TypeError, NotImplementedError) as error:  # pt.prod is one such op
            names = ", ".join(layout.slices)
            raise _not_normal(names, "or PyTensor can't differentiate it twice") from error
        state = Layout(
            [*layout.vars, direction], snapshot.point | {_DIRECTION: np.zeros(layout.size)}
        )
        hot = len(self.groups) > 1 or snapshot.varies([total], layout.vars)
        self._derivatives = snapshot.evaluator(outputs, state, 2 * layout.size, hot)
        self._fixed: list = [] if hot else [self._build(snapshot.point, self.groups[0])]
        for group in self.groups if hot else []:  # so that a refusal comes before sampling
            self._build(snapshot.jittered(np.random.default_rng(0)), group)
        self.can_weight = len(self.groups) == 1
        self.tuning = Tuning(max(20 * layout.size, 200) if self.can_weight else 4 * layout.size)
        self.description = f"normal conditionals ({form})"
        if not self.can_weight:
            self.description += f", in {len(self.groups)} jointly normal groups"

    def new_memory(self) -> None:
        return None

    def conditionals(self, point: Point, group: Array) -> tuple[Gaussian, NormalWalker]:
        return self._fixed[0] if self._fixed else self._build(point, group)

    def _find_groups(self) -> list[Array]:
        """Groups in which the logp is provably quadratic, or else single elements."""
        layout, every = self.target.layout, np.arange(self.target.layout.size)
        if degree(self.target.total, layout.vars) <= 2:
            return [every]
        groups = []
        for var, place in zip(layout.vars, layout.slices.values(), strict=True):
            for name, graph in self.target.factors.items():
                if degree(graph, [var]) == np.inf:
                    raise _not_normal(var.name, f"the logp of {name!r} is not quadratic in it")
            is_quadratic = degree(self.target.total, [var]) <= 2
            groups += [every[place]] if is_quadratic else list(every[place, None])
        return groups

    def _build(self, point: Point, group: Array) -> tuple[Gaussian, NormalWalker]:
        layout, size = self.target.layout, len(group)
        rows = np.tile(np.append(layout.pack(point), np.zeros(layout.size)), (size, 1))
        rows[:, group], rows[np.arange(size), layout.size + group] = 0.0, 1.0
        if size == 1:  # a polynomial with one curvature at unremarkable points is quadratic
            rows = np.repeat(rows, 3, axis=0)
            rows[1:, group[0]] = 0.8414709848, -7389.056099
        out = self._derivatives(rows, self._derivatives.context.pack(point))
        precision, shift = out[:size, layout.size + group], out[0, group]
        names = ", ".join(
            k for k, at in layout.slices.items() if at.start <= group[-1] and group[0] < at.stop
        )
        if not np.allclose(out[size:, layout.size + group[0]], precision[0, 0], rtol=1e-9, atol=0):
            raise _not_normal(names, "the logp has a power of it above the second")
        try:
            np.linalg.cholesky(np.asarray_chkfinite(precision + 0 * shift))
        except (np.linalg.LinAlgError, ValueError):
            raise _not_normal(names, "its precision matrix is not positive definite") from None
        return gaussian((precision + precision.T) / 2, shift, self._form, self._power)

    def draw(self, point: Point, pace: Pace, memory: None, rng: Rng) -> Draw:
        layout, progress = self.target.layout, draws.new_progress()
        x = layout.pack(point)
        for group in self.groups:
            source, walker = self.conditionals(point | layout.unpack(x), group)
            walker.x[:] = walker.reported[:] = x[group]
            walker.last_jump["moved"], progress["elapsed"] = -1, 0.0
            pace.run(source, walker, progress, rng)
            x[group] = walker.x
        return Draw.of(layout, pace, progress, x, walker.reported, {})


@inspector_of.register(GaussianSource)
class _GaussianInspector(RealInspector[GaussianSource, None]):
    general_path = "Leave these variables out of vars, and pm.sample will give them to NUTS"

    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        layout, groups = self.target.layout, self.source.groups
        group = groups[rng.integers(len(groups))]
        source, walker = self.source.conditionals(point, group)

        def logp(x: Array) -> float:
            """Less its value at the point, in steps from there, so that a large mean cancels."""
            step = x[group] - start[group]
            pull = source.base + source.slopes @ start[group] - start[group]
            return float(step / walker.sd**2 @ (pull - (step - source.slopes @ step) / 2))

        start = layout.pack(point)
        moved = start.copy()
        moved[group] += walker.sd * rng.normal(0, 2, len(group))
        other = point | layout.unpack(moved)
        return [(other, logp(layout.pack(other)))]


def _not_normal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"The full conditional of {name} is not normal: {reason}. Leave it out of vars, and "
        "pm.sample will give it to NUTS."
    )
