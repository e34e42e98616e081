"""How a source uses control variates: their stats, their pilot run, and a draw's corrections.

They take most of the error off a regression's PIPs. In any other model they cost every jump a
pass over all coordinates, so they pay only if it is just a few binary ones: beside other
variables most of the error comes from those, and the flows know nothing of it.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Point, Space, correction_stat
from pymc_tgs._graph.target import Density, Target
from pymc_tgs._jump.controls import MOST_LEADS, Controls, Flows
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.values import ValueWalker
from .source import Settings, Source


@dataclass
class ControlMemory:
    controls: Controls | None = None  # from the end of tuning


Corrected = TypeVar("Corrected", bound=ControlMemory)


def suits_controls(target: Target[Space], settings: Settings) -> bool:
    """For a model that is no regression."""
    space = target.layout
    is_small = space.size <= MOST_LEADS and all(map(space.is_binary, space.slices))
    is_alone = len(space.vars) == len(target.snapshot.value_vars)
    return is_small and is_alone and settings.is_corrected


class CorrectedSource(Source[Corrected]):
    target: Density[Space]
    is_corrected: bool
    pilot_draws = 16  # which only learn. Without slopes, one draw can hold most of a run's error

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return super().stat_shapes() | {k: v.shape for k, v in self._corrections().items()}

    def _choose_controls(self, memory: Corrected) -> Controls:
        size = self.target.layout.size
        return Controls.among(np.arange(size), np.ones(size))

    def end_tuning(self, point: Point, pace: Pace, memory: Corrected, rng: Rng) -> None:
        """The pilot runs on a copy of the state. Tuning may have begun in a mode that it left."""
        if self.is_corrected:
            memory.controls = self._choose_controls(memory)
            flips = max(pace.flips, self.tuning.flips)
            duration = pace.duration * flips / pace.flips
            pace = replace(pace, flips=flips, duration=duration, has_leapt=False)
            for _ in range(self.pilot_draws):
                point = point | self.draw(point, pace, memory, rng).last

    def _new_flows(
        self, pace: Pace, memory: Corrected, positions: Array | None = None
    ) -> Flows | None:
        if pace.tuning or memory.controls is None:
            return None
        # Nothing may be learnt across leaps: the slopes would lay their effect on a few rare jumps.
        return memory.controls.new_flows(positions, learns=not pace.has_leapt)

    def _corrections(
        self, controls: Controls | None = None, flows: Flows | None = None, weight: float = 0.0,
        flips: int = 0,
    ) -> Point:  # fmt: skip
        """The stats of a draw that had this summed weight. They are zeros if it had no flows."""
        if not self.is_corrected:
            return {}
        space, flat = self.target.layout, np.zeros(self.target.layout.size, np.float32)
        if controls is not None and flows is not None:
            flat[controls.watched] = controls.corrections(flows, weight, flips)
        return {correction_stat(name): part for name, part in space.split(flat).items()}

    def _jump(
        self,
        pace: Pace,
        engine: tuple,
        walker: ValueWalker,
        progress: Array,
        memory: Corrected,
        rng: Rng,
    ) -> tuple[int, Point]:
        """`Pace.run` on all the coordinates. Returns its status, and the corrections."""
        flows = self._new_flows(pace, memory)
        walker = walker if flows is None else walker._replace(flows=flows)
        status = pace.run(engine, walker, progress, rng)
        weight, flips = walker.tally.weight[0], int(progress["flips"][0])
        return status, self._corrections(memory.controls, flows, weight, flips)
