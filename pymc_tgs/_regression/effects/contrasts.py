"""The rows of a table of effects: each level of a factor against a reference."""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.grouping import Axis, Grouping
from pymc_tgs._regression.tables.labels import listing, quote

Reference = Mapping[Hashable, Hashable] | str | None


class Rows(NamedTuple):
    labels: pd.Index
    matrix: sparse.csr_array  # their effects, from the coefficients of the coded columns
    owners: Array  # their indicators


def read_reference(reference: Reference, grouping: Grouping | None) -> dict[str, int] | None:
    """The place of each factor's reference among its levels, or None for their mean."""
    if isinstance(reference, str) and reference == "mean":
        return None
    if not isinstance(reference, Mapping | None):
        raise ValueError(
            "reference must be 'mean', or a dict from factors to their levels such as "
            f"{{'sex': 'female'}}, not {reference!r}."
        )
    axes = (axis for term in (grouping.factor_terms if grouping else ()) for axis in term.axes)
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


def rows_of(grouping: Grouping, places: dict[str, int] | None) -> Rows:
    """An interaction's row is a difference of differences."""
    shown, owners = grouping.shown, grouping.shown_owner
    if not places:
        return Rows(shown, grouping.report, owners)
    terms = {term.shown[0]: term for term in grouping.factor_terms}
    labels, blocks, sources, start = [], [], [], 0
    while start < len(shown):
        own: list = [shown[start]]
        block: Array = np.ones((1, 1))
        if term := terms.get(shown[start]):
            against = [_against(axis, places) for axis in term.axes]
            parts, blocks_by_axis = zip(*against, strict=True)
            own, block = list(map(":".join, product(*parts))), reduce(np.kron, blocks_by_axis)
        labels += own
        sources += [start] * len(own)
        blocks.append(sparse.coo_array(block))
        start += block.shape[1]
    matrix = sparse.csr_array(sparse.block_diag(blocks) @ grouping.report)
    return Rows(pd.Index(labels, dtype=object), matrix, owners[sources])


def _against(axis: Axis, places: dict[str, int]) -> tuple[list[str], Array]:
    identity = np.eye(len(axis.labels))
    if axis.levels is None:
        return axis.labels, identity
    place = places[axis.name]
    labels = [
        f"{axis.name}[{level} vs {axis.levels[place]}]" for level in axis.levels.delete(place)
    ]
    return labels, np.delete(identity - identity[place], place, axis=0)
