"""The plan for a factory's normal model, which reaches the engine with no work on graphs."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_tgs._conditionals.direct import DirectSource
from pymc_tgs._conditionals.source import Settings
from pymc_tgs._graph.layout import Point
from pymc_tgs._models.find import SIGNATURE, find_regression
from pymc_tgs._models.recipe import Recipe, recipe_of
from pymc_tgs._sampling.plan import Plan
from pymc_tgs._steps.stepping import Stepping

_NEED_THE_GRAPH = {"vars": None, "compile_kwargs": None, "fast_paths": True}  # unless they are this


def plan_for(model: pm.Model, initvals: Any, chains: int, step_kwargs: dict[str, Any]) -> Plan:
    is_plain = all(step_kwargs.get(key, usual) is usual for key, usual in _NEED_THE_GRAPH.items())
    recipe = recipe_of(model) if is_plain and initvals is None else None
    if recipe is None:
        return Plan(model, initvals, chains, step_kwargs)
    return _DirectPlan(
        model, recipe, {k: v for k, v in step_kwargs.items() if k not in _NEED_THE_GRAPH}
    )


class _DirectStep(Stepping):
    """As much of PyMC's compound step as a chain uses."""

    def __init__(self, source: DirectSource, settings: Settings, signature: float):
        self._ask(settings.flips_per_draw, settings.weighted)
        self._take([source], source.vars)
        self._constant_stats, self.methods = {SIGNATURE: signature}, [self]

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._start_chain()

    def stop_tuning(self) -> None:
        self.tune = False


_DirectStep.__name__ = "TemperedGibbs"  # as the log calls it


class _DirectPlan(Plan):
    def __init__(self, model: pm.Model, recipe: Recipe, step_kwargs: dict[str, Any]):
        self.model, self._recipe, self._step_kwargs = model, recipe, step_kwargs
        self.name, self.size, self.point = "gamma", len(recipe.start), {"gamma": recipe.start}
        self._scale, self._dense = None, []

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"model": None}  # a chain does not need it, and it is slow to copy

    def _dense_values(self, point: Point) -> dict[str, np.ndarray]:
        return {}

    def build_steps(self) -> None:
        settings, (var,) = Settings(**self._step_kwargs), self.model.value_vars
        source = DirectSource(self._recipe, var.type(var.name), settings)
        self.step = _DirectStep(source, settings, find_regression(self.model).signature)

    def begin(self, chain: int) -> Point:
        return self.point
