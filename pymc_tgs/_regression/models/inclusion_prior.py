"""A factory's prior on the indicators."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import betaln, logit

from pymc_tgs._base.arguments import require_positive
from pymc_tgs._compat.distributions import IndicatorsRV
from pymc_tgs._compat.pymc import constant_fold, rvs_in_graph
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.models.design_ops import HeredityLogp
from pymc_tgs._regression.models.prior_draws import parent_states
from pymc_tgs._regression.tables.grouping import Heredity


@dataclass(frozen=True, eq=False)
class InclusionPrior:
    """It is the `Law` of ``gamma``."""

    name = "inclusion-prior"

    probability: np.ndarray  # of each indicator. Under a Beta prior it is ½, or 1 if forced
    beta_shapes: tuple[float, float] | None
    forced: np.ndarray  # the positions of those in `always`, which a Beta prior does not count
    heredity: Heredity | None
    start: np.ndarray  # the smallest model that it allows

    @classmethod
    def read(cls, design: Design, prior: Any, always: Any) -> "InclusionPrior":
        forced, size = design.coding.positions(always, "always"), len(design.indicators)
        shapes = _beta_shapes(prior) if isinstance(prior, Variable) else None
        if prior is None:  # five predictors are expected, or half of them
            shapes = np.float64(1), np.float64(max(1, (size - len(forced)) / 5 - 1))
        if shapes:
            probability = np.full(size, 0.5)
        else:
            probability = np.array(design.coding.per_column(prior, "prior_inclusion"))
        for j in np.flatnonzero(~((probability >= 0) & (probability <= 1))).tolist():
            raise ValueError(
                f"prior_inclusion must be a probability, and is {probability[j]} for column "
                f"{design.indicator_label(j)}. For k expected predictors out of p, pass k / p."
            )
        probability[forced] = 1.0
        heredity = design.grouping and design.grouping.heredity
        start = probability == 1
        if heredity:
            start = heredity.with_ancestors(start) & (probability > 0)
            if not heredity.allows(start):
                raise ValueError(
                    "always has an interaction whose parents prior_inclusion excludes, which "
                    "heredity forbids. Allow them, or pass heredity='off'."
                )
        return cls(probability, shapes, forced, heredity, start.astype(np.int8))

    def of_sizes(self, sizes: Any) -> Any:
        """The log prior of numbers of predictors, with a Beta probability integrated out."""
        if self.beta_shapes is None:
            return 0.0
        (a, b), free = self.beta_shapes, len(self.start) - len(self.forced)
        log_beta = pt.special.betaln if isinstance(sizes, Variable) else betaln
        chosen = (sizes - len(self.forced)).clip(0, free)
        return log_beta(a + chosen, b + free - chosen) + (free * np.log(2) - betaln(a, b))

    def for_engine(self) -> Prior:
        prior = Prior(logit(self.probability))
        prior.heredity = self.heredity
        prior.by_size[:] = self.of_sizes(np.arange(len(prior.by_size)))
        return prior

    def write(self) -> Variable:
        """Add ``gamma`` to the model."""
        gamma = IndicatorsRV.of(self, "(p)->(p)", "int8", self.probability)
        return pm.modelcontext(None).register_rv(gamma, "gamma", dims=("predictor",))

    def logp(self, value: Variable, *parameters: Any) -> Variable:
        """Under heredity it lacks a constant."""
        logp = pm.logp(pm.Bernoulli.dist(*parameters), value).sum(-1) + self.of_sizes(value.sum(-1))
        return logp + HeredityLogp(self.heredity)(value)[0] if self.heredity else logp

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        return np.apply_along_axis(lambda _: parent_states(self).draw(rng), -1, *parameters)

    def support_point(self, first: Variable) -> np.ndarray:
        return self.start

    def marginals(self) -> np.ndarray:
        """Each predictor's prior probability of being included."""
        if self.heredity is None and self.beta_shapes is None:
            return self.probability
        return parent_states(self).marginals()


def _beta_shapes(prior: Variable) -> tuple[float, float]:
    if distribution_of(prior) == "beta" and prior.ndim == 0:
        parameters = prior.owner.op.dist_params(prior.owner)
        if not rvs_in_graph(parameters):
            a, b = (float(constant_fold([value])[0]) for value in parameters)
            require_positive(min(a, b), "Each parameter of prior_inclusion")
            return np.float64(a), np.float64(b)
    raise ValueError(
        "prior_inclusion must be a number, one number for each predictor, or pm.Beta.dist(a, b) "
        "with numbers a and b. For any other prior, use MarginalRegression in a model of your own."
    )
