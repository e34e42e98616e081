"""Every pair of option values of `spike_and_slab` and `sample` meets once, against enumeration."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from itertools import combinations, product
from zlib import crc32

import distributed
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytest
from scipy import linalg, optimize, sparse, stats
from scipy.special import betaln, expit, gammaln, log_expit, logsumexp, softmax

import pymc_tgs as tgs
from tests.exact import INTERPRET, all_models, assert_pips, independent, marginal_logp

OPTIONS = {
    "family": ["normal", "bernoulli", "binomial", "negative-binomial"],
    "slab": ["g-prior", "independent"],
    "prior_inclusion": ["default", "number", "vector", "beta"],
    "always": ["none", "some"],
    "intercept": [True, False],
    "weights": ["none", "given"],
    "container": ["ndarray", "float32", "int8", "pandas", "polars", "csr", "csc", "memmap"],
    "executor": ["default", "threads", "processes", "dask"],
}
REFUSED = [
    (("family", family), other)
    for family in OPTIONS["family"][1:]
    for other in (("slab", "g-prior"), ("weights", "given"))
]

N, P, FORCED, NAMES = 30, 3, 1, ["a", "b", "c"]
RNG = np.random.default_rng(0)
X = RNG.binomial(2, 0.35, (N, P)).astype(float)  # every container holds these exactly
X[::2, 1] = X[::2, 0]
WEIGHTS, TRIALS = RNG.uniform(0.2, 3, N), RNG.integers(1, 5, N)
SIGNAL = 0.3 + 0.4 * X[:, 0] - 0.3 * X[:, 2]
RESPONSES = {
    "normal": RNG.normal(SIGNAL),
    "bernoulli": RNG.binomial(1, expit(SIGNAL)),
    "binomial": RNG.binomial(TRIALS, expit(SIGNAL)),
    # Small, overdispersed counts, on which the augmentation mixes well.
    "negative-binomial": RNG.negative_binomial(0.5, 0.5 / (0.5 + np.exp(SIGNAL))),
}
RATES = {"default": None, "number": 0.3, "vector": np.array([0.2, 0.4, 0.7])}
BETA = (1.5, 4.0)
QUICK = {"tune": 50, "random_seed": 1, "progressbar": False, "compile_kwargs": INTERPRET}


def pairs_of(row):
    return set(combinations(row.items(), 2))


def covering_rows():
    """Take the row that has the most pairs not yet met, until there are none."""
    rows = [dict(zip(OPTIONS, row, strict=True)) for row in product(*OPTIONS.values())]
    rows = [(row, pairs) for row in rows if (pairs := pairs_of(row)).isdisjoint(REFUSED)]
    # Ties go to the first row. Shuffled, they don't all fall to each option's first value.
    rows.sort(key=lambda candidate: crc32(repr(candidate[0]).encode()))
    unmet, chosen = set().union(*(pairs for _, pairs in rows)), []
    while unmet:
        row, pairs = max(rows, key=lambda candidate: len(candidate[1] & unmet))
        chosen.append(row)
        unmet -= pairs
    return chosen


ROWS = covering_rows()


def normal_evidence(gamma, slab, intercept, weighted):
    root = np.sqrt(WEIGHTS) if weighted else np.ones(N)
    # A flat intercept leaves the contrasts, which are the directions orthogonal to its column.
    rotation = (linalg.null_space(root[None]).T if intercept else np.eye(N)) * root
    c = N if slab == "g-prior" else 1.0
    return marginal_logp(rotation @ X, rotation @ RESPONSES["normal"], gamma, c, slab, False)


@cache
def count_evidence(gamma, family, intercept):
    """By Gauss-Hermite quadrature over the intercept, the coefficients and the log dispersion."""
    y, dispersed = RESPONSES[family], family == "negative-binomial"
    design = np.c_[np.ones(N), X - intercept * X.mean(axis=0)]
    free = np.flatnonzero([intercept, *gamma, dispersed])
    prior = stats.norm(np.r_[0, np.zeros(P), 1.0][free], np.r_[10, np.ones(P), 1.5][free])

    def logp(theta):
        full = np.zeros((len(theta), P + 2))
        full[:, free] = theta
        m, r = full[:, :-1] @ design.T, np.exp(full[:, -1:])
        if dispersed:
            m = m - np.log(r)
            fit = gammaln(y + r) - gammaln(r) + y * m + (y + r) * log_expit(-m)
        else:
            fit = y * m + (TRIALS if family == "binomial" else 1) * log_expit(-m)
        return fit.sum(axis=1) + prior.logpdf(theta).sum(axis=1)

    if not len(free):
        return logp(np.zeros((1, 0)))[0]
    mode = optimize.minimize(lambda t: -logp(t[None])[0], np.zeros(len(free)))
    root = np.linalg.cholesky(mode.hess_inv) * 1.2
    nodes, weights = np.polynomial.hermite_e.hermegauss(11)
    index = np.array(list(product(range(len(nodes)), repeat=len(free))))
    terms = logp(mode.x + nodes[index] @ root.T) + (np.log(weights) + nodes**2 / 2)[index].sum(1)
    return logsumexp(terms) + np.log(np.diag(root)).sum()


def exact_pips(row):
    models = all_models(P)
    free = np.ones(P, bool) if row["always"] == "none" else np.arange(P) != FORCED
    models = models[models[:, ~free].all(axis=1)]

    def log_prior(gamma):
        if shapes := {"beta": BETA, "default": (1, 1)}.get(row["prior_inclusion"]):
            return betaln(shapes[0] + gamma.sum(), shapes[1] + (1 - gamma).sum())
        return independent(np.broadcast_to(RATES[row["prior_inclusion"]], P)[free])(gamma)

    def evidence(gamma):
        if row["family"] == "normal":
            return normal_evidence(gamma, row["slab"], row["intercept"], row["weights"] == "given")
        return count_evidence(tuple(gamma), row["family"], row["intercept"])

    return softmax([evidence(gamma) + log_prior(gamma[free]) for gamma in models]) @ models


def contained(container, folder):
    if container == "memmap":
        np.save(folder / "X.npy", X)
        return np.load(folder / "X.npy", mmap_mode="r")
    return {
        "ndarray": X,
        "float32": X.astype(np.float32),
        "int8": X.astype(np.int8),
        "pandas": pd.DataFrame(X, columns=NAMES),
        "polars": pl.DataFrame(X, schema=NAMES, orient="row"),
        "csr": sparse.csr_array(X),
        "csc": sparse.csc_matrix(X),
    }[container]


def build(row, folder):
    prior, has_names = row["prior_inclusion"], row["container"] in ("pandas", "polars")
    return tgs.spike_and_slab(
        contained(row["container"], folder),
        RESPONSES[row["family"]],
        family=row["family"],
        slab=row["slab"],
        slab_variance=N if row["slab"] == "g-prior" else 1,
        standardize=False,
        prior_inclusion=pm.Beta.dist(*BETA) if prior == "beta" else RATES[prior],
        always=None if row["always"] == "none" else [NAMES[FORCED] if has_names else FORCED],
        intercept=row["intercept"],
        weights=WEIGHTS if row["weights"] == "given" else None,
        trials=TRIALS if row["family"] == "binomial" else None,
    )


def interpret():
    """What conftest does for this process."""
    pytensor.config.mode, pytensor.config.cxx = "FAST_COMPILE", ""


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), interpret) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(interpret)
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(map(str, row.values())))
def test_against_enumeration(row, request, tmp_path):
    executor = None if row["executor"] == "default" else request.getfixturevalue(row["executor"])
    model = build(row, tmp_path)
    # NUTS moves a dispersion slowly, and a short run may miss the excursions that it needs.
    draws = 600 if row["family"] == "negative-binomial" else 250
    idata = tgs.sample(model, draws, executor=executor, **QUICK)
    # The floor covers the quadrature's error.
    assert_pips(idata, exact_pips(row), floor=1e-4 if row["family"] == "normal" else 5e-4)


def test_every_pair_meets_or_is_refused():
    wanted = {
        ((one, a), (other, b))
        for one, other in combinations(OPTIONS, 2)
        for a, b in product(OPTIONS[one], OPTIONS[other])
    }
    assert set().union(*map(pairs_of, ROWS)) == wanted - set(REFUSED)


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: f"{pair[0][1]}-{pair[1][0]}")
def test_the_pairs_left_out_are_refused(pair, tmp_path):
    row = ROWS[0] | {"slab": "independent", "weights": "none"} | dict(pair)
    with pytest.raises(ValueError, match=pair[1][0]):
        build(row, tmp_path)
