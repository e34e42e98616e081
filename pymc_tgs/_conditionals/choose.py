"""Give each variable the fastest source of conditionals that certainly applies to it."""

import logging
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._conditionals.audit import check
from pymc_tgs._conditionals.collapsed import CollapsedSource
from pymc_tgs._conditionals.local import LocalSource
from pymc_tgs._conditionals.logp import LogpSource
from pymc_tgs._conditionals.marginal import MarginalSource
from pymc_tgs._conditionals.predictor import PredictorSource
from pymc_tgs._conditionals.source import Settings, Source
from pymc_tgs._conditionals.ties import is_tied
from pymc_tgs._graph.layout import Space
from pymc_tgs._graph.linear import Unrecognised
from pymc_tgs._graph.target import Snapshot, Target
from pymc_tgs._linear.problem import BeyondPrecision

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

    for var, (low, high) in bounds.items() if settings.fast_paths else ():
        is_indicator = var.ndim == 1 and np.all(low == 0) and np.all(high == 1)
        if not is_indicator or (len(bounds) > 1 and settings.whole):
            continue
        regressions: list[Callable] = [
            MarginalSource,
            partial(CollapsedSource, allowed=coefficients),
        ]
        source = _first(regressions[: 1 if settings.whole else 2], target_of([var]), settings)
        if source is None:
            continue
        if len(bounds) > 1 and is_tied(target_of(bounds), var, source.likelihoods):
            _log.info("%s may be tied to another variable, so they jump together.", var.name)
            continue
        sources.append(source)
        coefficients -= set(source.vars)
        del rest[var]
    if rest:
        target = target_of(rest)
        builders = [LocalSource, PredictorSource] if settings.fast_paths else []
        sources.append(_first(builders, target, settings) or LogpSource(target, settings))
    for target in targets.values():
        target.release()
    return sources


def _first(builders: Iterable[Callable], target: Target, settings: Settings) -> Source | None:
    for build in builders:
        try:
            source = build(target, settings)
            check(source)
            return source
        except Unrecognised as reason:
            if reason.args:
                _log.warning("TemperedGibbs passes over a faster path, because %s.", reason)
        except (SamplingError, BeyondPrecision):
            raise
        except Exception as error:  # an op that the analysis cannot run; the plain logp still can
            _log.warning("TemperedGibbs could not analyse the model's graph: %.200r", error)
    return None
