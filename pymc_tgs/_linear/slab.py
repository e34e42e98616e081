"""A regression with a known noise variance: its sufficient statistics and its coefficients."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from pymc_tgs._linear.gram import Gram
from pymc_tgs._linear.likelihoods import KnownNoise
from pymc_tgs._linear.problem import BeyondPrecision, Problem


class SlabValues(NamedTuple):
    """The model at one point. The first two have a row for each value of an indicator."""

    multiplier: np.ndarray
    sd: np.ndarray
    offset: np.ndarray
    parameter: np.ndarray
    spike: np.ndarray  # the sd of a coefficient's effect in its narrower state
    extra: np.ndarray  # the variance that the wider state adds, then the intercept's
    swapped: np.ndarray  # 1 where the wider state is gamma = 0


class SlabState(NamedTuple):
    """What a draw starts from. The arrays have one more entry if there is an intercept."""

    values: SlabValues
    x: np.ndarray  # 1 where a coefficient is in its wider state
    effects: np.ndarray
    log_odds: np.ndarray


def pose(state: SlabState, gram: Gram, weighted: np.ndarray, variance: float) -> Problem:
    """The regression of a response, given times its weights, with this noise variance."""
    extra, log_odds = state.values.extra, state.log_odds
    diagonal, response = gram.diagonal, gram.design.products(weighted[None])[0]
    if len(extra) > len(diagonal):
        diagonal = np.append(diagonal, gram.weigh(np.ones(gram.design.n)).sum())
        response = np.append(response, weighted.sum())
    return Problem(
        gram, diagonal, response, variance / extra, log_odds, KnownNoise(float(variance))
    )


def draw_effects(problem: Problem, x: np.ndarray, rng: Any) -> tuple[np.ndarray, np.ndarray]:
    """The active coefficients from their normal conditional, and their linear predictor."""
    active, effects = problem.active(x), np.zeros(len(problem.diagonal))
    columns = problem.columns(active)
    if len(active):
        is_held = problem.gram.holds(len(effects))
        products = (
            problem.gram.among(active) if is_held else problem.gram.weigh(columns) @ columns.T
        )
        lower, failed = dpotrf(products + np.diag(problem.ridge[active]), lower=True)
        if failed:
            raise BeyondPrecision("The included columns are collinear beyond double precision.")
        standard = dtrtrs(lower, problem.response[active], lower=True)[0]
        standard += np.sqrt(problem.likelihood.variance) * rng.standard_normal(len(active))
        effects[active] = dtrtrs(lower, standard, lower=True, trans=1)[0]
    return effects, effects[active] @ columns
