"""Recognise a spike-and-slab regression whose coefficients are variables, under any likelihood."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._compat.pytensor import merged, substituted
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.layout import Layout
from pymc_tgs._graph.ops import SHAPES, distribution_of, op_of
from pymc_tgs._graph.polynomial import degree
from pymc_tgs._graph.predictor import Reach, Region
from pymc_tgs._graph.target import Snapshot, depends_on
from .fields import Field
from .links import link_arguments, parameters_of, ratio_of
from .named import Named, named_likelihood
from .normal_priors import NormalPrior, Switching, normal_prior
from .switched_columns import Columns, Obstacle, read_columns

LINEAR_PART = "(linear part)"
_FEW_IN_A_ROW, _MANY = 8, 256  # columns. Local terms then cost far less than a Gram matrix


class Slab(NamedTuple):
    """The normal variables reach the rest of the logp only through the *linear part* of some
    predictors. That is what their columns add, beyond an offset that has all of them at 0."""

    indicators: list[Variable]
    normals: list[NormalPrior]
    columns: Columns
    factors: list[str]  # the names of the likelihoods, and then of the normals' priors
    linear_part: Variable
    likelihood: list[Variable]  # logps, in terms of that. Empty if `named` stands for them
    named: Named | None  # with the offset in place of the predictor
    scale: str | None = None  # of the effects, if `as_written` finds them to be log ratios
    fields: tuple[Field, ...] = ()
    left_behind: tuple[str, ...] = ()  # normal variables in the predictor that are not its terms

    @property
    def is_textbook(self) -> bool:
        """Whether it is ``X @ (gamma * beta)`` with priors of mean 0, in a named likelihood."""
        is_centred = all(prior.mean is None for prior in self.normals)
        is_plain = self.columns.is_one_product and self.indicators[0].ndim == 1
        return self.named is not None and is_plain and is_centred


class Lookalike(Unrecognised):
    """A spike-and-slab that can't be integrated out. The argument says why, for the log."""


def find_slab(
    snapshot: Snapshot, indicators: Sequence[Variable], allowed: Collection[Variable],
    with_terms: bool = True,
) -> Slab:  # fmt: skip
    """The regression on some of the indicators, whose coefficients are among ``allowed``.

    It starts with every normal variable, and leaves out those that stand in the way.
    """
    look = Switching(snapshot, indicators)
    priors, switches = {}, {}
    for var in look.reals:
        if (look.switches(var) or look.in_prior(var)) and (prior := normal_prior(snapshot, var)):
            priors[var] = prior
            switches[var] = look.switches(var) | Reach([prior.sd], indicators)[prior.sd]
    switched = [var for var in priors if switches[var]]
    slabs = look.apart([var for var in switched if var in allowed and _is_proper(priors[var])])
    if not slabs:
        raise _why_none(snapshot, look, allowed)
    indicators = [var for var in indicators if any(var in switches[slab] for slab in slabs)]
    apart = {*indicators, *switched}
    found = {var: look.term_prior(var, apart) for var in look.reals if var not in switched}
    scales = look.scales(found)
    terms = {var: prior for var, prior in found.items() if prior and var not in scales}
    priors, others = priors | terms, list(terms) if with_terms else []
    reasons = []
    while slabs and indicators:
        normals = [priors[var] for var in look.reals if var in slabs or var in others]
        try:
            slab = (match := _Match(snapshot, indicators, normals, slabs)).slab()
            behind = (terms[v].name for v in terms if v not in others and v in match.in_predictor)
            return match.with_fields(slab)._replace(left_behind=tuple(behind))
        except Obstacle as obstacle:
            blamed = set(obstacle.culprits)
            if slabs[0] in blamed and obstacle.may_be_of_terms and others:
                large = [var for var in others if snapshot.point[var.name].size > _FEW_IN_A_ROW]
                blamed = set(large or others)
            if blamed.intersection(others):
                blamed.intersection_update(others)
            reasons += [obstacle.reason] if obstacle.reason and blamed.isdisjoint(others) else []
            slabs, others, indicators = (
                [var for var in vars if var not in blamed] for vars in (slabs, others, indicators)
            )
    raise Lookalike(reasons[0]) if reasons else _why_none(snapshot, look, allowed)


def as_written(snapshot: Snapshot, slab: Slab) -> Slab:
    """With the effects of the model's own linear predictor, for a slab without terms.

    The sampler leaves a scale or a sign wherever it suits it: in the matrix, or in the likelihood.
    """
    match = _Match(snapshot, slab.indicators, slab.normals, [prior.value for prior in slab.normals])
    try:
        return match.as_written(slab)
    except (Obstacle, Unrecognised):
        raise ValueError(
            f"The effects of {slab.normals[0].name} can't be read from the model: it does not show "
            "one linear predictor, with one scale for all rows and responses. Make the effects "
            "that you mean a pm.Deterministic, and use summary(idata, given=...)."
        ) from None


def _is_proper(prior: NormalPrior) -> bool:
    return not np.isinf(getattr(prior.sd, "data", 0.0)).any()


def _why_none(snapshot: Snapshot, look: Switching, allowed: Collection[Variable]) -> Unrecognised:
    if (var := look.lookalike()) is None or var not in allowed:
        return Unrecognised()
    name, prior = snapshot.rvs[var].name, normal_prior(snapshot, var)
    if prior is None or not _is_proper(prior):
        return Lookalike(f"the prior of {name} is not a Normal or MvNormal without a transform")
    if not look.switches(var) and not look.in_prior(var):
        return Lookalike(f"no indicator multiplies {name} itself, or sets its standard deviation")
    return Lookalike(f"{name} does not enter as a constant matrix times indicators times {name}")


class _Match:
    """One attempt, with a given choice of variables. It raises an `Obstacle` if that won't do."""

    def __init__(
        self, snapshot: Snapshot, indicators: list[Variable], normals: list[NormalPrior],
        slabs: list[Variable],
    ):  # fmt: skip
        self._snapshot, self._indicators, self._normals = snapshot, indicators, normals
        self._slabs = set(slabs)
        self._values = {prior.deviation: prior.value for prior in normals}
        self._at = {var: snapshot.point[var.name] for var in snapshot.value_vars}
        self._at |= {prior.deviation: self._at[prior.value] for prior in normals}
        self._facts = Facts(self._at, ())
        self.in_predictor: set[Variable] = set()

    def _linked(self, prior: NormalPrior) -> list[NormalPrior]:
        """A field's prior, and those of the others that move with it, such as its drift."""
        used = set(ancestors([prior.log_prior])) - {prior.value}
        return [prior, *(other for other in self._normals if other.value in used)]

    def with_fields(self, slab: Slab) -> Slab:
        """All their elements become terms, be it with a column of zeros."""
        fields, columns = [], slab.columns
        layout = Layout([prior.value for prior in self._normals], self._snapshot.point)
        is_lacking = np.zeros(layout.size, bool)
        for prior in (prior for prior in self._normals if prior.log_prior is not None):
            vars = [other.value for other in self._linked(prior)]
            if (field := Field.of(self._snapshot, vars, prior.log_prior)) is None:
                raise Obstacle(vars[1:] or vars)
            fields.append(field)
            for var in vars:
                is_lacking[layout.slices[var.name]] = True
        is_lacking[columns.elements] = False
        if len(lacking := np.flatnonzero(is_lacking)):
            deviations = pt.concatenate([prior.deviation.ravel() for prior in self._normals])
            zeros = sp.csc_array((columns.terms.shape[0], len(lacking)))
            columns = columns._replace(
                terms=sp.hstack([columns.terms, zeros], format="csc"),
                effects=pt.concatenate([columns.effects, deviations[lacking]]),
                elements=np.append(columns.elements, lacking),
            )
        return slab._replace(columns=columns, fields=tuple(fields))

    def slab(self) -> Slab:
        self._check_priors()
        values, priors = list(self._values.values()), [prior.name for prior in self._normals]
        priors += [name for prior in self._normals for name in prior.potentials]
        factors = self._snapshot.factors
        names = [k for k, graph in factors.items() if k not in priors and depends_on(graph, values)]
        if not names:
            raise Obstacle(values)
        named = named_likelihood(self._snapshot, names[0]) if len(names) == 1 else None
        graphs = self._in_deviations([*(factors[name] for name in names), *(named or ())[1:]])
        likelihood, switches = graphs[: len(names)], Reach(graphs, self._indicators)
        region = Region(likelihood, self._values, switches, self._facts)
        self._check_predictors(region)
        if named is not None:
            with suppress(Obstacle):
                named = Named(named.family, *graphs[len(names) :])
                return self._by_name(named, switches, names + priors)
        columns = self._columns(region, region.predictors)
        linear_part = pt.tensor(LINEAR_PART, shape=(columns.terms.shape[0],), dtype="float64")
        stand_ins, start = {}, 0
        for var in region.predictors:
            shape = self._facts.shape(var)
            part = linear_part[start : (start := start + int(np.prod(shape)))].reshape(shape)
            stand_ins[var] = (self._offset(var) + part).astype(var.dtype)
        likelihood = substituted(likelihood, stand_ins)
        for name, graph in zip(names, likelihood, strict=True):
            for var in set(self._indicators).intersection(ancestors([graph])):
                raise Obstacle([var], f"{var.name} also enters {name!r} outside the predictor")
        found = self._indicators, self._normals, columns, names + priors
        return Slab(*found, linear_part, likelihood, None)

    def _check_priors(self) -> None:
        """No sd may depend on a normal variable that moves, nor a covariance on an indicator."""
        for prior in self._normals:
            if prior.covariance is not None and depends_on(prior.covariance, self._indicators):
                raise Obstacle([prior.value], f"the covariance of {prior.name} has indicators")
            spreads = [prior.sd] if prior.covariance is None else [prior.covariance]
            if used := set(self._values.values()).intersection(ancestors(spreads)):
                reason = f"the scale of {prior.name} depends on other coefficients"
                raise Obstacle(used - self._slabs or [prior.value], reason)
            if prior.log_prior is not None:
                self._check_field(prior)

    def _check_field(self, prior: NormalPrior) -> None:
        """Its prior must be a quadratic in all that move, whose own means must stay."""
        vars, moving = [prior.value], list(self._values.values())
        for other in self._linked(prior)[1:]:
            vars.append(other.value)
            has_parent = other.mean is not None and depends_on(other.mean, moving)
            if has_parent or degree(prior.log_prior, vars) > 2:
                raise Obstacle([other.value])

    def _in_deviations(self, graphs: list[Variable]) -> list[Variable]:
        """With fixed shapes as constants, and each repeated expression as one."""
        sums: dict[Variable, Variable] = {}
        for prior in self._normals:  # in the model's order, so that parents come first
            if prior.mean is not None:
                (mean,) = substituted([prior.mean], sums)
                sums[prior.value] = (mean + prior.deviation).astype(prior.value.dtype)
        graphs = substituted([pt.as_tensor(graph) for graph in graphs], sums)
        shapes = {
            var: pt.constant(self._facts[var].value, dtype=var.dtype)
            for var in ancestors(graphs)
            if isinstance(op_of(var.owner), SHAPES) and self._facts[var].constant
        }
        return merged(substituted(graphs, shapes))

    def _check_predictors(self, region: Region) -> None:
        used = {var: {self._values[v] for v in region.reach[var]} for var in region.predictors}
        if stray := [var for vars in used.values() if vars.isdisjoint(self._slabs) for var in vars]:
            raise Obstacle(stray)
        for var, vars in used.items():
            if var not in region.spread:
                name = min(var.name for var in vars & self._slabs)
                reason = f"{name} also enters the logp outside the linear predictor"
                raise Obstacle(vars, reason if len(used) > 1 and region.spread else None)

    def _by_name(self, named: Named, switches: Reach, factors: list[str]) -> Slab:
        _, y, predictor, parameter = named
        facts = self._facts
        region = Region([predictor, parameter], self._values, switches, facts)
        is_apart = not depends_on(parameter, [*self._values, *self._indicators])
        is_by_row = facts[y].constant and facts.shape(y) == facts.shape(predictor)
        if not (is_apart and is_by_row and predictor in region.spread):
            raise Obstacle([])
        columns, shape = self._columns(region, [predictor]), facts.shape(y)
        parts = y, self._offset(predictor), parameter
        named = Named(named.family, *(pt.broadcast_to(part, shape).ravel() for part in parts))
        linear_part = pt.tensor(LINEAR_PART, shape=(int(np.prod(shape)),), dtype="float64")
        return Slab(self._indicators, self._normals, columns, factors, linear_part, [], named)

    def as_written(self, slab: Slab) -> Slab:
        model, names = self._snapshot.model, slab.factors[: -len(slab.normals)]
        is_logp = any(model[name] in model.potentials for name in names)
        if slab.named is not None:
            graphs = list((named_likelihood(self._snapshot, names[0]) or ())[2:3])
        elif is_logp:
            graphs = [self._snapshot.factors[name] for name in names]
        else:
            graphs = self._snapshot.in_values(
                *(p for k in names for p in parameters_of(model[k], model))
            )
        graphs = self._in_deviations(graphs)
        region = Region(graphs, self._values, Reach(graphs, self._indicators), self._facts)
        is_whole = slab.named is None and len(names) == 1  # the graphs are one family's parameters
        family = distribution_of(model[names[0]]) if is_whole else None
        facts = self._snapshot.facts(point=self._snapshot.jittered(np.random.default_rng(0)))
        for deviation, value in self._values.items():
            facts.vary(deviation, self._at[value])
        ends = link_arguments(region, graphs, facts, is_logp, family)
        if len(factors := set(ends.values())) != 1:
            raise Obstacle([])
        columns = self._columns(region, list(ends), keeps_scales=True)
        columns = columns._replace(effects=factors.pop() * columns.effects)
        scale = None if slab.named else ratio_of(region, graphs, ends, facts, family, is_logp)
        return slab._replace(columns=columns, scale=scale)

    def _columns(
        self, region: Region, predictors: list[Variable], keeps_scales: bool = False
    ) -> Columns:
        facts = Facts(self._at, [*self._indicators, *self._values])
        columns = read_columns(
            predictors, region, self._facts, facts, self._indicators, self._normals, keeps_scales
        )
        self.in_predictor = set(ancestors(predictors))
        matrix: Any = columns.matrix
        is_large = sp.issparse(matrix) and matrix.shape[1] > _MANY
        if is_large and np.diff(matrix.tocsr().indptr).max() <= _FEW_IN_A_ROW:
            raise Unrecognised
        return columns

    def _offset(self, predictor: Variable) -> Variable:
        zeros = {
            var: pt.constant(np.zeros_like(self._at[var]))
            for var in (*self._indicators, *self._values)
        }
        return substituted([predictor], zeros)[0]
