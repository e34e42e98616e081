"""One chain's draws from a list of sources: their paces, memories and watches."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._base.arguments import require_count
from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._chain.leaps import draw_with_leaps
from pymc_tgs._chain.source import Source
from pymc_tgs._chain.watch import Watch
from pymc_tgs._graph.layout import Point
from pymc_tgs._jump.pace import Pace

_log = logging.getLogger("pymc.tgs")
_BRIEF = 8  # where tuning is mostly burn-in its draws are this much shorter: a quarter less time
_MIXTURE = (
    "Weighted draws are wrong beside any other step method, because the jumps leave a different "
    "distribution invariant. Leave weighted=True out."
)


class Stepping:
    rng: Any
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
        weighted, is_free = self.weighted, self._flips is None and not self.weighted
        flips = int(
            self._flips or (is_free and source.default_unweighted_flips) or source.default_flips
        )
        if self._flips is None and source.default_duration is not None:
            return Pace(weighted, flips, source.default_duration, tuning=True, is_free=is_free)
        rate = source.expected_rate or source.target.layout.size
        return Pace(weighted, flips, flips / rate, adaptive=True, tuning=True, is_free=is_free)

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
