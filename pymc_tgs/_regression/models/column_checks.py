"""What deserves a word about the columns of X, and which of them the g-prior can use."""

from dataclasses import replace

import numpy as np

from pymc_tgs._base.warnings import warn
from pymc_tgs._regression.design.adjusted import AdjustedDesign, orthonormal
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.members import redundant_last, without_redundant
from pymc_tgs._regression.engine.normal_model import NormalModel
from pymc_tgs._regression.tables.labels import listing

_INFLATED = 1.1  # times the noise variance: every other log Bayes factor then loses about a tenth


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


def warn_of_shrinkage(normal: NormalModel, forced: np.ndarray, variance: float) -> None:
    """What a fixed slab takes off a strong effect counts as noise, and weakens other evidence."""
    design, columns = normal.design, normal.design.columns_of(forced)
    least = replace(normal, g_prior=True).fit(columns, 1e16).residual
    if normal.fit(columns, variance).residual > _INFLATED * least:
        names = design.indicators[forced]
        warn(
            f"The columns in always ({listing(names)}) explain so much of y that the slab's "
            "shrinkage of them inflates the noise, which can hide other effects. To adjust for "
            f"them without shrinkage, pass covariates=[{listing(names)}] in place of always."
        )


def with_full_rank_groups(design: Design, forced: np.ndarray) -> Design:
    """Under the g-prior each group keeps only the columns that add something to it."""
    if design.grouping.nesting and (rotation := redundant_last(design)) is not None:
        design = design.rotated(rotation)
    design.members, heredity = without_redundant(design), design.grouping.heredity
    design.may_add_nothing = np.union1d(forced, heredity.parents.indices) if heredity else forced
    return design
