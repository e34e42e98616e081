"""Give each variable the fastest source of conditionals that certainly applies to it."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import Unreadable, Unrecognised
from pymc_tgs._base.types import Array
from pymc_tgs._chain.hamiltonian import NutsSource, PlainLogp
from pymc_tgs._chain.inspector import inspector_of
from pymc_tgs._chain.source import Settings, Source
from pymc_tgs._chain.ties import is_tied
from pymc_tgs._discrete.cell_sizes import ROOM, rooms, too_wide
from pymc_tgs._discrete.local_terms import LocalSource
from pymc_tgs._discrete.summable import Labels
from pymc_tgs._discrete.summed import SummedSource
from pymc_tgs._discrete.switches import Switches
from pymc_tgs._discrete.totals import TotalSource
from pymc_tgs._discrete.updated_predictor import PredictorSource
from pymc_tgs._discrete.whole_logp import LARGEST_WHOLE, LogpSource
from pymc_tgs._discrete.wide_integers import CellSource
from pymc_tgs._graph.cliques import why_not_local
from pymc_tgs._graph.layout import Bounds, Layout, Space, names_of
from pymc_tgs._graph.target import Snapshot, Target, depends_on
from pymc_tgs._regression.recognise.normal_priors import Switching
from pymc_tgs._regression.recognise.slab import Lookalike, find_slab
from pymc_tgs._regression.sources.collapsed import CollapsedSource
from pymc_tgs._regression.sources.marginal import MarginalSource
from pymc_tgs._regression.sources.masking import MaskSource
from pymc_tgs._regression.sources.regression_source import RegressionSource

_log = logging.getLogger("pymc.tgs")
_MOST_TRIED = 6  # variables
_MOST_MASKING = 64  # elements. A longer variable is taken for labels
_NOT_INTEGRATED = "TemperedGibbs can't integrate the coefficients out, because %s."
Built = TypeVar("Built", bound=Source)


def choose_sources(
    snapshot: Snapshot,
    bounds: Mapping[Variable, Bounds],
    totals: Collection[Variable],
    reals: set[Variable],
    settings: Settings,
) -> list[Source]:
    """Sources for the variables in ``bounds``, of which ``totals`` have fixed totals.

    They may take on some of the ``reals`` as well.
    """
    chooser = _Chooser(snapshot, bounds, settings)
    reals = set(reals)  # a regression removes those that it takes
    sources = chooser.regressions(reals) if settings.fast_paths else []
    taken = {var for source in sources for var in source.vars}
    rest = [var for var in bounds if var not in taken]
    for var in [] if settings.weighted else [var for var in rest if var in totals]:
        sources.append(TotalSource(chooser.target_of([var], {var: ROOM}), settings))
        rest.remove(var)
    if rest or sources:
        sources += chooser.with_reals(rest, [v for v in snapshot.value_vars if v in reals])
    for target in [*chooser.targets.values(), *(source.target for source in sources)]:
        if isinstance(target, Target):
            target.release()
    return sources


class _Chooser:
    def __init__(self, snapshot: Snapshot, bounds: Mapping[Variable, Bounds], settings: Settings):
        self._snapshot, self._bounds, self._settings = snapshot, bounds, settings
        self._wide = too_wide(bounds, snapshot.model)
        self.targets: dict[tuple, Target] = {}
        if settings.weighted and self._wide:
            raise ValueError(
                f"weighted=True needs supports of few values, and {self._wide[0].name} has too "
                "many. Leave weighted=True out."
            )

    def target_of(self, vars: Iterable[Variable], room: Mapping | None = None) -> Target:
        key = tuple(vars)
        room = {var: ROOM for var in key if var in self._wide} | dict(room or {})
        space = Space({var: self._bounds[var] for var in key}, self._snapshot.point, room)
        known = self.targets.get(key)
        self.targets[key] = known.on(space) if known else Target(self._snapshot, space)
        return self.targets[key]

    def regressions(self, coefficients: set[Variable]) -> list[Source]:
        settings, finite = self._settings, [var for var in self._bounds if var not in self._wide]
        if len(finite) > 1 and settings.weighted:
            return []
        waiting = [var for var in finite if _is_binary(*self._bounds[var])]
        sources: list[Source] = []
        reals = set(coefficients)

        def take(source: RegressionSource) -> None:
            indicators = source.target.layout.vars
            waiting[:] = [var for var in waiting if var not in indicators]
            for var in indicators if len(finite) > len(indicators) else []:
                if is_tied(self.target_of(finite), var, source.likelihoods, indicators):
                    _log.info("%s may be tied to another variable, so they jump together.", var)
                    return
            sources.append(source)
            coefficients.difference_update(set(source.vars) - set(source.shared_vars))

        for var in [var for var in waiting if var.ndim == 1]:
            build = partial(MarginalSource, self.target_of([var]), settings, coefficients)
            if marginal := self._first([build]):
                take(marginal)
        while waiting and coefficients and not settings.weighted:
            if (source := self._collapsed(waiting, coefficients)) is None:
                break
            take(source)
        if reals and not settings.weighted and (masking := self._masking(reals)):
            sources.append(masking)
            coefficients.difference_update(set(masking.vars) - set(masking.shared_vars))
        return sources

    def _masking(self, reals: set[Variable]) -> MaskSource | None:
        """For the other integers that switch coefficients: all together, or else one of them."""
        point, bounds = self._snapshot.point, self._bounds
        few = [
            v for v in bounds if not _is_binary(*bounds[v]) and point[v.name].size <= _MOST_MASKING
        ]
        look = Switching(self._snapshot, few) if few else None
        found = [
            v for v in few if look and any(v in look.switches(r) | look.in_prior(r) for r in reals)
        ]

        def build(vars: list[Variable]) -> MaskSource:
            try:
                return MaskSource(self.target_of(vars), self._settings, reals)
            except Lookalike as reason:
                _log.info(_NOT_INTEGRATED, reason)
                raise Unrecognised from None

        choices = [found, *([var] for var in found[:_MOST_TRIED] if len(found) > 1)]
        return self._first(partial(build, vars) for vars in choices if vars)

    def _collapsed(
        self, indicators: list[Variable], coefficients: set[Variable]
    ) -> CollapsedSource | None:
        """For all the indicators together or, if something stands in the way, for fewer."""
        reasons = []

        def build(vars: list[Variable], with_terms: bool) -> CollapsedSource:
            try:
                slab = find_slab(self._snapshot, vars, coefficients, with_terms)
                target = self.target_of(slab.indicators)
                return CollapsedSource(target, self._settings, slab, coefficients)
            except Lookalike as reason:
                reasons.append(reason)
                raise Unrecognised from None

        source = self._first([partial(build, indicators, True)])
        if source is None and reasons:
            choices = (True, False) if len(indicators) > 1 else (False,)
            source = self._first(
                partial(build, [var], terms) for var in indicators for terms in choices
            )
        if source is None and reasons:
            _log.info(_NOT_INTEGRATED, reasons[0])
        return source

    def with_reals(self, vars: list[Variable], reals: list[Variable]) -> list[Source]:
        """Sum out what can be, and give the other discrete variables sources of their own."""
        settings, snapshot = self._settings, self._snapshot
        may_sum = settings.fast_paths and settings.has_default_effort and reals and vars
        labels = self._labels(vars, reals) if may_sum else None
        summed = labels and self._first([partial(SummedSource, labels, reals, settings)])
        nuts: list[Source] = []
        if summed:
            # Ties are crossed only by jumping together, so then the labels get both moves.
            own = [] if summed.labels.is_tied else summed.target.layout.vars
            vars, nuts = [var for var in vars if var not in own], [summed]
        elif reals and settings.target_accept is not None and not settings.weighted:
            target = Target(snapshot, Layout(reals, snapshot.point))
            nuts = [NutsSource(target, PlainLogp(target), settings)]
        return (self.general(vars) if vars else []) + nuts

    def _labels(self, vars: list[Variable], reals: list[Variable]) -> Labels | None:
        """All the variables with few values or else, from the largest down, those that fit."""

        def labels_of(some: list[Variable]) -> Labels | None:
            with suppress(Unrecognised, Unreadable):
                return Labels(self.target_of(some), reals, [v for v in vars if v not in some])
            return None

        cut = rooms(self.target_of(vars), self._wide)
        whole = [var for var in vars if var not in cut]
        found = labels_of(whole) if whole else None
        if found or len(whole) < 2:
            return found
        by_size = sorted(whole, key=lambda var: -self._snapshot.point[var.name].size)
        for var in by_size[:_MOST_TRIED]:
            found = labels_of([*(found.target.layout.vars if found else ()), var]) or found
        return found

    def general(self, vars: list[Variable]) -> list[Source]:
        target, settings = self.target_of(vars), self._settings
        room = {} if settings.weighted else rooms(target, self._wide)
        if not room:
            source: LocalSource | LogpSource | None = self._fast(LocalSource, target)
            source = source or self._fast(PredictorSource, target) or self._slowest(target)
            switches = None if settings.weighted else Switches.find(target)
            return [CellSource(source, switches) if switches else source]
        # Variables jump together to cross ties, which is not worth a slower path for many.
        target, whole = self.target_of(vars, room), [var for var in vars if var not in room]
        graphs = target.factors.values()
        if not whole or any(depends_on(g, whole) and depends_on(g, list(room)) for g in graphs):
            local = self._fast(LocalSource, target)
            if local or not whole or target.layout.size <= LARGEST_WHOLE:
                source = local or self._slowest(target)
                return [CellSource(source, Switches.find(target))]
        return self.general(whole) + self.general(list(room))

    def _fast(self, kind: Callable[[Target, Settings], Built], target: Target) -> Built | None:
        return self._first([partial(kind, target, self._settings)] * self._settings.fast_paths)

    def _slowest(self, target: Target) -> LogpSource:
        if self._settings.fast_paths and target.layout.size > LARGEST_WHOLE:
            with suppress(Unreadable):  # which is logged already
                _log.info(
                    "TemperedGibbs must compute the whole logp for each change of %s, which is "
                    "slow, because %s.",
                    names_of(target.layout.vars),
                    why_not_local(target),
                )
        return LogpSource(target, self._settings)

    def _first(self, builders: Iterable[Callable[[], Built]]) -> Built | None:
        """The first source that can be built, and agrees with the plain logp."""
        for build in builders:
            try:
                source, rng = build(), np.random.default_rng(0)
                point = self._snapshot.jittered(rng)  # coefficients of zero would hide any error
                inspector_of(source, source.new_memory()).check(point, rng)
                return source
            except Unrecognised as reason:
                if reason.args:
                    _log.warning("TemperedGibbs passes over a faster path, because %s.", reason)
            except Unreadable as error:  # the plain logp may still run
                _log.info("TemperedGibbs could not analyse the model's graph: %.200s", error)
        return None


def _is_binary(low: Array, high: Array) -> bool:
    return bool(np.all(low == 0) and np.all(high == 1))
