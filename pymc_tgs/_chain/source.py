"""A *source* makes the draws of some variables, from one structure of model.

It serves every chain, so it holds only what is fixed and scratch space. Whatever a chain learns is
in that chain's *memory*. `inspector.py` has what searches and audits ask of a source.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._base.arguments import (
    require_choice,
    require_count,
    require_fraction,
    require_positive,
)
from pymc_tgs._base.budgets import DEFAULT_CACHE_BYTES
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Layout, Point, Space, probability_stat
from pymc_tgs._graph.target import Density
from pymc_tgs._jump.draws import log_mean_weight
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention

Memory = TypeVar("Memory")
_EXPLORE, _REGRESSION_EXPLORE = 5.0, 0.15


class Source(ABC, Generic[Memory]):
    target: Density  # its variables and their logp
    description: str  # for the log
    tuning: "Tuning"
    can_weight = True
    extra_vars: Sequence[Variable] = ()  # drawn along with the target's own
    shared_vars: Sequence[Variable] = ()  # those of them that another step moves as well
    stat_types: Mapping[str, type] = {}  # of its scalar stats

    @property
    def vars(self) -> list[Variable]:
        return [*self.target.layout.vars, *self.extra_vars]

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return self.target.layout.stat_shapes()

    @abstractmethod
    def new_memory(self) -> Memory:
        """A dataclass for all that one chain learns."""

    @abstractmethod
    def draw(self, point: Point, pace: Pace, memory: Memory, rng: Rng) -> "Draw":
        """Make one draw from ``point``."""

    def end_tuning(self, point: Point, pace: Pace, memory: Memory, rng: Rng) -> None:
        """Prepare the memory for the draws that are kept."""


@dataclass
class Tuning:
    """How long a source's draws are by default, and how much tuning they need."""

    flips: int
    duration: float | None = None  # None: as long as those flips take
    shortcut_flips: int | None = None  # if fewer will do beside cheaper moves than jumps
    expected_rate: float = 0.0  # a first guess at the flips in a unit of time; 0 for one each
    least_rate: float = 1.0  # at which a coordinate tries a higher value, however poor
    least_draws: int = 8  # if the chain has tuned for fewer, they are made up for
    is_burn_in: bool = False  # short draws teach it as much
    awaits_extras: bool = True  # False if the jumps have the extra variables integrated out

    def first_pace(self, size: int, weighted: bool, asked_flips: int | None) -> Pace:
        shortcuts = asked_flips is None and not weighted
        flips = int(asked_flips or (shortcuts and self.shortcut_flips) or self.flips)
        pace = Pace(weighted, flips, self.duration or 0.0, tuning=True, allows_shortcuts=shortcuts)
        if asked_flips is not None or self.duration is None:
            pace.duration, pace.adaptive = flips / (self.expected_rate or size), True
        return pace


class Draw(NamedTuple):
    values: Point
    last: Point  # where the chain goes on from: differs from `values` in weighted draws only
    log_weight: float
    flips: int
    stats: Point
    probability: Array | None = None  # of each value of each coordinate

    @classmethod
    def of(
        cls, layout: Layout, pace: Pace, progress: Array, x: Array, reported: Array,
        stats: Point,
    ) -> "Draw":  # fmt: skip
        last, flips = layout.decode(x), int(progress["flips"][0])
        if not pace.weighted:
            return cls(last, last, 0.0, flips, stats)
        return cls(layout.decode(reported), last, log_mean_weight(progress), flips, stats)

    def shares(self, space: Space, values: Point) -> Array:
        """How probable the draw found each coordinate's value. It is 1 where it does not tell."""
        shares, stat = np.ones(space.size), probability_stat(space.vars[0].name)
        if self.probability is not None:
            shares = self.probability[space.starts + space.encode(values)]
        elif len(space.vars) == 1 and stat in self.stats:
            shares = np.abs(1 - space.pack(values) - self.stats[stat].ravel())
        return np.maximum(shares, 1e-6)


@dataclass(frozen=True)
class Settings:
    """The arguments of `TemperedGibbs`, checked."""

    variant: str = "wtgs"
    explore: float | None = None
    flips_per_draw: int | None = None
    weighted: bool = False
    cache_bytes: int = DEFAULT_CACHE_BYTES
    fast_paths: bool = True
    target_accept: float | None = None

    def __post_init__(self) -> None:
        require_choice(self.variant, "variant", ("wtgs", "tgs"))
        if self.explore is not None:
            require_positive(self.explore, "explore", or_zero=True)
        if self.target_accept is not None:
            require_fraction(self.target_accept, "target_accept")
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
