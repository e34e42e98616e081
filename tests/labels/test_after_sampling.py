"""Probabilities, paths and leave-one-out densities of labels, against recursions of our own."""

import itertools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.pytensorf import collect_default_updates
from scipy import stats
from scipy.special import expit, logsumexp

import pymc_tgs as tgs
from pymc_tgs._compat.arviz import make_container
from tests.exact import Z, run, values

pytestmark = pytest.mark.filterwarnings("ignore")
MOVES = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])
SERIES = np.array([-1.0, 0.3, 2.2, 0.9, np.nan, -0.4, 1.1, 2.0, -2.0, 1.4, 0.5, 0.6])
DAYS = pd.date_range("2020-02-25", periods=len(SERIES))


def trace_of(**draws):
    """Each variable by chain and draw."""
    arrays = {k: np.asarray(v) for k, v in draws.items()}
    dims = {k: [f"{k}_dim_{j}" for j in range(v.ndim - 2)] for k, v in arrays.items()}
    posterior = xr.Dataset({k: (["chain", "draw", *dims[k]], v) for k, v in arrays.items()})
    return make_container(posterior=posterior)


def hidden_markov(mu=None):
    def move(last, P):
        state = pm.Categorical.dist(P[last])
        return state, collect_default_updates([state])

    def path(P, size):
        return pytensor.scan(move, None, [pt.zeros((), "int64")], [P], len(SERIES))[0]

    with pm.Model(coords={"day": DAYS}) as model:
        if mu is None:
            ordered = pm.distributions.transforms.ordered
            mu = pm.Normal("mu", shape=3, transform=ordered, initval=[-1.0, 0, 1])
        z = pm.CustomDist("z", MOVES, dist=path, dtype="int64", dims="day", initval=[0] * len(DAYS))
        pm.Normal("y", pt.as_tensor(mu)[z], 0.8, observed=SERIES, dims="day")
    return model


def forward_backward(mu, series=SERIES):
    """The probabilities of the states, and the log density of the series."""
    fits = np.nan_to_num(stats.norm.pdf(series[:, None], mu, 0.8), nan=1.0)
    ahead, behind = [MOVES[0] * fits[0]], [np.ones(3)]
    for early, late in zip(fits[1:], fits[:0:-1], strict=True):
        ahead.append(ahead[-1] @ MOVES * early)
        behind.insert(0, MOVES @ (late * behind[0]))
    return np.array(ahead) * behind / ahead[-1].sum(), np.log(ahead[-1].sum())


def viterbi(mu):
    fits = np.nan_to_num(stats.norm.pdf(SERIES[:, None], mu, 0.8), nan=1.0)
    best = {k: (MOVES[0, k] * fits[0, k], [k]) for k in range(3)}
    for fit in fits[1:]:
        best = {
            k: max((mass * MOVES[j, k] * fit[k], [*path, k]) for j, (mass, path) in best.items())
            for k in range(3)
        }
    return max(best.values())[1]


def chain_trace(seed):
    mu = np.sort(np.random.default_rng(seed).normal([-1, 0.5, 2], 0.7, (2, 2, 3)))
    return trace_of(mu=mu, y_unobserved=np.full((2, 2, 1), 9.0)), mu


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(4))
def test_the_path_is_viterbis(seed):
    idata, mu = chain_trace(seed)
    path = tgs.most_likely_states(idata, hidden_markov())
    assert path.values.tolist() == viterbi(mu.mean(axis=(0, 1)))
    assert path.get_index("day").equals(DAYS)


@pytest.mark.slow
def test_a_chains_log_likelihood_is_given_the_past_and_the_future():
    idata, mu = chain_trace(0)
    found = tgs.compute_log_likelihood(idata, hidden_markov())["log_likelihood"]["y_observed"]
    for at in np.ndindex(2, 2):
        days = np.flatnonzero(~np.isnan(SERIES))
        without = [np.where(np.arange(len(SERIES)) == day, np.nan, SERIES) for day in days]
        exact = [forward_backward(mu[at])[1] - forward_backward(mu[at], y)[1] for y in without]
        np.testing.assert_allclose(found.values[at], exact, atol=1e-6)


@pytest.mark.slow
def test_a_chains_probabilities():
    mu = np.array([-1, 0.5, 2])
    table = tgs.state_probabilities(run(hidden_markov(mu), draws=1000))
    assert table.index.names == ["day", "z"] and table.loc["2020-02-29"].index.tolist() == [0, 1, 2]
    assert (
        abs(table["probability"] - forward_backward(mu)[0].ravel()) < Z * table["mcse"] + 1e-6
    ).all()


def visits():
    rng = np.random.default_rng(1)
    seen = 1.0 * (rng.random((40, 3)) < 0.4) * (rng.random((40, 1)) < 0.6)
    seen[rng.random(seen.shape) < 0.2] = np.nan
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("psi", 2, 2), shape=(40, 1))
        pm.Bernoulli("y", z * pm.Beta("p", 2, 2), observed=seen)

    def log_mass(y, psi, p):
        hits, misses = (y == 1).sum(axis=1), (y == 0).sum(axis=1)
        return np.log(psi * p**hits * (1 - p) ** misses + (1 - psi) * (hits == 0)).sum(axis=-1)

    grid = np.linspace(0.005, 0.995, 100)
    psi, p = grid[:, None, None], grid[:, None]
    prior = np.log(psi * (1 - psi) * p * (1 - p))[..., 0]
    return model, seen, lambda y: logsumexp(log_mass(y, psi, p) + prior)


def mixture():
    y = np.random.default_rng(2).normal(np.repeat([0, 2.5], [25, 15]))
    with pm.Model() as model:
        z = pm.Bernoulli("z", logit_p=pm.Normal("w"), shape=40)
        pm.Normal("y", z * pm.Normal("mu", 2), observed=y)
    w, mu = np.linspace(-5, 5, 100)[:, None, None], np.linspace(-3, 7, 120)[:, None]

    def log_evidence(y):
        fits = np.log(expit(w) * stats.norm.pdf(y, mu) + expit(-w) * stats.norm.pdf(y))
        return logsumexp(np.nansum(fits, axis=-1) - (w**2 + (mu - 2) ** 2)[..., 0] / 2)

    return model, y, log_evidence


@pytest.mark.slow
@pytest.mark.parametrize("case", [visits, mixture])
def test_leave_one_out_matches_refits(case):
    model, y, log_evidence = case()
    idata = tgs.compute_log_likelihood(run(model, draws=1500, tune=300), model)
    (name,) = idata["log_likelihood"].data_vars
    places = np.arange(y.size).reshape(y.shape)
    refits = (log_evidence(np.where(places == k, np.nan, y)) for k in places[~np.isnan(y)])
    exact = log_evidence(y) - np.array(list(refits))
    ratios = np.exp(exact - values(idata, name, "log_likelihood"))
    errors = ratios.reshape(30, -1, len(exact)).mean(axis=1).std(axis=0, ddof=1) / 30**0.5
    assert (abs(ratios.mean(axis=(0, 1)) - 1) < Z * errors).all()
    result = az.loo(idata)
    assert abs(getattr(result, "elpd", None) or result.elpd_loo) == pytest.approx(
        -exact.sum(), abs=Z * errors.sum()
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_tree_against_enumeration(seed):
    """Some observations forbid states, some have two labels, and some none."""
    rng = np.random.default_rng(seed)
    table, y, counts = rng.dirichlet(np.ones(3), 2), rng.normal(size=4), rng.integers(3, size=3)
    with pm.Model() as model:
        a, root = pm.Normal("a"), pm.Bernoulli("root", 0.3)
        z = pm.Categorical("z", pt.as_tensor(table)[root], shape=3)
        pm.Normal("y", a * pt.concatenate([z - root, [1]]), observed=y)
        pm.Binomial("counts", z, pt.sigmoid(a), observed=counts)
        pm.Normal("plain", a, observed=[0.5])
        pm.Deterministic("total", z.sum() + root)
    a = rng.normal()
    states = np.array(list(itertools.product(range(2), *[range(3)] * 3)))
    root, z = states[:, :1], states[:, 1:]
    prior = np.log(np.where(root, 0.3, 0.7))[:, 0] + np.log(table[root, z]).sum(axis=1)
    fits = stats.norm.logpdf(y, a * np.c_[z - root, np.ones(len(z))])
    fits = np.c_[fits, stats.binom.logpmf(counts, z, expit(a))]
    without = [logsumexp(prior + np.delete(fits, k, 1).sum(axis=1)) for k in range(7)]
    idata, joint = trace_of(a=[[a]]), prior + fits.sum(axis=1)
    found = tgs.compute_log_likelihood(idata, model)["log_likelihood"]
    both = np.append(found["y"].values, found["counts"].values)
    np.testing.assert_allclose(both, logsumexp(joint) - without, atol=1e-6)
    assert found["plain"].item() == pytest.approx(stats.norm.logpdf(0.5, a))
    best = states[joint.argmax()]
    assert tgs.most_likely_states(idata, model, "z").values.tolist() == best[1:].tolist()
    assert tgs.most_likely_states(idata, model, "total").item() == best.sum()


def test_labels_that_can_not_be_summed_are_refused():
    with pm.Model() as ring:
        z = pm.Bernoulli("z", 0.5, shape=3)
        pm.Normal("y", pm.Normal("a") * z * z[[1, 2, 0]], observed=[0, 1, 2])
    with pm.Model() as counts:
        pm.Binomial("y", pm.Poisson("z", pm.Gamma("a", 3, 1), shape=3), 0.5, observed=[0, 1, 2])
    idata = trace_of(a=[[1.0]], z=[[[2, 1, 2]]])
    for function in tgs.compute_log_likelihood, tgs.most_likely_states:
        with pytest.raises(ValueError, match=r"values of z .* chains or trees"):
            function(trace_of(a=[[1.0]]), ring)
        with pytest.raises(ValueError, match=r"pm\.Truncated"):
            function(idata, counts)
        with pytest.raises(ValueError, match="lacks the model's variable 'a'"):
            function(trace_of(b=[[1.0]]), ring)


def test_a_factorys_regression_gets_what_draw_coefficients_gives():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 4))
    model = tgs.spike_and_slab(X, X[:, 0] + rng.normal(size=30))
    idata = tgs.sample(model, 20, tune=10, random_seed=1, progressbar=False)
    drawn = tgs.draw_coefficients(idata, model, random_seed=1)
    for trace, seed in (idata, 1), (drawn, 2):
        found = tgs.compute_log_likelihood(trace, model, random_seed=seed)
        np.testing.assert_allclose(found["log_likelihood"]["y"], drawn["log_likelihood"]["y"])


@pytest.mark.slow
def test_indicators_of_predictors_are_parameters_and_those_of_rows_are_summed():
    rng = np.random.default_rng(0)
    X, y, gamma = rng.normal(size=(8, 4)), rng.normal(size=8), np.array([1, 0, 1, 1])
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.5, shape=4) * pm.Normal("beta", shape=4)
        shifts = pm.Bernoulli("z", 0.1, shape=8) * pm.Normal("shift", shape=8)
        pm.Normal("y", X @ effects + shifts, observed=y)
    beta, shift = rng.normal(size=4), rng.normal(size=8)
    idata = trace_of(gamma=[[gamma]], beta=[[beta]], shift=[[shift]])
    left = y - X @ (gamma * beta)
    exact = np.log(0.9 * stats.norm.pdf(left) + 0.1 * stats.norm.pdf(left - shift))
    found = tgs.compute_log_likelihood(idata, model)["log_likelihood"]["y"]
    np.testing.assert_allclose(found.values[0, 0], exact, atol=1e-6)


def test_a_subject_with_a_second_row_leaves_the_labels_summed():
    subject, rng = np.r_[:6, 0], np.random.default_rng(0)
    y, u = rng.normal(size=7), rng.normal(size=6)
    with pm.Model() as model:
        effects = pm.Bernoulli("z", 0.5, shape=6) * pm.Normal("u", shape=6)
        pm.Normal("y", effects[subject], observed=y)
    found = tgs.compute_log_likelihood(trace_of(u=[[u]]), model)["log_likelihood"]["y"]
    exact = np.log((stats.norm.pdf(y) + stats.norm.pdf(y, u[subject])) / 2)
    np.testing.assert_allclose(found.values[0, 0, 1:6], exact[1:6], atol=1e-6)


def test_the_trace_is_matched_by_coords_and_by_data():
    with pm.Model(coords={"kind": list("cab")}) as model:
        mu = pm.Normal("mu", [-3, 0, 3], 0.1, dims="kind")
        z = pm.Categorical("z", np.ones(3) / 3, shape=3)
        pm.Normal("y", mu[z], 0.5, observed=pm.Data("seen", [-3.0, 0, 3]))
        idata = run(model, draws=10, tune=10, chains=1).sel(kind=list("abc"))
        assert tgs.most_likely_states(idata).values.tolist() == [0, 1, 2]
        pm.set_data({"seen": [3.0, 0, -3]})
        for function in tgs.most_likely_states, tgs.compute_log_likelihood:
            with pytest.raises(ValueError, match="other values in model"):
                function(idata)


def test_several_series_in_one_scan():
    y, moves = np.random.default_rng(0).normal(size=(4, 2)), MOVES + 0.1
    moves /= moves.sum(axis=1, keepdims=True)

    def move(last):
        state = pm.Categorical.dist(pt.as_tensor(moves)[last])
        return state, collect_default_updates([state])

    def path(size):
        return pytensor.scan(move, outputs_info=[pt.zeros(2, "int64")], n_steps=4)[0]

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * pm.CustomDist("z", dist=path, dtype="int64"), observed=y)
    paths = np.array(list(itertools.product([0], *[range(3)] * 4)))
    prior = np.log(moves[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    best = [(prior + stats.norm.logpdf(own, -paths[:, 1:]).sum(axis=1)).argmax() for own in y.T]
    found = tgs.most_likely_states(trace_of(a=[[-1.0]]), model)
    np.testing.assert_array_equal(found.T, paths[best, 1:])
