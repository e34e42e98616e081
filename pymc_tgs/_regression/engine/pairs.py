"""Find pairs of correlated columns whose difference matters, though neither does alone.

A chain comes upon such a pair only if it happens to try one of the two, which is rare among
thousands. One pass over the whole Gram matrix shows them all.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtrs

from pymc_tgs._base.kernels import kernel
from pymc_tgs._regression.engine import likelihoods
from pymc_tgs._regression.engine.problem import COLLINEAR, Problem

_LEAST_SQUARED_CORRELATION = 0.25  # with less, one of the two shows a quarter of their joint gain
_LEAST_GAIN = 10.0  # in log likelihood, beyond that of the better of the two
_MOST_PAIRS = 16


def promising_pairs(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The columns of the pairs that would add most to the model x."""
    gram, active = problem.gram.whole(), np.flatnonzero(x)
    shadows, fitted = np.zeros((0, len(x))), np.zeros(0)  # of the columns and y, on the model
    if len(active):
        lower, fitted = problem.solve(active, problem.products(active))
        if lower is None:
            return active[:0]
        shadows = dtrtrs(lower, gram[active], lower=True)[0]
    norms = problem.diagonal + problem.ridge - np.square(shadows).sum(axis=0)
    norms[(x != 0) | ~np.isfinite(problem.log_odds) | (norms <= COLLINEAR * problem.diagonal)] = 0
    gains, partners = np.zeros(len(x)), np.zeros(len(x), np.int64)
    left = norms, problem.response - fitted @ shadows, np.ascontiguousarray(shadows.T)
    _best_partners(gram, np.array(problem.diagonal), *left, gains, partners)
    best = [
        j
        for j in np.argsort(-gains)[:_MOST_PAIRS]
        if likelihoods.log_ratio(problem.likelihood, fitted @ fitted, gains[j]) > _LEAST_GAIN
    ]
    return np.union1d(best, partners[best]).astype(np.int64)


@kernel
def _best_partners(
    gram: Any, diagonal: Any, norms: Any, dots: Any, shadows: Any, gains: Any, partners: Any
) -> None:
    """For each column, the later one with which it explains most beyond either alone."""
    for j in range(len(norms)):
        least = _LEAST_SQUARED_CORRELATION * diagonal[j]
        for k in range(j + 1, len(norms) if norms[j] > 0 else 0):
            product = gram[j, k]
            if product**2 < least * diagonal[k] or norms[k] == 0:
                continue
            for m in range(shadows.shape[1]):
                product -= shadows[j, m] * shadows[k, m]
            rest = norms[k] - product**2 / norms[j]
            if rest > COLLINEAR * diagonal[k]:
                second = (dots[k] - product / norms[j] * dots[j]) ** 2 / rest
                gain = second + min(dots[j] ** 2 / norms[j] - dots[k] ** 2 / norms[k], 0.0)
                if gain > gains[j]:
                    gains[j], partners[j] = gain, k
