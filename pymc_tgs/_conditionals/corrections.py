"""Control variates for a `ValueTable`, where they pay: on a model of a few binary coordinates.

They cost every jump a pass over all coordinates. Beside other variables most of the error comes
from those, and the flows know nothing of it.
"""

from typing import Any

import numpy as np

from pymc_tgs._conditionals.source import Settings, Source
from pymc_tgs._graph.layout import Point, correction_stat
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.controls import MOST_LEADS, Controls
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.values import ValueTable

_PILOT = 16  # draws that only learn. Without slopes, one draw can hold most of a run's error.


class Corrections:
    def __init__(self, target: Target, settings: Settings, is_wanted: bool):
        self._space = space = target.layout
        is_small = space.size <= MOST_LEADS and all(map(space.is_binary, space.slices))
        is_alone = len(space.vars) == len(target.snapshot.model.value_vars)
        self._is_on = is_wanted and is_small and is_alone and settings.is_corrected

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: value.shape for name, value in self.stats().items()}

    def stats(self, by_coordinate: np.ndarray | None = None) -> Point:
        """By default, those of a draw that has no corrections."""
        if not self._is_on:
            return {}
        space, flat = self._space, np.zeros(self._space.size, np.float32)
        if by_coordinate is not None:
            flat[:] = by_coordinate
        return {
            correction_stat(name): flat[place].reshape(space.shapes[name])
            for name, place in space.slices.items()
        }

    def prepare(self, source: Source, point: Point, pace: Pace, memory: dict, rng: Any) -> None:
        """Before the first draw after tuning, run the pilot on a copy of the state."""
        if pace.tuning or not self._is_on or "controls" in memory:
            return
        size = self._space.size
        memory["controls"] = Controls.among(np.arange(size), np.ones(size))
        for _ in range(_PILOT):
            point = point | source.draw(point, pace, memory, rng).last

    def run(
        self, pace: Pace, engine: Any, table: ValueTable, progress: Any, memory: dict, rng: Any
    ) -> tuple[int, Point]:
        """`Pace.run` on a table of all the coordinates. Returns its status, and the stats."""
        if pace.tuning or not self._is_on:  # slopes from a mode that tuning leaves would add noise
            return pace.run(engine, table, progress, rng), self.stats()
        controls = memory["controls"]
        ledger = controls.ledger()
        status = pace.run(engine, table._replace(ledger=ledger), progress, rng)
        flips = int(progress["flips"][0])
        return status, self.stats(controls.settle(ledger, table.tally.weight[0], flips))
