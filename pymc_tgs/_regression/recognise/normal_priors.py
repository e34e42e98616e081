"""A model's normal variables, and which of them indicators switch."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._compat.pymc import ZeroSumTransform
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.polynomial import degree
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
    log_prior: Variable | None = None  # of a field, which the fields above give a flat prior
    potentials: tuple[str, ...] = ()  # that are part of that


def normal_prior(snapshot: Snapshot, value: Variable) -> NormalPrior | None:
    rv, shape = snapshot.rvs[value], snapshot.point[value.name].shape
    kind, transform = distribution_of(rv), snapshot.model.rvs_to_transforms[rv]
    if not isinstance(value.type, pt.TensorType) or 0 in shape:
        return None
    if kind == "zero_sum_normal" and type(transform) is ZeroSumTransform:  # which is a rotation
        (sd,) = snapshot.in_values(rv.owner.op.dist_params(rv.owner)[0])
        return NormalPrior(rv.name, value, value, None, pt.broadcast_to(sd, shape), None)
    if kind not in ("normal", "mv_normal", "flat") or transform:
        return None
    if kind == "flat":
        return _flat(snapshot, value)
    mean, sd = snapshot.in_values(*rv.owner.op.dist_params(rv.owner))
    facts, covariance = snapshot.facts(), None
    if kind == "mv_normal":
        if np.size(facts[sd].value) != shape[-1] ** 2:
            return None
        covariance = sd.reshape((shape[-1], shape[-1]))
        sd = pt.sqrt(covariance[np.diag_indices(shape[-1])])
    sd = pt.broadcast_to(sd, shape)
    if not Reach([mean], snapshot.value_vars)[mean] and not np.any(facts[mean].value):
        return NormalPrior(rv.name, value, value, None, sd, covariance)
    return NormalPrior(rv.name, value, value.type(name=value.name), mean, sd, covariance)


def _flat(snapshot: Snapshot, value: Variable) -> NormalPrior:
    sd = pt.constant(np.full(snapshot.point[value.name].shape, np.inf))
    return NormalPrior(snapshot.rvs[value].name, value, value, None, sd, None)


class Switching:
    """A first look at the graph, which costs little in the many models that have no slab."""

    def __init__(self, snapshot: Snapshot, indicators: Collection[Variable]):
        self._snapshot = snapshot
        self._reach = Reach(list(snapshot.factors.values()), snapshot.value_vars)
        self.reals = [var for var in snapshot.value_vars if var.dtype.startswith("float")]
        self._partners = partners(self._reach, self.reals)
        self._indicators = set(indicators)

    def _size(self, var: Variable) -> int:
        return self._snapshot.point[var.name].size

    def in_prior(self, var: Variable) -> set[Variable]:
        name = self._snapshot.rvs[var].name
        return self._indicators & self._reach[self._snapshot.factors[name]]

    def switches(self, var: Variable) -> set[Variable]:
        """The indicators that multiply a real variable."""
        return self._indicators & self._partners[var]

    def scales(self, priors: Mapping[Variable, NormalPrior | None]) -> set[Variable]:
        """Those that multiply a longer variable with a prior, be it through a function like exp."""
        pairs = ((a, b) for a in priors for b in self._partners[a] if b in priors)
        by_size = (sorted(pair, key=self._size) for pair in pairs)
        return {a for a, b in by_size if priors[b] and self._size(a) < self._size(b)}

    def term_prior(self, var: Variable, apart: Collection[Variable]) -> NormalPrior | None:
        """That of a variable which no indicator switches, if it is normal given all others.

        A field's may not involve the variables in ``apart``.
        """
        snapshot = self._snapshot

        def is_quadratic(name: str) -> bool:
            graph = snapshot.factors[name]
            used = self._reach[graph]
            return var in used and used.isdisjoint(apart) and degree(graph, [var]) <= 2

        names = (potential.name for potential in snapshot.model.potentials)
        potentials, prior = tuple(filter(is_quadratic, names)), normal_prior(snapshot, var)
        if prior is not None and prior.covariance is None and not potentials:
            return prior
        own, is_flat = snapshot.rvs[var].name, distribution_of(snapshot.rvs[var]) == "flat"
        if not (isinstance(var.type, pt.TensorType) and (is_flat or is_quadratic(own))):
            return None
        log_prior = sum(snapshot.factors[name].sum() for name in (own, *potentials))
        return _flat(snapshot, var)._replace(log_prior=log_prior, potentials=potentials)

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
