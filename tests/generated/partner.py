"""The step for the real variables that the step under test leaves."""

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from scipy.special import softmax

from tests.generated.case import discrete_part


def partner_of(step, case):
    rest = [var for var in case.model.value_vars if var not in step.vars]
    if not rest:
        return None
    if case.is_sampled:
        return pm.NUTS(
            rest, max_treedepth=3, early_max_treedepth=3, step_scale=1.0, model=case.model
        )
    if any(source.extra_vars or step.name != "tempered_gibbs" for source in step._sources):
        # These leave the grid.
        return pm.Metropolis(rest, scaling=2.0, model=case.model)
    return GridGibbs(rest, case=case, model=case.model)


class GridGibbs(BlockedStep):
    """Exact draws from the quadrature's nodes, given the discrete variables.

    Interpreted, PyMC's own steps cost ten times as much and mix worse.
    """

    name = "grid_gibbs"
    default_blocked = True

    def __init__(self, vars, case, model):
        self.vars, self.rng, self.states = vars, np.random.default_rng(0), case.states
        self.given = [name for name in case.states if name not in {var.name for var in vars}]
        keys, self.conditionals = discrete_part(case.states, self.given), {}
        # The nodes vary fastest, so each discrete state has one run of rows.
        starts = np.r_[0, 1 + np.flatnonzero(np.diff(keys, axis=0).any(axis=1))]
        for start, part in zip(starts, np.split(case.log_density, starts[1:]), strict=True):
            if np.isfinite(part).any():
                self.conditionals[tuple(keys[start])] = start, softmax(part).cumsum()

    def step(self, point):
        key = tuple(np.hstack([np.ravel(point[name]) for name in self.given]).tolist())
        if key not in self.conditionals:
            raise AssertionError(f"the forbidden state {key} was drawn")
        start, cumulative = self.conditionals[key]
        row = start + cumulative.searchsorted(self.rng.random() * cumulative[-1])
        return point | {var.name: np.array(self.states[var.name][row]) for var in self.vars}, []
