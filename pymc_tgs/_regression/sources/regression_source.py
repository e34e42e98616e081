"""What the two sources of a regression's indicators share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeVar

from pymc_tgs._base.types import Rng
from pymc_tgs._chain.inspector import Inspector, Landscape
from pymc_tgs._chain.source import Memory, Source
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._graph.target import Density
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.engine.problem import Problem


class RegressionSource(Source[Memory]):
    target: Density[Space]
    design: Design
    prior: Prior
    likelihoods: Sequence[str]  # the factors that the engine stands for

    @abstractmethod
    def pose(self, point: Point, memory: Memory, rng: Rng) -> tuple[Problem, Landscape]:
        """The normal regression that the flips see at the point, and the indicators' posterior."""


Inspected = TypeVar("Inspected", bound=RegressionSource)


class RegressionInspector(Inspector[Inspected, Memory]):
    def __init__(self, source: Inspected, memory: Memory):
        super().__init__(source, memory)
        self.likelihoods = source.likelihoods

    def can_stick(self, pace: Pace) -> bool:
        return self.source.prior.may_be_tied

    def is_oversized(self, point: Point) -> bool:
        return self.source.prior.is_oversized(self.space.encode(point))

    def landscape(self, point: Point, rng: Rng) -> Landscape:
        return self.source.pose(point, self.memory, rng)[1]

    def advantage(self, point: Point, rival: Point, rng: Rng) -> float:
        logp = self.landscape(point, rng).logp
        return logp(self.space.encode(rival)) - logp(self.space.encode(point))
