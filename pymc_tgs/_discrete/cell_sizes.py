"""Which variables are cut into cells, and how many points a cell has."""

from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_tgs._base.budgets import WORK_BUDGET
from pymc_tgs._base.errors import Unreadable
from pymc_tgs._graph.cliques import by_element
from pymc_tgs._graph.layout import MOST_VALUES, Bounds, Space
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.support import is_open
from pymc_tgs._graph.target import Target
from pymc_tgs._graph.terms import without_checks

ROOM = 8
# Cliques take room^width evaluations, for the width of the widest term. Counts that are independent
# can afford more points, and mix faster with them.
_BY_WIDTH = {1: 16, 3: 4}
_FEW_VALUES = 24  # cells would save too little
_MOST_SLOTS = 2**22
_MOST_STATIC = 2**20  # states of a logp that never changes, all of which can be remembered


def _is_label(var: Variable, model: pm.Model) -> bool:
    """Its values have no order, so those beside a likely one are no likelier than any."""
    return distribution_of(model.values_to_rvs[var]) == "categorical"


def too_wide(bounds: Mapping[Variable, Bounds], model: pm.Model) -> list[Variable]:
    """The variables with too many values to hold a number for each."""
    wide, slots = [], 0.0
    for var, (low, high) in bounds.items():
        counts = high - low + 1.0
        is_too_much = counts.max() > ROOM and slots + counts.sum() > _MOST_SLOTS
        is_too_much |= counts.max() > MOST_VALUES and not _is_label(var, model)
        if is_too_much or is_open(var, low, high).any():
            wide.append(var)
        else:
            slots += counts.sum()
    return wide


def rooms(target: Target[Space], wide: Collection[Variable]) -> dict[Variable, int]:
    """The points in a cell, for the ``wide`` variables and any too costly to go through."""
    space = target.layout
    most = {var: space.counts[space.slices[var.name]].max() for var in space.vars}
    cut = [var for var in space.vars if var in wide]
    model = target.snapshot.model
    large = [var for var in space.vars if most[var] > _FEW_VALUES and not _is_label(var, model)]
    large += [var for var in cut if var not in large]
    if large:
        width, count = _width(target, large), float(max(most.values()))
        if cut or target.snapshot.varies(list(target.factors.values()), space.vars):
            is_cheap = width * np.log(count) <= np.log(4 * WORK_BUDGET / target.work())
        else:
            is_cheap = width == 1 or np.log(space.counts).sum() <= np.log(_MOST_STATIC)
        cut += [] if is_cheap else large
    return dict.fromkeys(cut, _BY_WIDTH.get(_width(target, cut), ROOM)) if cut else {}


def _width(target: Target[Space], vars: Collection[Variable]) -> int:
    """The most coordinates of these variables that one element of a term involves."""
    space, counted = target.layout, np.zeros(target.layout.size, int)
    for var in vars:
        counted[space.slices[var.name]] = 1
    try:
        terms, check_bounds = target.terms(), target.snapshot.model.check_bounds
        terms = without_checks(terms, target.facts, check_bounds) or terms
        return int((by_element(terms, target.facts) @ counted).max()) if terms else 1
    except Unreadable:
        return int(counted.sum())
