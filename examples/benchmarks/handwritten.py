"""Hand-written discrete models, with `step=TemperedGibbs()` and with plain `pm.sample`."""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_tgs as tgs
from examples.benchmarks import data, models
from examples.benchmarks.measure import (
    Runs,
    advantage,
    header,
    marginals,
    number,
    row,
    sample_chains,
)


def least_ess(idata: Any) -> float:
    """The smallest bulk ESS of any continuous element, for each chain's share of the draws."""
    arrays = [array.values for name, array in idata["posterior"].data_vars.items() if name != "z"]
    series = [s for a in arrays for s in np.moveaxis(a.reshape(*a.shape[:2], -1), -1, 0)]
    return min((float(az.ess(s)) / len(s) for s in series), default=np.nan)


def compare(name: str, model: pm.Model, values: range, chains: int, draws: int) -> None:
    steps = {name: tgs.TemperedGibbs(model=model)}
    if name == "logistic":
        steps["logistic, `vars=[z]`"] = tgs.TemperedGibbs([model["z"]], model=model)

    def measure(step: Any) -> tuple[Runs, float]:
        idata, seconds = sample_chains(model, step, chains, draws, draws)
        return Runs(marginals(idata, "z", values), seconds), least_ess(idata) / seconds

    theirs, their_speed = measure(None)
    for label, step in steps.items():
        ours, speed = measure(step)
        gap = np.abs(ours.estimates.mean(axis=0) - theirs.estimates.mean(axis=0)).max()
        continuous = f"{number(speed / their_speed)}×" if np.isfinite(speed) else "none"
        row(
            label,
            f"{ours.seconds:.1f}",
            f"{theirs.seconds:.1f}",
            advantage(ours, theirs),
            continuous,
            f"{gap:.3f}",
        )


def sweep_cost(model: pm.Model) -> tuple[float, float]:
    """Seconds for a draw of one flip a coordinate, and the most bytes held to build and draw."""
    point = model.initial_point()
    build = partial(tgs.TemperedGibbs, model=model, flips_per_draw=point["z"].size, rng=1)
    step = build()
    for _ in range(50):
        point, _ = step.step(point)
    start = time.process_time()
    for k in range(300):
        moved = {"mu": point["mu"] + 1e-9 * k} if "mu" in point else {}  # as NUTS would
        point, _ = step.step(point | moved)
    seconds = (time.process_time() - start) / 300
    tracemalloc.start()
    build(compile_kwargs={"mode": "FAST_COMPILE"}).step(point)  # leaves numba's own memory out
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def scaling() -> None:
    header("model", "size", "ms a sweep", "peak MB")
    for name, build in {
        "mixture": models.mixture,
        "Ising": lambda d: models.ising(20, d // 20),
    }.items():
        for size in np.array([1, 10, 100]) * (500 if name == "mixture" else 400):
            seconds, peak = sweep_cost(build(int(size)))
            row(name, size, f"{1e3 * seconds:.2f}", f"{peak / 1e6:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the TGFB files")
    parser.add_argument("--chains", type=int, default=8)
    parser.add_argument("--draws", type=int, default=500, help="and as many tuning steps")
    parser.add_argument("--only", nargs="+", help="names of rows, or 'scaling'")
    given = parser.parse_args()
    one = range(1, 2)
    cases: dict[str, tuple[Callable[[], pm.Model], range]] = {
        "mixture": (models.mixture, one),
        "Ising": (models.ising, one),
        "logistic": (models.logistic, one),
        "g-prior Potential": (models.g_prior_potential, one),
        "hidden Markov": (models.hidden_markov, range(3)),
        "change point": (models.change_point, range(111)),
    }
    if given.data:
        X, y, _ = data.tgfb(given.data, 172)
        cases["gamma * beta"] = (partial(models.spike_and_slab, X, y), one)
    header("model", "CPU s, ours", "CPU s, default", "our lead", "continuous ESS/s", "largest gap")
    for name, (build, values) in cases.items():
        if not given.only or name in given.only:
            compare(name, build(), values, given.chains, given.draws)
    if not given.only or "scaling" in given.only:
        scaling()
