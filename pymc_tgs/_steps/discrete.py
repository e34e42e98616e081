"""The step for variables of finite support."""

import logging
import warnings
from typing import Any

import numpy as np
import pymc as pm

from pymc_tgs._arguments import require_choice, require_count, require_positive
from pymc_tgs._conditionals.choose import choose_sources
from pymc_tgs._conditionals.source import Settings, Source
from pymc_tgs._graph.layout import Point
from pymc_tgs._graph.support import Supports
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._linear.gram import DEFAULT_CACHE_BYTES
from pymc_tgs._models.find import SIGNATURE, regressions_in
from pymc_tgs._steps.base import TemperedStep

_log = logging.getLogger("pymc.tgs")
MOST_VALUES = 2048
MOST_SLOTS = 2**22
_LARGE_TRACE = 25_000


class TemperedGibbs(TemperedStep):
    """The Tempered Gibbs Sampler, for discrete variables of finite support.

    Each jump goes to a coordinate whose value is unlikely given the others, so the chain
    crosses between correlated modes at which Gibbs sampling sticks. The step reads the model's
    graph to find the cheapest way to its conditionals, and logs its choice.

    Parameters
    ----------
    vars : list of variables, optional
        By default, every free variable with at most 2,048 values an element, and the
        coefficients of any spike-and-slab regression that the step can integrate out.
    variant : {"wtgs", "tgs"}
        ``"wtgs"`` flips a binary coordinate more often the likelier it is to be 1, which suits
        sparse indicators. ``"tgs"`` flips all equally often.
    explore : float
        The paper's k: how many coordinates' worth of flips wTGS spreads evenly over all.
    flips_per_draw : int, optional
        The number of jumps in a weighted draw. For exact draws, the mean that tuning aims at.
        The default depends on the model.
    weighted : bool, optional
        Weighted draws carry the stat ``log_weight`` and need `summary` or `resample`. They are
        the default when the step moves all the free variables at once, and an error beside
        another step. Otherwise draws are exact, and ``log_weight`` is 0.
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
    _warns_of_size = True

    def __init__(
        self,
        vars: Any = None,
        *,
        variant: str = "wtgs",
        explore: float = 5.0,
        flips_per_draw: int | None = None,
        weighted: bool | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
        cache_bytes: int = DEFAULT_CACHE_BYTES,
        fast_paths: bool = True,
    ):
        require_choice(variant, "variant", ("wtgs", "tgs"))
        require_positive(explore, "explore", or_zero=True)
        require_count(cache_bytes, "cache_bytes", least=0)
        self._asked_vars = vars
        self._settings = Settings(
            variant, float(explore), bool(weighted), int(cache_bytes), bool(fast_paths)
        )
        super().__init__(flips_per_draw, weighted, model, rng, initial_point, compile_kwargs)
        values = [self._snapshot.point[var.name] for var in self.vars]
        if self._warns_of_size and sum(value.size for value in values) >= _LARGE_TRACE:
            per_draw = sum(v.nbytes for v in values) + 4 * sum(
                map(np.prod, self._stat_shapes.values())
            )
            warnings.warn(
                f"pm.sample will store {per_draw / 1e6:.2f} GB for every 1,000 steps of a chain, "
                "and check the convergence of every element. For variable selection, "
                "pymc_tgs.sample(model) stores only the included predictors.",
                stacklevel=2,
            )

    def _find_sources(self, snapshot: Snapshot) -> list[Source]:
        model, asked = self._model, self._asked_vars is not None
        candidates = self._value_vars(self._asked_vars) if asked else model.value_vars
        continuous = [var for var in candidates if var.dtype.startswith("float")]
        bounds, supports, slots = {}, Supports(snapshot), 0.0
        for var in candidates:
            shape = snapshot.point[var.name].shape
            if var in continuous or 0 in shape:
                continue
            low, high = supports.guarded(model.values_to_rvs[var])
            counts = np.broadcast_to(np.floor(high) - np.ceil(low) + 1, shape)
            obstacle = _obstacle(counts, slots)
            if obstacle is None:
                low, high = np.broadcast_to(np.ceil(low), shape), np.broadcast_to(high, shape)
                bounds[var], slots = (low, np.maximum(high, low)), slots + counts.sum()
            elif asked:
                raise ValueError(
                    f"TemperedGibbs cannot sample {var.name}: {obstacle}. Leave it out of vars, "
                    "and pm.sample will assign it another step."
                )
            else:
                _log.info("TemperedGibbs leaves %s to PyMC: %s.", var.name, obstacle)
        sources = (
            choose_sources(snapshot, bounds, set(continuous), self._settings) if bounds else []
        )
        taken = {var for source in sources for var in source.vars}
        for var in continuous if asked else []:
            if var not in taken:
                raise ValueError(
                    f"TemperedGibbs cannot sample {var.name}: it is continuous. Leave it out of "
                    "vars, and pm.sample will give it to NUTS."
                )
        if not sources:
            raise ValueError(
                "The model has no free discrete variable with a finite support of at most "
                f"{MOST_VALUES} values, so TemperedGibbs has nothing to sample. Call pm.sample "
                "without it."
            )
        regressions = regressions_in(model)
        if len(regressions) == 1:
            self._constant_stats = {SIGNATURE: regressions[0].signature}
            self._factory_start = regressions[0].factory_start
        return sources


def _obstacle(counts: np.ndarray, slots_taken: float) -> str | None:
    if not np.isfinite(counts).all():
        return "its support is unbounded, or not known to be finite (pm.Truncated can bound it)"
    if counts.max() > MOST_VALUES:
        return f"it has {int(counts.max())} values, above the limit of {MOST_VALUES}"
    if counts.max() > 2 and slots_taken + counts.sum() > MOST_SLOTS:
        return (
            f"its elements have {int(counts.sum())} values in all, above the limit of {MOST_SLOTS}"
        )
    return None
