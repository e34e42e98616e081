"""What a step method needs from a source of conditionals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_tgs._base.arguments import require_choice, require_count, require_positive
from pymc_tgs._base.budgets import DEFAULT_CACHE_BYTES
from pymc_tgs._graph.layout import Point, probability_stat
from pymc_tgs._jump.draws import log_mean_weight
from pymc_tgs._jump.modes import Effort, Modes, prefers
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention

_EXPLORE, _REGRESSION_EXPLORE = 5.0, 0.15


@dataclass(frozen=True)
class Settings:
    """The arguments of `TemperedGibbs`, checked."""

    variant: str = "wtgs"
    explore: float | None = None
    flips_per_draw: int | None = None
    weighted: bool = False
    cache_bytes: int = DEFAULT_CACHE_BYTES
    fast_paths: bool = True
    serves_nuts: bool = False  # the caller may pass pm.sample arguments for NUTS

    def __post_init__(self) -> None:
        require_choice(self.variant, "variant", ("wtgs", "tgs"))
        if self.explore is not None:
            require_positive(self.explore, "explore", or_zero=True)
        require_count(self.cache_bytes, "cache_bytes", least=0)

    @property
    def has_default_effort(self) -> bool:
        """Whether a source may spend its effort as it sees fit."""
        is_default = self.flips_per_draw is None and self.explore is None and self.variant == "wtgs"
        return is_default and not self.weighted

    @property
    def is_corrected(self) -> bool:
        """Whether control variates may be used. One flip a draw is the paper's algorithm."""
        return self.flips_per_draw != 1

    def attention(self, size: int, is_regression: bool = False) -> Attention:
        # One flip a draw is the paper's algorithm, and gets the paper's setting.
        default = _REGRESSION_EXPLORE if is_regression and self.flips_per_draw != 1 else _EXPLORE
        return Attention.of(
            self.variant, float(default if self.explore is None else self.explore), size
        )


class Draw(NamedTuple):
    values: Point
    last: Point  # where the chain goes on from: differs from `values` in weighted draws only
    log_weight: float
    flips: int
    stats: Point
    probability: np.ndarray | None = None  # of each value of each coordinate

    @classmethod
    def of(
        cls, space: Any, pace: Pace, progress: np.ndarray, x: Any, reported: Any, stats: Point
    ) -> "Draw":
        last, flips = space.decode(x), int(progress["flips"][0])
        if not pace.weighted:
            return cls(last, last, 0.0, flips, stats)
        return cls(space.decode(reported), last, log_mean_weight(progress), flips, stats)

    @classmethod
    def unweighted(cls, space: Any, x: np.ndarray, flips: int, probability: np.ndarray) -> "Draw":
        values = space.decode(x)
        return cls(values, values, 0.0, flips, space.stats(probability), probability)

    def shares(self, space: Any, values: Point) -> np.ndarray:
        """How probable the draw found each coordinate's value. It is 1 where it does not tell."""
        shares, stat = np.ones(space.size), probability_stat(space.vars[0].name)
        if self.probability is not None:
            shares = self.probability[space.starts + space.encode(values)]
        elif len(space.vars) == 1 and stat in self.stats:
            shares = np.abs(1 - space.pack(values) - self.stats[stat].ravel())
        return np.maximum(shares, 1e-6)


class Landscape(NamedTuple):
    """The posterior over the values of a source's coordinates, with the other variables fixed."""

    logp: Callable[[np.ndarray], float]  # up to a constant
    point_at: Callable[[np.ndarray], Point]  # with a draw of whatever `logp` integrates out
    problem: Any = None  # the regression's `Problem`, if it is one


class Source(ABC):
    """The conditionals of some of a model's variables, and the draws made from them."""

    target: Any  # a `Target`, or what stands in for one
    description: str
    can_weight: bool = True
    default_flips: int
    default_unweighted_flips: int | None = None  # if unweighted draws need fewer
    default_duration: float | None = None  # None: as long as `default_flips` flips take
    expected_rate = 0.0  # a guess at the mean of Z until tuning knows better; 0 for the size
    least_rate = 1.0  # at which a coordinate tries a higher value, however poor
    tunes_briefly = False  # short draws teach it as much
    least_tuning = 8  # draws; if the chain has had fewer, they are made up for
    extra_vars: Sequence[Any] = ()  # drawn along with the target's own
    shared_vars: Sequence[Any] = ()  # those of them that are left to another step as well
    draws_extras_last = False  # the jumps have those integrated out, and so never wait for them
    likelihoods: Sequence[str] = ()  # names of the factors that the regression kernel stands for
    may_be_tied = True  # False if no term is known to join a coordinate to another discrete one
    general_path = "Pass fast_paths=False to TemperedGibbs, which then uses the plain logp alone"

    @property
    def vars(self) -> list[Any]:
        return [*self.target.layout.vars, *self.extra_vars]

    @property
    def has_plain_integers(self) -> bool:
        """Whether its variables are neither real nor a regression's indicators."""
        return not self.likelihoods and not self.target.layout.vars[0].dtype.startswith("float")

    def new_memory(self) -> Any:
        """A dataclass for all that tuning learns in one chain. A source itself learns nothing."""
        return None

    def attend(self, memory: Any) -> None:
        """Take note of the chain whose turn it is, if more than `draw` needs its memory."""
        return None

    @abstractmethod
    def draw(self, point: Point, pace: Pace, memory: Any, rng: Generator) -> Draw:
        """Make one draw from ``point``."""

    def end_tuning(self, point: Point, pace: Pace, memory: Any, rng: Generator) -> None:
        """Prepare for the draws that are kept."""
        return None

    def trial(self, point: Point, pace: Pace, rng: Generator) -> Draw:
        """A draw that is no part of the chain, and so neither uses its memory nor adds to it."""
        return self.draw(point, pace, self.new_memory(), rng)

    def without_proposals(self) -> "Source":
        """One whose draws only change a value at a time, and so stay near their start."""
        return self

    def can_stick(self, pace: Pace) -> bool:
        """Whether ties may hold a chain in place."""
        return self.may_be_tied

    def suspects(self, still: np.ndarray) -> np.ndarray:
        """Those of the coordinates that never moved which a tie may be holding."""
        return still

    def compare(self, point: Point, rng: Generator) -> list[tuple[Point, float]]:
        """A few points nearby, each with its logp less that of ``point`` as this source has it."""
        return []

    def landscape(self, point: Point, rng: Generator) -> Landscape:
        space = self.target.layout

        def point_at(values: np.ndarray) -> Point:
            return point | space.unpack(values)

        def logp(values: np.ndarray) -> float:
            if (values < space.cells.lowest).any() or (values > space.cells.highest).any():
                return -np.inf
            value = self.target.logp(point_at(values))
            return value if value < np.inf else -np.inf

        return Landscape(logp, point_at)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Generator) -> Modes | None:
        """Try far-away starts, if that may help."""
        if not (self.can_stick(pace) and effort.draws <= 32):  # later searches would add little
            return None
        space = self.target.layout
        state, mass = self._mode_of(point, rng)
        states, chosen = [state], 0
        for x in (space.live - 1, rng.integers(space.live), 0 * space.live):
            # The model need not be defined that far from where the chain would ever go.
            with suppress(Exception):
                rival = point | space.decode(x)
                if np.isfinite(self.target.logp(rival)):
                    rival |= self.trial(rival, pace, rng).values
                    state, rival_mass = self._mode_of(rival, rng)
                    states.append(state)
                    if prefers(rival_mass - mass, rng):
                        chosen, mass = len(states) - 1, rival_mass
        return Modes(states, chosen)

    def advantage(self, point: Point, rival: Point, rng: Generator) -> float:
        """Roughly, the log of how much more mass lies around ``rival``."""
        return self._mode_of(rival, rng)[1] - self._mode_of(point, rng)[1]

    def _mode_of(self, point: Point, rng: Generator) -> tuple[np.ndarray, float]:
        """A high state of the point's mode, and the log of the mode's mass.

        That is a state's logp less the log of its share of the mode, as if nothing were
        correlated. By height alone, a needle would win over a broad mode that has all the mass.
        """
        space, draw = self.target.layout, self.trial(point, Pace(False, 0, 2.0), rng)
        state, logp = draw.values, self.target.logp(point | draw.values)
        log_mass = logp - np.log(draw.shares(space, state)).sum()
        if draw.probability is not None:
            likeliest = space.decode(space.likeliest(draw.probability))
            state = likeliest if self.target.logp(point | likeliest) > logp else state
        return space.pack(state, np.int64), log_mass

    def is_oversized(self, point: Point) -> bool:
        """Whether the point has far more predictors than its prior allows."""
        return False

    def is_stalled(self) -> bool:
        """Whether the chain's recent proposals have all been rejected."""
        return False

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return self.target.layout.stat_shapes()


def neighbours(space: Any, point: Point, rng: Generator) -> list[Point]:
    """Two random points nearby: one differs in one coordinate, the other in up to eight."""
    found = []
    for changes in (1, 8):
        x, chosen = space.encode(point), rng.integers(space.size, size=changes)
        counts = space.live[chosen]
        x[chosen] = (x[chosen] + rng.integers(1, np.maximum(counts, 2))) % counts
        found.append(point | space.decode(x))
    return found
