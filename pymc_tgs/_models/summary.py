"""The model from summary statistics, and what is said about how well they fit their LD."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_tgs._arguments import require_positive
from pymc_tgs._inputs import Predictors, SummaryStatistics, read_summary_statistics
from pymc_tgs._inputs.labels import listing
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.mismatch import Fitted, Spectrum
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._models.families import FAMILIES
from pymc_tgs._models.find import find_regression
from pymc_tgs._models.regression import Arguments, Regression
from pymc_tgs._models.variance import scaled_design
from pymc_tgs._models.writing import write_model
from pymc_tgs._warnings import warn

_log = logging.getLogger("pymc.tgs")
_PANEL_ERROR = 1.0  # times (20 + explained) / ld_size: few matched panels have a larger mismatch
_MOST_NEGATIVE = 0.05  # of the LD matrix's trace, in its negative eigenvalues


class SummaryDesign(Design):
    """Made-up rows with the statistics' cross-products, and what is known of the real variants."""

    ld: np.ndarray
    diagnostics: pd.DataFrame

    def correlation(self, positions: np.ndarray) -> np.ndarray:
        return self.ld[np.ix_(positions, positions)].astype(float)


def spike_and_slab_from_summary(
    *,
    n: Any,
    z: Any = None,
    beta: Any = None,
    se: Any = None,
    ld: Any = None,
    ld_size: float | None = None,
    xtx: Any = None,
    xty: Any = None,
    yty: float | None = None,
    slab: str | None = None,
    slab_variance: Any = None,
    prior_inclusion: Any = None,
    always: Any = None,
) -> pm.Model:
    """Build the normal `spike_and_slab` model, with an intercept, from summary statistics.

    Statistics that fit their LD exactly give the posterior of the raw data. For any others, the
    model measures the mismatch and allows for it. `ld_diagnostics` shows what it found.

    Parameters
    ----------
    n : float, or one for each variant
        The number of observations, or the effective number.
    z, ld : array or pandas objects
        Each predictor's t statistic in a simple regression, and the predictors' signed
        correlations. Labels are matched. Coefficients refer to standardised X and y.
    beta, se : array or Series
        In place of ``z``: the estimates of the simple regressions, and their standard errors.
    ld_size : float, optional
        The number of people in the reference panel that ``ld`` comes from. Leave it out only if
        they are the study's own.
    xtx, xty, yty : array, array and float
        In place of ``z`` and ``ld``: XᵀX, Xᵀy and yᵀy of the centred data.
    slab, slab_variance, prior_inclusion, always
        As for `spike_and_slab`.

    Warns
    -----
    UserWarning
        Of variants that are dropped, unusable or at odds with their neighbours, of r² in place
        of r, and of a mismatch that rounding or the panel's size does not explain.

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
    ld_size: float | None = None,
    slab: str | None = None,
    slab_variance: Any = None,
    prior_inclusion: Any = None,
    always: Any = None,
    **statistics: Any,
) -> Regression:
    """That of `spike_and_slab_from_summary`, with its warnings left in the diagnostics."""
    arguments = Arguments(
        slab=slab, slab_variance=slab_variance, prior_inclusion=prior_inclusion, always=always
    )
    if ld_size is not None:
        require_positive(ld_size, "ld_size")
        if ld_size < 3:
            raise ValueError(f"ld_size must be the number of people in the panel, not {ld_size}.")
    data = read_summary_statistics(**statistics)
    normal = _normal_model(data, ld_size, arguments.is_g_prior)
    if data.scales is not None and arguments.depends_on_units:
        _log.warning("The independent slab applies in the units of xtx, so those units matter.")
    design = scaled_design(normal.design, slab_variance, arguments.is_g_prior)
    normal, variance = replace(normal, design=design), arguments.shared_variance
    regression = Regression(FAMILIES["normal"], design, normal.y, {}, variance, normal=normal)
    return arguments.with_inclusion(regression)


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
    >>> keep = checks.index[~checks["outlier"]]
    """
    design = find_regression(model).design
    if not isinstance(design, SummaryDesign):
        raise ValueError("model must come from spike_and_slab_from_summary.")
    return design.diagnostics.copy()


def _normal_model(data: SummaryStatistics, ld_size: float | None, g_prior: bool) -> NormalModel:
    names, usable, n = data.coding.names, data.usable, float(data.n.max())
    ld = np.eye(len(names), dtype=np.float32)
    ld[np.ix_(usable, usable)] = data.ld
    panel_size = np.inf if ld_size is None else ld_size
    # On the scale of the largest n, a score from fewer people has the same mean and more noise.
    spectrum = Spectrum(np.sqrt(n - 1) * data.r, data.ld, n / data.n - 1)
    _require_nearly_definite(spectrum, names[usable], "ld" if data.scales is None else "xtx")
    fitted = spectrum.fit(panel_size)
    X, y = spectrum.rows(fitted.mismatch, n - 1)
    del spectrum
    table = _table(data, fitted)
    notes = data.notes + _doubts(data, fitted, table, ld, ld_size, y @ y / (n - 1))

    # One more row holds what no variant explains. y has unit variance, as the columns have.
    scales = np.full(len(usable) + 1, np.sqrt(n - 1)) if data.scales is None else data.scales
    y = np.append(y, np.sqrt(max(n - 1 - y @ y, 0))) * scales[-1] / np.sqrt(n - 1)
    X *= scales[:-1]
    values = np.zeros((len(y), len(names)), order="F")
    values[:-1, usable] = X
    design = SummaryDesign(Predictors(values, names, None, data.coding), centred=False)
    design.ld, design.diagnostics = ld, table.reindex(names)
    for flag in ("outlier", "flipped"):
        design.diagnostics[flag] = design.diagnostics[flag].eq(True)
    design.diagnostics.attrs = {"mismatch": fitted.mismatch, "warnings": notes}
    # The panel's size is compared with the explained sum of squares, so it takes on y's units.
    ceiling = panel_size * scales[-1] ** 2 / (n - 1)
    return NormalModel(design, y, g_prior, n - 1, from_summary=True, panel=ceiling)


def _require_nearly_definite(spectrum: Spectrum, names: pd.Index, argument: str) -> None:
    values = spectrum.values
    if -values[values < 0].sum() > _MOST_NEGATIVE * len(values):
        worst = names[np.argsort(-np.abs(spectrum.vectors[0]))[:3]]
        raise ValueError(
            f"{argument} is far from positive semi-definite: as a correlation matrix its smallest "
            f"eigenvalue is {values[0]:.3g}, which mostly involves {listing(worst)}. Compute every "
            "entry from the same people, with its sign and without thresholding."
        )


def _table(data: SummaryStatistics, fitted: Fitted) -> pd.DataFrame:
    def t_statistic(r: np.ndarray) -> np.ndarray:
        return r * np.sqrt((data.n - 2) / np.maximum(1 - r**2, 1e-12))

    z, expected = t_statistic(data.r), t_statistic(fitted.expected / np.sqrt(data.n.max() - 1))
    outlier = np.isin(np.arange(len(z)), fitted.outliers)
    flipped = outlier & (np.abs(z + expected) < np.abs(z - expected) / 3)
    columns = {"z": z, "expected_z": expected, "surprise": fitted.surprise}
    return pd.DataFrame(
        columns | {"outlier": outlier, "flipped": flipped}, data.coding.names[data.usable]
    )


def _doubts(
    data: SummaryStatistics, fitted: Fitted, table: pd.DataFrame, ld: np.ndarray,
    ld_size: float | None, r_squared: float,
) -> list[str]:  # fmt: skip
    notes = []
    if fitted.mismatch == 0 and r_squared > 1.05:
        impossible = f"Together the statistics imply R² = {r_squared:.3g}, which is above 1."
        if data.scales is not None:
            raise ValueError(f"{impossible} Compute xtx, xty and yty from the same centred data.")
        notes.append(f"{impossible} Check n, and pass ld_size if ld is from a reference panel.")
    if data.scales is None and _looks_squared(ld, data):
        notes.append(
            "ld has no negative entry, and looks like r² or |r|. The results are wrong unless it "
            "holds signed correlations r, as PLINK's --r gives."
        )
    if len(fitted.outliers):
        worst = table[table["outlier"]].sort_values("surprise", key=np.abs, ascending=False)
        shown = [
            f"{name!r} (z = {row.z:.1f}, expected {row.expected_z:.1f}{', flipped?' * row.flipped})"
            for name, row in zip(worst.index.tolist()[:10], worst.itertuples(), strict=False)
        ]
        notes.append(
            f"Some variants contradict their neighbours in ld: {', '.join(shown)}"
            f"{', ...' * (len(worst) > 10)}. Check them for a flipped allele or another sample "
            "size, and correct or drop them. pymc_tgs.ld_diagnostics(model) has them all."
        )
    # Rounding gives the first two parts, and a panel errs in proportion to the effects.
    allowed = 0.002 + 2e-5 * fitted.explained
    if ld_size is not None:
        allowed += _PANEL_ERROR * (20 + fitted.explained) / ld_size
    if fitted.mismatch > allowed:
        cause = (
            "If ld is from a reference panel, pass its number of people as ld_size, or credible "
            "sets will be overconfident."
            if ld_size is None
            else f"A panel of ld_size={ld_size:g} from the study's population would fit better. "
            "Check its ancestry and its alleles, and doubt every credible set but the strongest."
        )
        error = f"each z-score is off by about {np.sqrt(fitted.mismatch):.2g}"
        notes.append(f"The statistics do not fit their LD: {error}. {cause}")
    return notes


def _looks_squared(ld: np.ndarray, data: SummaryStatistics) -> bool:
    """Real LD has negative entries. A formula's may not, but then it falls off smoothly."""
    if ld.min() < 0:
        return False
    rows = np.unique(np.linspace(0, len(data.usable) - 1, 200).astype(int))
    sample, z = ld[np.ix_(data.usable[rows], data.usable)], data.r * np.sqrt(data.n)
    signs = (z[rows, None] * z)[(sample > 0.8) & (np.abs(z[rows, None] * z) > 9)]
    steps = np.diff(sample, axis=1)[np.arange(len(z) - 1) >= rows[:, None]]
    is_rough = len(z) >= 20 and (steps > 0).mean() > 0.2 and (sample < 0.02).mean() > 0.05
    return bool(is_rough or (signs < 0).sum() > max(4, len(signs) / 4))
