"""A model's normal variables, and which of them indicators switch."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.predictor import Reach, combines, partners
from pymc_tgs._graph.target import Snapshot


class NormalPrior(NamedTuple):
    """A variable is its mean plus its deviation, which has a prior that is centred at 0.

    In terms of deviations, centred and non-centred hierarchies are the same graph.
    """

    name: str
    value: Variable
    deviation: Variable  # the value itself, if the mean is 0
    mean: Variable | None
    sd: Variable  # with the value's shape. It is infinite for a flat prior
    covariance: Variable | None  # along the last axis


def normal_prior(snapshot: Snapshot, value: Variable) -> NormalPrior | None:
    rv, shape = snapshot.model.values_to_rvs[value], snapshot.point[value.name].shape
    kind = distribution_of(rv)
    if kind not in ("normal", "mv_normal", "flat") or snapshot.model.rvs_to_transforms[rv]:
        return None
    if not isinstance(value.type, pt.TensorType) or 0 in shape:
        return None
    if kind == "flat":
        return NormalPrior(rv.name, value, value, None, pt.constant(np.full(shape, np.inf)), None)
    mean, sd = snapshot.in_values(*rv.owner.op.dist_params(rv.owner))
    facts, covariance = snapshot.facts(), None
    if kind == "mv_normal":
        if np.size(facts[sd].value) != shape[-1] ** 2:
            return None
        covariance = sd.reshape((shape[-1], shape[-1]))
        sd = pt.sqrt(covariance[np.diag_indices(shape[-1])])
    sd = pt.broadcast_to(sd, shape)
    if not Reach([mean], snapshot.model.value_vars)[mean] and not np.any(facts[mean].value):
        return NormalPrior(rv.name, value, value, None, sd, covariance)
    return NormalPrior(rv.name, value, value.type(name=value.name), mean, sd, covariance)


class Switching:
    """A first look at the graph, which costs little in the many models that have no slab."""

    def __init__(self, snapshot: Snapshot, indicators: Collection[Variable]):
        model, self._snapshot = snapshot.model, snapshot
        self._reach = Reach(list(snapshot.factors.values()), model.value_vars)
        self.reals = [var for var in model.value_vars if var.dtype.startswith("float")]
        self._partners = partners(self._reach, self.reals)
        self._indicators = set(indicators)

    def _size(self, var: Variable) -> int:
        return self._snapshot.point[var.name].size

    def in_prior(self, var: Variable) -> set[Variable]:
        name = self._snapshot.model.values_to_rvs[var].name
        return self._indicators & self._reach[self._snapshot.factors[name]]

    def switches(self, var: Variable) -> set[Variable]:
        """The indicators that multiply a real variable."""
        return self._indicators & self._partners[var]

    def apart(self, slabs: Sequence[Variable]) -> list[Variable]:
        """The likeliest coefficients first, and none that multiplies an earlier one."""

        def misfit(var: Variable) -> tuple[bool, int]:
            indicators = max(map(self._size, self.switches(var)), default=0)
            return self._size(var) < indicators, abs(self._size(var) - indicators)

        kept: list[Variable] = []
        for var in sorted(slabs, key=misfit):
            if self._partners[var].isdisjoint(kept):
                kept.append(var)
        return kept

    def lookalike(self) -> Variable | None:
        """A real vector that goes into a matrix product with indicators of its own length."""
        for node in self._reach.nodes:
            used = self._reach[node.outputs[0]]
            if combines(node) and node.outputs[0].ndim:
                sizes = {self._size(var) for var in used & self._indicators} - {1}
                for var in self.reals:
                    if var in used and self._size(var) in sizes:
                        return var
        return None
