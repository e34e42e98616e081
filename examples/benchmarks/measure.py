"""Error × time, and how it is measured for each sampler."""

import json
import logging
import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.special import softmax

logging.getLogger("pymc").setLevel(logging.ERROR)


class Runs(NamedTuple):
    """Estimates by (seed, quantity), and the mean CPU seconds of one run."""

    estimates: np.ndarray
    seconds: float

    @property
    def cost(self) -> float:
        """The variance across seeds, summed over quantities, times the CPU seconds."""
        return self.estimates.var(axis=0, ddof=1).sum() * self.seconds


def advantage(ours: Runs, theirs: Runs) -> str:
    """How many times lower our cost is, with one jackknife standard error on either side."""
    variance = 0.0
    for runs in (ours, theirs):
        count = len(runs.estimates)
        left_out = [runs._replace(estimates=np.delete(runs.estimates, k, 0)) for k in range(count)]
        variance += (count - 1) * np.var(np.log([part.cost for part in left_out]))
    ratio, factor = theirs.cost / ours.cost, np.exp(np.sqrt(variance))
    return f"{number(ratio)}× ({number(ratio / factor)} to {number(ratio * factor)})"


def number(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.2g}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def repeat(run: Callable[[int], np.ndarray], seeds: Iterable[int]) -> Runs:
    """Time whole runs. The caller has made one already, so that nothing is left to compile."""
    start = time.process_time()
    estimates = np.array([run(seed) for seed in seeds])
    return Runs(estimates, (time.process_time() - start) / len(estimates))


def sample_chains(
    model: pm.Model, step: Any, chains: int, draws: int, tune: int, seed: int = 1
) -> tuple[Any, float]:
    """The trace, and CPU seconds a chain counted from the first draw, after PyMC has compiled."""
    clock: list[float] = []
    idata = pm.sample(
        draws,
        tune=tune,
        chains=chains,
        cores=1,
        step=step,
        model=model,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda trace, draw: clock.append(time.process_time()),
    )
    return idata, (clock[-1] - clock[0]) / chains


def marginals(idata: Any, name: str, values: Iterable[int]) -> np.ndarray:
    """Each chain's estimate of P(element = value): Rao-Blackwellised where the trace allows."""
    draws, stats = (
        idata["posterior"][name].values,
        getattr(idata, "sample_stats", {}),
    )
    stat = next(
        (s for s in (f"{name}_probability", f"{name}_value_probability") if s in stats), None
    )
    if stat is None:
        return np.stack([(draws == v).mean(axis=1) for v in values], -1).reshape(len(draws), -1)
    weights = softmax(stats["log_weight"].values, axis=1)
    series = stats[stat].values + np.asarray(stats.get(f"{name}_correction", 0.0))
    return np.einsum("cd,cdk->ck", weights, series.reshape(*weights.shape, -1))


def millipede(python: str, X: np.ndarray, y: np.ndarray, **job: Any) -> Runs:
    """Run millipede in its own interpreter. See peer.py for the job's fields."""
    with tempfile.TemporaryDirectory() as folder:
        data, result = Path(folder, "data.npz"), Path(folder, "result.npz")
        np.savez(data, X=X, y=y)
        script = Path(__file__).with_name("peer.py")
        subprocess.run([python, "-W", "ignore", script, data, result, json.dumps(job)], check=True)
        with np.load(result) as out:
            return Runs(out["pips"], float(out["seconds"]))


def in_fresh_process(function: Callable, *arguments: Any) -> Any:
    """So that the peak memory is that of this function alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb() -> float:
    """The most memory that this process has held (Linux)."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
