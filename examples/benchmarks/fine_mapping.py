"""Coverage and power of 95% credible sets from published statistics, beside SuSiE (pysusie)."""

import argparse
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pysusie

import pymc_tgs as tgs
from examples.benchmarks import loci
from examples.benchmarks.measure import header, row

OWN = ("exact z", "z to two decimals", "z off by 1%")
NULL = ("null, own LD", "null, panel")
INPUTS = (*OWN, "panel", "panel, size not given", "drifted", *NULL)


def published(locus: loci.Locus, kind: str, rng: np.random.Generator) -> dict:
    z = locus.z if kind == "exact z" else locus.z.round(2)
    if kind == "z off by 1%":
        z = locus.z * rng.normal(1, 0.01, len(z))
    if kind in (*OWN, "null, own LD"):
        return {"z": z, "ld": locus.own}
    ld, size = locus.panels["drifted" if kind == "drifted" else "panel"]
    return {"z": z, "ld": ld, "ld_size": None if kind == "panel, size not given" else size}


def ours(given: dict, seed: int) -> tuple[list[set], bool]:
    """The sets, and whether a warning doubted the LD."""
    model = tgs.spike_and_slab_from_summary(n=loci.N, **given)
    options = {"tune": 10, "chains": 1, "flips_per_draw": 100, "progressbar": False}
    sets = tgs.credible_sets(tgs.sample(model, 300, random_seed=seed, **options), model)
    notes = " ".join(tgs.ld_diagnostics(model).attrs["warnings"])
    return list(map(set, sets["predictors"])), "do not fit" in notes or "contradict" in notes


def susie(given: dict, seed: int) -> tuple[list[set], bool]:
    kept = np.flatnonzero(np.isfinite(np.diag(given["ld"])))
    fit = pysusie.susie_rss(
        given["z"][kept], given["ld"][np.ix_(kept, kept)], loci.N, check_prior=False
    )
    return [set(kept[np.ravel(members)].tolist()) for members in fit["sets"]["cs"] or []], False


def report(kind: str, name: str, outcomes: list) -> None:
    hits = [[bool(members & causal) for members in sets] for causal, sets, _, _ in outcomes]
    found = [
        any(j in members for members in sets) for causal, sets, _, _ in outcomes for j in causal
    ]
    warned, every = [outcome[2] for outcome in outcomes], [hit for part in hits for hit in part]
    shares = (f"{np.mean(every):.3f}", f"{np.mean(found):.3f}") if found else ("", "")
    silent = sum(
        part.count(False) >= 3 and not told for part, told in zip(hits, warned, strict=True)
    )
    seconds = np.mean([outcome[3] for outcome in outcomes])
    row(kind, name, len(every), *shares, sum(warned), silent, f"{seconds:.2f}")


def main(count: int, genotypes: Path | None, inputs: list[str], seed: int) -> None:
    rng, outcomes = np.random.default_rng(seed), defaultdict(list)
    for k in range(count):
        people = loci.real_people(genotypes, rng) if genotypes else loci.simulated_people(rng)
        real, null = loci.locus(people, 1 + k % 3, rng), loci.locus(people, 0, rng)
        for kind in inputs:
            locus = null if kind in NULL else real
            given = published(locus, kind, rng)
            for name, method in {"pymc-tgs": ours, "SuSiE": susie}.items():
                if method is ours or kind not in NULL:
                    start = time.process_time()
                    sets, warned = method(given, k)
                    outcomes[kind, name].append(
                        (locus.causal, sets, warned, time.process_time() - start)
                    )
    header(
        "input", "method", "sets", "coverage", "power", "loci warned of", "silent failures", "CPU s"
    )
    for (kind, name), results in outcomes.items():
        report(kind, name, results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loci", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--genotypes", type=Path, help="an .npz with people by variants as X")
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, help="by default all that apply")
    given = parser.parse_args()
    applying = [kind for kind in INPUTS if not (given.genotypes and kind == "drifted")]
    warnings.simplefilter("ignore")
    main(given.loci, given.genotypes, given.inputs or applying, given.seed)
