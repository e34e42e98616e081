"""The model from summary statistics."""

import logging
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_tgs._base.blas import one_blas_thread
from pymc_tgs._base.types import Array
from pymc_tgs._base.warnings import warn
from pymc_tgs._regression.engine.normal_model import Published
from pymc_tgs._regression.models.families import FAMILIES
from pymc_tgs._regression.models.find import find_regression
from pymc_tgs._regression.models.keywords import Arguments
from pymc_tgs._regression.models.regression import Regression
from pymc_tgs._regression.models.slab_variance import scaled_design
from pymc_tgs._regression.models.writing import write_model
from . import ld_checks
from .cross_products import SummaryDesign, SummaryModel, Triangle
from .ld_mismatch import Spectrum
from .neighbours import smooth
from .summary_statistics import SummaryStatistics, read_summary_statistics

_log = logging.getLogger("pymc.tgs")


def spike_and_slab_from_summary(
    *,
    n: ArrayLike,
    z: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    se: ArrayLike | None = None,
    ld: ArrayLike | None = None,
    ld_size: float | str | None = None,
    xtx: ArrayLike | None = None,
    xty: ArrayLike | None = None,
    yty: float | None = None,
    slab: str | None = None,
    slab_variance: object = None,
    prior_inclusion: object = None,
    always: object = None,
) -> pm.Model:
    """Build the normal `spike_and_slab` model, with an intercept, from summary statistics.

    Statistics that fit their LD exactly give the posterior of the raw data. For any others, the
    model measures the mismatch and allows for it. `ld_diagnostics` shows what it found.

    Parameters
    ----------
    n : float, or one for each variant
        The number of observations. In a case-control study it is the cases plus the controls.
    z, ld : array or pandas objects
        Each predictor's t statistic in a simple regression, and the predictors' signed
        correlations. Labels are matched. Coefficients refer to standardised X and y.
    beta, se : array or Series
        In place of ``z``: the estimates of the simple regressions, and their standard errors.
    ld_size : float or "study"
        Required with ``ld``: the number of people in the reference panel that it comes from, or
        ``"study"`` if it is from the very people of the statistics.
    xtx, xty, yty : array, array and float
        In place of ``z`` and ``ld``: XᵀX, Xᵀy and yᵀy of the centred data.
    slab, slab_variance, prior_inclusion, always
        As for `spike_and_slab`, but with fixed defaults: c = n, or 1 under the independent slab,
        and the probability min(5 / p, 1 / 2).

    Raises
    ------
    ValueError
        For r² in place of r, a strong variant that ``ld`` lacks, or a mismatch that rounding and
        the panel's size do not explain.

    Warns
    -----
    UserWarning
        Of weak variants that are dropped or unusable, and of any at odds with their neighbours.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab_from_summary(z=z, ld=ld, n=50_000, ld_size=500):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    ...     sets = pymc_tgs.credible_sets(idata)
    """
    model = write_model(summary_regression(**locals()))
    for note in ld_diagnostics(model).attrs["warnings"]:
        warn(note)
    return model


def summary_regression(
    *,
    ld_size: float | str | None = None,
    slab: str | None = None,
    slab_variance: object = None,
    prior_inclusion: object = None,
    always: object = None,
    **statistics: Any,
) -> Regression:
    """The regression of `spike_and_slab_from_summary`. Its warnings wait in the diagnostics."""
    arguments = Arguments(
        slab=slab, slab_variance=slab_variance, prior_inclusion=prior_inclusion, always=always
    )
    data = read_summary_statistics(**statistics)
    normal = _normal_model(data, _panel_size(ld_size, data), arguments.is_g_prior)
    if data.are_products and not arguments.is_g_prior:
        _log.warning("The independent slab applies in the units of xtx, so those units matter.")
    design = scaled_design(normal.design, slab_variance, arguments.is_g_prior)
    normal = replace(normal, design=design)
    # Learnt priors, the other factories' default, give credible sets less coverage and less power.
    variance = None if slab_variance is None else arguments.shared_variance
    if prior_inclusion is None:
        free = design.p - len(design.coding.positions(always, "always"))
        arguments = replace(arguments, prior_inclusion=min(5 / max(free, 1), 0.5))
    regression = Regression(
        design, normal.y, {}, family=FAMILIES["normal"], slab_variance=variance, normal=normal
    )
    return arguments.with_inclusion(regression)


def _panel_size(ld_size: object, data: SummaryStatistics) -> float:
    """The number of people that the LD is from, or infinity if it is the study's own."""
    if isinstance(ld_size, Real) and 3 <= float(ld_size) < np.inf:
        return float(ld_size)
    is_study = isinstance(ld_size, str) and ld_size == "study"
    if is_study or (ld_size is None and data.are_products):
        return np.inf
    raise ValueError(
        f"ld_size must say where ld is from, and is {ld_size!r}. Pass the number of people in the "
        "reference panel, or 'study' if ld is from the very people of the statistics. A panel that "
        "passes for the study's own gives false credible sets."
    )


def ld_diagnostics(model: pm.Model | None = None) -> pd.DataFrame:
    """Show how well each variant's statistic agrees with the LD and the other statistics.

    Parameters
    ----------
    model : pymc.Model, optional
        From `spike_and_slab_from_summary`. It need not have been sampled.

    Returns
    -------
    pandas.DataFrame
        By variant: ``z``; ``expected_z``, given the other variants and the clear effects;
        ``surprise``, their difference in standard deviations; ``outlier``, for those that
        contradict their neighbours; and ``flipped``, for the outliers that the other sign would
        fit. ``attrs["mismatch"]`` is the variance of the error in a z-score, 0 for an exact fit,
        and ``attrs["warnings"]`` lists the warnings.

    Examples
    --------
    >>> checks = pymc_tgs.ld_diagnostics(model)
    >>> checks[checks["flipped"]]  # look up their alleles in the study and in the panel
    """
    design = find_regression(model).design
    if not isinstance(design, SummaryDesign):
        raise ValueError("model must come from spike_and_slab_from_summary.")
    return design.diagnostics.copy()


def _normal_model(data: SummaryStatistics, ld_size: float, g_prior: bool) -> SummaryModel:
    """Check the statistics against their LD, and make cross-products. Overwrites ``data.ld``."""
    names, n, gram = data.coding.names, float(data.n.max()), data.ld
    has_opposite_signs = ld_checks.refuse_squared_ld(data)
    ld = Triangle(data.ld)

    def check(spectrum: Spectrum, block: Array) -> None:
        argument = "xtx" if data.are_products else "ld"
        ld_checks.require_nearly_definite(spectrum, names[block], argument)

    # On the scale of the largest n, a score from fewer people has the same mean and more noise.
    z, extra = np.sqrt(n - 1) * data.r, n / data.n - 1
    with one_blas_thread():
        smoothed = smooth(z, gram, extra, data.usable, ld_size, n - 1, check, data.are_products)
    response, fitted, rank, explained = smoothed
    if has_opposite_signs and fitted.errors.max() > 0.01:  # or else effects cancel
        raise ValueError(ld_checks.SQUARED_LD_MESSAGE)
    table = ld_checks.diagnostics(data, fitted)
    ld_checks.require_fit(data, fitted, ld_size, explained / (n - 1))
    notes = data.notes + ld_checks.outlier_notes(table)
    table.attrs = {"mismatch": fitted.mismatch, "warnings": notes}

    # Into the data's units. Without any, y has unit variance, as the columns have.
    roots = np.full(len(names) + 1, np.sqrt(n - 1)) if data.scales is None else data.scales
    scales, unit = np.zeros(len(names)), roots[-1] / np.sqrt(n - 1)
    scales[data.usable] = roots[data.usable]
    for row, scale in zip(gram, scales, strict=True):
        row *= scale * scales
    design = SummaryDesign(gram, ld, data.coding, n, rank)
    design.diagnostics = table
    sds = np.where(scales > 0, scales / np.sqrt(n - 1), 1.0)
    return SummaryModel(
        design,
        y=unit * np.sqrt([max(n - 1, explained)]),
        g_prior=g_prior,
        dof=n - 1,
        panel=ld_checks.effective_size(fitted, ld_size) * unit**2,
        xty=response * scales * unit,
        published=Published(data.r, sds, ld_size * unit**2),
    )
