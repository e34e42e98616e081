"""The paper's regression problems."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

EFFECTS = {1: [1], 2: [3, 3, -2, 3, 3, -2], 3: [2, -3, 2, 2, -3, 3, -2, 3, -2, 3]}
_BLOCKS = {1: [(0, 2, 0.99)], 2: [(0, 3, 0.9), (3, 6, 0.9)], 3: []}


class Problem(NamedTuple):
    """A regression with a flat intercept, a g-prior of scale c and prior inclusion h."""

    X: np.ndarray
    y: np.ndarray
    c: float
    h: float


def simulate(scenario: int, p: int, n: int, snr: float) -> Problem:
    rng = np.random.default_rng([scenario, p, n, round(10 * snr)])
    X = rng.standard_normal((n, p))
    for start, stop, rho in _BLOCKS[scenario]:
        correlation = rho + (1 - rho) * np.eye(stop - start)
        X[:, start:stop] = X[:, start:stop] @ np.linalg.cholesky(correlation).T
    beta = snr * np.sqrt(np.log(p) / n) * np.array(EFFECTS[scenario])
    return Problem(X, X[:, : len(beta)] @ beta + rng.standard_normal(n), 1000.0, 5 / p)


def read_genes(path: Path, short_list: Path | None = None) -> tuple[np.ndarray, np.ndarray]:
    """X and y, with only the genes named in the first column of ``short_list`` if given."""
    genes = pd.read_csv(path)
    y = genes.pop("y")
    if short_list is not None:
        genes = genes[pd.read_csv(short_list).iloc[:, 0]]
    return genes.to_numpy(float), y.to_numpy(float)
