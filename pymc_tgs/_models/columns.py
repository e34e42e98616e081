"""What deserves a word about the columns of X, and which of them the g-prior can use."""

import logging

import numpy as np

from pymc_tgs._inputs.suspicions import some_columns
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.members import exclusive_pairs, redundant_last, without_redundant
from pymc_tgs._warnings import warn

_log = logging.getLogger("pymc.tgs")
_USUAL_SD = 2.0  # within this factor of 1, a column counts as standardised


def warn_of_units(design: Design) -> None:
    """Unless each column is about standardised, or is a small count like a dummy or genotype."""
    rows = design.n if design.weights is None else design.weights.sum()
    sd = np.sqrt(design.squares / rows)
    far = np.flatnonzero((sd > 0) & ((sd < 1 / _USUAL_SD) | (sd > _USUAL_SD)))
    worst_first = far[np.lexsort((-np.abs(np.log(sd[far])), sd[far] < 1))]
    measured = [
        f"{design.label(j)} ({sd[j]:.3g})"
        for j, column in some_columns(design.values, worst_first)
        if len(np.unique(column)) > 3 or not 0.1 <= np.ptp(column) <= 2
    ]
    if measured:
        warn(
            "The independent slab applies to the columns as they are, so the results depend on "
            f"their units. Some standard deviations are far from 1: {', '.join(measured[:5])}"
            f"{', ...' * (len(measured) > 5)}. Pass standardize=True to scale each to 1, or "
            "standardize=False to keep these units."
        )


def warn_of_constants(design: Design, is_g_prior: bool) -> None:
    empty = np.flatnonzero(design.squares == 0)
    if design.members is not None:  # one such column does a group no harm
        owner = design.grouping.owner
        empty = empty[np.bincount(owner, design.squares)[owner[empty]] == 0]
    if len(empty):
        names = ", ".join(design.label(j) for j in empty[:5]) + (", ..." if len(empty) > 5 else "")
        fate = "never included" if is_g_prior else "included with its prior probability"
        warn(f"X has constant columns: {names}. Such a column is {fate}.")


def with_full_rank_groups(design: Design) -> Design:
    """The g-prior forbids collinear columns, so each group keeps only those that add something."""
    if design.grouping.nesting and (rotation := redundant_last(design)) is not None:
        design = design.rotated(rotation)
    design.members = without_redundant(design)
    pairs = [" and ".join(map(design.indicator_label, pair)) for pair in exclusive_pairs(design)]
    if pairs:
        _log.warning(
            "Some factors or groups share a direction, as when one level of each marks the same "
            "rows: %s. The g-prior includes at most one of each pair. slab='independent' allows "
            "both.",
            "; ".join(pairs[:6]) + "; ..." * (len(pairs) > 6),
        )
    return design
