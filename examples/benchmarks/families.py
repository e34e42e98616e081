"""Bernoulli and negative-binomial selection at n = 500 and p = 1,000, beside millipede."""

import argparse

import numpy as np
from scipy.special import expit

import pymc_tgs as tgs
from examples.benchmarks import data
from examples.benchmarks.measure import (
    Runs,
    advantage,
    header,
    marginals,
    millipede,
    row,
    sample_chains,
)


def problem(family: str) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = data.correlated(500, 1000, 0.8, rng)
    X -= X.mean(axis=0)
    signal = X[:, [50, 250, 450, 650, 850]] @ [1.0, -0.8, 0.6, -0.5, 0.4]
    if family == "bernoulli":
        return X, rng.random(500) < expit(signal)
    return X, rng.negative_binomial(4, 4 / (4 + np.exp(1 + 0.4 * signal)))


def compare(family: str, python: str, seeds: int) -> None:
    X, y = problem(family)
    model = tgs.spike_and_slab(X, y, family=family)
    idata, seconds = sample_chains(model, tgs.TemperedGibbs(model=model), seeds, 1000, 200)
    ours = Runs(marginals(idata, "gamma", [1]), seconds)
    options = {"S": 5.0, "tau": 1.0, "tau_intercept": 0.01}
    name = family.title().replace("-", "")
    theirs = millipede(
        python, X, y, family=name, options=options, flips=3000, burn_in=600, seeds=seeds
    )
    gap = np.abs(ours.estimates.mean(axis=0) - theirs.estimates.mean(axis=0)).max()
    costs = f"{ours.cost:.2g}", f"{theirs.cost:.2g}"
    row(
        family,
        f"{ours.seconds:.1f}",
        f"{theirs.seconds:.1f}",
        *costs,
        advantage(ours, theirs),
        f"{gap:.3f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millipede", required=True, help="a Python that has millipede")
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    header(
        "family",
        "CPU s, ours",
        "CPU s, millipede",
        "error × time, ours",
        "millipede's",
        "our lead",
        "largest gap",
    )
    for family in ("bernoulli", "negative-binomial"):
        compare(family, given.millipede, given.seeds)
