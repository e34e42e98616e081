"""The baseline hazard of Cox's model, given each draw's coefficients."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._regression.models.families import Cox, risk_sets
from pymc_tgs._regression.models.find import Located
from .coefficients import BLOCK, Coefficients


def read_times(times: ArrayLike, regression: Located) -> Array:
    if not isinstance(regression.family, Cox):
        raise ValueError(f"times is for Cox's model, not the {regression.family.name} family.")
    values, last = np.atleast_1d(times), regression.y.max()
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise ValueError("times must be a number or a list of them, in the units of the response.")
    for time in values[~((values >= 0) & (values <= last))]:
        raise ValueError(
            f"times must be from 0 to {last:g}, the end of the follow-up, beyond which the data "
            f"say nothing of the hazard. One is {time:g}."
        )
    return values


def log_baseline(
    regression: Located, drawn: Coefficients, intercepts: list[Array], times: Array, rng: Rng
) -> Array:
    """The log cumulative hazard at a predictor of 0, by (chain, draw, time).

    Each event adds an Exponential(1) over the summed risk. Tied events leave that sum bit by bit,
    as in Efron's likelihood: with the whole sum for each, the hazard would come out too low.
    """
    design, sets = regression.design, risk_sets(regression)
    counts = np.searchsorted(regression.y[sets.order][sets.events][::-1], times, side="right")
    chains, draws = drawn.beta.shape[:2]
    out, step = np.empty((chains, draws, len(times))), max(BLOCK // (chains * design.n), 1)
    for start in range(0, draws, step):
        some = np.s_[:, start : start + step]
        predictor = drawn.take(some).of_training_rows(design) + regression.rows.get("offset", 0.0)
        for clusters, values in zip(design.clusters, intercepts, strict=True):
            predictor += values[some][..., clusters.codes]
        top = predictor.max(axis=-1, keepdims=True)
        sums = np.insert(np.exp(predictor - top)[..., sets.order].cumsum(axis=-1), 0, 0.0, axis=-1)
        at_risk = sets.at_risk(sums)[..., ::-1]
        hazard = (rng.exponential(size=at_risk.shape) / np.maximum(at_risk, 1e-300)).cumsum(axis=-1)
        with np.errstate(divide="ignore"):  # before the first event
            out[some] = np.log(np.insert(hazard, 0, 0.0, axis=-1)[..., counts]) - top
    return out
