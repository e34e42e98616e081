"""Real and simulated data for the benchmarks."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm


def tgfb172(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """X and y from tgfb.csv.gz, for the genes that tgfb172_pips.csv names."""
    frame = pd.read_csv(folder / "tgfb.csv.gz")
    genes = pd.read_csv(folder / "tgfb172_pips.csv", index_col=0).index
    return frame[genes].to_numpy(), frame["y"].to_numpy()


def correlated(n: int, p: int, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal columns, with the correlation rho^k at a distance of k."""
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X


def genotypes(n: int, p: int, rng: np.random.Generator, block: int = 20) -> np.ndarray:
    """int8 allele counts in LD blocks: each haplotype thresholds a shared and an own normal."""
    X = np.zeros((n, p), np.int8)
    step = max(2_000_000 // n // block, 1) * block
    for start in range(0, p, step):
        width = min(step, p - start)
        blocks = -(-width // block)
        loading = rng.uniform(0.9, 1.0, width).astype(np.float32)
        frequency = np.repeat(rng.uniform(0.1, 0.5, blocks), block)[:width] * rng.uniform(
            0.9, 1, width
        )
        for _ in range(2):
            shared = np.repeat(rng.standard_normal((n, blocks), np.float32), block, 1)[:, :width]
            own = rng.standard_normal((n, width), np.float32)
            X[:, start : start + width] += loading * shared + np.sqrt(
                1 - loading**2
            ) * own < norm.ppf(frequency)
    return X


def trait(
    X: np.ndarray, effects: int, size: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """y with unit noise and effects of ``size`` for each standard deviation, and their columns."""
    causal = rng.choice(X.shape[1], effects, replace=False)
    columns = X[:, causal].astype(float)
    signal = (columns / columns.std(axis=0)) @ (size * rng.choice([-1, 1], effects))
    return signal + rng.normal(size=len(X)), causal
