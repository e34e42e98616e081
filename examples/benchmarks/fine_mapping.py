"""Coverage, power and size of 95% credible sets on simulated loci, beside SuSiE (pysusie)."""

import argparse
import time
import warnings

import numpy as np
import pysusie

import pymc_tgs as tgs
from examples.benchmarks import data
from examples.benchmarks.measure import header, row

N, P = 1000, 300


def ours(X: np.ndarray, y: np.ndarray, seed: int) -> list[set]:
    """From z-scores and the in-sample LD matrix, with the default priors."""
    correlation = np.corrcoef(X.T, y)
    r = correlation[-1, :-1]
    z = r * np.sqrt((N - 2) / (1 - r**2))
    model = tgs.spike_and_slab_from_summary(z=z, ld=correlation[:-1, :-1], n=N)
    idata = tgs.sample(model, flips_per_draw=100, tune=100, random_seed=seed, progressbar=False)
    return [set(members) for members in tgs.credible_sets(idata, model)["predictors"]]


def susie(X: np.ndarray, y: np.ndarray, seed: int) -> list[set]:
    sets = pysusie.susie(X, y)["sets"]["cs"] or []
    return [set(np.ravel(members).tolist()) for members in sets]


def main(loci: int) -> None:
    rng, problems = np.random.default_rng(0), []
    for k in range(loci):
        X = data.genotypes(N, P, rng, block=30).astype(float)
        problems.append((X, *data.trait(X, 1 + k % 3, 0.2, rng)))
    header("method", "sets", "coverage", "power", "median size", "mean size", "CPU s a locus")
    for name, method in {"pymc-tgs": ours, "SuSiE": susie}.items():
        hits, found, sizes, start = [], [], [], time.process_time()
        for seed, (X, y, causal) in enumerate(problems):
            sets = method(X, y, seed)
            hits += [not members.isdisjoint(causal) for members in sets]
            found += [any(j in members for members in sets) for j in causal]
            sizes += map(len, sets)
        seconds, coverage = (time.process_time() - start) / loci, np.mean(hits)
        error = np.sqrt(coverage * (1 - coverage) / len(hits))
        shares = f"{coverage:.3f} ± {error:.3f}", f"{np.mean(found):.3f}"
        row(name, len(hits), *shares, np.median(sizes), f"{np.mean(sizes):.1f}", f"{seconds:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loci", type=int, default=200)
    warnings.simplefilter("ignore")
    main(parser.parse_args().loci)
