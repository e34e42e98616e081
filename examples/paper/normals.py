"""The asymptotic variance of a coordinate's mean, for three kinds of correlation."""

import numpy as np

from examples.paper import report
from examples.paper.normal_chains import gibbs_asymptotic_variance, run_chain
from examples.paper.options import Options

SIZE = 10
FORMS = ["GS", "mixed", "student-t"]
PATTERNS = {
    "pairs": np.kron(np.eye(SIZE // 2), 1 - np.eye(2)),
    "all positive": 1 - np.eye(SIZE),
    "all negative": (np.eye(SIZE) - 1) / (SIZE - 1),
}


def asymptotic_variance(
    form: str, covariance: np.ndarray, power: float, runs: int, iterations: int
) -> tuple[float, float]:
    """An estimate and its standard error, from runs that start at draws from the target."""
    lower, squares = np.linalg.cholesky(covariance), []
    for rng in np.random.default_rng(0).spawn(runs):
        start = lower @ rng.standard_normal(len(lower))
        mean = run_chain(form, covariance, power, start, iterations, rng).mean
        # The true mean is zero, and by symmetry all coordinates have the same variance.
        squares.append(iterations * np.mean(mean**2))
    return float(np.mean(squares)), float(np.std(squares, ddof=1) / np.sqrt(runs))


def run(options: Options) -> None:
    runs, rows = options.run_count(20), []
    rhos = np.array([0, 0.5, 0.9, 0.99] + ([] if options.quick else [0.999]))
    figure, axes = report.panels(1, len(PATTERNS), height=3.0)
    for axis, (name, pattern) in zip(axes[0], PATTERNS.items(), strict=True):
        exact, found = [], []
        for rho in rhos:
            covariance = np.eye(SIZE) + rho * pattern
            exact.append(gibbs_asymptotic_variance(covariance)[0])
            # At least 20 relaxation times of GS, whose estimate is then at most 5% too low.
            iterations = int(max(round(10 * exact[-1], -3), 20_000))
            found.append(
                [asymptotic_variance(f, covariance, 1 - rho**2, runs, iterations) for f in FORMS]
            )
            entries = [" ± ".join(map(report.number, pair)) for pair in found[-1]]
            rows.append([name, f"{rho:g}", f"{iterations:,}", report.number(exact[-1]), *entries])
        closeness = 1 / (1 - rhos)
        axis.loglog(closeness, exact, "k:", label="GS, exact")
        for form, (value, error) in zip(FORMS, np.transpose(found, (1, 2, 0)), strict=True):
            axis.errorbar(closeness, value, error, marker=".", c=report.COLOURS[form], label=form)
        axis.set_xticks(closeness, [f"{rho:g}" for rho in rhos])
        axis.minorticks_off()
        axis.set_title(name, fontsize=10)
        axis.set_xlabel("ρ")
    axes[0, 0].set_ylabel("asymptotic variance")
    axes[0, 0].legend(fontsize=8)
    report.save(figure, options.out / "normals.png")
    report.write(
        options.out / "normals.md",
        f"The asymptotic variance per iteration of a coordinate's mean in {SIZE} dimensions, "
        f"± its standard error over {runs} runs. The mixed form has β = 1 − ρ².",
        report.table(["correlations", "ρ", "iterations", "GS, exact", *FORMS], rows),
    )
