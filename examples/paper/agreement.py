"""How well independent runs of equal CPU time agree on the TGFB gene expression data."""

import numpy as np

from examples.paper import data, report, samplers
from examples.paper.options import Options
from examples.paper.samplers import Runs

NAMES = ["GS", "HBS", "wTGS"]
BURN_IN = 1 / 9  # a tenth of the whole run


def measure(problem: data.Problem, runs: int, iterations: int) -> dict[str, Runs]:
    found = {"wTGS": samplers.repeat(samplers.build("wTGS", problem), runs, iterations, BURN_IN)}
    for name in ("GS", "HBS"):
        sampler = samplers.build(name, problem)
        matched = samplers.iterations_in(sampler, found["wTGS"].seconds)
        found[name] = samplers.repeat(sampler, runs, matched, BURN_IN)
    return found


def _compare(options: Options, label: str, X: np.ndarray, y: np.ndarray, iterations: int) -> list:
    (n, p), runs, rows = X.shape, options.run_count(20), []
    first, second = np.triu_indices(runs, 1)
    figure, axes = report.panels(2, len(NAMES))
    for row, (prior, c) in zip(axes, [("n", n), ("p²", p**2)], strict=True):
        found = measure(data.Problem(X, y, float(c), min(5 / p, 0.5)), runs, iterations)
        for axis, name in zip(row, NAMES, strict=True):
            pips, made, seconds = found[name]
            axis.plot([0, 1], [0, 1], "k", linewidth=0.5)
            axis.plot(pips[first].ravel(), pips[second].ravel(), ".", ms=2, c=report.COLOURS[name])
            axis.set_title(f"{name}, c = {prior}", fontsize=10)
            gaps = np.abs(pips[first] - pips[second])
            figures = [1e3 * seconds, np.sqrt(np.mean(gaps**2)), gaps.max(axis=1).mean()]
            rows.append([label, prior, name, f"{made:,}", *map(report.number, figures)])
    figure.supxlabel(f"PIP in one run ({label}, every pair of {runs} runs)", fontsize=10)
    figure.supylabel("PIP in another run", fontsize=10)
    report.save(figure, options.out / f"{label.lower()}.png")
    return rows


def run(options: Options) -> None:
    if options.tgfb is None:
        print("Skipping the TGFB data: give their path with --tgfb.")
        return
    rows = []
    if options.tgfb172 is None:
        print("Skipping TGFB172: give its list of genes with --tgfb172.")
    else:
        rows += _compare(options, "TGFB172", *data.read_genes(options.tgfb, options.tgfb172), 900)
    iterations = 2700 if options.quick else 27_000
    rows += _compare(options, "TGFB", *data.read_genes(options.tgfb), iterations)
    header = ["data", "c", "sampler", "iterations", "CPU ms", "RMS difference", "largest"]
    report.write(
        options.out / "tgfb.md",
        f"Differences between the PIPs of two runs, over every pair of {options.run_count(20)} "
        "runs. The last column is a pair's largest difference, averaged over the pairs. "
        "Iterations and times leave out the burn-in, which is the first tenth of each run.",
        report.table(header, rows),
    )
