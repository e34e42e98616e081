"""PyMC's NUTS, on a function and with a mass matrix of ours."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotential

from pymc_tgs._base.types import Array, Rng
from .pymc import Step

NUTS_STATS = {
    name: kind
    for name, (kind, _) in pm.NUTS.stats_dtypes_shapes.items()
    if name not in ("tune", "warning")
}


class Nuts(pm.NUTS):
    """Between draws it holds neither a model nor a function, so it is cheap to copy."""

    __reduce__ = Step.__reduce__

    def __init__(
        self, vars: list, *, model: pm.Model, point: dict, mass: QuadPotential, target_accept: float
    ):
        function = SimpleNamespace(
            _pytensor_function=None, _raveled_inputs=True, _extra_vars_shared={}, dtype=mass.dtype
        )
        options = {"potential": mass, "target_accept": target_accept, "initial_point": point}
        rvs = [model.values_to_rvs[var] for var in vars]
        super().__init__(rvs, model=model, logp_dlogp_func=function, rng=0, **options)
        self._model = self.vars = self.integrator._logp_dlogp_func = None

    def move(self, function: Callable, start: Array, tuning: bool, rng: Rng) -> tuple[Array, dict]:
        """One draw and its stats. ``function`` gives the logp and its gradient."""
        self.tune, self.rng, self.potential.rng = tuning, rng, rng
        self.integrator._logp_dlogp_func = lambda values, _: function(values)
        try:
            with np.errstate(all="ignore"):
                end, (stats,) = self.astep(RaveledVars(start, ()))
        finally:
            self.integrator._logp_dlogp_func = None
        return end.data, {name: stats[name] for name in NUTS_STATS}
