"""Loci with realistic LD, and their summary statistics as they are published."""

from pathlib import Path
from typing import NamedTuple

import msprime
import numpy as np

N = 100_000
WIDTH = 300


class Locus(NamedTuple):
    causal: set
    z: np.ndarray
    own: np.ndarray  # the LD of the study's population
    panels: dict[str, tuple[np.ndarray, int]]  # LD from other people, and their number


def simulated_people(rng: np.random.Generator, width: int = WIDTH) -> dict[str, np.ndarray]:
    """Genotypes of a study, a panel from its population, and one from another (Fst about 0.05)."""
    demography = msprime.Demography()
    for name in ("study", "other", "ancestors"):
        demography.add_population(name=name, initial_size=10_000)
    demography.add_population_split(time=1000, derived=["study", "other"], ancestral="ancestors")
    size, seeds = int(rng.integers(250, 501)), rng.integers(1, 2**31, 2)
    trees = msprime.sim_ancestry(
        {"study": 2000 + size, "other": size},
        demography=demography,
        sequence_length=600 * width,
        recombination_rate=1e-8,
        random_seed=seeds[0],
    )
    trees = msprime.sim_mutations(trees, 1.5e-8, model="binary", random_seed=seeds[1])
    alleles = trees.genotype_matrix()
    people = (alleles[:, ::2] + alleles[:, 1::2]).T
    people = people[:, np.abs(people[:2000].mean(axis=0) - 1) < 0.98][:, :width]
    return dict(
        zip(("study", "panel", "drifted"), np.split(people, [2000, 2000 + size]), strict=True)
    )


def real_people(path: Path, rng: np.random.Generator, halves: bool) -> dict[str, np.ndarray]:
    """Adjacent variants of the array X in an .npz file.

    Its people stand for the study's population, and the panel is drawn from them. With ``halves``
    the two share nobody, so their LD differs as much as with a panel of half the size.
    """
    X = np.load(path)["X"]
    start = rng.integers(X.shape[1] - WIDTH)
    X = rng.permutation(X[:, start : start + WIDTH]).astype(float)
    groups = np.array_split(X, 2) if halves else (X, rng.choice(X, rng.integers(250, 501)))
    return dict(zip(("study", "panel"), groups, strict=True))


def locus(people: dict[str, np.ndarray], effects: int, rng: np.random.Generator) -> Locus:
    """z-scores of N people with the study's LD. An effect's own z-score is between 5 and 20."""
    varies = np.all([people[name].std(axis=0) > 1e-6 for name in ("study", "panel")], axis=0)
    study = people["study"][:, varies]
    study = (study - study.mean(axis=0)) / study.std(axis=0) / np.sqrt(len(study))
    own, causal = study.T @ study, rng.choice(varies.sum(), effects, replace=False)
    sizes = rng.choice([-1, 1], effects) * 5 * 4 ** rng.random(effects)
    r = (own[:, causal] @ sizes + rng.normal(size=len(study)) @ study) / np.sqrt(N)
    with np.errstate(invalid="ignore"):  # a variant may be lost in the other population
        panels = {
            name: (np.corrcoef(group[:, varies].T).round(3), len(group))
            for name, group in people.items()
            if name != "study"
        }
    return Locus(set(causal.tolist()), r * np.sqrt((N - 2) / (1 - r**2)), own, panels)
