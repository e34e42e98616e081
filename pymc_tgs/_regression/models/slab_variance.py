"""The slab's variance: a number, one for each predictor, or a variable to be learnt."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import expit

from pymc_tgs._base.arguments import require_choice, require_positive
from pymc_tgs._compat.pymc import rvs_in_graph
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.mixture import GRID, SPACING, WIDEST, VariancePrior

VARIANCE, MIXING = "slab_variance", "slab_mixing"
# The mixtures have 0.1% of their mass beyond it, where an independent slab would be too wide for
# the arithmetic. So wide a slab includes nothing either way.
_WIDEST_INDEPENDENT = 1e6


class NamedPrior(NamedTuple):
    """A prior of c / n, by the unconstrained value v of the variable that `add_variance` adds."""

    log_density: Callable
    mixing: Callable  # that variable
    power: int  # c / n is exp(power · v)

    def tabulated(self, n: float) -> VariancePrior:
        return VariancePrior(self.log_density(GRID) + np.log(SPACING), self.values(n, GRID)[1])

    def values(self, n: float, v: Any) -> tuple[Any, Any]:
        return self.mixing(v), np.minimum(n * np.exp(self.power * v), WIDEST)


# Positions here are part of stored signatures, so only append.
NAMED = {
    "hyper-g/n": NamedPrior(lambda v: v - 1.5 * np.logaddexp(0, v) - np.log(2), expit, 1),
    "zellner-siow": NamedPrior(lambda v: (v - np.exp(v) - np.log(2 * np.pi)) / 2, np.exp, -1),
}


def is_per_predictor(variance: Any) -> bool:
    if isinstance(variance, Variable | str):
        return False
    return isinstance(variance, Mapping) or np.ndim(variance) > 0


def scaled_design(design: Design, variance: Any, is_g_prior: bool) -> Design:
    """With a variance for each predictor, the design on which a variance of 1 means those."""
    if not is_per_predictor(variance):
        return design
    if is_g_prior:
        raise ValueError(
            "The g-prior has one slab_variance for all predictors. For one each, pass "
            "slab='independent'."
        )
    variances = design.coding.per_column(variance, "slab_variance")
    for j in np.flatnonzero(~((variances > 0) & (variances < np.inf))).tolist():
        raise ValueError(
            f"slab_variance must be positive and finite, and is {variances[j]} for "
            f"{design.indicator_label(j)}. To exclude a predictor, set its prior_inclusion to 0."
        )
    return design.with_variances(variances)


def add_variance(variance: Any, unit: Any, is_g_prior: bool, prefix: str = "") -> Variable:
    """The variance as a scalar of the model. ``unit`` is n, or 1 under the independent slab."""
    if variance is None:
        variance = unit
    elif isinstance(variance, str):
        require_choice(variance, "A named slab_variance", tuple(NAMED))
        if variance == "zellner-siow":
            ratio = 1 / pm.Gamma(prefix + MIXING, 0.5, 0.5)
        else:  # the density of g / n is (1 + g / n)^(-3/2) / 2
            ratio = (share := pm.Beta(prefix + MIXING, 1.0, 0.5)) / (1 - share)
        widest = WIDEST if is_g_prior else _WIDEST_INDEPENDENT
        variance = pm.Deterministic(prefix + VARIANCE, pt.minimum(unit * ratio, widest))
    if not isinstance(variance, Variable):
        require_positive(variance, "slab_variance")
        return pt.constant(float(variance), dtype="float64")
    if variance.ndim != 0:
        raise ValueError(f"slab_variance must be a scalar, not {variance.ndim}-dimensional.")
    model = pm.modelcontext(None)
    if _is_distribution(variance) and variance not in model.root.basic_RVs:
        variance = model.register_rv(_checked(variance), prefix + VARIANCE)
    return variance.astype("float64")


def variance_marks(variance: Any, unit: float) -> Any:
    """Numbers by which a trace knows the arguments of `add_variance` again."""
    if isinstance(variance, str):
        return 1000.0 + list(NAMED).index(variance)
    if not isinstance(variance, Variable):
        return np.log(unit if variance is None else variance)
    if not _is_distribution(variance) or variance.name or rvs_in_graph(variance.owner.inputs):
        return 2000.0  # the user's own expression, which the trace's draws determine
    points = np.geomspace(1e-3, 1e5, 17)
    return 3000.0 + points * np.exp(pm.logp(variance, points).eval(mode=INTERPRETED))


def _is_distribution(variance: Variable) -> bool:
    op = getattr(variance.owner, "op", None)
    return isinstance(op, RandomVariable | pm.SymbolicRandomVariable)


def _checked(dist: Variable) -> Variable:
    """A copy of a ``.dist``, as registering it would tie the user's own to one model."""
    is_real = dist.dtype.startswith("float")
    parameters = [part for part in dist.owner.inputs if part in pm.modelcontext(None).basic_RVs]
    if not is_real or (not parameters and pm.logp(dist, -1e-12).eval(mode=INTERPRETED) > -np.inf):
        raise ValueError(
            "slab_variance must be a distribution of positive real numbers, such as "
            "pm.InverseGamma.dist(1, 1) or pm.LogNormal.dist(0, 2)."
        )
    return dist.owner.clone().outputs[dist.index]


def require_own(variance: Any) -> None:
    """A factory builds a new model, which can't refer to the variables of another."""
    if not isinstance(variance, Variable) or (_is_distribution(variance) and not variance.name):
        return
    if rvs_in_graph([variance]):
        raise ValueError(
            "slab_variance must be a .dist, not a variable of another model. To tie it to other "
            "variables, use MarginalRegression in a model of your own."
        )
