"""What the discrete and the continuous step share: PyMC's step protocol over a list of sources."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._chain.source import Source
from pymc_tgs._chain.starts import scattered
from pymc_tgs._chain.stepping import Stepping
from pymc_tgs._chain.watch import Watch
from pymc_tgs._compat.pymc import (
    NEEDS_TUNE_STAT,
    Step,
    StepMethodState,
    dataclass_state,
    get_random_generator,
    model_in_use,
)
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._jump.pace import Pace


@dataclass_state
class TemperedState(StepMethodState):
    tune: bool
    _paces: list[Pace]
    _memories: list[Any]
    _watches: list[Watch]
    _last: Point
    _reported: Point
    _restarts: int | None


class TemperedStep(Stepping, Step, state=TemperedState):
    default_blocked = True
    _snapshot: Any = None  # unless the sources need no graph

    def __init__(
        self,
        flips_per_draw: int | None,
        weighted: bool,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: dict | None,
    ):
        self._ask(flips_per_draw, weighted)
        self._model, self._compile_kwargs = model_in_use(model), compile_kwargs
        self.rng = get_random_generator(rng)
        self._build(initial_point)
        stats: dict[str, Any] = {
            "log_weight": (np.float64, ()),
            "n_flips": (np.int64, ()),
            "alarms": (np.int8, ()),
        }
        stats |= {"tune": (bool, ())} if NEEDS_TUNE_STAT else {}
        stats |= {name: (np.float64, np.shape(v)) for name, v in self._constant_stats.items()}
        stats |= {name: (np.float32, shape) for name, shape in self._stat_shapes.items()}
        self.stats_dtypes_shapes = {
            name: (kind, list(shape)) for name, (kind, shape) in stats.items()
        }
        # The default trace reads only the dtype, so the shape has to be part of it.
        self.stats_dtypes = [{k: np.dtype(v) if v[1] else v[0] for k, v in stats.items()}]
        self._start_chain()
        self._restarts = None

    @abstractmethod
    def _find_sources(self, snapshot: Snapshot) -> list[Source]: ...

    def _value_vars(self, vars: Any) -> list[Variable]:
        model, found = self._model, []
        for var in vars if isinstance(vars, list | tuple) else [vars]:
            rv = model.values_to_rvs.get(var, var) if isinstance(var, Variable) else None
            if rv not in model.free_RVs:
                names = ", ".join(rv.name for rv in model.free_RVs[:8])
                raise ValueError(
                    f"vars must hold free variables of the model, and {var!r} is not one. Pass "
                    f"the variables themselves, not their names. The model has: {names}."
                )
            found.append(model.rvs_to_values[rv])
        return list(dict.fromkeys(found))

    def _model_start(self) -> Point:
        return self._model.initial_point(random_seed=0)

    def _build(self, point: Point | None) -> None:
        model = self._model
        self._default_start = self._model_start()
        initvals = model.rvs_to_initial_values.items()
        self._has_initval = {model.rvs_to_values[rv].name for rv, v in initvals if v is not None}
        point = self._default_start | dict(point or {})
        point = {var.name: np.asarray(point[var.name], var.dtype) for var in model.value_vars}
        self._snapshot = Snapshot(model, point, self._compile_kwargs)
        try:
            sources = self._find_sources(self._snapshot)
        except BeyondPrecision as error:
            raise SamplingError(*error.args) from None
        self._take(sources, model.value_vars)

    def _follow_data(self, thorough: bool) -> None:
        if self._snapshot is None or not self._snapshot.is_stale(thorough):
            return
        before = self._snapshot.point, self.vars, self._stat_shapes
        self._build(None)
        point = self._snapshot.point
        same_shapes = all(before[0][var.name].shape == point[var.name].shape for var in self.vars)
        if not same_shapes or before[1:] != (self.vars, self._stat_shapes):
            self._snapshot.invalidate()
            self.vars, self._stat_shapes = before[1:]
            self._snapshot.point = before[0]
            raise SamplingError(
                "pm.set_data has changed the shape or support of the step's variables. Create "
                f"{type(self).__name__} again after setting the data."
            )
        tune, restarts = self.tune, self._restarts
        self._start_chain()
        self.tune, self._restarts = tune, restarts

    def set_rng(self, rng: Any) -> None:
        """Start a chain."""
        self.rng = get_random_generator(rng, copy=False)
        self._follow_data(thorough=True)
        self._start_chain()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        self._follow_data(thorough=False)
        point, (stats,) = super().step(point)
        return point, [stats | {"tune": self.tune} if NEEDS_TUNE_STAT else stats]

    def _scattered(self, start: Point) -> Point:
        """A regression's own variables stay: its search starts the chains apart."""
        if self._snapshot is None:
            return start
        own = [var for source in self._sources if source.likelihoods for var in source.vars]
        vars = [
            var
            for var in self._snapshot.model.value_vars
            if var not in own and (var in self.vars or var.dtype.startswith("float"))
            if not self._is_given(var, start)
        ]
        return scattered(self._snapshot, vars, start, self.rng)

    def _is_given(self, var: Variable, start: Point) -> bool:
        """Whether the user chose this variable's start, in the model or through ``initvals``."""
        is_default = np.array_equal(start[var.name], self._default_start[var.name])
        return var.name in self._has_initval or not is_default
