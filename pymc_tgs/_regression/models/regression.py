"""The one description of a regression, whether it comes from a factory or from a graph."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from pymc_tgs._regression.engine.normal_model import NormalModel
from .families import Family, Observations
from .inclusion_prior import InclusionPrior


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(Observations):
    """Its data and its priors. A model is written from it, and the model's ops carry it along."""

    family: Family
    slab_variance: Any = None  # None: `default_variance`, as when the design's scale has them
    inclusion: InclusionPrior | None = None  # None if the user has written that prior
    normal: NormalModel | None = None  # if the coefficients and the noise are integrated out
    response: str = "y"  # its name in the user's table
    outcome: Hashable = None  # the value of a binary response that counts as 1
    defaults: frozenset[str] = frozenset()  # the arguments that were left out

    @property
    def is_from_factory(self) -> bool:
        return self.inclusion is not None

    @property
    def is_g_prior(self) -> bool:
        return self.normal is not None and self.normal.g_prior

    @property
    def from_summary(self) -> bool:
        return self.normal is not None and self.normal.published is not None

    @property
    def default_variance(self) -> float:
        return self.normal.observations if self.normal and self.normal.g_prior else 1.0
