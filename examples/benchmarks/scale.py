"""`sample` and `sample_many` on large problems."""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import distributed
import numpy as np
import pymc as pm
from scipy.special import softmax

import pymc_tgs as tgs
from examples.benchmarks import data
from examples.benchmarks.measure import header, in_fresh_process, peak_gb, row

sample = partial(tgs.sample, progressbar=False)


def problem(n: int, p: int, effect: float = 0.35) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = data.genotypes(n, p, rng)
    return X, *data.trait(X, 10, effect, rng)


def chain_pips(idata: Any) -> np.ndarray:
    group = idata["inclusion"]
    weights = softmax(group["log_weight"].values, axis=1).astype(np.float32)
    return np.einsum("cb,cbp->cp", weights, group["gamma"].values)


def _whole_run(n: int, p: int) -> tuple[str, ...]:
    warnings.simplefilter("ignore")
    X, y, causal = problem(n, p)
    sample(tgs.spike_and_slab(X[:50, :30].copy(), y[:50]), 1, tune=1, cache_bytes=0)
    start = time.perf_counter()
    with tgs.spike_and_slab(X, y):
        idata = sample(draws=100, tune=30, random_seed=1)
        sets = tgs.credible_sets(idata)["predictors"]
    seconds, gap = time.perf_counter() - start, np.ptp(chain_pips(idata), axis=0).max()
    found = sum(any(j in members for members in sets) for j in causal)
    return f"{seconds:.1f}", f"{peak_gb():.2f}", f"{gap:.3f}", f"{found} of 10"


def growth() -> None:
    header("n", "p", "wall s", "peak GB", "largest gap between chains", "effects in a credible set")
    for n, p in [(1000, 10**5), (1000, 10**6), (10**4, 1000), (10**5, 1000)]:
        row(f"{n:,}", f"{p:,}", *in_fresh_process(_whole_run, n, p))


def dense_and_sparse() -> None:
    X, y, _ = problem(262, 10_172, 0.6)
    options = {"draws": 1000, "tune": 100, "chains": 2, "progressbar": False}
    with tgs.spike_and_slab(X, y):
        dense = pm.sample(
            step=tgs.TemperedGibbs(), random_seed=1, compute_convergence_checks=False, **options
        )
        sparse = tgs.sample(random_seed=2, **options)
    one, other = map(tgs.inclusion_probabilities, (dense, sparse))
    z = ((one["pip"] - other["pip"]) / np.hypot(one["mcse"], other["mcse"]))[one["pip"] > 0.01]
    groups = ("posterior", "sample_stats", "inclusion")
    sizes = [sum(t[g].nbytes for g in groups if g in t) / 1e6 for t in (dense, sparse)]
    header(
        "MB, pm.sample",
        "MB, sample",
        "largest PIP gap",
        "PIPs above 0.01",
        "their gaps in MCSE: rms",
        "largest",
    )
    gap = (one["pip"] - other["pip"]).abs().max()
    row(
        *(f"{s:.1f}" for s in sizes),
        f"{gap:.3f}",
        len(z),
        f"{np.sqrt((z**2).mean()):.2f}",
        f"{z.abs().max():.2f}",
    )


def cluster() -> None:
    rng = np.random.default_rng(0)
    X = data.genotypes(1000, 1000, rng)
    traits = {k: data.trait(X, 3, 0.2, rng)[0] for k in range(200)}
    options = {
        "draws": 100,
        "tune": 20,
        "flips_per_draw": 200,
        "random_seed": 1,
        "progressbar": False,
    }
    header("Dask workers", "wall s", "results", "same as the first run")
    first = None
    for workers in (1, 2):
        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            distributed.LocalCluster(n_workers=workers, **local) as machines,
            distributed.Client(machines) as client,
        ):
            list(tgs.sample_many({k: traits[k] for k in range(6)}, X, executor=client, **options))
            start, pips = time.perf_counter(), {}
            for key, idata, error in tgs.sample_many(traits, X, executor=client, **options):
                if error is None:
                    pips[key] = chain_pips(idata)
            seconds, first = time.perf_counter() - start, first or pips
        same = all(np.array_equal(pips[key], first[key]) for key in pips)
        row(workers, f"{seconds:.1f}", len(pips), same)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["growth", "sparse", "cluster"])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = {"growth": growth, "sparse": dense_and_sparse, "cluster": cluster}
    for part in given.parts:
        parts[part]()
