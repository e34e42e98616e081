"""Numbers by which a trace knows each column of a factory's data again, under the column's name.

Rounding of the data hardly changes them, and they ignore the order of rows, columns and levels.
"""

from zlib import crc32

import numpy as np
import pandas as pd

from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.models.families import FAMILIES
from pymc_tgs._regression.models.regression import Regression

COLUMNS, OTHERS, MARK = "column_signature", "other_signature", "signature_of"
COVARIATE = "covariate "  # before its label


def marks_of(regression: Regression) -> dict[str, pd.DataFrame]:
    """For the predictors' columns and for all else: a number for the data, one for the prior."""
    design, y, inclusion = regression.design, regression.y, regression.inclusion
    assert inclusion is not None
    scores = (y - y.mean()) / (y.std() or 1.0)
    vectors = {"y": y} | regression.rows
    others = {
        name: _mark(values.mean(), values.std(), values @ scores / len(y))
        for name, values in vectors.items()
    }
    if design.covariates is not None:
        labels = (f"{COVARIATE}{label}" for label in design.covariates.shown)
        others |= dict(zip(labels, _of_columns(design.covariates, scores)[0], strict=True))
    for clusters in design.clusters:
        counts, sums = np.bincount(clusters.codes), np.bincount(clusters.codes, scores)
        labels = (f"{clusters.name}[{label}]" for label in clusters.labels)
        others |= dict(zip(labels, np.log(counts) + sums / counts, strict=True))
    rest = pd.DataFrame({"data": others, "prior": 0.0})
    rest.iloc[0, 1] = list(FAMILIES).index(regression.family.name)

    data, widths = _of_columns(design.unrotated or design, scores)
    prior = inclusion.probability * np.pi + np.sqrt(inclusion.beta_shapes or (0, 0)) @ np.sqrt(
        [1, 2]
    )
    if (grouping := design.grouping) is not None:
        names = np.array([crc32(str(name).encode()) / 2**32 for name in design.indicators])
        prior = (prior + names * (np.bincount(grouping.shown_owner) > 1))[grouping.shown_owner]
    prior = prior if regression.is_g_prior else prior + np.log(widths)
    return {COLUMNS: pd.DataFrame({"data": data, "prior": prior}, design.shown), OTHERS: rest}


def _mark(mean: np.ndarray, sd: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    sd = np.where(sd > 1e-12 * np.abs(mean), sd, 1.0)
    return np.arcsinh(mean / sd) + 0.7 * np.log(sd) + 3 * covariance / sd


def _of_columns(design: Design, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By coefficient that users see: its column's mark, and that column's sd once scaled."""
    mean, scale, squares = design.mean, design.scale, design.squares / design.n
    covariance = design.products(scores[None])[0] * scale / design.n
    if (grouping := design.grouping) is not None:  # the levels of a factor share their spread
        pool, report = grouping.pool, grouping.report
        first = report.indices[report.indptr[:-1]]
        squares = (np.bincount(pool, squares)[pool] / np.bincount(pool)[pool])[first]
        mean, covariance, scale = report @ mean, report @ covariance, scale[first]
    sd = np.sqrt(squares)
    return _mark(mean, sd * scale, covariance), np.where(sd > 0, sd, 1.0)
