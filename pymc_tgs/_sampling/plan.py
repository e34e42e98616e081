"""How a model is sampled and stored, and whether that fits in memory."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.budgets import DEFAULT_CACHE_BYTES, available_memory
from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace, make_container
from pymc_tgs._compat.pymc import (
    is_transformed_name,
    model_in_use,
    starting_points,
    with_other_steps,
)
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.layout import Point, correction_stat, probability_stat
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._regression.models.find import regressions_in, untouched_regression
from pymc_tgs._regression.models.signature import CHOICES, COLUMNS, OTHERS
from pymc_tgs._regression.models.slab_variance import MIXING, NAMED, VARIANCE
from pymc_tgs._regression.sources.marginal import direct_start
from pymc_tgs._step import TemperedGibbs
from pymc_tgs._summaries.stored_priors import PRIORS, prior_name
from pymc_tgs._summaries.variables import SPARSE_FORMAT
from .record import MOST_BATCHES, Record, stack_batches, stack_corrections, stack_padded

_WORKING_BYTES = 400  # for each indicator and chain: an estimate
_DRAW_BYTES = 500


class _QuietStep(TemperedGibbs):
    _serves_pm_sample = False
    given: Collection[str] = ()  # the variables whose start the user has set for this chain

    def __init__(self, *, initial_point: Point, **kwargs: Any):
        self._start = initial_point
        super().__init__(initial_point=initial_point, **kwargs)

    def _model_start(self) -> Point:
        return self._start

    def _is_given(self, var: Variable, start: Point) -> bool:
        return var.name in self.given or var.name in self._has_initval


_QuietStep.__name__ = "TemperedGibbs"  # as the log calls it


class Plan:
    """The model's steps, and which of its variables is stored sparsely."""

    def __init__(self, model: pm.Model, initvals: Any, chains: int, step_kwargs: dict[str, Any]):
        self.model, self._step_kwargs = model_in_use(model), step_kwargs
        self._initvals = _by_chain(initvals, chains)
        overrides = self._initvals if isinstance(initvals, list | tuple) else self._initvals[0]
        untouched = untouched_regression(model)  # which spares a small problem all work on graphs
        if untouched and initvals is None:
            self._starts: list[Point] = [direct_start(untouched, model.value_vars)] * chains
        else:
            self._starts = starting_points(model, overrides, chains)
        self.point = self._starts[0]
        vectors = [
            rv for rv in model.free_RVs if rv.ndim == 1 and distribution_of(rv) == "bernoulli"
        ]
        if not vectors:
            raise ValueError(
                "model has no vector of Bernoulli indicators to store sparsely. Use "
                "pm.sample(step=TemperedGibbs())."
            )
        self.name = max(vectors, key=lambda rv: self.point[rv.name].size).name
        self.size = self.point[self.name].size
        # The factory's `slab` matters only where gamma is 1, so it is stored there, as beta.
        factory = [found for found in regressions_in(model) if found.normal is None]
        is_plain = factory and self.name == "gamma" and factory[0].design.grouping is None
        self._scale = factory[0].design.scale if is_plain else None
        skipped = {self.name, "slab" if self._scale is not None else self.name}
        dense = [
            var
            for var in ([] if untouched else model.unobserved_value_vars)
            if var.name not in skipped and not is_transformed_name(var.name)
        ]
        inputs = [var for var in ancestors(dense) if var in model.value_vars]
        self._names = [var.name for var in dense]
        self._dense: Any = dense and pytensor.function(inputs, dense, mode=INTERPRETED)
        if untouched and (inputs := model.value_vars[1:]):
            self._names = [MIXING, VARIANCE]
            self._dense = partial(NAMED[untouched.slab_variance].values, untouched.default_variance)
        self._inputs = [var.name for var in inputs]

    def __getstate__(self) -> dict:
        return self.__dict__ | {"model": None}  # a chain does not need it, and it is slow to copy

    def _dense_values(self, point: Point) -> dict[str, Array]:
        values = self._dense(*(point[name] for name in self._inputs)) if self._dense else []
        return {name: np.array(value) for name, value in zip(self._names, values, strict=True)}

    def require_memory(self, chains: int, draws: int) -> None:
        dense = sum(value.nbytes for value in self._dense_values(self.point).values())
        cache = self._step_kwargs.get("cache_bytes", DEFAULT_CACHE_BYTES)
        needs = {
            "the Gram cache (lower cache_bytes)": min(cache, 8 * self.size**2),
            "the chains (lower chains)": chains * self.size * (_WORKING_BYTES + 8 * MOST_BATCHES),
            "the draws (lower draws, and raise flips_per_draw)": chains
            * draws
            * (_DRAW_BYTES + 2 * dense),
        }
        available = available_memory()
        if sum(needs.values()) > available:
            parts = ", ".join(f"{size / 1e9:,.1f} GB for {what}" for what, size in needs.items())
            raise MemoryError(
                f"This run needs about {sum(needs.values()) / 1e9:,.1f} GB, and "
                f"{available / 1e9:,.1f} GB are available: {parts}."
            )

    def build_steps(self) -> None:
        own = _QuietStep(model=self.model, initial_point=self.point, **self._step_kwargs)
        if probability_stat(self.name) not in own.stats_dtypes_shapes:
            raise ValueError(f"vars must include {self.name}, which sample stores sparsely.")
        self.step: Any = with_other_steps(self.model, own, self.point)
        self.has_only_jumps = own.has_only_jumps

    def begin(self, chain: int) -> Point:
        """Make this copy of the plan that of one chain, and return its start."""
        self.step.methods[0].given = set(self._initvals[chain])
        return self._starts[chain]

    def keep(self, record: Record, point: Point, stats: list[dict[str, Any]]) -> None:
        active = np.flatnonzero(point[self.name])
        scalars = {
            name: value
            for group in stats
            for name, value in group.items()
            if isinstance(value, int | float | np.generic)
        }
        estimates = stats[0][probability_stat(self.name)], stats[0].get(correction_stat(self.name))
        record.add(active, *estimates, self._dense_values(point), scalars)
        if self._scale is not None:
            record.effects.append(point["slab"][active] / self._scale[active])

    def container(self, records: list[Record]) -> Trace:
        coords = {"chain": np.arange(len(records)), "draw": np.arange(len(records[0].active))}
        stats = {
            name: (("chain", "draw"), np.array([record.stats[name] for record in records]))
            for name in records[0].stats
            if all(len(record.stats[name]) == len(coords["draw"]) for record in records)
        }
        constants = self.step.methods[0]._constant_stats
        attrs = {CHOICES: constants[CHOICES]} if CHOICES in constants else {}
        data = {
            var.name: xr.DataArray(var.data, coords=self._coords(var.name, var.data.shape))
            for var in self.model.data_vars
            if var.name in (PRIORS, COLUMNS, OTHERS, prior_name(self.name))
            and isinstance(var, Constant)
        }
        return make_container(
            posterior=self._posterior(records, coords),
            sample_stats=xr.Dataset(stats, coords, attrs),
            inclusion=self._inclusion(records),
            **({"constant_data": xr.Dataset(data)} if data else {}),
        )

    def _posterior(self, records: list[Record], coords: dict[str, Array]) -> xr.Dataset:
        draws = ("chain", "draw")
        slots, active = (*draws, f"{self.name}_slot"), f"{self.name}_active"
        positions = stack_padded([record.active for record in records], -1)
        arrays: dict[str, tuple] = {active: (slots, positions, {"sparse_of": self.name})}
        if self._scale is not None:
            effects = stack_padded([record.effects for record in records], 0.0)
            arrays["beta_active"] = (slots, effects, {"sparse_of": "beta", "positions": active})
        posterior = xr.Dataset(arrays, coords)
        for name in records[0].values:
            values = np.array([record.values[name] for record in records])
            labels = self._coords(name, values.shape[2:])
            posterior[name] = xr.DataArray(values, dims=(*draws, *labels), coords=labels)
        return posterior

    def _inclusion(self, records: list[Record]) -> xr.Dataset:
        batches, log_weight = stack_batches(records)
        labels = self._coords(self.name, (self.size,))
        arrays = {
            self.name: (("chain", "batch", *labels), batches),
            "log_weight": (("chain", "batch"), log_weight),
        }
        # By this a reader can tell that predictors were selected or reordered later.
        position = (*labels, np.arange(self.size, dtype=np.int32), {"count": self.size})
        coords = {
            "chain": np.arange(len(records)),
            "batch": np.arange(batches.shape[1]),
            **labels,
            f"{self.name}_position": position,
        }
        corrected, corrections = stack_corrections(records)
        if len(corrected):
            arrays[correction_stat(self.name)] = (("chain", "batch", "corrected"), corrections)
            coords["corrected"] = corrected
        return xr.Dataset(
            arrays, coords, {"pymc_tgs_format": SPARSE_FORMAT, "draws": len(records[0].active)}
        )

    def _coords(self, name: str, shape: tuple[int, ...]) -> dict[str, Array]:
        dims = self.model.named_vars_to_dims.get(name) or [None] * len(shape)
        coords = {}
        for axis, (dim, length) in enumerate(zip(dims, shape, strict=True)):
            labels = self.model.coords.get(dim)
            coords[dim or f"{name}_dim_{axis}"] = np.array(
                range(length) if labels is None else labels
            )
        return coords


def _by_chain(initvals: Any, chains: int) -> list[dict[str, Any]]:
    """Each chain's starting values, by name."""
    listed = list(initvals) if isinstance(initvals, list | tuple) else [initvals] * chains
    if not all(given is None or isinstance(given, Mapping) for given in listed):
        raise TypeError(
            "initvals must be a dict from variables to values, or a list of such dicts."
        )
    if len(listed) != chains:
        raise ValueError(
            f"initvals has {len(listed)} starts for {chains} chains. Give one for each chain, or "
            f"set chains={len(listed)}."
        )
    return [{getattr(key, "name", key): v for key, v in (given or {}).items()} for given in listed]
