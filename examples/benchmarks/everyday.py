"""The worst ESS per CPU second on everyday models, beside PyMC's default, JAGS and summing out."""

import argparse
import shutil
import time
import warnings
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_tgs as tgs
from examples.benchmarks.common import MODELS, Forms
from examples.benchmarks.measure import header, number, row, sample_chains

# The ESS of a discrete element that hardly ever changes can't be estimated.
LEAST_SD = 0.1
RIVALS = ["default", "JAGS", "summed"]


def from_pymc(model: pm.Model, step: Any, given: argparse.Namespace) -> tuple[pd.DataFrame, float]:
    idata, seconds = sample_chains(model, step, given.chains, given.draws, given.tune, given.seed)
    return tgs.summary(idata, [rv.name for rv in model.free_RVs]), seconds * given.chains


def from_jags(forms: Forms, given: argparse.Namespace) -> tuple[pd.DataFrame, float]:
    shapes = {rv.name: tuple(rv.shape.eval()) for rv in forms.model.free_RVs}
    seeds = given.seed + np.arange(given.chains)
    chains, seconds = zip(
        *(forms.jags.chain(shapes, given.tune, given.draws, seed) for seed in seeds), strict=True
    )
    posterior = {name: np.array([chain[name] for chain in chains]) for name in shapes}
    return tgs.summary(az.from_dict({"posterior": posterior})), sum(seconds)


def compare(name: str, given: argparse.Namespace) -> tuple[float, float]:
    """Print a row, and return our lead over the default and the seconds to build the step."""
    forms = MODELS[name](np.random.default_rng(given.seed))
    start, model = time.process_time(), forms.model
    step = tgs.TemperedGibbs(model=model)
    building = time.process_time() - start
    ours, seconds = from_pymc(model, step, given)
    is_discrete = ours.index.str.split("[").str[0].isin([v.name for v in model.discrete_value_vars])
    counted = ours.index[~is_discrete | (ours["sd"] > LEAST_SD)]
    real = ours.index[~is_discrete] if not is_discrete.all() else counted

    def speed(table: pd.DataFrame, seconds: float) -> float:
        table = table.loc[counted.intersection(table.index)]
        return table["ess"].where(table["sd"] > 0).fillna(1).min() / seconds

    has_jags = forms.jags and shutil.which("jags")
    runs = {
        "default": lambda: from_pymc(model, None, given),
        "JAGS": lambda: from_jags(forms, given) if has_jags else None,
        "summed": lambda: from_pymc(forms.summed, None, given) if forms.summed else None,
    }
    rivals = [run() if name in given.rivals else None for name, run in runs.items()]
    leads = [rival and speed(ours, seconds) / speed(*rival) for rival in rivals]
    best = next((rival[0] for rival in reversed(rivals) if rival), ours).loc[real]
    errors = np.hypot(ours["mcse_mean"][real], best["mcse_mean"])
    gap = ((ours["mean"][real] - best["mean"]).abs() / errors).max()
    cells = [f"{number(lead)}×" if lead else "" for lead in leads]
    per_draw = 1e3 * seconds / given.chains / (given.tune + given.draws)
    row(name, number(speed(ours, seconds)), *cells, *map(number, (per_draw, building, gap)))
    return leads[0] or np.nan, building


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=RIVALS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rivals = ("over the default", "over JAGS", "over summing out")
    header("model", "ESS/s", *rivals, "ms a draw", "s to build", "largest gap")
    lead, build = np.median([compare(name, arguments) for name in arguments.only], axis=0)
    print(f"\nThe medians: {number(lead)} times the default, and {build:.1f} s to build.")
