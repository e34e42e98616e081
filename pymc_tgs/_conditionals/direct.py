"""The regression of a factory's model that nobody has changed, without reading its graph."""

from typing import Any

import numpy as np
from scipy.special import logit

from pymc_tgs._conditionals.marginal import MarginalSource
from pymc_tgs._conditionals.source import Settings
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._linear.prior import Prior
from pymc_tgs._models.recipe import Recipe


class _RecipePrior(Prior):
    may_be_tied = False

    def __init__(self, recipe: Recipe):
        super().__init__(logit(recipe.probability))
        self.heredity = recipe.heredity
        self.by_size[:] = recipe.size_prior(np.arange(len(self.by_size)))

    def update(self, point: Point) -> None:
        """It depends on no variable."""


class _RecipeTarget:
    """As much of a `Target` as the step and the audit use. Its logp is the model's own QR fit."""

    resolution = 1e-8

    def __init__(self, recipe: Recipe, var: Any, prior: Prior):
        self._regression, self._variance, self._prior = recipe.regression, recipe.variance, prior
        ends = np.zeros_like(recipe.start), np.ones_like(recipe.start)
        self.layout = Space({var: ends}, {var.name: recipe.start})

    def logp(self, point: Point) -> float:
        x = self.layout.encode(point)
        columns = self._regression.design.columns_of(np.flatnonzero(x))
        prior = np.minimum(self._prior.log_odds * (2 * x - 1), 0).sum() + self._prior.joint_part(x)
        return self._regression.fit(columns, self._variance).logp + prior

    def check_start(self, point: Point) -> None:
        """The factory has."""

    def show(self, point: Point) -> str:
        return f"the predictors {np.flatnonzero(self.layout.encode(point))}"


class DirectSource(MarginalSource):
    def __init__(self, recipe: Recipe, var: Any, settings: Settings):
        prior = _RecipePrior(recipe)
        self.target, self._constant_variance = _RecipeTarget(recipe, var, prior), recipe.variance
        self._prepare(recipe.regression, prior, settings)
