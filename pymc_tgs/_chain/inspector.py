"""An *inspector* searches one source's posterior for other modes, and audits its conditionals.

The plain one works for any source, through its draws and its target's logp. A source that knows
better registers a subclass with `inspector_of`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import singledispatch
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from pymc.exceptions import SamplingError

from pymc_tgs._base.errors import Unreadable, Unrecognised
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._jump.modes import Effort, Modes, prefers
from pymc_tgs._jump.pace import Pace
from .source import Draw, Memory, Source

Inspected = TypeVar("Inspected", bound=Source)
UNDEFINED = (SamplingError, Unreadable, ValueError)
"""What a model may raise at a state that its chain would never reach."""
# Nearly collinear columns cost the fast paths digits, most of all in large ratios.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-4
_FAINT = -25.0  # a change of the logp


def _agree(fast: float, plain: float, rounding: float) -> bool:
    """At a state of next to no mass, a probability may lose its digits and then round to 0."""
    is_faint = max(fast, plain) < _FAINT
    if is_faint and min(fast, plain) == -np.inf:
        return True
    return bool(np.isclose(fast, plain, _RELATIVE, rounding + is_faint))


class Landscape(NamedTuple):
    """The posterior over the values of a source's coordinates, with the other variables fixed."""

    logp: Callable[[Array], float]  # up to a constant
    point_at: Callable[[Array], Point]  # with a draw of whatever `logp` integrates out


class Inspector(Generic[Inspected, Memory]):
    likelihoods: Sequence[str] = ()  # the factors that a regression's engine stands for
    general_path = "Pass fast_paths=False to TemperedGibbs, which then uses the plain logp alone"

    def __init__(self, source: Inspected, memory: Memory):
        self.source, self.memory, self.target = source, memory, source.target

    @property
    def space(self) -> Space:
        assert isinstance(self.target.layout, Space), "only discrete variables are searched"
        return self.target.layout

    # The audit

    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        """A few points nearby, each with its logp less that of ``point`` as the source has it."""
        return []

    def check(self, point: Point, rng: Rng) -> None:
        """Before sampling: pass over a source that is wrong at the point, or next to it."""
        for there in (point, self.neighbours(point, rng)[0]):
            if (mismatch := self._mismatch(there, rng)) is not None:
                raise Unrecognised(mismatch)

    def audit(self, point: Point, number: int) -> None:
        """Stop a chain whose source is wrong at a state that it has reached."""
        # Not the chain's generator: the trace must not depend on when it is audited.
        if (mismatch := self._mismatch(point, np.random.default_rng(number))) is not None:
            raise SamplingError(
                f"The draws can't be trusted: at {self.target.show(point)}, {mismatch}. "
                f"{self.general_path}. If the model's data were not changed in place, this is a "
                "fault of pymc-tgs: please report it."
            )

    def _mismatch(self, point: Point, rng: Rng) -> str | None:
        if not np.isfinite(here := self.target.logp(point)):
            return None
        self.target.layout.centre(point)
        for other, fast in self.compare(point, rng):
            plain = self.target.logp(other) - here
            rounding = _ABSOLUTE + self.target.resolution * abs(here)
            if not (np.isnan(plain) or _agree(fast, plain, rounding)):
                return (
                    f"a move changes the logp by {plain:.6g}, but by {fast:.6g} according to "
                    f"{self.source.description}"
                )
        return None

    def neighbours(self, point: Point, rng: Rng) -> list[Point]:
        """Two random points nearby: one differs in one coordinate, the other in up to eight."""
        space, found = self.space, []
        for changes in (1, 8):
            x, chosen = space.encode(point), rng.integers(space.size, size=changes)
            counts = space.live[chosen]
            x[chosen] = (x[chosen] + rng.integers(1, np.maximum(counts, 2))) % counts
            found.append(point | space.decode(x))
        return found

    # Signs of a chain that is stuck

    def can_stick(self, pace: Pace) -> bool:
        """Whether a term may tie a coordinate to another discrete one, and so hold it in place."""
        return True

    def suspects(self, still: Array) -> Array:
        """Those of the coordinates that never moved which a tie may be holding."""
        return still

    def is_oversized(self, point: Point) -> bool:
        """Whether the point has far more predictors than its prior allows."""
        return False

    def is_stalled(self) -> bool:
        """Whether the chain's recent proposals have all been rejected."""
        return False

    # The search

    def trial(self, point: Point, pace: Pace, rng: Rng) -> Draw:
        """A draw that is no part of the chain, and so adds nothing to its memory."""
        return self.source.draw(point, pace, self.source.new_memory(), rng)

    def without_proposals(self) -> Source:
        """A source whose draws only change a value at a time, and so stay near their start."""
        return self.source

    def landscape(self, point: Point, rng: Rng) -> Landscape:
        space = self.space

        def point_at(values: Array) -> Point:
            return point | space.unpack(values)

        def logp(values: Array) -> float:
            if (values < space.cells.lowest).any() or (values > space.cells.highest).any():
                return -np.inf
            value = self.target.logp(point_at(values))
            return value if value < np.inf else -np.inf

        return Landscape(logp, point_at)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Rng) -> Modes | None:
        """Try far-away starts, if that may help."""
        if not (self.can_stick(pace) and effort.draws <= 32):  # later searches would add little
            return None
        space = self.space
        state, mass = self._mode_of(point, rng)
        states, chosen = [state], 0
        for x in (space.live - 1, rng.integers(space.live), 0 * space.live):
            with suppress(*UNDEFINED):
                rival = point | space.decode(x)
                if np.isfinite(self.target.logp(rival)):
                    rival |= self.trial(rival, pace, rng).values
                    state, rival_mass = self._mode_of(rival, rng)
                    states.append(state)
                    if prefers(rival_mass - mass, rng):
                        chosen, mass = len(states) - 1, rival_mass
        return Modes(states, chosen)

    def advantage(self, point: Point, rival: Point, rng: Rng) -> float:
        """Roughly, the log of how much more mass lies around ``rival``."""
        return self._mode_of(rival, rng)[1] - self._mode_of(point, rng)[1]

    def _mode_of(self, point: Point, rng: Rng) -> tuple[Array, float]:
        """A high state of the point's mode, and the log of the mode's mass.

        That is a state's logp less the log of its share of the mode, as if nothing were
        correlated. By height alone, a needle would win over a broad mode that has all the mass.
        """
        space, draw = self.space, self.trial(point, Pace(False, 0, 2.0), rng)
        state, logp = draw.values, self.target.logp(point | draw.values)
        log_mass = logp - np.log(draw.shares(space, state)).sum()
        if draw.probability is not None:
            likeliest = space.decode(space.likeliest(draw.probability))
            state = likeliest if self.target.logp(point | likeliest) > logp else state
        return space.pack(state, np.int64), log_mass


class RealInspector(Inspector[Inspected, Memory]):
    """For real variables, which are audited but not searched."""

    def can_stick(self, pace: Pace) -> bool:
        return False

    def advantage(self, point: Point, rival: Point, rng: Rng) -> float:
        return 0.0


@singledispatch
def inspector_of(source: Source, memory: object) -> Inspector:
    """For the chain that has this memory."""
    return Inspector(source, memory)
