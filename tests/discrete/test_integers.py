"""Integers of any range, fixed totals and values without a logp, against exact answers."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pytensor.compile.builders import OpFromGraph
from scipy import stats
from scipy.special import softmax

import pymc_tgs as tgs
from pymc_tgs._compat.pytensor import ifelse
from tests.discrete.test_discrete import BlackBox
from tests.exact import (
    INTERPRET,
    assert_mean,
    assert_pips,
    correlated_data,
    enumerate_model,
    exact_pips,
    is_close,
    run,
    values,
)
from tests.paths import Path, most_neighbours, path_of


def assert_standardised(idata, draws, mean, sd):
    unit = (draws - mean) / sd
    assert_mean(idata, unit, 0.0, largest_error=0.06)
    assert_mean(idata, unit**2, 1.0, largest_error=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"flips_per_draw": 20}, {"fast_paths": False}])
def test_counts_of_very_different_sizes(options):
    """Given y of them are seen, the unseen ones are Poisson again."""
    rates, y = np.array([0.5, 8, 3e3, 1e7]), np.array([0, 3, 1200, 4_000_000])
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("N", rates), 0.4, observed=y)
        step = tgs.TemperedGibbs(**options)
    idata = run(model, step, draws=1500, tune=200)
    assert_standardised(idata, values(idata, "N"), y + 0.6 * rates, np.sqrt(0.6 * rates))
    assert set(idata["sample_stats"].data_vars) == {
        "log_weight",
        "n_flips",
        "alarms",
        "N_lowest_value",
    }
    table = tgs.summary(idata)
    assert is_close(table["mean"], table["mcse_mean"], y + 0.6 * rates)


def test_the_cut_ignores_the_state():
    """Cells that were centred on the state would thin the tail, as many copies show."""
    with pm.Model() as model:
        pm.Geometric("x", 0.1, shape=300)
    idata = run(model, draws=500)
    x = values(idata, "x")
    assert_mean(idata, np.stack([x, x == 1], axis=-1).mean(axis=2), [10, 0.1], largest_error=0.05)


def test_a_narrow_posterior_in_a_wide_range():
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteUniform("n", 0, 2 * 10**8), 1e3, observed=3.3e7)
    n = values(idata := run(model, tune=200), "n")
    assert_standardised(idata, n, 3.3e7, 1e3)
    assert_mean(idata, n % 2, 0.5)


def test_a_narrow_dtype_bounds_the_support():
    with pm.Model() as model:
        pm.CustomDist("n", logp=lambda n: 0.02 * n, dtype="int8", initval=0)
    grid = np.arange(-128, 128)
    idata = run(model, draws=300)
    assert_mean(idata, values(idata, "n") / 100, softmax(0.02 * grid) @ grid / 100)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 5])
def test_counts_that_a_constraint_ties(size):
    rates = 2.0 + np.arange(size)
    with pm.Model() as model:
        n = pm.Poisson("n", rates, initval=np.full(size, 4))
        pm.Potential("total", pt.switch(pt.eq(n.sum(), 4 * size), 0.0, -np.inf))
    idata, share = run(model, draws=1500), rates / rates.sum()
    sd = np.sqrt(4 * size * share * (1 - share))
    assert_standardised(idata, values(idata, "n"), 4 * size * share, sd)


@pytest.mark.slow
def test_a_long_change_point_visits_distant_needles_and_keeps_its_probabilities():
    t, height = np.arange(2000), np.zeros(2000)
    height[[100, 1900]] = 30, 30.7
    with pm.Model() as model:
        s, mu = pm.DiscreteUniform("s", 0, 1999), pm.Normal("mu")
        pm.Potential("needles", (pt.eq(t, s) * (height + mu)).sum())
        step = tgs.TemperedGibbs(rng=1)
    assert Path.CELLS in path_of(step)
    point, found = model.initial_point(), []
    step.stop_tuning()
    for _ in range(20_000):
        point, (reported,) = step.step(point)
        found.append([point["s"] == 100, *reported["s_value_probability"][[100, 1900]]])
    batches = np.reshape(found, (20, -1, 3)).mean(axis=1)[1:]
    error, exact = batches.std(axis=0, ddof=1) / np.sqrt(19), softmax([0, 0.7])[[0, 0, 1]]
    assert error.max() < 0.08 and is_close(batches.mean(axis=0), error, exact)


@pytest.mark.slow
@pytest.mark.default_backend
def test_metropolis_may_keep_a_count():
    with pm.Model() as model:
        z, n = pm.Bernoulli("z", 0.3), pm.Poisson("n", 3.0)
        pm.Normal("y", n + 2 * z, observed=5.0)
        steps = [tgs.TemperedGibbs(), pm.Metropolis([n])]
    states, probability = enumerate_model(model, z=[0, 1], n=range(25))
    idata = run(model, steps, draws=1500)
    assert_pips(idata, probability @ states["z"], "z")
    assert_mean(idata, values(idata, "n"), probability @ states["n"])


def test_a_large_multinomial():
    p = np.r_[np.ones(5), 1000.0] / 1005
    with pm.Model() as model:
        pm.Multinomial("x", 1000, p)
    x = values(idata := run(model), "x")
    assert (x.sum(axis=-1) == 1000).all()
    assert_standardised(idata, x, 1000 * p, np.sqrt(1000 * p * (1 - p)))
    by_value = values(idata, "x_value_probability", "sample_stats")[:, :, 0, :4]
    assert_mean(idata, by_value, stats.binom.pmf(np.arange(4), 1000, p[0]))


@pytest.mark.slow
def test_rows_of_different_totals_trade_at_once():
    n, a = np.array([0, 1, 5, 40, 10**6]), np.array([2.0, 3.0, 5.0])
    with pm.Model() as model:
        pm.DirichletMultinomial("x", n, a, shape=(5, 3))
        step = tgs.TemperedGibbs()
    assert Path.ALL_ROWS in path_of(step)
    x, n = values(idata := run(model, step, draws=1500), "x"), n[1:, None]
    assert (x[:, :, 0] == 0).all()
    sd = np.sqrt(n * a / 10 * (1 - a / 10) * (n + 10) / 11)
    assert_standardised(idata, x[:, :, 1:], n * a / 10, sd)


@pytest.mark.slow
def test_counts_that_set_a_length():
    y = np.random.default_rng(0).normal(np.repeat([0.0, 1.0, 2.0], [4, 2, 4]))
    with pm.Model() as model:
        c = pm.Multinomial("c", 10, np.ones(3) / 3)
        pm.Normal("y", pt.arange(3.0).repeat(c), observed=y)
    states = np.array([(a, b, 10 - a - b) for a in range(11) for b in range(11 - a)])
    fit = [stats.norm.logpdf(y, np.arange(3).repeat(c)).sum() for c in states]
    probability = softmax(fit + stats.multinomial.logpmf(states, 10, np.ones(3) / 3))
    assert_mean(idata := run(model), values(idata, "c"), probability @ states, largest_error=0.05)


@pytest.mark.slow
def test_a_total_that_is_itself_unknown():
    with pm.Model() as model:
        pm.Multinomial("x", pm.Poisson("n", 6.0), [0.3, 0.7])
    idata, rates = run(model, draws=5000), np.array([1.8, 4.2])
    assert_standardised(idata, values(idata, "x"), rates, np.sqrt(rates))


def undefined_at_three(x):
    if x[0] == 3:
        raise KeyError("from the black box")
    return 0.3 * x[0]


UNDEFINED = {
    "is NaN": lambda x: 0.3 * x[0] + 0.0 * pt.log(2.5 - x[0]) ** 2 + pt.sqrt(2.5 - x[0]) * 1e-12,
    "index is out of range": lambda x: pt.as_tensor([0.0, 0.3, 0.6])[x[:1]],
    "raises KeyError": BlackBox(undefined_at_three),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("fast_paths", [True, False])
@pytest.mark.parametrize("how", UNDEFINED)
def test_an_undefined_value_has_no_mass_and_one_warning(how, fast_paths):
    with pm.Model() as model:
        pm.Potential("fit", UNDEFINED[how](pm.DiscreteUniform("x", 0, 3, shape=2)))
    with pytest.warns(UserWarning, match=rf"{how}.* x = \[3, \d\]") as caught:
        idata = run(model, tgs.TemperedGibbs(model=model, fast_paths=fast_paths), draws=300)
    assert len([warning for warning in caught if "no mass" in str(warning.message)]) == 1
    exact = [[*softmax([0, 0.3, 0.6]), 0], [0.25] * 4]
    assert_mean(idata, values(idata, "x_value_probability", "sample_stats"), exact)


def test_an_undefined_start_and_an_infinite_logp_are_errors():
    with pm.Model() as model:
        x = pm.Binomial("x", 4, 0.5)
        pm.Potential("root", pt.sqrt(2.5 - x))
    step = tgs.TemperedGibbs(model=model, compile_kwargs=INTERPRET, fast_paths=False)
    with pytest.raises(SamplingError, match="'root' is NaN at x = 3"):
        step.step({"x": np.array(3)})
    with model, pytest.raises(SamplingError, match=r"'pole' is \+inf at x = 0"):
        pm.Potential("pole", -pt.log(x))
        run(model, tgs.TemperedGibbs(compile_kwargs=INTERPRET), draws=5)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [np.ones(6), np.arange(1.0, 7.0)])
def test_an_undefined_prior_of_the_regression(weights):
    X, y = correlated_data()

    def log_prior(xp, gamma):
        total = gamma.sum() if weights[-1] == 1 else xp.dot(weights, gamma)
        return xp.sqrt(weights[-1] + 1.5 - total)

    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.5, shape=6, initval=np.zeros(6, int))
        pm.Potential("budget", log_prior(pt, gamma))
        tgs.MarginalRegression("y", gamma, X, observed=y, slab_variance=len(y))
    with pytest.warns(UserWarning, match="'budget' is NaN at gamma"):
        idata = run(model, draws=300)
    with np.errstate(invalid="ignore"):
        exact = exact_pips(X, y, 40, lambda g: np.nan_to_num(log_prior(np, g), nan=-np.inf))
    assert_pips(idata, exact)


def test_an_interrupt_is_not_taken_for_an_undefined_value():
    def impatient(x):
        if x[0] == 1:
            raise KeyboardInterrupt
        return 0.0

    with pm.Model() as model:
        pm.Potential("box", BlackBox(impatient)(pm.Bernoulli("x", 0.4, shape=2)))
        step = tgs.TemperedGibbs(fast_paths=False)
    with pytest.raises(KeyboardInterrupt):
        step.step(model.initial_point())


@pytest.mark.slow
def test_counts_with_an_error_now_and_then():
    """The tables serve the cells in which the logp returns, and the plain logp the others."""

    def fragile(x):
        if x[0] > 14:
            raise ValueError("too many")
        return 0.0

    with pm.Model() as model:
        pm.Potential("box", BlackBox(fragile)(pm.Poisson("n", 9.0, shape=1, initval=[2])))
    with pytest.warns(UserWarning, match="too many"):
        idata = run(model, step := tgs.TemperedGibbs(model=model), draws=700)
    assert Path.LOCAL in path_of(step)
    exact = softmax(stats.poisson.logpmf(np.arange(15), 9)) @ np.arange(15)
    assert_mean(idata, values(idata, "n")[..., 0] / 3, exact / 3, largest_error=0.06)


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_model_with_dims():
    import pymc.dims as pmd

    y, centres = np.array([[-1.0, 0.2, 2.0], [0.5, 0.0, -2.0]]), np.array([-1.0, 0.0, 1.5])
    with pm.Model(coords={"g": range(2), "i": range(3), "k": range(3)}) as model:
        p = pmd.as_xtensor(np.array([0.5, 0.2, 0.3]), dims=("k",))
        z = pmd.Categorical("z", p=p, core_dims="k", dims=("i", "g"))
        mean = pmd.Data("centres", centres, dims=("k",)).isel(k=z)
        pmd.Normal("y", mean, 1, observed=pmd.as_xtensor(y, dims=("g", "i")))
        step = tgs.TemperedGibbs()
    assert path_of(step) == Path.LOCAL | Path.INDEPENDENT
    exact = softmax(np.log([0.5, 0.2, 0.3]) - (y.T[..., None] - centres) ** 2 / 2, axis=-1)
    idata = run(model, step, draws=200)
    assert_mean(idata, values(idata, "z_value_probability", "sample_stats"), exact)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [1, 2])
def test_the_markov_chain_of_pymc_extras(lags):
    extras = pytest.importorskip("pymc_extras.distributions")
    P = np.random.default_rng(0).dirichlet(np.ones(2), (2,) * lags)
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        z = extras.DiscreteMarkovChain("z", P=P, n_lags=lags, shape=6, initval=np.zeros(6, int))
        pm.Normal("y", z, observed=np.linspace(-1, 2, 6))
        step = tgs.TemperedGibbs(weighted=False)
    assert most_neighbours(step) == 2 * lags
    states, probability = enumerate_model(model, z=[0, 1])
    assert_pips(run(model, step), probability @ states["z"], "z")


@pytest.mark.slow
@pytest.mark.parametrize("inside", ["ifelse", "OpFromGraph"])
@pytest.mark.filterwarnings("ignore:.*no mass")
def test_an_index_out_of_range_inside_another_op(inside):
    table, index = pt.as_tensor([0.0, 0.3, 0.6, 0.2]), pt.lvector()
    with pm.Model() as model:
        k = pm.Poisson("k", 2.0, shape=2)
        if inside == "ifelse":  # with k[0] = 0, no index is used
            pm.Potential("fit", ifelse(k[0] > 0, pt.sin(table[k]).sum(), np.float64(0)))
        else:
            pm.Potential("fit", OpFromGraph([index], [pt.sin(table[index]).sum()])(k))
    states = np.indices((20, 20)).reshape(2, -1).T
    fit = np.r_[np.sin(table.data), np.full(16, -np.inf)][states].sum(axis=1)
    if inside == "ifelse":
        fit[states[:, 0] == 0] = 0
    probability = softmax(fit + stats.poisson.logpmf(states, 2).sum(axis=1))
    idata = run(model, draws=600)
    assert_mean(idata, values(idata, "k"), probability @ states, largest_error=0.06)


def test_a_count_is_not_sent_where_its_dtype_overflows():
    with pm.Model() as model:
        pm.CustomDist("k", logp=lambda k: -(k**2) / 18, dtype="int32", initval=0)
    assert_standardised(idata := run(model), values(idata, "k"), 0, 3)


def test_the_widest_range():
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteUniform("k", 0, 2**62), 5.0, observed=1e6)
        step = tgs.TemperedGibbs()
    assert_standardised(idata := run(model, step, tune=400), values(idata, "k"), 1e6, 5)
    with pytest.warns(UserWarning, match="k has values beyond 2"):
        run(model, step, draws=2, tune=0)


@pytest.mark.slow
def test_a_row_that_a_tie_holds_raises_the_alarm():
    with pm.Model() as model:
        k = pm.Multinomial("k", 20, [0.25, 0.5, 0.25], shape=(2, 3), initval=[[10, 0, 10]] * 2)
        pm.Potential("alleles", pt.switch(pt.eq(2 * k[0, 0] + k[0, 1], 20), 0.0, -np.inf))
    with pytest.warns(UserWarning, match="A chain is stuck"):
        tgs.summary(run(model, draws=40))
