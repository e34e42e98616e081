"""Credible sets from published statistics, beside susieR: how good they are, and their cost."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import pymc_tgs as tgs
from examples.benchmarks import loci, rscript
from examples.benchmarks.measure import header, in_fresh_process, peak_gb, row

# susieR's settings for each input. Two inputs test only our checks.
OWN = {"susieR": {}}
PANEL = {"susieR": {}, 'susieR, `R_mismatch="eb"`': {"R_mismatch": "eb"}}
INPUTS = {
    "own LD": OWN | {"susieR, `refine=TRUE`": {"refine": True}},
    "own LD, z off by 1%": OWN,
    "panel": PANEL,
    "panel, no effect": {},
    "panel, passed as own": {},
    "drifted panel": {'susieR, `R_mismatch="eb"`': {"R_mismatch": "eb"}},
}


def published(locus: loci.Locus, kind: str, rng: np.random.Generator) -> dict[str, Any]:
    z = locus.z * rng.normal(1, 0.01 * kind.endswith("1%"), len(locus.z))
    if kind.startswith("own"):
        return {"z": z.round(2), "ld": locus.own, "ld_size": "study"}
    ld, size = locus.panels["drifted" if kind.startswith("drifted") else "panel"]
    return {"z": z.round(2), "ld": ld, "ld_size": "study" if "as own" in kind else size}


def ours(given: dict[str, Any], seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    start = time.process_time()
    try:
        model = tgs.spike_and_slab_from_summary(n=loci.N, **given)
    except ValueError:
        return {"value": [], "seconds": time.process_time() - start, "is_refused": True}
    idata = tgs.sample(model, 100, target_mcse=0.01, cores=1, random_seed=seed, progressbar=False)
    sets = list(tgs.credible_sets(idata, model)["predictors"])
    seconds = time.process_time() - start
    return {"value": sets, "seconds": seconds, "is_refused": False, "peak_gb": peak_gb()}


def susie(r: str, inputs: list[dict[str, Any]], options: dict[str, Any]) -> list[dict[str, Any]]:
    """It gets the panel's size too. A variant that the panel lacks has no LD and no signal."""

    def job(given: dict[str, Any]) -> dict[str, Any]:
        is_known = np.isfinite(given["ld"].diagonal())
        ld = np.nan_to_num(given["ld"])
        np.fill_diagonal(ld, 1.0)
        size = {"R_finite": given["ld_size"]} if given["ld_size"] != "study" else {}
        return {"z": given["z"] * is_known, "ld": ld, "n": loci.N, "options": options | size}

    return rscript.run(r, "susie.R", map(job, inputs))


def report(kind: str, method: str, truths: list[set], answers: list[dict[str, Any]]) -> None:
    pairs = [(causal, answer["value"]) for causal, answer in zip(truths, answers, strict=True)]
    hits = [not causal.isdisjoint(members) for causal, sets in pairs for members in sets]
    found = [any(j in members for members in sets) for causal, sets in pairs for j in causal]
    size = np.mean([len(members) for _, sets in pairs for members in sets] or [np.nan])
    shares = (f"{np.mean(hits):.3f}", f"{np.mean(found):.3f}", f"{size:.1f}") if found else [""] * 3
    refused = sum(a["is_refused"] for a in answers) if "is_refused" in answers[0] else ""
    row(
        kind, method, len(hits), *shares, refused, f"{np.mean([a['seconds'] for a in answers]):.2f}"
    )


def quality(given: argparse.Namespace) -> None:
    rng, regions = np.random.default_rng(given.seed), []
    for k in range(given.loci):
        if given.genotypes:
            people = loci.real_people(given.genotypes, rng, given.halves)
        else:
            people = loci.simulated_people(rng)
        regions.append((loci.locus(people, 1 + k % 3, rng), loci.locus(people, 0, rng)))
    header("input", "method", "sets", "coverage", "power", "mean size", "loci refused", "CPU s")
    for kind in given.inputs:
        if given.genotypes and kind == "drifted panel":
            continue
        chosen = [null if "no effect" in kind else real for real, null in regions]
        inputs, truths = [published(x, kind, rng) for x in chosen], [x.causal for x in chosen]
        ours(inputs[0], 0)  # which compiles
        report(kind, "pymc-tgs", truths, [ours(one, k) for k, one in enumerate(inputs)])
        for method, options in INPUTS[kind].items():
            report("", method, truths, susie(given.rscript, inputs, options))


def _ours_from_file(path: Path, small: dict[str, Any], rest: dict[str, Any]) -> dict[str, Any]:
    ours(small, 0)
    return ours(rest | {"ld": np.load(path)}, 1)


def cost(given: argparse.Namespace) -> None:
    """Each figure is over three loci. The memory is the whole process's, with the LD matrix."""
    header("variants", "input", "CPU s", "susieR's", "peak GB", "susieR's", "the LD matrix's")
    rng = np.random.default_rng(given.seed)
    small = loci.locus(loci.simulated_people(rng, 600), 2, rng)  # on which each process warms up
    for width in given.widths:
        runs: dict[str, list] = {"own LD": [], "panel": []}
        for effects in (1, 2, 3):
            locus = loci.locus(loci.simulated_people(rng, width), effects, rng)
            for kind, results in runs.items():
                rest = published(locus, kind, rng)
                (theirs,) = susie(given.rscript, [rest], {})
                with tempfile.TemporaryDirectory() as folder:
                    np.save(path := Path(folder, "ld.npy"), rest.pop("ld"))
                    own = in_fresh_process(_ours_from_file, path, published(small, kind, rng), rest)
                results.append([x[key] for key in ("seconds", "peak_gb") for x in (own, theirs)])
        for kind, results in runs.items():
            figures = *np.mean(results, axis=0)[:2], *np.max(results, axis=0)[2:], 8e-9 * width**2
            row(f"{width:,}", kind, *(f"{figure:.2f}" for figure in figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["quality", "cost"])
    parser.add_argument("--rscript", default="Rscript", help="one that has susieR and jsonlite")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--loci", type=int, default=200)
    parser.add_argument("--genotypes", type=Path, help="an .npz with people by variants as X")
    parser.add_argument("--halves", action="store_true", help="split them into study and panel")
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=list(INPUTS))
    parser.add_argument("--widths", nargs="+", type=int, default=[3000, 10_000])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    {"quality": quality, "cost": cost}[arguments.part](arguments)
