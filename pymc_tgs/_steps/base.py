"""What the discrete and the continuous step share: PyMC's step protocol over a list of sources."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._compat.pymc import Step, StepMethodState, dataclass_state, get_random_generator
from pymc_tgs._conditionals.source import Source
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._jump.pace import Pace
from pymc_tgs._linear.problem import BeyondPrecision
from pymc_tgs._steps.stepping import Stepping
from pymc_tgs._steps.watch import Watch


@dataclass_state
class TemperedState(StepMethodState):
    tune: bool
    _paces: list[Pace]
    _memories: list[dict[str, Any]]
    _watches: list[Watch]
    _last: Point
    _reported: Point
    _restarts: int | None


class TemperedStep(Stepping, Step, state=TemperedState):
    default_blocked = True
    _factory_start: Any = None

    def __init__(
        self,
        flips_per_draw: int | None,
        weighted: bool | None,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: dict | None,
    ):
        self._ask(flips_per_draw, weighted)
        self._model, self._compile_kwargs = pm.modelcontext(model), compile_kwargs
        self.rng = get_random_generator(rng)
        self._build(initial_point)
        dtypes: dict[str, Any] = {"log_weight": np.float64, "n_flips": np.int64, "alarms": np.int8}
        dtypes |= dict.fromkeys(self._constant_stats, np.float64)
        self.stats_dtypes = [dtypes]
        self.stats_dtypes_shapes: dict[str, tuple] = {k: (v, []) for k, v in dtypes.items()}
        for name, shape in self._stat_shapes.items():
            self.stats_dtypes_shapes[name] = (np.float32, list(shape))
            # The default trace reads only the dtype, so the shape has to be part of it.
            dtypes[name] = np.dtype((np.float32, shape))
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
        point = self._default_start | dict(point or {})
        point = {var.name: np.asarray(point[var.name], var.dtype) for var in model.value_vars}
        self._snapshot = Snapshot(model, point, self._compile_kwargs)
        try:
            sources = self._find_sources(self._snapshot)
        except BeyondPrecision as error:
            raise SamplingError(*error.args) from None
        self._take(sources, model.value_vars)

    def _follow_data(self, thorough: bool) -> None:
        if not self._snapshot.is_stale(thorough):
            return
        before = self._snapshot.point, self.vars, self._stat_shapes, self.weighted
        self._build(None)
        point = self._snapshot.point
        same_shapes = all(before[0][var.name].shape == point[var.name].shape for var in self.vars)
        if not same_shapes or before[1:] != (self.vars, self._stat_shapes, self.weighted):
            self._snapshot.invalidate()
            self.vars, self._stat_shapes, self.weighted = before[1:]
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
        return super().step(point)

    def _is_given(self, var: Variable, start: Point) -> bool:
        """Whether the user chose this variable's start, in the model or through ``initvals``."""
        rv = self._model.values_to_rvs[var]
        in_model = self._model.rvs_to_initial_values.get(rv)
        if in_model is not None and not np.array_equal(start[var.name], self._factory_start):
            return True
        return not np.array_equal(start[var.name], self._default_start[var.name])
