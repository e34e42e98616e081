"""The distribution of a response, given its linear predictor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit


def distribution(
    family: str,
    predictor: np.ndarray,
    rows: Mapping[str, np.ndarray],
    scalars: Mapping[str, np.ndarray],
) -> Any:
    """A frozen SciPy distribution over (chain, draw, row).

    ``rows`` may hold weights, trials and offset; ``scalars`` the draws of sigma or dispersion.
    """
    predictor = predictor + rows.get("offset", 0.0)
    if family == "normal":
        return stats.norm(
            predictor, scalars["sigma"][..., None] / np.sqrt(rows.get("weights", 1.0))
        )
    if family == "negative_binomial":
        dispersion = scalars["dispersion"][..., None]
        return stats.nbinom(dispersion, expit(np.log(dispersion) - predictor))
    assert family in ("bernoulli", "binomial"), family
    return stats.binom(np.asarray(rows.get("trials", 1), np.int64), expit(predictor))
