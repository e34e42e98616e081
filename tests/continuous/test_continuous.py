"""The continuous step against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_tgs as tgs
from tests.exact import INTERPRET, assert_mean, estimate, is_close, run, values

MEAN = np.array([1.0, -2.0])


def bivariate(rho):
    with pm.Model() as model:
        pm.MvNormal("x", MEAN, [[1, rho], [rho, 1]], initval=MEAN + 3)
    return model


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize(
    ("rho", "conditional"),
    [(0.9, "tempered"), (0.9, "mixed"), (0.9, "student-t"), (0.999, "mixed"), (0.999, "student-t")],
)
def test_bivariate_normal(rho, conditional, weighted):
    model = bivariate(rho)
    step = tgs.ContinuousTemperedGibbs(
        [model["x"]], conditional=conditional, weighted=weighted, model=model
    )
    idata = run(model, step, 2000)
    a, b = np.moveaxis(values(idata, "x") - MEAN, -1, 0)
    moments = np.stack([a, b, a * a, b * b, a * b, (a - b) ** 2 / (2 - 2 * rho)], axis=-1)
    assert_mean(idata, moments, [0, 0, 1, 1, rho, 1], largest_error=0.05)


def test_weights_of_the_mixed_form_matter_and_have_a_variance_below_one():
    model = bivariate(0.999)
    idata = run(
        model,
        tgs.ContinuousTemperedGibbs(model["x"], flips_per_draw=1, weighted=True, model=model),
        10_000,
    )
    weights = np.exp(values(idata, "log_weight", "sample_stats"))
    assert weights.max() <= 1  # Z is at least d / 2
    assert np.var(weights / weights.mean()) <= 1
    gap = (values(idata, "x") @ [1, -1] - 3) ** 2 / 0.002
    assert_mean(idata, gap, 1.0)
    assert not is_close(*estimate(idata, gap, weighted=False), 1.0)


def test_astronomical_draws_cost_the_other_coordinates_no_precision():
    with pm.Model() as model:
        a = pm.Normal("a", 5.0, 1e-6)
        pm.Normal("b", 1e6 * (a - 5), 0.5)
        step = tgs.ContinuousTemperedGibbs(
            model.free_RVs, conditional="student-t", flips_per_draw=2000
        )
    idata = run(model, step, 500)
    a, b = 1e6 * (values(idata, "a") - 5), values(idata, "b")
    assert_mean(
        idata, np.stack([a, a * a, (b - a) ** 2], axis=-1), [0, 1, 0.25], largest_error=0.06
    )


@pytest.mark.slow
@pytest.mark.default_backend
def test_beside_nuts():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 1)) + 0.1 * rng.normal(size=(12, 2))
    y = X[:, 0] + rng.normal(size=12)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        pm.Normal("y", X @ beta, pm.HalfNormal("sigma"), observed=y)
        step = tgs.ContinuousTemperedGibbs([beta])
    grid = np.linspace(0.2, 4, 300)
    covariances = [4 * X @ X.T + s**2 * np.eye(12) for s in grid]
    density = softmax(
        [stats.multivariate_normal(cov=c).logpdf(y) for c in covariances] - grid**2 / 2
    )
    idata = run(model, step, 1500, 300)
    assert_mean(idata, values(idata, "sigma"), density @ grid)
    assert_mean(
        idata,
        values(idata, "beta"),
        density @ [4 * X.T @ np.linalg.solve(c, y) for c in covariances],
    )


@pytest.mark.slow
def test_normal_conditionals_without_a_normal_joint():
    with pm.Model() as model:
        x = pm.Normal("x", 1, 1, shape=2)
        pm.Normal("y", x[0] * x[1], 1.0, observed=2.0)
        step = tgs.ContinuousTemperedGibbs([x], compile_kwargs=INTERPRET)
    assert len(step._sources[0].groups) == 2
    a, b = np.meshgrid(*[np.linspace(-6, 8, 500)] * 2)
    density = softmax(-((a - 1) ** 2 + (b - 1) ** 2 + (a * b - 2) ** 2) / 2)
    idata = run(model, step, 1500)
    assert_mean(idata, values(idata, "x"), (density * a).sum())
    assert_mean(idata, values(idata, "x").prod(axis=-1), (density * a * b).sum())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: pm.Potential("far", pt.switch(x > 50, -np.inf, 0.0)),
        lambda x: pm.Potential("quartic", -1e-6 * x**4),
        lambda x: pm.Poisson("count", pt.exp(x), observed=3),
        lambda x: pm.Potential("convex", x**2),
    ],
)
def test_conditionals_that_are_not_normal_are_refused(spoil):
    with pm.Model(), pytest.raises(ValueError, match="conditional of x is not normal"):
        spoil(x := pm.Normal("x"))
        tgs.ContinuousTemperedGibbs([x])


@pytest.mark.parametrize("bad", [{"power": 0}, {"power": 2}, {"conditional": "t"}])
def test_bad_arguments(bad):
    with bivariate(0.5) as model, pytest.raises(ValueError, match=next(iter(bad))):
        tgs.ContinuousTemperedGibbs([model["x"]], **bad)


def test_an_indicator_at_zero_hides_nothing():
    with pm.Model() as model:
        z, a, b = pm.Bernoulli("z", 0.3), pm.Normal("a"), pm.Normal("b")
        pm.Normal("y", z * a * b, observed=0.8)
        pm.Normal("w", z * pm.Normal("c") ** 2, observed=0.8)
        (source,) = tgs.ContinuousTemperedGibbs([a, b], compile_kwargs=INTERPRET)._sources
        assert len(source.groups) == 2
        step = tgs.ContinuousTemperedGibbs([model["c"]], compile_kwargs=INTERPRET)
    with pytest.raises(ValueError, match="conditional of c is not normal"):
        step.step(model.initial_point() | {"z": np.array(1)})


def test_a_run_without_tuning():
    with pm.Model() as model:
        step = tgs.ContinuousTemperedGibbs([pm.Normal("x", shape=2)], compile_kwargs=INTERPRET)
    assert np.ptp(values(run(model, step, draws=20, tune=0), "x")) > 0
