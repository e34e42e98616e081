"""What users are told about how well summary statistics fit their LD."""

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.labels import listing
from .ld_mismatch import Fitted, Spectrum
from .summary_statistics import SummaryStatistics

_MOST_NEGATIVE = 0.05  # of the LD matrix's trace, in its negative eigenvalues
# A panel of B people from the study's population has a mismatch of misfit × (20 + explained) / B.
_USUAL_MISFIT, _RARE_MISFIT = 0.15, 1.0
_BESIDE_OUTLIERS = 3.0  # times as much is allowed, as they inflate its estimate
SQUARED_LD_MESSAGE = (
    "ld has no negative entry, and looks like r² or |r|. Pass signed correlations r, as PLINK's "
    "--r gives."
)


def effective_size(fitted: Fitted, ld_size: float) -> float:
    """A panel that fits worse than most of its size counts as a smaller one."""
    if ld_size == np.inf or fitted.mismatch == 0:
        return ld_size
    return min(ld_size, _USUAL_MISFIT * (20 + fitted.explained) / fitted.mismatch)


def require_nearly_definite(spectrum: Spectrum, names: pd.Index, argument: str) -> None:
    values = spectrum.values
    if -values[values < 0].sum() > _MOST_NEGATIVE * len(values):
        worst = names[np.argsort(-np.abs(spectrum.vectors[0]))[:3]]
        raise ValueError(
            f"{argument} is far from positive semi-definite: as a correlation matrix its smallest "
            f"eigenvalue is {values[0]:.3g}, which mostly involves {listing(worst)}. Compute every "
            "entry from the same people, with its sign and without thresholding."
        )


def diagnostics(data: SummaryStatistics, fitted: Fitted) -> pd.DataFrame:
    def t_statistic(r: Array) -> Array:
        return r * np.sqrt((data.n - 2) / np.maximum(1 - r**2, 1e-12))

    z, expected = t_statistic(data.r), t_statistic(fitted.expected / np.sqrt(data.n.max() - 1))
    columns = {"z": z, "expected_z": expected, "surprise": fitted.surprise}
    table = pd.DataFrame(columns, data.coding.names)
    table.iloc[np.delete(np.arange(len(z)), data.usable)] = np.nan
    return table.assign(outlier=fitted.is_outlier, flipped=fitted.is_flipped)


def require_fit(data: SummaryStatistics, fitted: Fitted, ld_size: float, r_squared: float) -> None:
    """Refuse statistics that are further from their LD than the model can allow for."""
    if fitted.mismatch == 0 and r_squared > 1.05:
        cure = "Check n, and give the panel's size as ld_size if ld is not the study's own."
        if data.are_products:
            cure = "Compute xtx, xty and yty from the same centred data."
        raise ValueError(
            f"Together the statistics imply R² = {r_squared:.3g}, which is above 1. {cure}"
        )
    # Rounding gives the first two parts, and a panel errs in proportion to the effects.
    allowed = 0.002 + 2e-5 * fitted.explained + _RARE_MISFIT * (20 + fitted.explained) / ld_size
    if fitted.widespread > allowed * (_BESIDE_OUTLIERS if fitted.is_outlier.any() else 1):
        cause = (
            "If ld is from a reference panel, pass its number of people as ld_size. If they are "
            "the Wald statistics of a logistic regression, use those of its score test. "
            "Otherwise a number as ld_size allows for errors like those of such a panel."
            if ld_size == np.inf
            else f"A panel of ld_size={ld_size:g} from the study's population would fit better, so "
            "check its ancestry."
        )
        raise ValueError(
            "The statistics do not fit their LD, so no result could be trusted: each z-score is "
            f"off by about {np.sqrt(fitted.mismatch):.2g}. Check that both have the variants in "
            f"the same order, and count the same alleles. {cause}"
        )


def outlier_notes(table: pd.DataFrame) -> list[str]:
    if not table["outlier"].any():
        return []
    worst = table[table["outlier"]].sort_values("surprise", key=np.abs, ascending=False)
    shown = [
        f"{name!r} (z = {row.z:.1f}, expected {row.expected_z:.1f}{', flipped?' * row.flipped})"
        for name, row in zip(worst.index.tolist()[:10], worst.itertuples(), strict=False)
    ]
    return [
        f"Some variants contradict their neighbours in ld: {', '.join(shown)}"
        f"{', ...' * (len(worst) > 10)}. Check them for a flipped allele or another sample "
        "size, and correct them. pymc_tgs.ld_diagnostics(model) has them all."
    ]


def refuse_squared_ld(data: SummaryStatistics) -> bool:
    """Real LD has negative entries. Simulated LD may have none, but then it falls off smoothly.

    Returns whether close variants have scores of opposite signs, as r² would give too.
    """
    if data.are_products or data.ld.min() < 0:
        return False
    rows = np.unique(np.linspace(0, len(data.usable) - 1, 200).astype(int))
    sample, z = data.ld[np.ix_(data.usable[rows], data.usable)], data.r * np.sqrt(data.n)
    products = z[data.usable[rows], None] * z[data.usable]
    signs = products[(sample > 0.8) & (np.abs(products) > 9)]
    steps = np.diff(sample, axis=1)[np.arange(len(data.usable) - 1) >= rows[:, None]]
    is_rough = len(rows) >= 20 and (steps > 0).mean() > 0.2 and (sample < 0.02).mean() > 0.05
    if is_rough:
        raise ValueError(SQUARED_LD_MESSAGE)
    return bool((signs < 0).sum() > max(4, len(signs) / 4))
