"""Give each variable the fastest source of conditionals that certainly applies to it."""

import logging
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._conditionals.local import LocalSource
from pymc_tgs._conditionals.logp import LogpSource
from pymc_tgs._conditionals.predictor import PredictorSource
from pymc_tgs._conditionals.regression.collapsed import CollapsedSource
from pymc_tgs._conditionals.regression.marginal import MarginalSource
from pymc_tgs._conditionals.source import Settings, Source
from pymc_tgs._graph.layout import Space
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.target import Snapshot, Target, depends_on

_log = logging.getLogger("pymc.tgs")


def choose_sources(
    snapshot: Snapshot,
    bounds: Mapping[Variable, tuple[np.ndarray, np.ndarray]],
    coefficients: set[Variable],
    settings: Settings,
) -> list[Source]:
    """Sources for the variables in ``bounds``. They may take on some ``coefficients`` as well."""
    sources, rest, coefficients = [], dict(bounds), set(coefficients)
    targets: dict[tuple, Target] = {}

    def target_of(vars: Iterable[Variable]) -> Target:
        key = tuple(vars)
        if key not in targets:
            targets[key] = Target(snapshot, Space({v: bounds[v] for v in key}, snapshot.point))
        return targets[key]

    for var, (low, high) in bounds.items():
        is_indicator = var.ndim == 1 and np.all(low == 0) and np.all(high == 1)
        stays_joint = len(bounds) > 1 and (settings.whole or _tied(snapshot, var, bounds))
        if not is_indicator or stays_joint:
            continue
        regressions: list[Callable] = [
            MarginalSource,
            partial(CollapsedSource, allowed=coefficients),
        ]
        source = _first(regressions[: 1 if settings.whole else 2], target_of([var]), settings)
        if source is not None:
            sources.append(source)
            coefficients -= set(source.vars)
            del rest[var]
    if rest:
        target = target_of(rest)
        source = _first([LocalSource, PredictorSource], target, settings)
        sources.append(source or LogpSource(target, settings))
    for target in targets.values():
        target.release()
    return sources


def _tied(snapshot: Snapshot, var: Variable, among: Iterable[Variable]) -> bool:
    """Whether a Potential joins it to another variable, in a tie that only joint jumps cross."""
    graphs = (snapshot.factors[potential.name] for potential in snapshot.model.potentials)
    others = [other for other in among if other is not var]
    return any(depends_on(graph, [var]) and depends_on(graph, others) for graph in graphs)


def _first(builders: Iterable[Callable], target: Target, settings: Settings) -> Source | None:
    for build in builders:
        try:
            return build(target, settings)
        except Unrecognised as reason:
            if reason.args:
                _log.warning("TemperedGibbs passes over a faster path, because %s.", reason)
        except SamplingError:
            raise
        except Exception as error:  # an op that the analysis cannot run; the plain logp still can
            _log.warning("TemperedGibbs could not analyse the model's graph: %.200r", error)
    return None
