"""What deserves a word about the columns of X, and which of them the g-prior can use."""

import logging
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_tgs._inputs.labels import listing
from pymc_tgs._inputs.suspicions import some_columns
from pymc_tgs._linear.adjusted import AdjustedDesign, orthonormal
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.members import exclusive_pairs, redundant_last, without_redundant
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._warnings import warn

_log = logging.getLogger("pymc.tgs")
_USUAL_SD = 2.0  # within this factor of 1, a column counts as standardised
_INFLATED = 1.1  # times the noise variance: every other log Bayes factor then loses about a tenth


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
        kind = "constant columns"
        if isinstance(design, AdjustedDesign):
            kind += ", or ones that the covariates determine"
        warn(f"X has {kind}: {names}. Such a column is {fate}.")


def check_covariates(covariates: Design) -> None:
    if not covariates.squares.any():
        raise ValueError(
            f"covariates has only constant columns: {listing(covariates.names)}. Drop them."
        )
    if len(orthonormal(covariates)[0]) < covariates.p:
        warn(
            f"The covariates ({listing(covariates.indicators)}) are collinear or constant, so the "
            "data do not determine their own effects. The predictors' results are not affected."
        )


def warn_of_shrinkage(normal: NormalModel, forced: np.ndarray, variance: Any) -> None:
    """What the slab takes off a strong effect counts as noise, and weakens all other evidence."""
    design, unit = normal.design, normal.observations if normal.g_prior else 1.0
    if not isinstance(variance, Real | None) and not normal.g_prior:  # it will adapt
        return
    columns = design.columns_of(forced)
    shrunk = normal.fit(columns, float(variance) if isinstance(variance, Real) else unit).residual
    if shrunk > _INFLATED * replace(normal, g_prior=True).fit(columns, 1e16).residual:
        names = design.indicators[forced]
        warn(
            f"The columns in always ({listing(names)}) explain so much of y that the slab's "
            "shrinkage of them inflates the noise, which can hide other effects. To adjust for "
            f"them without shrinkage, pass covariates=[{listing(names)}] in place of always."
        )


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
