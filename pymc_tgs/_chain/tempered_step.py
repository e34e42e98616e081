"""What the discrete and the continuous step share: PyMC's step protocol over a list of sources."""

import logging
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod
from operator import or_
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._base.arguments import require_count
from pymc_tgs._base.errors import BeyondPrecision, Unreadable
from pymc_tgs._base.types import Array, Rng, Seed
from pymc_tgs._compat.pymc import (
    NEEDS_TUNE_STAT,
    Step,
    StepMethodState,
    dataclass_state,
    get_random_generator,
    model_in_use,
)
from pymc_tgs._graph.layout import Point, names_of
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._jump.pace import Pace
from pymc_tgs._summaries.variables import checksum
from .inspector import Inspector, inspector_of
from .leaps import draw_with_leaps
from .monitor import Monitor
from .source import Draw, Source
from .starts import scattered

MOST_ELEMENTS = 5_000_000  # of a variable
_log = logging.getLogger("pymc.tgs")
_BRIEF = 8  # where tuning is mostly burn-in, its draws are this much shorter
_MIXTURE = (
    "Weighted draws are wrong beside any other step method, because the jumps leave a different "
    "distribution invariant. Leave weighted=True out."
)
_TARGET_ACCEPT = ". Give target_accept to TemperedGibbs, not to pm.sample"
Stats = dict[str, Any]
Variables: TypeAlias = Variable | Sequence[Variable]


@dataclass
class SourceState:
    """All that one chain keeps for one source."""

    pace: Pace
    memory: object
    monitor: Monitor = field(default_factory=Monitor)


@dataclass_state
class TemperedState(StepMethodState):
    tune: bool
    _states: list[SourceState]
    _last: Point  # the state that weighted draws go on from
    _reported: Point
    _restarts: int | None  # how often another step has moved the chain; None outside pm.sample


class TemperedStep(Step, state=TemperedState):
    default_blocked = True
    tune: bool
    _serves_pm_sample = True
    _snapshot: Snapshot | None = None  # None if the sources need no graph

    def __init__(
        self,
        flips_per_draw: int | None,
        weighted: bool,
        model: pm.Model | None,
        rng: Seed,
        initial_point: Point | None,
        compile_kwargs: dict | None,
    ):
        if flips_per_draw is not None:
            require_count(flips_per_draw, "flips_per_draw")
        if weighted not in (None, True, False):
            raise ValueError(f"weighted must be True or False, not {weighted!r}.")
        self._flips, self.weighted = flips_per_draw, bool(weighted)
        self._model, self._compile_kwargs = model_in_use(model), compile_kwargs
        self.rng: Rng = get_random_generator(rng)
        self._build(initial_point)
        stats: Stats = {"log_weight": (np.float64, ()), "n_flips": (np.int64, ())}
        stats["alarms"] = (np.int8, ())
        stats |= {f"{name}_checksum": (np.float64, ()) for name in self._checksummed}
        stats |= {"tune": (bool, ())} if NEEDS_TUNE_STAT else {}
        stats |= {name: (np.float64, np.shape(v)) for name, v in self._constant_stats.items()}
        stats |= {k: (v, ()) for source in self._sources for k, v in source.stat_types.items()}
        stats |= {name: (np.float32, shape) for name, shape in self._stat_shapes.items()}
        self.stats_dtypes_shapes = {k: (kind, list(shape)) for k, (kind, shape) in stats.items()}
        # The default trace reads only the dtype, so the shape has to be part of it.
        self.stats_dtypes = [{k: np.dtype(v) if v[1] else v[0] for k, v in stats.items()}]
        self._start_chain()
        self._restarts: int | None = None

    # Building

    @abstractmethod
    def _find_sources(self, snapshot: Snapshot) -> list[Source]: ...

    def _value_vars(self, vars: Variables) -> list[Variable]:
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
        _require_few_elements(model)
        self._default_start = self._model_start()
        initvals = model.rvs_to_initial_values.items()
        self._has_initval = {model.rvs_to_values[rv].name for rv, v in initvals if v is not None}
        point = self._default_start | dict(point or {})
        point = {var.name: np.asarray(point[var.name], var.dtype) for var in model.value_vars}
        self._snapshot = Snapshot(model, point, self._compile_kwargs)
        with _errors_for_users():
            self._take(self._find_sources(self._snapshot), model.value_vars)

    def _take(self, sources: list[Source], value_vars: list[Variable]) -> None:
        """Draw from these sources, in a model that has these variables."""
        self._sources = sources
        own = (v for source in sources for v in source.vars if v not in source.shared_vars)
        self.vars = list(dict.fromkeys(own))
        self._least_tuning = max(source.tuning.least_draws for source in sources)
        self._stat_shapes = {k: v for source in sources for k, v in source.stat_shapes().items()}
        names = (name for source in sources for name in source.target.layout.slices)
        kinds = "probability", "value_probability"
        has_stat = (k for k in names if any(f"{k}_{kind}" in self._stat_shapes for kind in kinds))
        self._checksummed = list(has_stat) if self._serves_pm_sample else []
        self._constant_stats: dict[str, Array | float] = {}
        for source in sources:
            self._constant_stats |= source.target.layout.lowest_values()
        left = [var.name for var in value_vars if var not in self.vars]
        self._is_alone = not left and len(sources) == 1
        awaits_others = len(self.vars) > 1 and sources[0].tuning.awaits_extras
        self.has_only_jumps = self._is_alone and not awaits_others
        if self.weighted and left:
            raise ValueError(
                f"weighted=True, but the step leaves out {', '.join(left)}. {_MIXTURE}"
            )
        if self.weighted and not (self._is_alone and sources[0].can_weight):
            raise ValueError(
                f"weighted=True needs one jump process for all of {names_of(self.vars)}. Real "
                "variables must be jointly normal, and a regression needs the g-prior or a fixed "
                "slab_variance. Otherwise leave weighted=True out."
            )
        step, kind = type(self).__name__, "weighted" if self.weighted else "unweighted"
        for source in sources:
            shown = names_of(source.target.layout.vars)
            how = source.description + _TARGET_ACCEPT * ("diverging" in source.stat_types)
            _log.info("%s: %s draws of %s from %s", step, kind, shown, how)

    def _limit_flips(self, flips: int) -> None:
        """Before a chain starts, cap the flips of its default draws."""
        for source in self._sources:
            source.tuning.flips = min(source.tuning.flips, flips)

    def _follow_data(self, thorough: bool) -> None:
        """Build the sources again if the model's data have changed."""
        if (old := self._snapshot) is None or not old.is_stale(thorough):
            return
        vars, stat_shapes, tune, restarts = self.vars, self._stat_shapes, self.tune, self._restarts
        self._build(None)
        same_shapes = all(
            old.point[v.name].shape == self._default_start[v.name].shape for v in vars
        )
        if not same_shapes or (vars, stat_shapes) != (self.vars, self._stat_shapes):
            self._snapshot, self.vars, self._stat_shapes = old, vars, stat_shapes
            old.invalidate()
            raise SamplingError(
                "pm.set_data has changed the shape or support of the step's variables. Create "
                f"{type(self).__name__} again after setting the data."
            )
        self._start_chain()
        self.tune, self._restarts = tune, restarts

    # Starting a chain

    def set_rng(self, rng: Seed) -> None:
        """Start a chain."""
        self.rng = get_random_generator(rng, copy=False)
        self._follow_data(thorough=True)
        self._start_chain()

    def _start_chain(self) -> None:
        self.tune, self._restarts = True, 0
        self._last: Point = {}
        self._reported: Point = {}
        self._states = []
        for source in self._sources:
            pace = source.tuning.first_pace(source.target.layout.size, self.weighted, self._flips)
            self._states.append(SourceState(pace, source.new_memory()))

    def _parts(self) -> Iterator[tuple[Inspector, SourceState]]:
        for source, state in zip(self._sources, self._states, strict=True):
            yield inspector_of(source, state.memory), state

    def _is_given(self, var: Variable, start: Point) -> bool:
        """Whether the user chose this variable's start, in the model or through ``initvals``."""
        is_default = np.array_equal(start[var.name], self._default_start[var.name])
        return var.name in self._has_initval or not is_default

    def _begin(self, start: Point) -> Point:
        """Check the start, and move it so that the chains begin apart."""
        staying = []
        for inspector, state in self._parts():
            inspector.target.check_start(start)
            own = inspector.target.layout.vars
            state.monitor.start_is_given = any(self._is_given(var, start) for var in own)
            if inspector.likelihoods:  # a regression's own search parts its chains
                staying += inspector.source.vars
        if self._snapshot is None or not self.tune or self._restarts is None:
            return start
        vars = [
            var
            for var in self._snapshot.value_vars
            if var not in staying and (var in self.vars or var.dtype.startswith("float"))
            if not self._is_given(var, start)
        ]
        return scattered(self._snapshot, vars, start, self.rng)

    # Drawing

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        """Make one draw."""
        self._follow_data(thorough=False)
        with _errors_for_users():
            if not self._reported:
                point = self._begin(point)
            elif self.weighted:
                point = self._resume(point)
            if not self.tune and self._states[0].monitor.tuned < self._least_tuning:
                self._tune_aside(point)
            point, stats = self._advance(point, self.tune)
        stats["alarms"] = reduce(or_, (state.monitor.alarms for state in self._states))
        stats |= {f"{k}_checksum": checksum(np.ravel(point[k])) for k in self._checksummed}
        stats |= {"tune": self.tune} if NEEDS_TUNE_STAT else {}
        return point, [{**stats, **self._constant_stats}]

    def _advance(self, point: Point, tuning: bool) -> tuple[Point, Stats]:
        stats: Stats = {"log_weight": 0.0, "n_flips": 0}
        given, self._reported = self._reported, {}
        for inspector, state in self._parts():
            pace, monitor = state.pace, state.monitor
            was_tuning, pace.tuning = pace.tuning, tuning
            if was_tuning and not tuning:
                inspector.source.end_tuning(point, pace, state.memory, self.rng)
            draw = self._draw(inspector, state, point)
            # A draw that met only forbidden states has no weight, and repeats the one before.
            values = given if given and draw.log_weight == -np.inf else draw.values
            point, self._last = point | values, draw.last
            if not tuning:
                monitor.after_kept_draw(inspector, point, pace, self.rng)
            elif found := monitor.after_tuning_draw(inspector, point, draw.flips, pace, self.rng):
                point = point | found
                values = self._last = found
            self._reported |= values
            stats |= draw.stats | {"log_weight": draw.log_weight}
            stats["n_flips"] += draw.flips
        return point, stats

    def _draw(self, inspector: Inspector, state: SourceState, point: Point) -> Draw:
        source, pace, cut = inspector.source, state.pace, 1
        is_burn_in = pace.weighted or (self._is_alone and source.tuning.is_burn_in)
        if pace.tuning and is_burn_in and self._flips is None:
            cut = _BRIEF
            pace = replace(pace, flips=-(-pace.flips // cut), duration=pace.duration / cut)
        if state.monitor.leaps:
            draw = draw_with_leaps(inspector, state.monitor.leaps, point, pace, self.rng)
        else:
            draw = source.draw(point, pace, state.memory, self.rng)
        state.pace.adapt(cut * draw.flips)
        return draw

    def _tune_aside(self, point: Point) -> None:
        """Make up for too little tuning on a copy of the state: the chain stays where it is."""
        reported, last, aside = self._reported, self._last, point
        while self._states[0].monitor.tuned < self._least_tuning:
            aside, _ = self._advance(aside, tuning=True)
        self._reported, self._last = reported, last
        for inspector, state in self._parts():
            moved = {var.name: aside[var.name] for var in inspector.source.vars}
            state.monitor.challenge(inspector, point, point | moved, self.rng)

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


def _require_few_elements(model: pm.Model) -> None:
    for name, shape in model.eval_rv_shapes().items():
        if (size := prod(map(int, shape))) > MOST_ELEMENTS:
            raise ValueError(
                f"{name} has {size:,} elements, and the step's limit is {MOST_ELEMENTS:,}. Merge "
                "rows that are alike, or split the data."
            )


@contextmanager
def _errors_for_users() -> Iterator[None]:
    try:
        yield
    except BeyondPrecision as error:
        raise SamplingError(*error.args) from None
    except Unreadable as error:  # where no slower path is left, the op's own error says most
        raise error.__cause__ or error from None
