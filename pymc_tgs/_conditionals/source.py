"""What a step method needs from a source of conditionals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.draws import log_mean_weight
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import Attention

MEMORY_BUDGET = 2**28
"""Bytes that tables of the logp may take."""


@dataclass(frozen=True)
class Settings:
    variant: str
    explore: float
    whole: bool  # weighted draws were asked for, so blocks are not an option
    cache_bytes: int

    def attention(self, size: int) -> Attention:
        return Attention.of(self.variant, self.explore, size)


class Draw(NamedTuple):
    values: Point
    last: Point  # where the chain goes on from: differs from `values` in weighted draws only
    log_weight: float
    flips: int
    stats: Point

    @classmethod
    def of(
        cls, space: Any, pace: Pace, progress: np.ndarray, x: Any, reported: Any, stats: Point
    ) -> "Draw":
        last, flips = space.decode(x), int(progress["flips"][0])
        if not pace.weighted:
            return cls(last, last, 0.0, flips, stats)
        return cls(space.decode(reported), last, log_mean_weight(progress), flips, stats)


class Source(ABC):
    """The conditionals of some of a model's variables, and the draws made from them."""

    target: Target
    description: str
    can_weight: bool = True
    default_flips: int
    default_duration: float | None = None  # None: as long as `default_flips` flips take
    extra_vars: Sequence[Any] = ()  # drawn along with the target's own

    @property
    def vars(self) -> list[Any]:
        return [*self.target.layout.vars, *self.extra_vars]

    @property
    def expected_rate(self) -> float:
        """A guess at the mean of Z, for the duration of an exact draw until tuning knows better."""
        return self.target.layout.size

    @abstractmethod
    def draw(self, point: Point, pace: Pace, memory: dict[str, Any], rng: Any) -> Draw:
        """Make one draw from ``point``. What tuning learns goes in ``memory``, and nowhere else."""

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return self.target.layout.stat_shapes()


def agree(fast: np.ndarray | float, plain: np.ndarray | float, magnitude: float) -> bool:
    """Whether two differences of logp match, up to the rounding of a logp of this magnitude."""
    return bool(np.allclose(fast, plain, rtol=1e-5, atol=1e-5 + 1e-9 * abs(magnitude)))


def probe_states(space: Any, point: Point, number: int = 3) -> list[np.ndarray]:
    """The reference state and a few near it, at which a fast path is checked."""
    rng = np.random.default_rng(0)
    states = [np.clip(space.encode(point), 0, space.counts - 1)]
    for _ in range(number):
        state, chosen = states[-1].copy(), rng.integers(space.size, size=2)
        state[chosen] = (state[chosen] + 1) % space.counts[chosen]
        states.append(state)
    return states
