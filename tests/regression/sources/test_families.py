"""Binary and count responses against quadrature and simulation-based calibration."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from scipy import optimize, stats
from scipy.special import expit, logsumexp, softmax

import pymc_tgs as tgs
from pymc_tgs._regression.engine import windows as window_scan
from tests.exact import INTERPRET, Z, all_models, assert_mean, assert_pips, fixed_prior, run, values
from tests.paths import Path, path_of

FAMILIES = ["bernoulli", "binomial", "negative-binomial"]
N = 30
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 2)) @ [[1, 0.7], [0, 0.7]]
X -= X.mean(axis=0)
TRIALS, OFFSET = RNG.integers(0, 25, N), RNG.normal(0, 0.3, N)


def response(family, predictor, dispersion):
    if family == "negative-binomial":
        return stats.nbinom(dispersion, 1 / (1 + np.exp(predictor) / dispersion))
    return stats.binom(TRIALS if family == "binomial" else 1, expit(predictor))


def build(family, y, design=X, **kwargs):
    trials = TRIALS if family == "binomial" else None
    return fixed_prior(design, y, family=family, trials=trials, offset=OFFSET, **kwargs)


def quadrature(family, y, gamma):
    """Log evidence and the mean of (intercept, log dispersion, beta), by Gauss-Hermite."""
    counts = family == "negative-binomial"
    free = np.flatnonzero([1, counts, *gamma])
    prior = stats.norm(np.array([0, 1.0, 0, 0])[free], np.array([10, 1.5, 1, 1])[free])

    def expand(theta):
        full = np.zeros((len(theta), 4))
        full[:, free] = theta
        return full

    def logp(theta):
        full = expand(theta)
        fit = response(family, full[:, :1] + full[:, 2:] @ X.T + OFFSET, np.exp(full[:, 1:2]))
        return fit.logpmf(y).sum(axis=1) + prior.logpdf(theta).sum(axis=1)

    mode = optimize.minimize(lambda t: -logp(t[None])[0], np.zeros(len(free)))
    root = np.linalg.cholesky(mode.hess_inv) * 1.2
    nodes, weights = np.polynomial.hermite_e.hermegauss(17)
    index = np.array(list(product(range(17), repeat=len(free))))
    theta = mode.x + nodes[index] @ root.T
    terms = logp(theta) + (np.log(weights) + nodes**2 / 2)[index].sum(axis=1)
    return logsumexp(terms) + np.log(np.diag(root)).sum(), softmax(terms) @ expand(theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "windows"), [*((f, False) for f in FAMILIES), ("binomial", True)]
)
@pytest.mark.default_backend
def test_against_quadrature(family, windows, monkeypatch):
    monkeypatch.setattr(window_scan, "WINDOW", 1)
    monkeypatch.setattr(window_scan, "ANCHORS", 1)
    y = response(family, 0.8 + 0.3 * X[:, 0] + OFFSET, 3.0).rvs(random_state=1)
    models = all_models(2)
    evidence, means = map(np.array, zip(*(quadrature(family, y, g) for g in models), strict=True))
    model, mean = build(family, y, X + 5), softmax(evidence) @ means
    step = tgs.TemperedGibbs(
        model=model, **({"flips_per_draw": 40, "cache_bytes": 0} if windows else {})
    )
    assert Path.SURROGATE in path_of(step) and (Path.WINDOWS in path_of(step)) == windows
    idata = tgs.draw_coefficients(run(model, step, 1000, 200), model)
    assert_pips(idata, softmax(evidence) @ models, floor=5e-4)
    assert_mean(idata, values(idata, "beta"), mean[2:])
    assert_mean(idata, values(idata, "intercept"), mean[0] - 5 * mean[2:].sum(), largest_error=0.06)
    if family == "negative-binomial":
        assert_mean(idata, np.log(values(idata, "dispersion")), mean[1])
    pointwise = values(idata, "y", "log_likelihood")[0, 0]
    point = {var.name: values(idata, var.name)[0, 0] for var in model.free_RVs}
    if "dispersion" in point:
        point["dispersion_log__"] = np.log(point.pop("dispersion"))
    np.testing.assert_allclose(
        model.compile_logp(model["y"], sum=False, **INTERPRET)(point)[0], pointwise, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_simulation_based_calibration(family, monkeypatch):
    """The rank of a prior draw among posterior draws, given data made from it, is uniform."""
    rng, ranks, surprises = np.random.default_rng(2), [], []
    design = np.c_[X, X[:, 0] ** 2 - 1]
    with pm.Model() as model:  # one model for all the data sets, through pm.Data
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=3), pm.Normal("beta", 0, 0.5, shape=3)
        predictor, data = design @ (gamma * beta) + OFFSET, pm.Data("data", np.zeros(N, int))
        if family == "negative-binomial":
            pm.NegativeBinomial(
                "y", n=2.5, p=pm.math.sigmoid(np.log(2.5) - predictor), observed=data
            )
        else:
            pm.Binomial(
                "y", TRIALS if family == "binomial" else 1, logit_p=predictor, observed=data
            )
    step, start = tgs.TemperedGibbs(model=model, rng=3), model.initial_point()
    assert Path.SURROGATE in path_of(step)
    # The audit would see y change.
    monkeypatch.setattr("pymc_tgs._chain.inspector.Inspector.audit", lambda *_: None)
    for _ in range(150):
        truth = rng.integers(2, size=3) * rng.normal(0, 0.5, 3)
        counts = response(family, design @ truth + OFFSET, 2.5).rvs(random_state=rng)
        # These are all that a rebuild would change, and rebuilding is slow.
        given = step._sources[0]._given.at(start).reshape(3, -1)
        given[1] += (counts - given[0]) * (family == "negative-binomial")
        given[0] = counts
        step._start_chain()
        step.tune = False
        point = start
        draws = [(point := step.step(point)[0])["gamma"] * point["beta"] for _ in range(24)][5:]
        below, ties = (draws < truth).sum(axis=0), (draws == truth).sum(axis=0)
        ranks.append(below + rng.integers(ties + 1))
        pip = np.not_equal(draws, 0).mean(axis=0)
        surprises.append(((truth != 0) - pip).sum())
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 1e-4
    assert abs(np.mean(surprises)) < Z * stats.sem(surprises)


@pytest.mark.parametrize(
    ("family", "y"), [("bernoulli", X[:, 0] > 0), ("negative-binomial", np.zeros(N))]
)
def test_separation_and_all_zero_counts_give_finite_answers(family, y):
    model = build(family, y, 100 * X)
    idata = tgs.sample(model, 50, tune=50, random_seed=1, progressbar=False)
    assert np.isfinite(values(idata, "gamma", "inclusion")).all()
    assert np.isfinite(tgs.predict(idata, X, model, offset=0.0)["mean"]).all()


@pytest.mark.slow
def test_negative_binomial_with_a_small_dispersion():
    """Every zero count needs a draw of shape 1/2, and 20,000 rows magnify any bias in it."""
    rng, n, dispersion = np.random.default_rng(0), 20_000, 0.5
    y = rng.negative_binomial(dispersion, expit(1.5), n)
    with pm.Model() as model:
        effect = pm.Bernoulli("gamma", [1.0, 1e-12]) * pm.Normal("beta", 0, 3, shape=2)
        predictor = np.c_[np.ones(n), rng.normal(size=n)] @ effect
        pm.NegativeBinomial("y", n=dispersion, p=pm.math.sigmoid(-predictor), observed=y)
    grid = np.linspace(-2, -1, 4001)
    logp = y.sum() * grid - (y.sum() + n * dispersion) * np.logaddexp(0, grid) - grid**2 / 18
    idata = run(model, tgs.TemperedGibbs(model=model, flips_per_draw=2), 1000, 30, chains=1)
    assert_mean(idata, values(idata, "beta")[..., 0], softmax(logp) @ grid, largest_error=0.0015)


@pytest.mark.slow
@pytest.mark.default_backend
def test_negative_binomial_with_a_free_intercept_and_dispersion():
    y = np.random.default_rng(0).negative_binomial(0.4, 0.4 / (0.4 + 0.3), 4000)
    design = np.random.default_rng(1).normal(size=(4000, 1))
    model = fixed_prior(design, y, family="negative-binomial", prior_inclusion=1e-12)
    level, log_r = np.meshgrid(np.linspace(-1.6, -0.8, 200), np.linspace(-1.8, 0, 200))
    counts, times = np.unique(y, return_counts=True)
    fit = response("negative-binomial", level[..., None], np.exp(log_r[..., None])).logpmf(counts)
    density = softmax(fit @ times - level**2 / 200 - (log_r - 1) ** 2 / 4.5)
    idata = run(model, tgs.TemperedGibbs(model=model, flips_per_draw=2), 1000, 200)
    drawn = values(idata, "centred_intercept"), np.log(values(idata, "dispersion"))
    exact = (density * level).sum(), (density * log_r).sum()
    assert_mean(idata, np.stack(drawn, axis=-1), exact, largest_error=0.005)


def rows_of_zeros():
    """A column on a large scale whose rows all count 0, so that their means reach e^-100."""
    marked = np.arange(N) < 5
    return 100.0 * marked[:, None], np.random.default_rng(0).poisson(3, N) * ~marked


@pytest.mark.slow
def test_means_that_round_to_zero_keep_their_mass():
    design, y = rows_of_zeros()
    model = fixed_prior(design, y, family="negative-binomial", intercept=False, always=0)
    point = {"gamma": np.ones(1, "int8"), "slab": [-9.0], "dispersion_log__": 0.5}
    exact = response("negative-binomial", np.zeros(N - 5), np.exp(0.5)).logpmf(y[5:]).sum()
    assert model.compile_logp(model["y"])(point) == pytest.approx(exact)
    idata = run(model, draws=300, tune=50, initvals={"slab": [-1.0]})
    assert values(idata, "slab").min() < -0.5


@pytest.mark.slow
def test_a_model_by_hand_that_pymc_cannot_follow_says_so():
    design, y = rows_of_zeros()
    design = np.c_[design, np.ones(N)]
    with pm.Model() as model:
        effect = pm.Bernoulli("gamma", 0.5, shape=2) * pm.Normal("beta", shape=2)
        size = pm.LogNormal("size")
        pm.NegativeBinomial("y", n=size, p=pm.math.sigmoid(-(design @ effect)), observed=y)
    start = {"gamma": [1, 1], "beta": [-0.36, 0.0]}
    if pm.__version__.startswith("5"):
        with pytest.raises(SamplingError, match=r"'y'.*Standardise the predictors"):
            run(model, draws=300, tune=50, initvals=start)
    else:
        assert np.isfinite(values(run(model, draws=20, tune=20, initvals=start), "size")).all()
