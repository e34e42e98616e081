"""Running estimates of the PIPs of two predictors with a correlation of 0.99."""

import numpy as np

from examples.paper import data, report, samplers
from examples.paper.options import Options

SIZES = [(100, 100), (1000, 500)]
NAMES = ["GS", "TGS", "wTGS"]
BURN_IN_BLOCKS, BLOCKS = 25, 150


def running_estimates(sampler: samplers.Sampler, block: int) -> np.ndarray:
    """The PIPs after each block of iterations."""
    sampler.start(np.random.default_rng(0))
    sampler.advance(BURN_IN_BLOCKS * block)
    pips, log_weights = zip(*(sampler.advance(block) for _ in range(BLOCKS)), strict=True)
    weights = np.exp(np.array(log_weights) - max(log_weights))[:, None]
    return np.cumsum(weights * pips, axis=0) / np.cumsum(weights, axis=0)


def run(options: Options) -> None:
    block = 20 if options.quick else 200
    figure, axes = report.panels(len(SIZES), len(NAMES), height=2.4)
    for row, (p, n) in zip(axes, SIZES, strict=True):
        problem = data.simulate(1, p, n, snr=3)
        built = {name: samplers.build(name, problem) for name in NAMES}
        seconds = samplers.repeat(built["wTGS"], 3, BLOCKS * block, 0.2).seconds
        gibbs_block = max(samplers.iterations_in(built["GS"], seconds) // BLOCKS, 1)
        reference = samplers.repeat(built["wTGS"], 1, 20 * BLOCKS * block, 0.1, seed=2).pips[0]
        for axis, name in zip(row, NAMES, strict=True):
            length = gibbs_block if name == "GS" else block
            estimates = running_estimates(built[name], length)
            for j in range(2):
                share = np.arange(1, BLOCKS + 1) / BLOCKS
                axis.plot(share, estimates[:, j], f"C{j}", label=f"predictor {j + 1}")
                axis.axhline(reference[j], color="k", linestyle=":", linewidth=0.8)
            axis.set_title(f"{name}, {length * BLOCKS:,} iterations", fontsize=10)
        row[0].set(ylabel=f"PIP (p = {p}, n = {n})", ylim=(-0.05, 1.05))
    axes[0, -1].legend(fontsize=8)
    figure.supxlabel(
        "Share of the run. GS has the CPU time of wTGS. Dotted: a wTGS run 20 times as long.",
        fontsize=10,
    )
    report.save(figure, options.out / "running.png")
