"""GS and two forms of TGS on a bivariate normal with a correlation of 0.999."""

import numpy as np

from examples.paper import report
from examples.paper.normal_chains import Chain, run_chain
from examples.paper.options import Options

RHO, ITERATIONS = 0.999, 200
COVARIANCE = np.array([[1, RHO], [RHO, 1]])
START = np.array([3.0, 3.0])


def _chain(form: str, iterations: int, seed: int) -> Chain:
    rng = np.random.default_rng(seed)
    return run_chain(form, COVARIANCE, 1 - RHO**2, START, iterations, rng, keep=ITERATIONS)


def run(options: Options) -> None:
    repeats, long_run = (100, 10**5) if options.quick else (1000, 10**7)
    angle = np.linspace(0, 2 * np.pi, 200)
    contour = 3 * np.linalg.cholesky(COVARIANCE) @ [np.cos(angle), np.sin(angle)]
    figure, axes = report.panels(1, 3, height=3.3)
    rows = []
    for axis, form in zip(axes[0], ["GS", "tempered", "mixed"], strict=True):
        chain = _chain(form, ITERATIONS, 0)
        axis.plot(*contour, "k", linewidth=0.4)
        axis.plot(*chain.states.T, color="0.8", linewidth=0.4, zorder=0)
        axis.scatter(*chain.states.T, s=1 + 8 * chain.weights / chain.weights.mean(), alpha=0.6)
        axis.set(xlim=(-4, 4), ylim=(-4, 4))
        if form == "GS":
            axis.set_title(form, fontsize=10)
            continue
        short = [_chain(form, ITERATIONS, s).weight_variance(ITERATIONS) for s in range(repeats)]
        limit = _chain(form, long_run, 0).weight_variance(long_run)
        axis.set_title(f"TGS, {form}: Var(W) = {report.number(short[0])}", fontsize=10)
        low, median, high = map(report.number, np.quantile(short, [0.05, 0.5, 0.95]))
        spread = f"{median} ({low} to {high})"
        rows.append([form, report.number(short[0]), spread, report.number(limit)])
    figure.supxlabel(
        f"{ITERATIONS} iterations from (3, 3). A point's area grows with its weight.", fontsize=10
    )
    report.save(figure, options.out / "bivariate.png")
    header = ["conditional", "the run shown", f"median (5% to 95%) of {repeats:,} runs"]
    report.write(
        options.out / "bivariate.md",
        f"The variance of the normalised weights in runs of {ITERATIONS} iterations, and in one "
        f"long run, with ρ = {RHO} and β = 1 − ρ².",
        report.table([*header, f"{long_run:,} iterations"], rows),
    )
