"""The part of a model's logp that depends on the variables being sampled."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from math import isnan
from typing import Generic, NoReturn, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.sparse import issparse

from pymc_tgs._base.errors import Unreadable
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._base.warnings import warn
from pymc_tgs._compat.pytensor import SharedVariable, has_dims, like, stored_array, without_dims
from .evaluate import Evaluator
from .facts import Facts
from .layout import Layout, Point
from .ops import distribution_of
from .terms import split_terms

Laid = TypeVar("Laid", bound=Layout, covariant=True)
_NEGLIGIBLE = -100.0  # a difference of logps
_CALL, _UNKNOWN_WORK = 500, 100_000  # in the units of `Target.work`


def depends_on(graph: Variable, vars: Sequence[Variable]) -> bool:
    return not set(vars).isdisjoint(ancestors([graph]))


class Snapshot:
    """A model with its data as they are now, and a reference point that gives the shapes."""

    def __init__(self, model: pm.Model, point: Point, compile_kwargs: dict | None):
        self.model, self.point, self.compile_kwargs = model, point, dict(compile_kwargs or {})
        self.value_vars, self.rvs = model.value_vars, model.values_to_rvs
        self._data: dict[SharedVariable, object] = {}
        self._constants: dict[Variable, Variable] = {}
        self.warned: set[str] = set()  # the variables that have had their one warning
        sources = [*model.basic_RVs, *model.potentials]
        graphs = self._freeze(model.logp(sources, sum=False))
        self.factors = {rv.name: graph for rv, graph in zip(sources, graphs, strict=True)}

    def in_values(self, *graphs: Variable) -> list[Variable]:
        """Model expressions as functions of the value variables."""
        return self._freeze(self.model.replace_rvs_by_values(list(graphs)))

    def _freeze(self, graphs: list[Variable]) -> list[Variable]:
        for var in ancestors(graphs):
            is_tensor = isinstance(var.type, pt.TensorType) or has_dims(var)
            if isinstance(var, SharedVariable) and is_tensor and var not in self._data:
                self._data[var] = stored_array(var)
                self._constants[var] = var.type.make_constant(var.get_value())
        if self._constants:
            graphs = graph_replace(graphs, self._constants, strict=False)
        return without_dims(graphs)

    def is_stale(self, thorough: bool) -> bool:
        """Whether ``pm.set_data`` has been called; if ``thorough``, or data edited in place."""
        for var, array in self._data.items():
            if stored_array(var) is not array:
                return True
            frozen = self._constants[var].data
            if thorough and issparse(array):
                if (array != frozen).nnz:
                    return True
            elif thorough and not np.array_equal(array, frozen, equal_nan=True):
                return True
        return False

    def invalidate(self) -> None:
        self._data = dict.fromkeys(self._data)

    def jittered(self, rng: Rng) -> Point:
        """The reference point with its continuous variables moved a little."""
        return {
            name: (value + rng.normal(0, 0.05, value.shape)).astype(value.dtype)
            if value.dtype.kind == "f"
            else value
            for name, value in self.point.items()
        }

    @property
    def discrete_vars(self) -> list[Variable]:
        return [var for var in self.value_vars if not var.dtype.startswith("float")]

    @cached_property
    def whole(self) -> "Target":
        """Every factor. It is kept, as PyTensor's notes on a graph double at each compilation."""
        return Target(self, Layout(self.discrete_vars, self.point), self.value_vars)

    def facts(self, coordinates: Sequence[Variable] = (), point: Point | None = None) -> Facts:
        point = self.point | (point or {})
        return Facts({var: point[var.name] for var in self.value_vars}, coordinates)

    def evaluator(
        self, outputs: Sequence[Variable], state: Layout, size: int, hot: bool,
        made_up: Point | None = None,
    ) -> Evaluator:  # fmt: skip
        """``made_up`` has examples of any inputs that are not variables of the model."""
        return Evaluator(
            outputs,
            state,
            self.point | (made_up or {}),
            size=size,
            hot=hot,
            check_bounds=self.model.check_bounds,
            compile_kwargs=self.compile_kwargs,
        )

    def varies(self, graphs: Sequence[Variable], apart_from: Sequence[Variable]) -> bool:
        """Whether the graphs use any value variable but those given."""
        others = set(self.value_vars) - set(apart_from)
        return not others.isdisjoint(ancestors(graphs))


class Density(ABC, Generic[Laid]):
    """Some variables, and their logp given all others."""

    layout: Laid
    resolution = 1e-8  # the relative error that rounding may put into the logp

    @abstractmethod
    def logp(self, point: Point) -> float:
        """The plain logp, which every fast path is checked against. It is NaN if it raises."""

    @abstractmethod
    def check_start(self, point: Point) -> None:
        """Refuse a point that no chain can start from."""

    @abstractmethod
    def show(self, point: Point) -> str:
        """The variables' values, for a message."""


class Target(Density[Laid]):
    """A density from a graph: the *factors* that depend on the variables of ``layout``.

    A factor is the logp of one variable or Potential, and a *term* is a summand of one.
    """

    def __init__(self, snapshot: Snapshot, layout: Laid, also: Sequence[Variable] = ()):
        """The factors that depend on the variables in ``also`` are kept too."""
        self.snapshot, self.layout = snapshot, layout
        self.factors = {
            name: graph
            for name, graph in snapshot.factors.items()
            if depends_on(graph, [*layout.vars, *also])
        }
        sums = {name: graph.sum() for name, graph in self.factors.items()}
        limited = self._limited_by_others()
        self.has_loose_bounds = bool(limited)
        if limited:
            # Outside a variable's support the other factors may be undefined, or fail. There
            # they are evaluated at the reference point instead, and count for nothing.
            inside = pt.neq(sum(sums[name] for name in limited), -np.inf)
            safe = {
                var: like(var, pt.switch(inside, *without_dims([var]), snapshot.point[var.name]))
                for var in layout.vars
            }
            for name in sums.keys() - limited:
                sums[name] = pt.switch(inside, graph_replace(sums[name], safe, strict=False), 0.0)
        self.total = sum(sums.values())
        self._by_factor = snapshot.evaluator(list(sums.values()), layout, len(sums), hot=False)
        self._excluded = 0
        graph = ancestors(self.factors.values())
        if any(getattr(var, "dtype", "") == "float32" and var.owner for var in graph):
            self.resolution = 1e-5

    def on(self, layout: Layout) -> "Target":
        """The same function, for another layout of the same variables."""
        other = Target.__new__(Target)
        vars(other).update(vars(self))  # `copy` would drop the facts, as pickling does
        other.layout = layout
        return other

    def _limited_by_others(self) -> list[str]:
        """The priors of variables whose range may move with another discrete variable."""
        rvs, discrete, names = self.snapshot.rvs, self.snapshot.discrete_vars, []
        for var in set(discrete).intersection(self.layout.vars):
            rv, others = rvs[var], [other for other in discrete if other is not var]
            prior = self.factors.get(rv.name)  # a made-up variable has none
            if prior is not None and depends_on(prior, others) and not self._has_fixed_range(rv):
                names.append(rv.name)
        return sorted(names)

    def _has_fixed_range(self, rv: Variable) -> bool:
        if distribution_of(rv) != "categorical":
            return distribution_of(rv) == "bernoulli"
        (p,) = self.snapshot.in_values(rv.owner.op.dist_params(rv.owner)[0])
        return p.type.shape[-1] is not None or self.facts[p].fixed_shape

    def __getstate__(self) -> dict:
        return {key: value for key, value in self.__dict__.items() if key != "facts"}

    @cached_property
    def facts(self) -> Facts:
        return self.snapshot.facts(self.layout.vars)

    @cached_property
    def shares_model(self) -> bool:
        """Whether its factors involve discrete variables that are not its own."""
        others = [var for var in self.snapshot.discrete_vars if var not in self.layout.vars]
        return any(depends_on(graph, others) for graph in self.factors.values())

    def release(self) -> None:
        """Free the values and sparse matrices that the analysis of the graph has collected."""
        self.__dict__.pop("facts", None)

    def terms(self, without: Sequence[str] = (), facts: Facts | None = None) -> list[Variable]:
        check_bounds, facts = self.snapshot.model.check_bounds, facts or self.facts
        graphs = [graph for name, graph in self.factors.items() if name not in without]
        return [term for graph in graphs for term in split_terms(graph, facts, check_bounds)]

    def work(self) -> float:
        """Roughly, the arithmetic operations in one evaluation. It stands in for the clock."""
        try:
            graph = [var for var in ancestors(self.factors.values()) if var.owner]
            facts = [self.facts[var] for var in graph]
        except Unreadable:
            return _UNKNOWN_WORK
        return _CALL + sum(np.size(fact.value) for fact in facts if not fact.constant)

    def _factors_at(self, point: Point) -> tuple[Array, BaseException | None]:
        try:
            return self._by_factor.at(point), None
        except Unreadable as error:
            return np.full(len(self.factors), np.nan), error.__cause__

    def logp(self, point: Point) -> float:
        with np.errstate(invalid="ignore"):
            return float(self._factors_at(point)[0].sum())

    def check_start(self, point: Point) -> None:
        values = self._by_factor.at(point)
        if not np.isfinite(values).all():
            worst = values[~np.isfinite(values)][0]
            raise SamplingError(
                f"The starting point is impossible: the logp of {self._name(~np.isfinite(values))} "
                f"is {'NaN' if np.isnan(worst) else worst} at {self.show(point)}. Pass a possible "
                "one as pm.sample(initvals=...)."
            )
        if not self.layout.holds(point):
            raise SamplingError(
                f"The starting point {self.show(point)} is beyond the values that the step can "
                "take, which end at ±2**62. Pass another as pm.sample(initvals=...)."
            )

    def exclude(self, point: Point, states: Iterable[Point]) -> None:
        """Compiled code has given no mass to undefined states near ``point``. Say so, once.

        The plain logp is slow, so it is asked about fewer and fewer of such states.
        """
        self._excluded += 1
        if self._excluded <= 4 or self._excluded.bit_count() == 1:
            for values in states:
                self._explain(point, point | values)

    def _explain(self, point: Point, there: Point) -> None:
        values, error = self._factors_at(there)
        if (values == -np.inf).any():  # the model itself forbids it
            return
        if not np.isnan(values).any():
            if values.sum() - self.logp(point) > _NEGLIGIBLE:
                self.fail(there)
            return
        names = [name for name in self.layout.slices if np.any(there[name] != point[name])]
        if self.snapshot.warned.issuperset(names) or not np.isfinite(self.logp(point)):
            return
        self.snapshot.warned.update(names)
        what = f"of {self._name(np.isnan(values))} is NaN"
        if error is not None:
            what = f"raises {type(error).__name__} ({str(error).partition(chr(10))[0]:.100})"
        changes = ", ".join(_changes(name, point[name], there[name]) for name in names)
        warn(
            f"The logp {what} at {changes}, so that value and any others like it get no mass. If "
            "they should have some, correct the model."
        )

    def heed(self, point: Point, witness: Array) -> None:
        """Take up the undefined state that a kernel has noted, if any (see `_jump.calls`)."""
        if not isnan(witness[0]):
            state, witness[0] = witness.copy(), np.nan
            self.exclude(point, map(self.layout.unpack, [state]))

    def fail(self, point: Point) -> NoReturn:
        """Explain why compiled code got no usable logp at this point."""
        values = self._by_factor.at(point)
        if (values == np.inf).any():
            raise SamplingError(
                f"The logp of {self._name(values == np.inf)} is +inf at {self.show(point)}, which "
                "would take all the mass. Use -inf to forbid a state."
            )
        raise SamplingError(
            f"The compiled logp failed at {self.show(point)}, where the interpreted one does "
            "not. Try compile_kwargs={'mode': 'FAST_COMPILE'}."
        )

    def _name(self, chosen: Array) -> str:
        return ", ".join(repr(name) for name, bad in zip(self.factors, chosen, strict=True) if bad)

    def show(self, point: Point) -> str:
        with np.printoptions(threshold=30):
            return ", ".join(f"{name} = {point[name]}" for name in list(self.layout.slices)[:6])


def _changes(name: str, old: Array, new: Array) -> str:
    if new.size <= 12:
        return f"{name} = {new.tolist()}"
    places = np.argwhere(old != new)[:4].tolist()
    return ", ".join(f"{name}{place} = {new[tuple(place)]}" for place in places)
