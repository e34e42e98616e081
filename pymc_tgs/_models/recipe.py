"""What the factory put into a normal model, for sampling it without reading its graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import betaln

from pymc_tgs._inputs.grouping import Heredity
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._models.ops import MarginalLogp, first_output_of


@dataclass(frozen=True, eq=False)
class Recipe:
    regression: NormalModel
    variance: float
    start: np.ndarray
    probability: np.ndarray
    beta_shapes: tuple[float, float] | None
    forced: int  # the predictors in `always`, which a Beta prior does not count
    heredity: Heredity | None

    def size_prior(self, sizes: np.ndarray) -> Any:
        if self.beta_shapes is None:
            return 0.0
        (a, b), chosen = self.beta_shapes, np.maximum(sizes - self.forced, 0)
        return betaln(a + chosen, b + len(self.start) - self.forced - chosen)


def leave_recipe(model: pm.Model, op: MarginalLogp, recipe: Recipe) -> None:
    op.recipe = recipe, _parts(model)


def recipe_of(model: pm.Model) -> Recipe | None:
    """The recipe, if the model has the very variables and start that the factory gave it."""
    for potential in model.potentials:
        node = first_output_of(potential, MarginalLogp)
        if node and node.op.recipe:
            (recipe, parts), now = node.op.recipe, _parts(model)
            is_same = len(now) == len(parts) and all(
                a is b for a, b in zip(now, parts, strict=True)
            )
            return recipe if is_same else None
    return None


def _parts(model: pm.Model) -> list:
    return [*model.named_vars.values(), *model.potentials, *model.rvs_to_initial_values.values()]
