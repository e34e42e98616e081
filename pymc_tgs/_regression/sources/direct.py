"""The regression of a factory's model that nobody has changed, without reading its graph.

The graph would take longer than the whole run on a small problem, such as a locus.
"""

from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_tgs._chain.source import Settings
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._regression.engine.normal_model import NormalModel
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.models.families import marginal_name
from pymc_tgs._regression.models.regression import Regression
from pymc_tgs._regression.models.slab_variance import NAMED
from pymc_tgs._regression.sources.learnt_variance import LearntVariance
from pymc_tgs._regression.sources.marginal import MarginalSource


class _DirectTarget:
    """As much of a `Target` as the step and the audit use. Its logp is the model's own QR fit."""

    resolution = 1e-8

    def __init__(self, layout: Space, model: NormalModel, variance: float, prior: Prior):
        self.layout, self._model, self._variance, self._prior = layout, model, variance, prior

    def logp(self, point: Point) -> float:
        x = self.layout.encode(point)
        columns = self._model.design.columns_of(np.flatnonzero(x))
        return self._model.fit(columns, self._variance).logp + self._prior.logp(x)

    def check_start(self, point: Point) -> None:
        is_binary = all(np.isin(point[name], (0, 1)).all() for name in self.layout.slices)
        if not (is_binary and np.isfinite(self.logp(point))):
            raise SamplingError(
                f"The starting point is impossible: the logp is -inf with {self.show(point)}. Pass "
                "a possible one as pm.sample(initvals=...)."
            )

    def show(self, point: Point) -> str:
        return f"the predictors {np.flatnonzero(self.layout.pack(point))}"


class DirectSource(MarginalSource):
    """If the slab's variance is learnt, the audit is at c = n."""

    likelihoods = (marginal_name("y"),)

    def __init__(self, regression: Regression, value_vars: list, settings: Settings):
        model, inclusion, (var, *mixing) = regression.normal, regression.inclusion, value_vars
        assert model is not None and inclusion is not None
        variance: Any = regression.slab_variance
        unit = regression.default_variance
        if mixing:
            self._learnt, variance = (
                LearntVariance(mixing[0], NAMED[variance].tabulated(unit)),
                None,
            )
        prior, start = inclusion.for_engine(), inclusion.start
        self._constant_variance = float(variance or unit)
        layout = Space({var: (0 * start, 0 * start + 1)}, {var.name: start})
        self.target = _DirectTarget(layout, model, self._constant_variance, prior)
        self._prepare(model, prior, settings)


def direct_start(regression: Regression, value_vars: list) -> Point:
    assert regression.inclusion is not None
    gamma, *mixing = value_vars
    return {gamma.name: regression.inclusion.start} | {
        v.name: np.zeros((), v.dtype) for v in mixing
    }
