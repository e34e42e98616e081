"""One chain's draws from a list of sources: their paces, memories and watches."""

import logging
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._base.arguments import require_count
from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._chain.leaps import draw_with_leaps
from pymc_tgs._chain.source import Source
from pymc_tgs._chain.starts import scattered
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

_log = logging.getLogger("pymc.tgs")
_BRIEF = 8  # where tuning is mostly burn-in its draws are this much shorter: a quarter less time
_MIXTURE = (
    "Weighted draws are wrong beside any other step method, because the jumps leave a different "
    "distribution invariant. Leave weighted=True out."
)


class Stepping:
    rng: Generator
    _constant_stats: Mapping[str, Any] = {}
    _restarts: int | None  # how often another step has moved the chain; None outside pm.sample

    def _ask(self, flips_per_draw: int | None, weighted: bool) -> None:
        if flips_per_draw is not None:
            require_count(flips_per_draw, "flips_per_draw")
        if weighted not in (None, True, False):
            raise ValueError(f"weighted must be True or False, not {weighted!r}.")
        self._flips, self.weighted = flips_per_draw, bool(weighted)

    def _take(self, sources: list[Source], value_vars: list[Variable]) -> None:
        """Draw from these sources, in a model that has these variables."""
        self._sources = sources
        self.vars = [v for source in sources for v in source.vars if v not in source.shared_vars]
        self._least_tuning = max(source.least_tuning for source in sources)
        self._stat_shapes = {k: v for source in sources for k, v in source.stat_shapes().items()}
        left = [var.name for var in value_vars if var not in self.vars]
        self._is_alone = not left and len(sources) == 1
        self.has_only_jumps = self._is_alone and (
            len(self.vars) == 1 or sources[0].draws_extras_last
        )
        if self.weighted and left:
            raise ValueError(
                f"weighted=True, but the step leaves out {', '.join(left)}. {_MIXTURE}"
            )
        if self.weighted and not (self._is_alone and sources[0].can_weight):
            raise ValueError(
                f"weighted=True needs one jump process for all of {_names(self.vars)}. Real "
                "variables must be jointly normal, and a regression needs the g-prior or a fixed "
                "slab_variance. Otherwise leave weighted=True out."
            )
        for source in sources:
            shown = _names(source.target.layout.vars)
            kind = "weighted" if self.weighted else "unweighted"
            _log.info(
                "%s: %s draws of %s from %s", type(self).__name__, kind, shown, source.description
            )

    def _limit_flips(self, flips: int) -> None:
        """Before a chain starts, cap the flips of its default draws."""
        for source in self._sources:
            source.default_flips = min(source.default_flips, flips)

    def _is_given(self, var: Variable, start: Point) -> bool:
        raise NotImplementedError

    def _scattered(self, start: Point) -> Point:
        raise NotImplementedError

    def _start_chain(self) -> None:
        self.tune = True
        self._paces = [self._pace(source) for source in self._sources]
        self._memories = [source.new_memory() for source in self._sources]
        self._watches = [Watch() for _ in self._sources]
        self._last: Point = {}
        self._reported: Point = {}
        self._restarts = 0

    def _pace(self, source: Source) -> Pace:
        weighted, allows_shortcuts = self.weighted, self._flips is None and not self.weighted
        flips = int(
            self._flips
            or (allows_shortcuts and source.default_unweighted_flips)
            or source.default_flips
        )
        if self._flips is None and source.default_duration is not None:
            return Pace(
                weighted,
                flips,
                source.default_duration,
                tuning=True,
                allows_shortcuts=allows_shortcuts,
            )
        rate = source.expected_rate or source.target.layout.size
        return Pace(
            weighted,
            flips,
            flips / rate,
            adaptive=True,
            tuning=True,
            allows_shortcuts=allows_shortcuts,
        )

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        if not self._reported:
            for source, watch in zip(self._sources, self._watches, strict=True):
                source.target.check_start(point)
                watch.start_is_given = any(
                    self._is_given(v, point) for v in source.target.layout.vars
                )
            if self.tune and self._restarts is not None:
                point = self._scattered(point)
        elif self.weighted:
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
            source.attend(memory)
            was_tuning, pace.tuning = pace.tuning, tuning
            if was_tuning and not tuning:
                source.end_tuning(point, pace, memory, self.rng)
            is_burn_in = pace.weighted or (self._is_alone and source.tunes_briefly)
            cut = _BRIEF if tuning and is_burn_in and self._flips is None else 1
            brief = cut > 1 and replace(
                pace, flips=-(-pace.flips // cut), duration=pace.duration / cut
            )
            if watch.leaps:
                draw = draw_with_leaps(source, watch.leaps, point, brief or pace, memory, self.rng)
            else:
                draw = source.draw(point, brief or pace, memory, self.rng)
            pace.adapt(cut * draw.flips)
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

    def _resume(self, point: Point) -> Point:
        """Go on from the last state, unless the caller has moved the reported one."""
        if all(np.array_equal(point[name], value) for name, value in self._reported.items()):
            return point | self._last
        if self._restarts is not None:
            self._restarts += 1
            if self._restarts > 3:
                raise SamplingError(f"Another step also updates {self.vars[0].name}. {_MIXTURE}")
        self._sources[0].target.check_start(point)
        return point


def _names(vars: list[Variable]) -> str:
    return ", ".join(var.name for var in vars[:5]) + ", ..." * (len(vars) > 5)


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
        rng: Generator,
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

    def set_rng(self, rng: Generator) -> None:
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
