"""Normal variable selection on the TGFB data, beside millipede and PyMC's default step."""

import argparse
import gc
import time
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_tgs as tgs
from examples.benchmarks import data
from examples.benchmarks.measure import (
    Runs,
    advantage,
    header,
    in_fresh_process,
    marginals,
    millipede,
    number,
    peak_gb,
    repeat,
    row,
    sample_chains,
)

PEER = {"prior": "gprior", "c": 262.0, "S": 5.0, "precompute_XX": True}


def one_run(
    X: np.ndarray, y: np.ndarray, seed: int, draws: int = 1000, tune: int = 1000, **options: int
) -> np.ndarray:
    """Everything a user waits for: the model, the step, one chain, and its PIPs."""
    with tgs.spike_and_slab(X, y):
        step = tgs.TemperedGibbs(**options)
        idata = pm.sample(
            draws, tune=tune, chains=1, step=step, random_seed=seed, progressbar=False
        )
    return marginals(idata, "gamma", [1])[0]


def error_and_time(folder: Path, python: str, genes: int, seeds: int) -> None:
    X, y, reference = data.tgfb(folder, genes)
    one_run(X, y, 0, 2, 2)
    ours = repeat(lambda seed: one_run(X, y, seed), range(2 * seeds))
    theirs = millipede(
        python, X, y, family="Normal", options=PEER, flips=9000, burn_in=1000, seeds=seeds
    )
    samplers, flips = (
        {"pymc-tgs": ours, "millipede": theirs},
        {"pymc-tgs": 1_125_000, "millipede": 10_000},
    )
    if genes < 1000:  # with more, the default step does not converge in such a run
        draws = 60_000 // genes
        idata, seconds = sample_chains(tgs.spike_and_slab(X, y), None, 5, draws, draws // 9)
        samplers["PyMC's default"] = Runs(marginals(idata, "gamma", [1]), seconds)
    for name, runs in samplers.items():
        per_flip = number(1e6 * runs.seconds / flips[name]) if name in flips else ""
        gap = np.abs(runs.estimates[:4].mean(axis=0) - reference).max()
        lead = "" if runs is ours else advantage(ours, runs)
        row(genes, name, f"{runs.seconds:.1f}", per_flip, f"{gap:.3f}", f"{runs.cost:.2g}", lead)


def thirty_thousand_flips(X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    one_run(X[:, :100], y, 0, 2, 2)
    seconds = []
    for seed in range(5):
        start = time.process_time()
        one_run(X, y, seed, draws=135, tune=15, flips_per_draw=200)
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
        millipede(python, X, y, family="Normal", options=PEER, flips=flips, burn_in=100, seeds=1)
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
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--genes", type=int, nargs="+", default=[172, 1000, 10_172])
    given = parser.parse_args()
    header(
        "p",
        "sampler",
        "CPU s a run",
        "µs a flip",
        "largest error of 4 runs",
        "error × time",
        "our lead",
    )
    for genes in given.genes:
        if genes == 10_172:
            full_width(given.data, given.millipede)
        else:
            error_and_time(given.data, given.millipede, genes, given.seeds)
