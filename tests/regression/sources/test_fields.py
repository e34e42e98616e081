"""Selection beside a latent field, and integers that switch coefficients, against enumeration."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats
from scipy.special import expit, logsumexp, softmax

import pymc_tgs as tgs
from pymc_tgs._regression.recognise import fields
from pymc_tgs._regression.sources import shares
from tests.exact import all_models, assert_mean, importance_sample, is_close, run, values
from tests.paths import Path, path_of

N = 9
ROW, COLUMN = np.divmod(np.arange(N), 3)
W = 1 * (abs(ROW[:, None] - ROW) + abs(COLUMN[:, None] - COLUMN) == 1)
DEGREE, WALK, inv = np.diag(W.sum(1)), np.tri(N) @ np.tri(N).T, np.linalg.inv
NEAR = np.exp(-abs(np.arange(N)[:, None] - np.arange(N)) / 3)
STEPS = np.arange(N)
START = {"init_dist": pm.Normal.dist(), "shape": N}


def smoothed(s):
    u = pm.Flat("u", shape=N)
    pm.Potential("smooth", -(u[0] ** 2 + (pt.diff(u) ** 2).sum()) / (2 * s**2) - N * pt.log(s))
    return u


def autoregression(s):
    root = inv(np.eye(N) - (s - 0.6) * np.eye(N, k=-1))
    return root @ np.r_[0, np.full(N - 1, 0.3)], root @ root.T


# Each in PyMC and by its mean and covariance, given a parameter s that is 0.5 or 1.5.
FIELDS = {
    "walk": (
        lambda s: s * pm.GaussianRandomWalk("u", 0.2, 1, **START),
        lambda s: (s * 0.2 * np.arange(N), s**2 * WALK),
    ),
    "AR": (
        lambda s: pm.AR("u", [0.3, s - 0.6], constant=True, ar_order=1, **START),
        autoregression,
    ),
    "ICAR": (
        lambda s: s * pm.ICAR("u", W),
        lambda s: (0, s**2 * inv(DEGREE - W + (0.001 * N) ** -2)),
    ),
    "CAR": (
        lambda s: pm.CAR("u", np.ones(N), W, s / 1.6, s),
        lambda s: (1, inv(s * (DEGREE - s / 1.6 * W))),
    ),
    "sparse CAR": (
        lambda s: pm.CAR("u", np.ones(N), sparse.csr_matrix(W), s / 1.6, s),
        lambda s: FIELDS["CAR"][1](s),
    ),
    "zero sum": (
        lambda s: pm.ZeroSumNormal("u", s, shape=N),
        lambda s: (0, s**2 * (np.eye(N) - 1 / N)),
    ),
    "MvNormal": (lambda s: pm.MvNormal("u", cov=s * NEAR), lambda s: (0, s * NEAR)),
    "running sum": (lambda s: s * pm.Normal("u", shape=N).cumsum(), lambda s: (0, s**2 * WALK)),
    "Potential": (smoothed, lambda s: (0, s**2 * WALK)),
    "part of a walk": (
        lambda s: s * pm.GaussianRandomWalk("u", **START | {"shape": N + 1})[1:],
        lambda s: (0, s**2 * (WALK + 1)),
    ),
    "learnt drift": (
        lambda s: pm.GaussianRandomWalk("u", pm.Normal("drift", 0.2, 0.5), s, **START),
        lambda s: (0.2 * STEPS, 1 + s**2 * (WALK - 1) + 0.25 * np.outer(STEPS, STEPS)),
    ),
    "learnt mean": (
        lambda s: pm.MvNormal("u", pm.Normal("level", 1, 2) * np.ones(N), s * NEAR),
        lambda s: (1, 4 + s * NEAR),
    ),
}
RNG = np.random.default_rng(0)
X = np.c_[np.linspace(-1, 1, N), RNG.normal(size=(N, 2))]
y = X[:, 0] + 0.5 * X[:, 1] + 0.5 * RNG.normal(size=N).cumsum()


def beside(field, observe):
    with pm.Model() as model:
        u = FIELDS[field][0](pm.Flat("s", initval=1))
        effects = pm.Bernoulli("gamma", 0.5, shape=3) * pm.Normal("beta", shape=3)
        observe(pm.Normal("a") + X @ effects + u)
    return model, tgs.TemperedGibbs([model["gamma"], model["beta"]], model=model, rng=1)


def check(field, model, step, log_evidence):
    """``log_evidence`` takes the mean and covariance of the linear predictor."""
    assert {var.name for var in set(model.value_vars) - set(step._sources[0].vars)} == {"s"}
    point = {name: 0.7 + 0 * value for name, value in model.initial_point().items()}
    point["gamma"] = np.zeros(3, int)
    for s in (0.5, 1.5):
        mean, covariance = FIELDS[field][1](s)
        covariances = (covariance + 1 + (X * gamma) @ X.T for gamma in all_models(3))
        exact = softmax([log_evidence(mean + np.zeros(N), c) for c in covariances]) @ all_models(3)
        point["s"], found = np.array(s), []
        for draw in range(120):
            step.tune = draw < 20
            point, (reported,) = step.step(point)
            found.append(reported["gamma_probability"])
        error = np.std(found[20:], axis=0) / 10  # a draw is a thousand flips
        assert error.max() < 0.01 and is_close(np.mean(found[20:], 0), error, exact, 2e-3)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("field", FIELDS)
def test_a_field_moves_with_the_predictors(field):
    model, step = beside(field, lambda mean: pm.Normal("y", mean, 0.3, observed=y))
    noise = 0.09 * np.eye(N)
    check(field, model, step, lambda m, c: stats.multivariate_normal.logpdf(y, m, c + noise))


@pytest.mark.slow
@pytest.mark.parametrize("field", ["learnt drift", "CAR"])
def test_under_a_surrogate(field):
    successes = np.array([0, 1, 1, 4, 2, 3, 6, 5, 6])

    def log_evidence(mean, covariance):
        def log_likelihood(z):
            logit = mean + z @ np.linalg.cholesky(covariance).T
            return (successes * logit - 6 * np.logaddexp(0, logit)).sum(axis=1)

        return logsumexp(importance_sample(log_likelihood, N)[1])

    model, step = beside(field, lambda eta: pm.Binomial("y", 6, logit_p=eta, observed=successes))
    assert Path.SURROGATE in path_of(step)
    check(field, model, step, log_evidence)


def clusters(s):
    """Centred, and the last two have no rows."""
    return pm.Normal("u", pm.Normal("level", s), s, shape=5)[ROW]


def fading(s, xp):
    """As a smooth Gaussian process's spectrum does, down to less than the least float."""
    return xp.exp(-((s * STEPS) ** 4))


PRIORS = FIELDS | {
    "clusters": (clusters, lambda s: (s, 1 + s**2 * (ROW[:, None] == ROW))),
    "fading": (
        lambda s: NEAR @ (fading(s, pt) * pm.Normal("u", shape=N)),
        lambda s: (0, (NEAR * fading(s, np) ** 2) @ NEAR),
    ),
    "often zero": (
        lambda s: pt.maximum(s - 0.66, 0) * pm.GaussianRandomWalk("u", **START),
        lambda s: (0, max(s - 0.66, 0) ** 2 * WALK),
    ),
}


def batch_means(model, read, tune=50):
    """25 of them, from the step alone."""
    step, point, found = tgs.TemperedGibbs(model=model, rng=1), model.initial_point(), []
    assert set(step.vars) == set(model.value_vars)
    for draw in range(tune + 1000):
        step.tune = draw < tune
        point, _ = step.step(point)
        found.append(read(point))
    batches = np.reshape(found[tune:], (25, 40, -1)).mean(axis=1)
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / 5


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "field", ["walk", "clusters", "AR", "CAR", "zero sum", "learnt drift", "fading", "often zero"]
)
def test_the_scales_move_with_the_terms_integrated_out(field):
    """No NUTS runs here. The slab's sd follows the noise's, also where a predictor is out."""
    with pm.Model() as model:
        u, sigma = PRIORS[field][0](pm.Uniform("s", 0.1, 1.5)), pm.Uniform("sigma", 0.1, 1.5)
        effects = pm.Bernoulli("gamma", 0.5, shape=3) * pm.Normal("beta", 0, 2 * sigma, shape=3)
        pm.Normal("y", pm.Normal("a") + X @ effects + u, sigma * (1 + COLUMN / 2), observed=y)
    grid, states, logps = np.arange(0.135, 1.5, 0.07), [], []
    for s, sigma, gamma in product(grid, grid, all_models(3)):
        mean, covariance = PRIORS[field][1](s)
        scaled = np.diag((1 + COLUMN / 2) ** 2) + 4 * (X * gamma) @ X.T
        covariance = 1 + covariance + sigma**2 * scaled
        logps.append(-(y - mean) @ inv(covariance) @ (y - mean) - np.linalg.slogdet(covariance)[1])
        states.append([s, sigma, *gamma])

    def read(point):
        scales = 0.1 + 1.4 * expit([point["s_interval__"], point["sigma_interval__"]])
        return [*scales, *point["gamma"]]

    mean, error = batch_means(model, read)
    assert error.max() < 0.03 and is_close(mean, error, softmax(np.divide(logps, 2)) @ states)


def test_hyperparameters_on_a_ridge():
    """An intercept and the slope of a calendar year, whose priors are flat but not ``Flat``."""
    Z = np.c_[np.ones(N), 2000.0 + COLUMN]
    with pm.Model() as model:
        line = Z @ pm.Laplace("line", 0, 1e9, shape=2)
        effects = pm.Bernoulli("gamma", 0.5, shape=3) * pm.Normal("beta", 0, 0.1, shape=3)
        pm.Normal("y", line + X @ effects + pm.Normal("u", shape=3)[ROW], 0.3, observed=y)
    logps, moments = [], []
    for gamma in all_models(3):
        P = inv(0.09 * np.eye(N) + (ROW[:, None] == ROW) + 0.01 * (X * gamma) @ X.T)
        V = inv(Z.T @ P @ Z)
        b = V @ Z.T @ P @ y
        logps.append((np.log(np.linalg.det(P) * np.linalg.det(V)) - y @ P @ (y - Z @ b)) / 2)
        moments.append([b[1], b[1] ** 2 + V[1, 1]])
    mean, error = batch_means(model, lambda point: point["line"][1] ** np.array([1, 2]), tune=100)
    assert error.max() < 0.02 and is_close(mean, error, softmax(logps) @ moments)


@pytest.mark.parametrize("scale", [0.0, 1e-160, 1e-110, 1e-90])
def test_a_coefficient_on_a_vanishing_scale_follows_its_prior(scale):
    with pm.Model() as model:
        by = pm.Data("by", [1, 1, scale]) * pm.HalfNormal("tau")
        effects = by * pm.Bernoulli("gamma", 0.5, shape=3) * pm.Normal("beta", 0, 2, shape=3)
        pm.Normal("y", X @ effects + (by * pm.Normal("u", 0, 3, shape=3))[ROW], 0.5, observed=y)
    mean, error = batch_means(model, lambda point: [point["beta"][2] ** 2, point["u"][2] ** 2])
    assert error.max() < 1 and is_close(mean, error, [4, 9])


def test_a_response_far_from_zero_passes_the_audit():
    def chances(level):
        with pm.Model() as model:
            effects = pm.Bernoulli("gamma", 0.5, shape=3) * pm.Normal("beta", shape=3)
            pm.Normal("y", pm.Flat("a") + (X + 1) @ effects, 0.5, observed=y + level)
        return tgs.inclusion_probabilities(run(model, draws=60, tune=20))

    far, near = chances(1e8), chances(0)
    assert is_close(far["pip"], np.hypot(far["mcse"], near["mcse"]), near["pip"])


def test_a_log_scale_with_a_normal_prior_is_no_term(log):
    with pm.Model() as model:
        u = pt.exp(pm.Normal("log_sd")) * pm.Normal("u", shape=3)
        effects = pm.Bernoulli("gamma", 0.5, shape=3) * pm.Normal("beta", shape=3)
        pm.Normal("y", u[ROW] + X @ effects, observed=y)
        assert set(tgs.TemperedGibbs().vars) == set(model.value_vars)
    assert "can't move" not in log.text


def test_an_intercept_that_is_confounded_is_not_left_to_nuts():
    """Its sd given the coefficients follows the noise's, and NUTS would diverge."""
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.5, shape=3) * pm.Normal("beta", shape=3)
        pm.Normal("y", pm.Normal("a") + (X + 2) @ effects, pm.HalfNormal("sigma"), observed=y)
        step = tgs.TemperedGibbs()
    assert [var.name for var in model.value_vars if var not in step.vars] == ["sigma_log__"]


@pytest.mark.parametrize("field", ["walk", "AR", "CAR", "sparse CAR", "Potential"])
def test_the_limit_on_links_spares_a_field_with_few_neighbours(field, monkeypatch):
    monkeypatch.setattr(fields, "MOST_LINKED", N - 1)
    _, step = beside(field, lambda mean: pm.Normal("y", mean, 0.3, observed=y))
    assert "u" in [var.name for var in step._sources[0].vars]


def test_a_field_that_stays_behind_is_named(log, monkeypatch):
    monkeypatch.setattr(fields, "MOST_LINKED", N - 1)
    beside("ICAR", lambda mean: pm.Normal("y", mean, 0.3, observed=y))
    assert "u can't move with them" in log.text


LESS = {np: np.less, pt: pt.lt}
LAG = np.array([0, 1, 1, 2, 3])
LAGGED = RNG.normal(size=(40, 5))
SERIES = LAGGED @ [0.5, 0.4, 0, 0.3, 0.2] + RNG.normal(size=40)
# The integer, its states with their log priors, and its mask in either library.
ORDERS = {
    "order": (
        lambda: pm.DiscreteUniform("k", 0, 4),
        dict.fromkeys(range(5), 0.0),
        lambda k, xp: LESS[xp](LAG, k),
    ),
    "unbounded": (
        lambda: pm.Poisson("k", 2),
        {k: stats.poisson.logpmf(k, 2) for k in range(30)},
        lambda k, xp: LESS[xp](LAG, k),
    ),
    "table": (
        lambda: pm.Categorical("k", [0.1, 0.2, 0.3, 0.3, 0.1]),
        dict(enumerate(np.log([0.1, 0.2, 0.3, 0.3, 0.1]))),
        lambda k, xp: (np.eye(5) if xp is np else pt.constant(np.eye(5)))[k],
    ),
    "both ends": (
        lambda: pm.DiscreteUniform("k", 0, 3, shape=2),
        dict.fromkeys(product(range(4), repeat=2), 0.0),
        lambda k, xp: LESS[xp](LAG, k[1] + 1) & LESS[xp](k[0] - 1, LAG),
    ),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("order", "is_binary"), [*product(ORDERS, [False]), ("order", True), ("table", True)]
)
def test_an_integer_moves_with_its_coefficients_integrated_out(order, is_binary):
    integer, log_prior, mask = ORDERS[order]
    with pm.Model() as model:
        eta = LAGGED @ (mask(integer(), pt) * pm.Normal("b", shape=5))
        if is_binary:
            pm.Bernoulli("y", logit_p=eta, observed=SERIES > 0)
        else:
            pm.Normal("y", eta, observed=SERIES)

    def log_evidence(k):
        kept = LAGGED * mask(k, np)
        if not is_binary:
            return stats.multivariate_normal.logpdf(SERIES, cov=np.eye(40) + kept @ kept.T)
        signed = -np.sign(SERIES) * kept.T
        return logsumexp(importance_sample(lambda b: -np.logaddexp(0, b @ signed).sum(1), 5)[1])

    states = np.array(list(log_prior)).reshape(len(log_prior), -1)
    exact = softmax([log_evidence(k) + logp for k, logp in log_prior.items()])
    step = tgs.TemperedGibbs(model=model)
    assert Path.MASKS in path_of(step)
    idata = run(model, step, 500, 30)
    drawn = values(idata, "k").reshape(2, 500, 1, -1)
    assert_mean(idata, (drawn == states).all(axis=-1), exact, floor=5e-3)
    if order == "order":
        assert_mean(idata, values(idata, "k_value_probability", "sample_stats"), exact, floor=1e-3)


def test_a_normal_variable_in_the_integers_prior_is_no_term():
    with pm.Model() as model:
        k = pm.Binomial("k", 4, logit_p=pm.Normal("odds"))
        pm.Normal("y", LAGGED @ (pt.lt(LAG, k) * pm.Normal("b", shape=5)), observed=SERIES)
    assert [var.name for var in tgs.TemperedGibbs(model=model)._sources[0].vars] == ["k", "b"]


def test_an_integer_that_switches_the_coefficients_sd():
    with pm.Model() as model:
        sd = pt.switch(pt.lt(LAG, pm.DiscreteUniform("k", 0, 4)), 1, 0.05)
        pm.Normal("y", LAGGED @ pm.Normal("b", 0, sd), observed=SERIES)
    scaled = (LAGGED * np.where(k > LAG, 1, 0.05) for k in range(5))
    exact = softmax(
        [stats.multivariate_normal.logpdf(SERIES, cov=np.eye(40) + x @ x.T) for x in scaled]
    )
    idata = run(model, draws=25, tune=5)
    assert_mean(idata, values(idata, "k_value_probability", "sample_stats"), exact)


def test_a_change_point_is_no_mask(log):
    with pm.Model():
        is_early = pt.lt(np.arange(40), pm.DiscreteUniform("k", 0, 40))
        mean = pt.switch(is_early, pm.Normal("a"), pm.Normal("b"))
        pm.Normal("y", mean, pt.switch(is_early, 1.0, 2.0), observed=SERIES)
        assert Path.MASKS not in path_of(tgs.TemperedGibbs()) and "integrate" not in log.text


def test_a_fields_scale_moves_while_their_product_stays(monkeypatch):
    """As under a surrogate. With no NUTS, this move is all that the scale has."""
    monkeypatch.setattr(shares, "_MOST_INTEGRATED", 0)
    rng, n, scales = np.random.default_rng(1), 20, np.arange(0.005, 2, 0.01)
    x, walk = rng.normal(size=(n, 2)), np.tri(n) @ np.tri(n).T
    series = 0.5 * rng.normal(size=n).cumsum() + 0.2 * rng.normal(size=n)
    with pm.Model() as model:
        u = pm.HalfNormal("tau") * pm.GaussianRandomWalk("u", **START | {"shape": n})
        effects = pm.Bernoulli("gamma", 0.5, shape=2) * pm.Normal("beta", shape=2)
        pm.Normal("y", x @ effects + u, 0.2, observed=series)
    noises = [0.04 * np.eye(n) + (x * gamma) @ x.T for gamma in all_models(2)]
    logps = [
        [stats.multivariate_normal.logpdf(series, cov=s**2 * walk + c) - s**2 / 2 for s in scales]
        for c in noises
    ]
    step, point, found = tgs.TemperedGibbs(model=model, rng=1), model.initial_point(), []
    for _ in range(550):
        point, _ = step.step(point)
        found.append(np.exp(point["tau_log__"]))
    batches = np.reshape(found[50:], (25, -1)).mean(axis=1)
    exact = softmax(logps).sum(axis=0) @ scales
    assert batches.std() / 5 < 0.01 and is_close(batches.mean(), batches.std(ddof=1) / 5, exact)


def test_a_long_field_that_may_be_multiplied_by_zero_is_left_to_nuts_too():
    with pm.Model():
        u = pm.Bernoulli("has_trend", 0.5) * pm.GaussianRandomWalk("u", **START | {"shape": 40})
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=5), pm.Normal("beta", shape=5)
        pm.Normal("y", LAGGED @ (gamma * beta) + u, observed=SERIES)
        source = tgs.TemperedGibbs()._sources[0]
    assert [var.name for var in source.shared_vars] == ["u"]
