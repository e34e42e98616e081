"""Tables 1 and 2: the efficiency of PIP estimates relative to GS, on 36 simulated data sets."""

from collections.abc import Callable
from itertools import product

import numpy as np

from examples.paper import data, report, samplers
from examples.paper.options import Options
from examples.paper.samplers import Runs

SIZES = [(100, 50), (200, 200), (1000, 500)]
SNRS = [0.5, 1, 2, 3]
COMPARED = ["TGS", "wTGS", "HBS"]
BURN_IN = 1 / 6  # the paper's 5,000 before 30,000

Cell = dict[str, Runs]
Cells = dict[tuple[int, tuple[int, int], float], Cell]


def measure(problem: data.Problem, runs: int, iterations: int) -> Cell:
    cell = {
        name: samplers.repeat(samplers.build(name, problem), runs, iterations, BURN_IN)
        for name in COMPARED
    }
    gibbs = samplers.build("GS", problem)
    matched = samplers.iterations_in(gibbs, cell["wTGS"].seconds)
    return cell | {"GS": samplers.repeat(gibbs, runs, matched, BURN_IN)}


def gibbs_moved(cell: Cell) -> np.ndarray:
    return np.ptp(cell["GS"].pips, axis=0) > 0


def gibbs_moved_and_likely(cell: Cell) -> np.ndarray:
    return gibbs_moved(cell) & (cell["wTGS"].pips.mean(axis=0) > 0.05)


def relative_efficiency(cell: Cell, name: str, cost: str, chosen: np.ndarray) -> np.ndarray:
    """GS's variance × cost over the sampler's, where the sampler's own estimate varied."""
    gibbs, other = cell["GS"], cell[name]
    chosen = chosen & (np.ptp(other.pips, axis=0) > 0)
    ratio = gibbs.pips[:, chosen].var(axis=0) / other.pips[:, chosen].var(axis=0)
    return ratio * getattr(gibbs, cost) / getattr(other, cost)


def _grid(cells: Cells, names: list[str], entry: Callable[[Cell, str], str]) -> str:
    columns = list(product(names, SNRS))
    rows = [
        [scenario, size, *(entry(cells[scenario, size, snr], name) for name, snr in columns)]
        for scenario, size in product(data.EFFECTS, SIZES)
    ]
    labels = [f"{name} SNR {snr}".strip() for name, snr in columns]
    return report.table(["scenario", "(p, n)", *labels], rows)


def _sections(cells: Cells, select: Callable[[Cell], np.ndarray], average: Callable) -> list[str]:
    sections = []
    for cost, title in [("seconds", "Per CPU second"), ("iterations", "Per iteration")]:

        def entry(cell: Cell, name: str, cost: str = cost) -> str:
            ratios = relative_efficiency(cell, name, cost, select(cell))
            return report.number(average(ratios) if len(ratios) else np.nan)

        sections += [f"**{title}**", _grid(cells, COMPARED, entry)]
    counts = _grid(cells, [""], lambda cell, _: str(select(cell).sum()))
    return [*sections, "**Predictors that qualify**", counts]


def _costs(cells: Cells) -> str:
    names, rows = ["GS", *COMPARED], []
    for size in SIZES:
        group = [cell for key, cell in cells.items() if key[1] == size]
        counts = [cell["GS"].iterations for cell in group]
        micros = [
            np.median([1e6 * cell[name].seconds / cell[name].iterations for cell in group])
            for name in names
        ]
        rows.append([size, f"{min(counts):,} to {max(counts):,}", *map(report.number, micros)])
    return report.table(["(p, n)", "GS iterations", *(f"{name}, µs" for name in names)], rows)


def run(options: Options) -> None:
    runs, iterations = options.run_count(50), 600 if options.quick else 15_000
    cells = {
        (scenario, size, snr): measure(data.simulate(scenario, *size, snr), runs, iterations)
        for scenario, size, snr in product(data.EFFECTS, SIZES, SNRS)
    }
    method = (
        f"Efficiency is GS's variance × cost over the sampler's, with variances over {runs} runs. "
        f"TGS, wTGS and HBS make {iterations:,} iterations after {BURN_IN * iterations:,.0f} of "
        "burn-in. GS gets the CPU time of wTGS for both. A predictor is left out if GS, or the "
        "sampler compared with it, gave the same estimate in every run, as when GS never moved "
        "it. A variance of zero says nothing of the error. A dash marks a data set "
        "with no predictor left."
    )
    report.write(
        options.out / "table1.md",
        f"Median efficiency over all predictors. {method}",
        *_sections(cells, gibbs_moved, np.median),
    )
    report.write(
        options.out / "table2.md",
        f"Mean efficiency over the predictors whose PIP by wTGS is above 0.05. {method}",
        *_sections(cells, gibbs_moved_and_likely, np.mean),
    )
    report.write(
        options.out / "costs.md",
        "The CPU time of an iteration in tables 1 and 2, as the median over the data sets of "
        "each size, and the iterations that GS makes in the time of wTGS.",
        _costs(cells),
    )
