"""The step for discrete variables."""

import logging

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.budgets import DEFAULT_CACHE_BYTES
from pymc_tgs._base.types import Seed
from pymc_tgs._base.warnings import warn
from pymc_tgs._chain.source import Settings, Source
from pymc_tgs._chain.tempered_step import TemperedStep, Variables
from pymc_tgs._choose import choose_sources
from pymc_tgs._compat.pymc import has_own_step
from pymc_tgs._compat.pytensor import without_numba
from pymc_tgs._discrete.cell_sizes import too_wide
from pymc_tgs._graph.indices import guard_indices, hides_an_index
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.loops import remove_loops
from pymc_tgs._graph.support import Supports
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._regression.models.find import Located, regressions_in, untouched_regression
from pymc_tgs._regression.models.signature import signatures
from pymc_tgs._regression.sources.marginal import DirectSource, direct_start

_log = logging.getLogger("pymc.tgs")
_LARGE_TRACE = 25_000


class TemperedGibbs(TemperedStep):
    """The Tempered Gibbs Sampler, for discrete variables.

    Each jump goes to a coordinate whose value is unlikely given the others, so the chain
    crosses between correlated modes at which Gibbs sampling sticks. The step reads the model's
    graph to find the cheapest way to its conditionals, and logs its choice.

    Parameters
    ----------
    vars : list of variables, optional
        By default, every free integer variable, and the normal coefficients of any spike-and-slab
        regression, which the step integrates out of the flips under any likelihood. If labels are
        independent or form chains, it takes the real variables too, and moves them by NUTS with
        those labels summed out. Name only the integer variables to leave the others to PyMC.
        Setting ``variant``, ``explore`` or ``flips_per_draw`` does that too.
    variant : {"wtgs", "tgs"}
        ``"wtgs"`` flips a binary coordinate more often the likelier it is to be 1, which suits
        sparse indicators. ``"tgs"`` flips all equally often.
    explore : float, optional
        The paper's k: how many coordinates' worth of flips wTGS spreads evenly over all. The
        default is the paper's 5, or 0.15 in a regression with more than one flip a draw.
    flips_per_draw : int, optional
        The mean number of jumps in a draw, which tuning aims at. A weighted draw has just so many.
        The default depends on the model, and lets unweighted draws take cheaper moves than jumps.
    weighted : bool
        By default the draws follow the posterior: the importance weights act inside each draw.
        True gives the paper's algorithm, whose draws carry their weights in the stat
        ``log_weight``. ArviZ ignores those, so use `summary` or `resample`. It is an error beside
        another step, or with over 2,048 values an element.
    target_accept : float, optional
        For the NUTS that the step runs, 0.8 by default. Given this, the step runs NUTS on the real
        variables even if it sums nothing out.
    model : pymc.Model, optional
        By default, the model of the ``with`` block.
    rng : int or numpy.random.Generator, optional
        Used only outside ``pm.sample``, which seeds each chain itself.
    initial_point : dict, optional
        A point at which to read shapes and check the fast paths. Chains start at
        ``pm.sample``'s ``initvals``.
    compile_kwargs : dict, optional
        Passed to PyTensor. A ``mode`` other than numba makes the step call the logp from Python.
    cache_bytes : int
        The memory for a regression's Gram matrix, 1 GiB by default. If the whole matrix does not
        fit, recent rows are kept and the step works on blocks of columns.
    fast_paths : bool
        False makes the step use the plain logp, whatever the model's structure. That is slow, and
        meant for when the step reports that a fast path differs from the logp.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab(X, y):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    >>> pymc_tgs.inclusion_probabilities(idata)

    References
    ----------
    Zanella, G. and Roberts, G. (2019). Scalable importance tempering and Bayesian variable
    selection. Journal of the Royal Statistical Society B, 81(3).
    """

    name = "tempered_gibbs"

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        variant: str = "wtgs",
        explore: float | None = None,
        flips_per_draw: int | None = None,
        weighted: bool = False,
        target_accept: float | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
        cache_bytes: int = DEFAULT_CACHE_BYTES,
        fast_paths: bool = True,
    ):
        self._asked_vars = vars
        self._settings = Settings(
            variant, explore, flips_per_draw, weighted, cache_bytes, fast_paths, target_accept
        )
        super().__init__(flips_per_draw, weighted, model, rng, initial_point, compile_kwargs)
        values = [self._default_start[var.name] for var in self.vars]
        if self._serves_pm_sample and sum(value.size for value in values) >= _LARGE_TRACE:
            stats = sum(map(np.prod, self._stat_shapes.values()))
            per_draw = sum(value.nbytes for value in values) + 4 * stats
            warn(
                f"pm.sample will store {per_draw / 1e6:.2f} GB for every 1,000 steps of a chain, "
                "and check the convergence of every element. For variable selection, "
                "pymc_tgs.sample(model) stores only the included predictors."
            )

    def _build(self, point: Point | None) -> None:
        model, is_plain = self._model, self._asked_vars is None and self._settings.fast_paths
        untouched = untouched_regression(model) if is_plain and not self._compile_kwargs else None
        if untouched:
            self._default_start = direct_start(untouched, model.value_vars)
            self._has_initval = set()
            source = DirectSource(untouched, model.value_vars, self._settings)
            self._take([source], model.value_vars)
            self._model = None  # it is slow to copy for each chain
        else:
            super()._build(point)
        if len(regressions := regressions_in(model)) == 1:
            self._know(*regressions)

    def _know(self, regression: Located) -> None:
        # Only the step that moves the indicators signs, as PyMC would interleave two signatures.
        model = regression.model
        used = set(ancestors([regression.gamma], model.free_RVs))
        first = next((model.rvs_to_values[rv] for rv in model.free_RVs if rv in used), None)
        if first in self.vars:
            self._constant_stats |= signatures(regression)
        if self._serves_pm_sample and regression.normal and not regression.from_summary:
            _log.info(
                "The coefficients of %r are integrated out, so pm.sample_posterior_predictive "
                "can't replicate it. Use pymc_tgs.predict, and pymc_tgs.draw_coefficients.",
                regression.name,
            )

    def _find_sources(self, snapshot: Snapshot) -> list[Source]:
        model, asked = self._model, self._asked_vars is not None
        candidates = self._value_vars(self._asked_vars) if asked else model.value_vars
        continuous = [var for var in candidates if var.dtype.startswith("float")]
        if self._settings.fast_paths:
            remove_loops(snapshot)
        supports = Supports(snapshot)
        integers = [v for v in candidates if v not in continuous and snapshot.point[v.name].size]
        bounds = {var: supports.guarded(var) for var in integers}
        guard_indices(snapshot, supports)
        if hides_an_index(snapshot, too_wide(bounds, model)):
            snapshot.compile_kwargs["mode"] = without_numba()
        totals = list(filter(supports.has_fixed_total, integers))
        reals = {var for var in continuous if not has_own_step(snapshot.rvs[var])}
        sources = choose_sources(snapshot, bounds, totals, reals, self._settings)
        taken = {v for source in sources for v in source.vars if v not in source.shared_vars}
        for var in continuous if asked else []:
            if var not in taken:
                raise ValueError(
                    f"TemperedGibbs cannot sample {var.name}: it is continuous. Leave it out of "
                    "vars, and pm.sample will give it to NUTS."
                )
        if asked and not continuous and self._settings.target_accept is not None:
            raise ValueError(
                "With only discrete variables in vars, the step runs no NUTS. Pass target_accept "
                "to pm.sample, or leave vars out."
            )
        if not sources:
            raise ValueError(
                "The model has no free discrete variable, so TemperedGibbs has nothing to sample. "
                "Call pm.sample without it, or give an integer CustomDist dtype='int64'."
            )
        return sources
