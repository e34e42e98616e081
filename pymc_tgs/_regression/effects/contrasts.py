"""The rows of a table of effects: each level of a factor against a reference."""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.grouping import Axis
from pymc_tgs._regression.tables.labels import listing, quote
from pymc_tgs._summaries.variables import TraceVariable

Reference = Mapping[Hashable, Hashable] | str | None


class Switched(NamedTuple):
    """Some coefficients. Those of covariates have no indicator."""

    labels: pd.Index
    draws: Array | sparse.sparray  # one row for each draw of each chain
    spreads: Array  # the standard deviations of their columns
    scale: str  # what the effects are, such as a log odds ratio
    factors: dict[int, tuple[Axis, ...]]  # the terms that have levels, by their first coefficient
    indicator: TraceVariable | None = None
    owners: Any = None  # by coefficient: its element of the indicator
    prior: Any = 1.0  # likewise its prior probability, or NaN


def against_reference(parts: list[Switched], reference: Reference) -> list[Switched]:
    """From coefficients that sum to 0 over each factor's levels."""
    axes = [axis for part in parts for term in part.factors.values() for axis in term]
    places = _read_reference(reference, axes)
    return [_differences(part, places) if places and part.factors else part for part in parts]


def _read_reference(reference: Reference, axes: list[Axis]) -> dict[str, int] | None:
    """The place of each factor's reference among its levels, or None for their mean."""
    if isinstance(reference, str) and reference == "mean":
        return None
    if not isinstance(reference, Mapping | None):
        raise ValueError(
            "reference must be 'mean', or a dict from factors to their levels such as "
            f"{{'sex': 'female'}}, not {reference!r}."
        )
    levels = {axis.name: axis.levels for axis in axes if axis.levels is not None}
    places = dict.fromkeys(levels, 0)
    for key, level in (reference or {}).items():
        pattern = rf"{re.escape(str(key))}|(C|factor)\(`?{re.escape(str(key))}`?(,.*)?\)"
        if not (names := [name for name in levels if re.fullmatch(pattern, name)]):
            raise ValueError(
                f"reference names {quote(key)}, which is not among the model's whole factors: "
                f"{listing(levels, 10) or 'it has none'}."
            )
        places |= {name: _place(level, levels[name], name) for name in names}
    return places


def _place(level: Hashable, levels: Iterable, name: str) -> int:
    for place, known in enumerate(levels):
        if known == level or str(known) == str(level):
            return place
    raise ValueError(
        f"reference has the level {quote(level)} for {name!r}, whose levels are "
        f"{listing(levels, 10)}."
    )


def _differences(part: Switched, places: dict[str, int]) -> Switched:
    """An interaction's row is a difference of differences."""
    labels, blocks, sources, start = [], [], [], 0
    while start < len(part.labels):
        own: list = [part.labels[start]]
        block: Array = np.ones((1, 1))
        if axes := part.factors.get(start):
            parts, blocks_by_axis = zip(*(_against(axis, places) for axis in axes), strict=True)
            own, block = list(map(":".join, product(*parts))), reduce(np.kron, blocks_by_axis)
        labels += own
        sources += [start] * len(own)
        blocks.append(sparse.coo_array(block))
        start += block.shape[1]
    matrix = sparse.csr_array(sparse.block_diag(blocks))
    if part.indicator is not None:
        part = part._replace(owners=part.owners[sources], prior=part.prior[sources])
    return part._replace(
        labels=pd.Index(labels, dtype=object),
        draws=part.draws @ matrix.T,
        spreads=np.sqrt(matrix**2 @ part.spreads**2),
    )


def _against(axis: Axis, places: dict[str, int]) -> tuple[list[str], Array]:
    identity = np.eye(len(axis.labels))
    if axis.levels is None:
        return axis.labels, identity
    place = places[axis.name]
    labels = [
        f"{axis.name}[{level} vs {axis.levels[place]}]" for level in axis.levels.delete(place)
    ]
    return labels, np.delete(identity - identity[place], place, axis=0)
