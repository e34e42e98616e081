"""A sampled model's labels, as functions of the other variables in its trace."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import chain, repeat

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.errors import Unreadable, Unrecognised
from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace, get_group, with_groups
from pymc_tgs._compat.pymc import without_transforms
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._discrete.cell_sizes import too_wide
from pymc_tgs._discrete.forest import Forest, plant
from pymc_tgs._graph.cliques import Cliques
from pymc_tgs._graph.indices import guard_indices
from pymc_tgs._graph.layout import Space, names_of
from pymc_tgs._graph.loops import remove_loops
from pymc_tgs._graph.support import Supports
from pymc_tgs._graph.target import Snapshot, Target
from pymc_tgs._summaries.variables import posterior_of, read_variable, stored_variables

_DATA = "observed_data", "constant_data"


class Sampled:
    """A model on the scales of its trace, with no variable that is irrelevant to ``wanted``."""

    def __init__(self, idata: Trace, model: pm.Model, wanted: Collection[str] = ()):
        self.idata, self.model = _in_order_of(model, idata), without_transforms(model)
        _require_same_data(self.idata, model)
        shapes, stored = model.eval_rv_shapes(), stored_variables(idata)
        point = {}
        for rv in self.model.free_RVs:
            point[rv.name] = np.zeros(shapes[rv.name], rv.dtype)
            if rv.name in stored or rv.dtype.startswith("float"):
                point[rv.name] = self.draws(rv.name, shapes[rv.name])[0].astype(rv.dtype)
        self.snapshot = snapshot = Snapshot(self.model, point, None)
        remove_loops(snapshot)
        self._supports = Supports(snapshot)
        self.whole = copy(snapshot)  # in which every variable has its factor
        snapshot.factors = dict(snapshot.factors)
        self._drop_leaves(set(ancestors([self.model[name] for name in wanted])))

    def draws(self, name: str, shape: tuple[int, ...]) -> Array:
        """One row for each draw of each chain."""
        if name not in stored_variables(self.idata):
            raise ValueError(
                f"idata lacks the model's variable {name!r}. Pass the model that was sampled, and "
                "sample with all its variables stored."
            )
        if (variable := read_variable(self.idata, name)).shape != tuple(shape):
            raise ValueError(
                f"{name!r} has the shape {variable.shape} in idata and {tuple(map(int, shape))} in "
                "model. Pass the model that was sampled, with the same data."
            )
        draws = (
            variable.draws if isinstance(variable.draws, np.ndarray) else variable.draws.toarray()
        )
        return draws.reshape(len(draws), *shape)

    def labelled(self, name: str, values: Array, draws: xr.Dataset | None = None) -> xr.DataArray:
        """With the variable's coords. Given the ``draws``, the values have a row for each."""
        coords = {} if draws is None else {dim: draws[dim].values for dim in ("chain", "draw")}
        shape, dims = values.shape[bool(coords) :], self.model.named_vars_to_dims.get(name, ())
        values = values.reshape((*map(len, coords.values()), *shape))
        for axis, (length, dim) in enumerate(zip(shape, chain(dims, repeat(None)), strict=False)):
            labels = self.model.coords.get(dim) or range(length)
            coords[dim or f"{name}_dim_{axis}"] = pd.Index(labels, tupleize_cols=False)
        return xr.DataArray(values, coords, list(coords), name)

    def _drop_leaves(self, kept: set[Variable]) -> None:
        """What nothing depends on, such as a missing response, integrates to 1."""
        factors, used = self.snapshot.factors, set[Variable]()
        for rv in [*self.model.potentials, *self.model.observed_RVs, *self.model.free_RVs[::-1]]:
            value = self.model.rvs_to_values.get(rv)
            if rv in self.model.free_RVs and rv not in kept and value not in used:
                del factors[rv.name]
            else:
                used.update(ancestors([factors[rv.name]]))

    def linked_labels(self, graphs: Sequence[Variable], apart: Collection = ()) -> list[Variable]:
        """The discrete variables of the graphs, and those that share a factor with any found."""
        discrete = set(self.snapshot.discrete_vars) - set(apart)
        scopes = [discrete.intersection(ancestors([g])) for g in self.snapshot.factors.values()]
        found = discrete.intersection(ancestors(graphs))
        while more := [scope for scope in scopes if scope & found and not scope <= found]:
            found = found.union(*more)
        return [var for var in self.snapshot.discrete_vars if var in found]

    def target_of(self, labels: list[Variable]) -> Target[Space]:
        bounds = {var: self._supports.guarded(var) for var in labels}
        guard_indices(self.snapshot, self._supports)
        for var in too_wide(bounds, self.model):
            raise Unrecognised(
                f"{var.name} has too many values, or no bounds, which pm.Truncated can give it"
            )
        return Target(self.snapshot, Space(bounds, self.snapshot.point))


def _in_order_of(model: pm.Model, idata: Trace) -> Trace:
    """In case the trace has been sorted by a coordinate."""
    orders: dict[object, Array] = {}
    for dim, index in posterior_of(idata).indexes.items():
        labels = pd.Index(model.coords.get(dim) or (), tupleize_cols=False)
        if index.is_unique and len(labels) == len(index) and not labels.equals(index):
            order = index.get_indexer(labels)
            orders |= {dim: order} if order.min() >= 0 else {}
    groups = {name: get_group(idata, name) for name in ("posterior", *_DATA)}
    taken = {k: g.isel(orders, missing_dims="ignore") for k, g in groups.items() if g is not None}
    return with_groups(idata, **taken)


def _require_same_data(idata: Trace, model: pm.Model) -> None:
    own = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    own |= {var.name: var for var in model.data_vars}
    for group in _DATA:
        for name, stored in (get_group(idata, group) or {}).items():
            if name in own:
                values = np.ravel(own[name].eval(mode=INTERPRETED))
                is_alike = values.size == stored.size
                if not (is_alike and np.allclose(values, np.ravel(stored), 1e-6, 0, True)):
                    raise ValueError(
                        f"{name!r} has other values in model than when idata was sampled. Pass "
                        "the model that was sampled, with the same data."
                    )


def forest_of(cliques: Cliques) -> Forest:
    counts = cliques.target.layout.counts
    if (forest := plant(cliques.scopes, cliques.strides, cliques.starts, counts)) is None:
        raise Unrecognised
    return forest


@contextmanager
def needing_a_forest(labels: list[Variable], job: str, cure: str) -> Iterator[None]:
    try:
        yield
    except (Unrecognised, Unreadable) as error:
        reason = (
            "they are not independent given the other variables, nor chains or trees of few values"
        )
        raise ValueError(
            f"The values of {names_of(labels)} {job}, because {str(error) or reason}. {cure}"
        ) from error.__cause__
