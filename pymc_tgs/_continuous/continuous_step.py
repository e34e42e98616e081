"""The step for variables whose full conditionals are normal."""

import pymc as pm

from pymc_tgs._base.arguments import require_choice, require_positive
from pymc_tgs._base.types import Seed
from pymc_tgs._chain.source import Source
from pymc_tgs._chain.tempered_step import TemperedStep, Variables
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot, Target
from .gaussian import FORMS, GaussianSource


class ContinuousTemperedGibbs(TemperedStep):
    """The Tempered Gibbs Sampler, for continuous variables whose full conditionals are normal.

    It helps with strong pairwise or negative correlation. It does no better than Gibbs sampling
    when many variables are positively correlated.

    Parameters
    ----------
    vars : variable or list of variables
        The logp must be quadratic in each of their elements, of which there may be 2,048.
    conditional : {"mixed", "tempered", "student-t"}
        What replaces a conditional f: the even mixture of f and f^power, which keeps the
        variance of the weights below 1; f^power alone; or a Student t with 0.2 degrees of
        freedom.
    power : float, optional
        The paper's β, in (0, 1]. By default each element's conditional variance over its
        marginal variance, which is 1 − ρ² for a pair. ``"student-t"`` has no power.
    flips_per_draw, weighted, model, rng, initial_point, compile_kwargs
        As for `TemperedGibbs`. Weighted draws need variables that are jointly normal.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.MvNormal("x", mu=[0, 0], cov=[[1, 0.999], [0.999, 1]])
    ...     idata = pm.sample(step=pymc_tgs.ContinuousTemperedGibbs([x]))
    """

    name = "continuous_tempered_gibbs"

    def __init__(
        self,
        vars: Variables,
        *,
        conditional: str = "mixed",
        power: float | None = None,
        flips_per_draw: int | None = None,
        weighted: bool = False,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
    ):
        require_choice(conditional, "conditional", FORMS)
        if power is not None:
            require_positive(power, "power")
            if power > 1:
                raise ValueError(
                    f"power must be at most 1, to flatten the conditional, not {power}."
                )
        self._asked_vars, self._form, self._power = vars, conditional, power
        super().__init__(flips_per_draw, weighted, model, rng, initial_point, compile_kwargs)

    def _find_sources(self, snapshot: Snapshot) -> list[Source]:
        vars = self._value_vars(self._asked_vars)
        for var in vars:
            if not var.dtype.startswith("float"):
                raise ValueError(
                    f"The full conditional of {var.name} is not normal: it is discrete. Give it "
                    "to TemperedGibbs."
                )
        target = Target(snapshot, Layout(vars, snapshot.point))
        return [GaussianSource(target, self._form, self._power)]
