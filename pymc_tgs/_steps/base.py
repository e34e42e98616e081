"""What the discrete and the continuous step share: PyMC's step protocol over a list of sources."""

import logging
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._arguments import require_count
from pymc_tgs._compat.pymc import Step, StepMethodState, dataclass_state, get_random_generator
from pymc_tgs._conditionals.source import Source
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._jump.pace import Pace
from pymc_tgs._linear.problem import BeyondPrecision
from pymc_tgs._steps.watch import Watch

_log = logging.getLogger("pymc.tgs")
_MIXTURE = (
    "Weighted draws are wrong beside any other step method, because the jumps leave a different "
    "distribution invariant. Use weighted=False, which gives exact draws."
)


@dataclass_state
class TemperedState(StepMethodState):
    tune: bool
    _paces: list[Pace]
    _memories: list[dict[str, Any]]
    _watches: list[Watch]
    _last: Point
    _reported: Point
    _restarts: int | None


class TemperedStep(Step, state=TemperedState):
    default_blocked = True
    _factory_start: Any = None
    _constant_stats: Mapping[str, float] = {}

    def __init__(
        self,
        flips_per_draw: int | None,
        weighted: bool | None,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: dict | None,
    ):
        if flips_per_draw is not None:
            require_count(flips_per_draw, "flips_per_draw")
        if weighted not in (None, True, False):
            raise ValueError(f"weighted must be True, False or None, not {weighted!r}.")
        self._model, self._compile_kwargs = pm.modelcontext(model), compile_kwargs
        self._flips, self._asked_weighted = flips_per_draw, weighted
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
        self._restarts: int | None = None  # counted only inside pm.sample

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
            self._sources = sources = self._find_sources(self._snapshot)
        except BeyondPrecision as error:
            raise SamplingError(*error.args) from None
        self.vars = [var for source in sources for var in source.vars]
        self._least_tuning = max(source.least_tuning for source in sources)
        self._stat_shapes = {k: v for source in sources for k, v in source.stat_shapes().items()}
        left = [var.name for var in model.value_vars if var not in self.vars]
        possible = not left and len(sources) == 1 and sources[0].can_weight
        if self._asked_weighted and left:
            raise ValueError(
                f"weighted=True, but the step leaves out {', '.join(left)}. {_MIXTURE}"
            )
        if self._asked_weighted and not possible:
            raise ValueError("weighted=True needs jointly normal variables. Use weighted=False.")
        self.weighted = possible if self._asked_weighted is None else bool(self._asked_weighted)
        for source in sources:
            names = [var.name for var in source.target.layout.vars]
            shown = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
            kind = "weighted" if self.weighted else "exact"
            _log.info(
                "%s: %s draws of %s from %s", type(self).__name__, kind, shown, source.description
            )

    def _start_chain(self) -> None:
        self.tune = True
        self._paces = [self._pace(source, self.weighted) for source in self._sources]
        self._memories: list[dict[str, Any]] = [{} for _ in self._sources]
        self._watches = [Watch() for _ in self._sources]
        self._last: Point = {}
        self._reported: Point = {}
        self._restarts = 0

    def _pace(self, source: Source, weighted: bool) -> Pace:
        is_free = self._flips is None and not weighted
        flips = int(self._flips or (is_free and source.default_exact_flips) or source.default_flips)
        if self._flips is None and source.default_duration is not None:
            return Pace(weighted, flips, source.default_duration, is_free=is_free)
        rate = source.expected_rate or source.target.layout.size
        return Pace(weighted, flips, flips / rate, adaptive=True, is_free=is_free)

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
        if not self._reported:
            for source, watch in zip(self._sources, self._watches, strict=True):
                source.target.check_start(point)
                watch.start_is_given = any(
                    self._is_given(v, point) for v in source.target.layout.vars
                )
        elif self._paces[0].weighted:
            point = self._resume(point)
        try:
            if not self.tune and self._watches[0].tuned < self._least_tuning:
                self._tune_aside(point)
            point, stats = self._advance(point, self.tune)
        except BeyondPrecision as error:
            raise SamplingError(*error.args) from None
        stats["alarms"] = reduce(or_, (watch.alarms for watch in self._watches))
        return point, [{**stats, **self._constant_stats}]

    def _advance(self, point: Point, tuning: bool) -> tuple[Point, dict[str, Any]]:
        stats: dict[str, Any] = {"log_weight": 0.0, "n_flips": 0}
        given, self._reported = self._reported, {}
        parts = zip(self._sources, self._paces, self._memories, self._watches, strict=True)
        for source, pace, memory, watch in parts:
            pace.tuning = tuning
            brief = pace.weighted and tuning and self._flips is None  # it is only burn-in
            now = replace(pace, flips=-(-pace.flips // 8)) if brief else pace
            draw = source.draw(point, now, memory, self.rng)
            pace.adapt(draw.flips)
            # A draw that met only forbidden states has no weight, and repeats the one before.
            values = given if given and draw.log_weight == -np.inf else draw.values
            point, self._last = point | values, draw.last
            if not tuning:
                watch.after_kept_draw(source, point, pace, self.rng)
            elif found := watch.after_tuning_draw(source, point, draw.flips, pace, self.rng):
                point = point | found
                values = self._last = found
            self._reported |= values
            stats |= draw.stats | {"log_weight": draw.log_weight}
            stats["n_flips"] += draw.flips
        return point, stats

    def _tune_aside(self, point: Point) -> None:
        """Make up for too little tuning on a copy of the state: the chain stays where it is."""
        reported, last, aside = self._reported, self._last, point
        while self._watches[0].tuned < self._least_tuning:
            aside, _ = self._advance(aside, tuning=True)
        self._reported, self._last = reported, last
        for source, watch in zip(self._sources, self._watches, strict=True):
            moved = {var.name: aside[var.name] for var in source.vars}
            watch.challenge(source, point, point | moved, self.rng)

    def _is_given(self, var: Variable, start: Point) -> bool:
        """Whether the user chose this variable's start, in the model or through ``initvals``."""
        rv = self._model.values_to_rvs[var]
        in_model = self._model.rvs_to_initial_values.get(rv)
        if in_model is not None and not np.array_equal(start[var.name], self._factory_start):
            return True
        return not np.array_equal(start[var.name], self._default_start[var.name])

    def _resume(self, point: Point) -> Point:
        """Go on from the last state, unless the caller has moved the reported one."""
        if all(np.array_equal(point[name], value) for name, value in self._reported.items()):
            return point | self._last
        if self._restarts is not None:
            self._restarts += 1
            if self._restarts > 3 and self.tune and self._asked_weighted is None:
                _log.info("Another step also updates its variables, so the draws are exact.")
                self._paces = [self._pace(source, weighted=False) for source in self._sources]
            elif self._restarts > 3:
                raise SamplingError(f"Another step also updates {self.vars[0].name}. {_MIXTURE}")
        self._sources[0].target.check_start(point)
        return point
