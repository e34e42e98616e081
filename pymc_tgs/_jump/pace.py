"""How long one draw lasts, and the running means by which tuning decides such things."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from pymc_tgs._base.types import Array, Rng
from .draws import Walker, unweighted_draw, weighted_draw


@dataclass
class Pace:
    """A number of flips for weighted draws, or a duration for unweighted ones."""

    weighted: bool
    flips: int
    duration: float
    adaptive: bool = False
    tuning: bool = False
    allows_shortcuts: bool = False  # it is unweighted, and may be reached by cheaper moves
    has_leapt: bool = False  # the chain goes between modes by other means than jumps
    flips_seen: float = 0.0
    time_seen: float = 0.0

    def run(self, engine: tuple, walker: Walker, progress: Array, rng: Rng) -> int:
        """Start or resume a draw, and return the engine's status."""
        if self.weighted:
            return weighted_draw(engine, walker, progress, self.flips, rng)
        return unweighted_draw(engine, walker, progress, self.duration, rng)

    def adapt(self, flips_made: int) -> None:
        """Aim the duration at ``flips``. Only while tuning: afterwards it would bias the chain."""
        if self.adaptive and self.tuning and not self.weighted:
            self.flips_seen = 0.98 * self.flips_seen + flips_made
            self.time_seen = 0.98 * self.time_seen + self.duration
            self.duration = self.flips / max(self.flips_seen / self.time_seen, 0.25)


@dataclass
class RecentMean:
    """The k-th value has the weight k, since a chain's first draws may be far off."""

    value: Any = 0.0  # a number or an array
    count: int = 0

    def add(self, value: ArrayLike) -> None:
        self.count += 1
        self.value = self.value + 2 / (self.count + 1) * (value - self.value)
