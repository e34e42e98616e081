"""The time for 30,000 flips among 10,172 predictors, beside millipede."""

import argparse
import gc
import time
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_tgs as tgs
from examples.benchmarks import data
from examples.benchmarks.measure import header, in_fresh_process, millipede, peak_gb, row


def one_run(X: np.ndarray, y: np.ndarray, seed: int, draws: int, tune: int) -> None:
    with tgs.spike_and_slab(X, y):
        step = tgs.TemperedGibbs(flips_per_draw=200, explore=5)
        pm.sample(draws, tune=tune, chains=1, step=step, random_seed=seed, progressbar=False)


def thirty_thousand_flips(X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    one_run(X[:, :100], y, 0, 2, 2)
    seconds = []
    for seed in range(5):
        start = time.process_time()
        one_run(X, y, seed, draws=135, tune=15)
        seconds.append(time.process_time() - start)
        gc.collect()
    return float(np.median(seconds)), peak_gb()


def full_width(folder: Path, python: str) -> None:
    """The 1,000 genes, and 9,172 more columns made by shuffling their rows."""
    X, y, _ = data.tgfb(folder, 1000)
    rng = np.random.default_rng(0)
    X = np.hstack([X, *(rng.permutation(X) for _ in range(10))])[:, :10_172]
    seconds, peak = in_fresh_process(thirty_thousand_flips, X, y)
    short, long = (
        millipede(
            python,
            X,
            y,
            family="Normal",
            options=data.TGFB_PRIORS,
            flips=flips,
            burn_in=100,
            seeds=1,
        )
        for flips in (100, 2100)
    )
    theirs = long.seconds + (long.seconds - short.seconds) / 2000 * 27_800
    header("30,000 flips at p = 10,172", "CPU s", "peak GB")
    row("pymc-tgs", f"{seconds:.2f}", f"{peak:.2f}")
    row("millipede (extrapolated from 2,200 flips)", f"{theirs:.0f}", f"{long.peak_gb:.2f}")
    row("ratio", f"{theirs / seconds:.0f}", "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the TGFB files")
    parser.add_argument("--millipede", required=True, help="a Python that has millipede")
    given = parser.parse_args()
    full_width(given.data, given.millipede)
