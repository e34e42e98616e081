"""The range of values that a discrete random variable can take."""

from collections.abc import Iterable
from contextlib import suppress
from functools import reduce
from itertools import product

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import Subtensor

from pymc_tgs._base.errors import Outgrown, Unreadable
from pymc_tgs._base.types import Array
from pymc_tgs._compat.pymc import constant_fold, has_derived_logp, limited_parts
from pymc_tgs._compat.pytensor import (
    has_dims,
    numpy_index,
    substituted,
    takes_axis_as_input,
    written_out,
)
from pymc_tgs._compat.scan_op import Loop, Output, loop_of
from pymc_tgs._jump.cells import LARGEST
from .layout import Bounds, Layout
from .ops import GATHERS, REARRANGEMENTS, distribution_of, op_of, scalar_op, strip
from .rules import Fact
from .target import Snapshot, depends_on

_UNBOUNDED = (np.array(-np.inf), np.array(np.inf))
_ZERO, _ONE = np.array(0.0), np.array(1.0)
_TOTALS = ("multinomial", "dirichlet_multinomial")
_MOST_STATES = 4096  # of the variables that decide the number of categories


class Supports:
    """Bounds, by element, that hold whatever the other variables are. They may be infinite.

    They may be too wide: the variable's own logp gives the extra values no mass.
    """

    def __init__(self, snapshot: Snapshot):
        self._snapshot, self._facts = snapshot, snapshot.facts()
        self._assumed: list[Variable] = []
        self._known: dict[Variable, tuple[Bounds, list[Variable]]] = {}
        self._in_logp = set(ancestors(snapshot.factors.values()))

    def guarded(self, var: Variable) -> Bounds:
        """A value variable's bounds, as integers that fit its dtype, and in its shape.

        Where they are not proved, its logp now checks them.
        """
        self._assumed, rv = [], self._snapshot.rvs[var]
        low, high = _UNBOUNDED
        with suppress(Unreadable):  # as at an impossible start
            low, high = self._of(rv)
        if self._assumed:
            guard = CheckAndRaise(
                Outgrown,
                f"The number of categories of {rv.name} changes in a way that TemperedGibbs can't "
                "bound. Give p a fixed length, with zeros for the categories that are out of use.",
            )
            self._snapshot.factors[rv.name] = guard(self._snapshot.factors[rv.name], *self._assumed)
        fits, shape = _limits(var), self._facts.shape(var)
        # The bounds are floats, which beyond 2**53 have lost their last digits.
        low, high = (
            np.where(np.abs(end) > 2**53, end + sign * 2048, end)
            for end, sign in ((low, -1), (high, 1))
        )
        low, high = (np.clip(end, *fits).astype(np.int64) for end in (np.ceil(low), np.floor(high)))
        return np.broadcast_to(low, shape), np.broadcast_to(np.maximum(high, low), shape)

    def can_index(self, index: Variable, array: Variable, axis: int) -> bool:
        """Whether every value of ``index`` is a place along that axis."""
        with suppress(Unreadable):
            (low, high), length = self._bounds(index), self._facts.shape(array)[axis]
            return self._facts[array].fixed_shape and -length <= low.min() and high.max() < length
        return False

    def has_fixed_total(self, var: Variable) -> bool:
        """Whether it has rows of counts whose sums no discrete variable changes."""
        snapshot = self._snapshot
        rv = snapshot.rvs[var]
        if distribution_of(rv) not in _TOTALS or snapshot.point[var.name].shape[-1] < 2:
            return False
        (total,) = snapshot.in_values(rv.owner.op.dist_params(rv.owner)[0])
        return not depends_on(total, snapshot.discrete_vars)

    def _of(self, rv: Variable) -> Bounds:
        if has_dims(rv) or not isinstance(rv.owner.op, RandomVariable | pm.SymbolicRandomVariable):
            unregistered = rv.owner.clone().outputs[rv.index]  # or it would become its value
            return self._bounds(*self._snapshot.in_values(unregistered))
        op, inputs, name, bounds = rv.owner.op, rv.owner.inputs, distribution_of(rv), self._bounds
        if has_derived_logp(op):
            return bounds(written_out(rv))
        if name == "partly_observed":
            low, high = bounds(inputs[0])
            return low.min(), high.max()
        if name in ("censored", "truncated"):
            base, lower, upper = limited_parts(rv)
            low, high = bounds(base)
            (least, lower_max), (upper_min, most) = bounds(lower), bounds(upper)
            return np.clip(low, least, upper_min), np.clip(high, lower_max, most)
        if name == "mixture":
            return _union(map(bounds, inputs[2:]))
        if name == "dirac_delta":
            return bounds(inputs[-1])
        if name == "bernoulli":
            return _ZERO, _ONE
        if name in ("poisson", "negative_binomial", "geometric", "discrete_weibull"):
            return _ZERO, _UNBOUNDED[1]
        if name == "categorical":
            return _ZERO, np.array(self._most_categories(rv) - 1.0)
        if name == "markov_chain":
            transitions = self._fact(inputs[0])
            if transitions.fixed_shape:
                return _ZERO, np.array(np.shape(transitions.value)[-1] - 1.0)
        if name == "discrete_uniform":
            lower, upper = op.dist_params(rv.owner)
            return bounds(lower)[0], bounds(upper)[1]
        if name in ("binomial", "beta_binomial"):
            return _ZERO, bounds(op.dist_params(rv.owner)[0])[1]
        if name in _TOTALS:
            return _ZERO, bounds(op.dist_params(rv.owner)[0])[1][..., None]
        if name == "hyper_geometric":
            good, _, drawn = op.dist_params(rv.owner)
            return _ZERO, np.minimum(bounds(good)[1], bounds(drawn)[1])
        return _UNBOUNDED

    def _fact(self, var: Variable) -> Fact:
        if not isinstance(var, Constant) and var not in self._in_logp:
            (var,) = self._snapshot.in_values(var)
        return self._facts[var]

    def _most_categories(self, rv: Variable) -> float:
        """The greatest length of p, over every state of the discrete variables behind it."""
        snapshot = self._snapshot
        (p,) = snapshot.in_values(rv.owner.op.dist_params(rv.owner)[0])
        most = self._facts.shape(p)[-1]
        if self._facts[p].fixed_shape:
            return most
        (length,) = map(pt.as_tensor, constant_fold([p.shape[-1]], raise_not_constant=False))
        settled = [var for var in ancestors([length]) if self._facts[var].constant]
        deciding = [var for var in ancestors([length], settled) if var in snapshot.value_vars]
        ranges: list[tuple] = []
        for var in deciding:
            shape = snapshot.point[var.name].shape
            ends = self._of(snapshot.rvs[var])
            ranges += zip(*(np.broadcast_to(end, shape).ravel() for end in ends), strict=True)
        is_discrete = set(deciding) <= set(snapshot.discrete_vars)
        if is_discrete and not np.isfinite(ranges).all():
            return np.inf
        if not (is_discrete and np.prod([high - low + 1 for low, high in ranges]) <= _MOST_STATES):
            self._assumed.append(length <= most)
            return most
        layout = Layout(deciding, snapshot.point)
        for state in product(*(range(int(low), int(high) + 1) for low, high in ranges)):
            with suppress(Unreadable):  # the ranges may be too wide
                there = snapshot.facts(point=layout.unpack(np.array(state)))
                most = max(most, int(there[length].value))
        return most

    def _bounds(self, var: Variable) -> Bounds:
        """Derived once, with what they assume: a graph may reach a variable by very many paths."""
        if var not in self._known:
            outer, self._assumed = self._assumed, []
            try:
                self._known[var] = self._derive(var), self._assumed
            finally:
                self._assumed = outer
        bounds, assumed = self._known[var]
        self._assumed += [check for check in assumed if check not in self._assumed]
        return bounds

    def _derive(self, var: Variable) -> Bounds:
        """Interval arithmetic, for a limit such as ``first_change + 1``."""
        var, model = strip(var), self._snapshot.model
        if var in model.value_vars or var in model.free_RVs:
            return self._of(model.values_to_rvs.get(var, var))
        if has_dims(var):
            return self._bounds(*self._snapshot.in_values(var))
        if var.owner and isinstance(var.owner.op, RandomVariable | pm.SymbolicRandomVariable):
            return self._of(var)
        with suppress(Unreadable):  # a graph that makes random draws has no value
            if (fact := self._fact(var)).constant:
                value = np.asarray(fact.value, float)
                return value, value
        if (steps := self._of_steps(var)) is not None:
            return steps
        scalar = scalar_op(var)
        if isinstance(op_of(var.owner), (*REARRANGEMENTS, Alloc, *GATHERS)) or isinstance(
            scalar, ps.Floor | ps.Cast
        ):
            lows, highs = self._bounds(var.owner.inputs[0])
            low, high = np.floor(lows.min(initial=np.inf)), np.ceil(highs.max(initial=-np.inf))
        elif isinstance(scalar, ps.Add):
            parts = [self._bounds(part) for part in var.owner.inputs]
            low, high = (reduce(np.add, ends) for ends in zip(*parts, strict=True))
        elif isinstance(scalar, ps.Sub):
            left, right = map(self._bounds, var.owner.inputs)
            low, high = left[0] - right[1], left[1] - right[0]
        elif isinstance(scalar, ps.Switch):
            left, right = map(self._bounds, var.owner.inputs[1:])
            low, high = np.minimum(left[0], right[0]), np.maximum(left[1], right[1])
        elif isinstance(op_of(var.owner), Join):
            parts = var.owner.inputs[takes_axis_as_input(var.owner.op) :]
            low, high = _union(map(self._bounds, parts))
        elif isinstance(scalar, ps.Mul):
            low, high = reduce(_product, map(self._bounds, var.owner.inputs))
        elif isinstance(scalar, ps.Clip):
            (low, high), lower, upper = map(self._bounds, var.owner.inputs)
            low = np.minimum(np.maximum(low, lower[0]), upper[0])
            high = np.maximum(np.minimum(high, upper[1]), lower[1])
        else:
            low, high = _UNBOUNDED
        return _within_dtype(low, high, var.dtype)

    def _of_steps(self, var: Variable) -> Bounds | None:
        """Those of a scan's states, if ``var`` is its output with or without the initial ones."""
        node, skipped = var.owner, 0
        if isinstance(op_of(node), Subtensor) and loop_of(node.inputs[0].owner):
            first = numpy_index(node, [self._fact(part).value for part in node.inputs[1:]])[0]
            is_tail = isinstance(first, slice) and first.step is None and first.start is not None
            var, skipped = node.inputs[0], first.start if is_tail else 0
        if (loop := loop_of(var.owner)) is None:
            return None
        (output,) = (output for output in loop.outputs if output.outer is var)
        past = _UNBOUNDED if output.initial is None else _union([self._bounds(output.initial)])
        for attempt in range(4):  # widen the past until a step stays within it
            step = self._of_one_step(loop, output, past)
            if step[0] >= past[0] and step[1] <= past[1]:
                break
            (low, high), far = _union([past, step]), np.inf if attempt else 0.0
            past = low - (far if low < past[0] else 0), high + (far if high > past[1] else 0)
        else:
            return _UNBOUNDED
        return step if skipped >= max(output.taps.values(), default=0) else past

    def _of_one_step(self, loop: Loop, output: Output, past: Bounds) -> Bounds:
        outer = dict(loop.constants)
        sources: list = [(inner, sequence, None) for inner, sequence in loop.sequences.items()]
        for other in loop.outputs:
            known = past if other is output else _UNBOUNDED
            sources += [(inner, other.initial, known) for inner in other.taps]
        for inner, values, known in sources:
            outer[inner] = stand_in = inner.type()
            self._facts.vary(stand_in, self._fact(values).value[0])
            self._known[stand_in] = known or _union([self._bounds(values)]), []
        return _union([self._bounds(*substituted([output.inner], outer))])


def _union(parts: Iterable[Bounds]) -> Bounds:
    lows, highs = zip(*parts, strict=True)
    low = min(np.min(part, initial=np.inf) for part in lows)
    return np.array(low), np.array(max(np.max(part, initial=-np.inf) for part in highs))


def _product(left: Bounds, right: Bounds) -> Bounds:
    with np.errstate(invalid="ignore"):  # 0 times an infinite bound
        products = np.broadcast_arrays(*(a * b for a in left for b in right))
    corners = np.nan_to_num(products, posinf=np.inf, neginf=-np.inf)
    return corners.min(axis=0), corners.max(axis=0)


def is_open(var: Variable, low: Array, high: Array) -> Array:
    """Where only the dtype bounds a variable. Its logp may well overflow that far out."""
    least, most = _limits(var)
    return ((low == least) & (least < 0)) | ((high == most) & (most > 1))


def _limits(var: Variable) -> tuple[int, int]:
    if var.dtype == "bool":
        return 0, 1
    return max(np.iinfo(var.dtype).min, -LARGEST), min(np.iinfo(var.dtype).max, LARGEST)


def _within_dtype(low: Array, high: Array, dtype: str) -> Bounds:
    """A result that may not fit a small dtype can come out as anything that does."""
    if dtype == "bool":
        return _ZERO, _ONE
    if "int" in dtype and np.dtype(dtype).itemsize < 4:
        limits = np.iinfo(dtype)
        if np.min(low) < limits.min or np.max(high) > limits.max:
            return np.array(float(limits.min)), np.array(float(limits.max))
    return low, high
