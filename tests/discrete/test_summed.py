"""NUTS with the labels summed out, against enumeration and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.exceptions import SamplingError
from pymc.step_methods.compound import Competence
from scipy import stats
from scipy.special import expit, logsumexp

import pymc_tgs as tgs
from pymc_tgs._chain.hamiltonian import Mass
from pymc_tgs._chain.rough import Breaks
from tests.exact import INTERPRET, assert_mean, run, values
from tests.generated import summed
from tests.generated.compare import build_step, sample_and_compare, sum_disagrees
from tests.paths import Path, path_of

pytestmark = pytest.mark.filterwarnings("ignore")
Y = np.array([-1.2, 0.4, 0.4, 1.9, 2.5])
KINDS = [
    ("plain", "independent", "normal", "nothing"),
    ("transformed", "some known", "support", "a count"),
    ("ordered", "scan", "missing data", "a spike-and-slab"),
    ("transformed", "tree", "detections", "a count in the mean"),
    ("plain", "chain", "bivariate", "a cycle"),
    ("ordered", "independent", "rows of counts", "nothing"),
]


def mixture():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=len(Y))
        pm.Deterministic("ones", z.sum())
        pm.Normal("y", z * pm.Normal("mu", 1), observed=Y)
    return model


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kinds", KINDS, ids="-".join)
def test_the_sum_and_its_gradient(kinds):
    case = summed.draw(np.random.default_rng(3), *kinds)
    assert sum_disagrees(case, build_step(case, INTERPRET), 0) is None


@pytest.mark.slow
@pytest.mark.parametrize("kinds", KINDS[1:3], ids="-".join)
def test_the_draws(kinds):
    case = summed.draw(np.random.default_rng(4), *kinds)
    step = build_step(case, None)
    assert Path.SUMMED in path_of(step)
    assert sample_and_compare(case, step, seed=1) is None


@pytest.mark.slow
def test_labels_are_drawn_afresh():
    """Labels that leaned away from the old ones would follow the new t too closely."""
    with pm.Model() as model:
        pm.Bernoulli("z", logit_p=2 * pm.Normal("t"), shape=50)
    idata = run(model, draws=2000)
    chance = expit(2 * values(idata, "t"))
    assert_mean(idata, (values(idata, "z").mean(axis=-1) - chance) * (chance - 0.5), 0.0)


@pytest.mark.slow
def test_the_trace_is_whole():
    idata, grid = run(mixture(), draws=4000, tune=200, cores=2), np.linspace(-5, 7, 601)
    on, off = 0.4 * stats.norm.pdf(Y, grid[:, None]), 0.6 * stats.norm.pdf(Y)
    mass = (on + off).prod(axis=1) * stats.norm.pdf(grid, 1)
    exact = mass * np.tanh(grid - 1) @ (on / (on + off)) / mass.sum()
    z, mu = values(idata, "z"), values(idata, "mu")
    assert_mean(idata, z * np.tanh(mu - 1)[..., None], exact)
    assert (values(idata, "ones") == z.sum(axis=-1)).all()
    usual = {"diverging", "energy", "n_steps", "tree_depth", "step_size", "acceptance_rate", "lp"}
    assert usual | {"z_probability"} <= set(idata["sample_stats"])
    assert np.allclose(
        values(idata, "lp", "sample_stats"), np.interp(mu, grid, np.log(mass)), atol=0.01
    )


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_equal_rows_are_merged_and_counted(seed):
    rng = np.random.default_rng(seed)
    y, mu = rng.integers(3, size=(rng.integers(70, 200), 2)), rng.normal(size=3)
    with pm.Model():
        z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=len(y))
        pm.Poisson("y", pt.exp(pm.Flat("mu", shape=3))[z, None], observed=y)
        (source,) = tgs.TemperedGibbs(compile_kwargs=INTERPRET)._sources
    fits = stats.poisson.logpmf(y[..., None], np.exp(mu)).sum(axis=1) + np.log([0.2, 0.3, 0.5])
    assert source.logp.given({})(mu)[0] == pytest.approx(logsumexp(fits, axis=1).sum(), abs=1e-4)
    assert len(source.logp._sum.forest.order) <= 9


@pytest.mark.parametrize("options", [{"flips_per_draw": 5}, {"fast_paths": False}, {"vars": "z"}])
def test_other_settings_alternate(options):
    model = mixture()
    options = {key: [model[v]] if key == "vars" else v for key, v in options.items()}
    step = tgs.TemperedGibbs(model=model, compile_kwargs=INTERPRET, **options)
    assert [var.name for var in step.vars] == ["z"]


def test_a_costly_sum_is_declined():
    t = np.arange(100)
    with pm.Model():
        mu = pm.Normal("mu", shape=2)
        pm.Normal("y", pt.switch(t < pm.DiscreteUniform("k", 0, 99), mu[0], mu[1]), observed=t > 50)
        assert Path.SUMMED not in path_of(tgs.TemperedGibbs(compile_kwargs=INTERPRET))


class Opaque(pt.Op):
    itypes = otypes = [pt.dscalar]  # noqa: RUF012

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(np.tanh(inputs[0]))


def test_a_sum_without_a_gradient_is_declined():
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.4, shape=5) * Opaque()(pm.Normal("mu")), observed=Y)
        assert [var.name for var in tgs.TemperedGibbs(compile_kwargs=INTERPRET).vars] == ["z"]
        with pytest.raises(ValueError, match="no gradient"):
            tgs.TemperedGibbs(target_accept=0.9, compile_kwargs=INTERPRET)


def test_a_variable_with_its_own_step_is_left_to_it(monkeypatch):
    class Trees(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL if var.name == "trees" else Competence.INCOMPATIBLE

    monkeypatch.setattr(pm.step_methods, "STEP_METHODS", methods := [pm.NUTS, Trees])
    if "STEP_METHODS" in vars(pm):
        monkeypatch.setattr(pm, "STEP_METHODS", methods)
    with mixture() as model:
        pm.Normal("more", pm.Flat("trees", shape=5) + model["z"], observed=Y)
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET)
    assert {var.name for var in step.vars} == {"z", "mu"}


@pytest.mark.slow
def test_the_end_of_a_support_passes_data():
    rng = np.random.default_rng(3)
    y = np.r_[rng.uniform(0, 2, 12), rng.exponential(3, 8)]
    ends, rates = np.meshgrid(np.arange(0.0005, 12, 0.001), np.arange(0.01, 3, 0.02), sparse=True)
    mass = stats.gamma.pdf(ends, 4, scale=0.5) * stats.gamma.pdf(rates, 2, scale=0.25)
    for value in y:
        mass = mass * ((value < ends) / ends + rates * np.exp(-rates * value))
    with pm.Model() as model:
        end, rate = pm.Gamma("end", 4, 2), pm.Gamma("rate", 2, 4)
        z = pm.Bernoulli("z", 0.5, shape=20, initval=np.zeros(20, int))
        fits = (pm.logp(d, y) for d in (pm.Uniform.dist(0, end), pm.Exponential.dist(rate)))
        pm.Potential("y", pt.switch(z, *fits))
    idata, mass = run(model, draws=2000, tune=200), mass / mass.sum()
    assert values(idata, "n_steps", "sample_stats").mean() < 10
    assert_mean(idata, values(idata, "end"), (mass * ends).sum())
    assert_mean(idata, values(idata, "rate"), (mass * rates).sum())
    assert not values(idata, "z")[values(idata, "end")[..., None] < y].any()


@pytest.mark.slow
def test_mass_piled_against_a_hard_end():
    """The end is Pareto, and mu has nothing to do with it."""
    with mixture() as model:
        end = pm.HalfFlat("end", initval=5)
        pm.Uniform("x", 0, end, observed=np.linspace(0.1, 3, 30))
    idata, grid = run(model, draws=4000, tune=200), np.linspace(-5, 7, 601)
    fits = 0.4 * stats.norm.pdf(Y, grid[:, None]) + 0.6 * stats.norm.pdf(Y)
    mass = fits.prod(axis=1) * stats.norm.pdf(grid, 1)
    assert not values(idata, "diverging", "sample_stats").any()
    assert_mean(idata, values(idata, "end"), 3 * 29 / 28)
    assert_mean(idata, values(idata, "mu"), mass @ grid / mass.sum())


@pytest.mark.slow
def test_slices_follow_a_ridge(log):
    with mixture() as model:
        a = pm.Normal("a", initval=2.1)
        pm.Potential("wall", pt.switch(a > 2, 0, -np.inf))
        pm.Normal("b", a, 0.01, initval=2.1)
    idata = run(model, draws=2000, tune=500)
    assert "The logp jumps in a" in log.text
    assert_mean(idata, values(idata, "b"), stats.truncnorm.mean(2, np.inf))


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "is_alone"), [(1.0, False), (1e6, True)])
def test_two_change_points_in_real_time(unit, is_alone):
    t, heights = np.arange(20), np.array([2.0]) if is_alone else np.linspace(-2, 6, 401)
    y = np.random.default_rng(0).normal(2.0 * (t > 6) + 2 * (t > 13))
    cells = np.arange(19) + 0.5
    steps = (t > cells[:, None, None]) * 1.0 + (t > cells[:, None])
    means = heights[:, None, None, None] * steps
    fits = 0.1 * stats.norm.pdf(y, means, 4) + 0.9 * stats.norm.pdf(y, means)
    mass = fits.prod(axis=-1) * stats.norm.pdf(heights, 2)[:, None, None]
    mass *= (cells[:, None] < 10) & (cells > 10)
    with pm.Model() as model:
        first = pm.Uniform("first", 0, 10 * unit, default_transform=None)
        second, height = pm.Uniform("second", 10, 19), 2.0 if is_alone else pm.Normal("height", 2)
        sd = pt.switch(pm.Bernoulli("z", 0.1, shape=20), 4, 1)
        pm.Normal("y", height * (1.0 * (t * unit > first) + (t > second)), sd, observed=y)
    idata, mass = run(model, draws=8000, tune=300), mass / mass.sum()
    assert values(idata, "n_steps", "sample_stats").mean() < 10
    assert_mean(idata, values(idata, "first") / unit, mass.sum(axis=(0, 2)) @ cells)
    assert_mean(idata, values(idata, "second"), mass.sum(axis=(0, 1)) @ cells)
    if not is_alone:
        assert_mean(idata, values(idata, "height"), mass.sum(axis=(1, 2)) @ heights)


@given(st.integers(0, 1000), st.booleans())
def test_a_break_is_told_from_a_steep_slope(seed, is_break):
    rng = np.random.default_rng(seed)
    k, edge, steepness = rng.integers(3), rng.uniform(0.1, 0.9), 10 ** rng.uniform(0, 4)

    def function(at):
        rise = float(at[k] > edge) if is_break else expit(steepness * (at[k] - edge))
        return rise - at @ at, steepness * rise * (1 - rise) * np.eye(3)[k] - 2 * at

    breaks, places = Breaks(function, np.zeros(3), 1e-8), {i: slice(i, i + 1) for i in range(3)}
    for time in np.linspace(0.1, 1, 10):
        breaks(np.full(3, time))
    assert breaks.culprit(places) == (k if is_break else None)


@given(st.integers(0, 1000))
def test_rounding_is_no_break(seed):
    breaks = Breaks(lambda at: (np.round(-at @ at, 1), -2 * at), np.ones(2), 1e-8)
    for at in 1 + np.random.default_rng(seed).normal(0, 0.1, (40, 2)).cumsum(axis=0):
        breaks(at)
    assert breaks.culprit({"x": slice(2)}) is None


@pytest.mark.slow
def test_an_overflow_in_a_state_without_mass_cuts_nothing_off():
    """The last rate overflows from b = 0.59 on, and that row is then surely an outlier."""
    rng, grid = np.random.default_rng(3), np.linspace(-1, 2, 3001)
    x = np.r_[rng.normal(size=20), 1200.0]
    y = np.r_[rng.poisson(np.exp(1 + 0.7 * x[:20])), 2]
    rates = np.exp(np.minimum(1 + grid[:, None] * x, 50))
    fits = 0.1 * stats.poisson.pmf(y, 3) + 0.9 * stats.poisson.pmf(y, rates)
    mass = stats.norm.pdf(grid) * fits.prod(axis=1)
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.1, shape=21, initval=np.ones(21, int))
        pm.Poisson("y", pt.switch(z, 3, pt.exp(1 + pm.Normal("b") * x)), observed=y)
    idata = run(model, tune=300)
    assert_mean(idata, values(idata, "b"), mass @ grid / mass.sum())


@pytest.mark.slow
def test_a_covariate_in_large_units_is_summed():
    """A chance rounds to 1 a little way from the start, where its log has no slope."""
    with pm.Model():
        chance = pt.sigmoid(pm.Normal("b") * np.array([0.0, -1e4, 1e4]))
        pm.Bernoulli("y", chance[pm.Categorical("z", [0.5, 0.25, 0.25], shape=3)], observed=[0] * 3)
        assert Path.SUMMED in path_of(tgs.TemperedGibbs())


def test_the_audit_allows_for_underflow():
    """The plain logp takes the log of a rate that has rounded to 0, and the sum does not."""
    with pm.Model() as model:
        z, scale = pm.Bernoulli("z", 0.4, shape=3), pm.Normal("scale", 1, 0.01)
        pm.Poisson("y", pt.exp(-np.array([1.0, 900.0]) * scale)[z], observed=np.ones(3))
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET)
    assert Path.SUMMED in path_of(step)
    assert not values(run(model, step, draws=20, tune=64, chains=1), "z").any()


def test_zero_times_an_undefined_number_has_no_mass():
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.5) * pt.log(pm.Normal("s", 1)), observed=0.0)
        (source,) = tgs.TemperedGibbs(compile_kwargs=INTERPRET)._sources
    assert source.logp.given({})(np.array([-0.5]))[0] == -np.inf


@pytest.mark.parametrize("fast_paths", [True, False])
def test_a_selection_of_no_rows_adds_nothing(fast_paths):
    with mixture() as model:
        pm.Potential("censored", pm.logcdf(pm.Normal.dist((model["z"] * model["mu"])[Y > 9]), 9))
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET, fast_paths=fast_paths)
    assert (Path.SUMMED in path_of(step)) == fast_paths


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"flips_per_draw": 5}], ids=["summed", "alternating"])
def test_target_accept_is_honoured(options):
    model, rates = mixture(), []
    for target in (0.55, 0.98):
        step = tgs.TemperedGibbs(model=model, target_accept=target, **options)
        rates.append(values(run(model, step, 300, 300), "acceptance_rate", "sample_stats").mean())
    assert rates[0] < 0.85 and rates[1] > 0.95


def test_the_log_says_where_target_accept_goes(log):
    tgs.TemperedGibbs(model=mixture(), compile_kwargs=INTERPRET)
    assert "Give target_accept to TemperedGibbs" in log.text and "slower" not in log.text
    with pytest.raises(ValueError, match="target_accept must be a number above 0"):
        tgs.TemperedGibbs(model=mixture(), target_accept=1)
    with mixture() as model, pytest.raises(ValueError, match="runs no NUTS"):
        tgs.TemperedGibbs([model["z"]], target_accept=0.9, compile_kwargs=INTERPRET)


def test_the_audit_moves_the_real_variables():
    """The labels' conditionals would all stay right without the prior of mu."""
    model = mixture()
    step = tgs.TemperedGibbs(model=model, compile_kwargs=INTERPRET)
    work = step._sources[0].logp._sum
    work.multiples[work.ends[-2] :] = 0.5
    with pytest.raises(SamplingError, match="can't be trusted"):
        run(model, step, draws=20, tune=64, chains=1)


def test_the_mass_finds_a_normal_covariance_from_few_draws():
    rng = np.random.default_rng(0)
    sd = np.array([1, 100, 0.01, 1])
    covariance, mass = (0.9 + 0.1 * np.eye(4)) * sd * sd[:, None], Mass(np.ones(4))
    for draw in rng.multivariate_normal(np.zeros(4), covariance, 100):
        mass.update(draw, -np.linalg.solve(covariance, draw), tune=True)
    found = np.array([mass.velocity(row) for row in np.eye(4)])
    assert np.allclose(np.linalg.eigvals(np.linalg.solve(covariance, found)), 1, atol=0.1)
