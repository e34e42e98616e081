"""Selection beside a latent field, and beside the same field written as a matrix times normals."""

import argparse
import warnings
from typing import Any

import numpy as np
import pymc as pm
from numpy.linalg import cholesky, inv

import pymc_tgs as tgs
from examples.benchmarks.measure import Runs, advantage, header, marginals, row, sample_chains

FIELDS = "walk", "AR", "ICAR", "CAR", "zero sum"


def field(kind: str, n: int) -> tuple[Any, np.ndarray]:
    """A function that writes it, and a root of its covariance."""
    down, across = np.divmod(np.arange(n), round(n**0.5))
    W = 1 * (abs(down[:, None] - down) + abs(across[:, None] - across) == 1)
    degree, start = np.diag(W.sum(axis=1)), {"init_dist": pm.Normal.dist(), "shape": n}
    if kind == "walk":
        return lambda: pm.GaussianRandomWalk("u", **start), np.tri(n)
    if kind == "AR":
        return lambda: pm.AR("u", [0.9], **start), inv(np.eye(n) - 0.9 * np.eye(n, k=-1))
    if kind == "ICAR":
        return lambda: pm.ICAR("u", W), cholesky(inv(degree - W + (0.001 * n) ** -2))
    if kind == "CAR":
        return lambda: pm.CAR("u", np.zeros(n), W, 0.95, 1), cholesky(inv(degree - 0.95 * W))
    return lambda: pm.ZeroSumNormal("u", shape=n), np.eye(n) - 1 / n


def measure(kind: str, n: int, as_matrix: bool, given: argparse.Namespace) -> Runs:
    (write, root), rng = field(kind, n), np.random.default_rng(1)
    X = root @ rng.normal(size=(n, 5))
    signal = X[:, :2] @ [0.75, 0.9] / n**0.5  # which leaves both in doubt
    y = signal + 0.3 * root @ rng.normal(size=n) + 0.1 * rng.normal(size=n)
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.3, shape=5) * pm.Normal("beta", shape=5)
        u = root @ pm.Normal("u", shape=n) if as_matrix else write()
        pm.Normal(
            "y", pm.Normal("a", 0, 2) + X @ effects + pm.HalfNormal("tau") * u, 0.1, observed=y
        )
        step = tgs.TemperedGibbs()
    idata, seconds = sample_chains(model, step, given.chains, given.draws, given.draws, given.seed)
    return Runs(marginals(idata, "gamma", [1]), seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=6)
    parser.add_argument("--draws", type=int, default=200, help="and as many tuning steps")
    parser.add_argument("--points", type=int, nargs="+", default=[64, 500])
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--only", nargs="+", choices=FIELDS, default=FIELDS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    header("field", "points", "CPU s", "as a matrix", "error × time", "lead over that", "gap")
    for points in arguments.points:
        for name in arguments.only:
            ours, other = (measure(name, points, matrix, arguments) for matrix in (False, True))
            gap = np.abs(ours.estimates.mean(axis=0) - other.estimates.mean(axis=0)).max()
            times = f"{ours.seconds:.1f}", f"{other.seconds:.1f}"
            row(name, points, *times, f"{ours.cost:.2g}", advantage(ours, other), f"{gap:.3f}")
