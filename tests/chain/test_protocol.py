"""The step as a citizen of PyMC: seeds, processes, state, data and errors."""

import pickle
import sys
from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

import pymc_tgs as tgs
from tests.exact import (
    INTERPRET,
    assert_mean,
    assert_pips,
    correlated_data,
    default_posterior,
    exact_pips,
    fixed_prior,
    independent,
    run,
    values,
)


def regression():
    return fixed_prior(*correlated_data())


def beside_metropolis():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=40)
        pm.Normal("y", pm.Normal("mu") + pt.sqrt(z.sum()), observed=4.0)
    return model, [tgs.TemperedGibbs(model=model), pm.Metropolis([model["mu"]], model=model)]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.parametrize("general", [False, True])
@pytest.mark.default_backend
def test_one_seed_gives_one_trace(start, general):
    model, step = beside_metropolis() if general else (regression(), None)
    step = step or tgs.TemperedGibbs(model=model)
    one = run(model, step, draws=30, tune=20)
    two = run(model, step, draws=30, tune=20, cores=2, mp_ctx=start)
    name = "z" if general else "gamma"
    assert not np.array_equal(*values(one, name))
    np.testing.assert_array_equal(values(one, name), values(two, name))
    for stat in ("log_weight", "n_flips", f"{name}_probability"):
        np.testing.assert_array_equal(*(values(t, stat, "sample_stats") for t in (one, two)))


@pytest.mark.parametrize("weighted", [True, False])
def test_state_and_pickle_resume_the_chain(weighted):
    model = regression()
    step = tgs.TemperedGibbs(model=model, rng=1, weighted=weighted, flips_per_draw=7)
    point = model.initial_point()
    for _ in range(5):
        point, _ = step.step(point)

    def continued(step, point=point):
        return [(point := step.step(point)[0])["gamma"] for _ in range(20)]

    state, copy = step.sampling_state, pickle.loads(cloudpickle.dumps(step))
    expected = continued(step)
    step.sampling_state = state
    np.testing.assert_array_equal(continued(step), expected)
    np.testing.assert_array_equal(continued(copy), expected)


def test_netcdf_round_trip(tmp_path):
    idata = run(regression(), draws=200)
    idata.to_netcdf(tmp_path / "trace.nc")
    loaded = az.from_netcdf(tmp_path / "trace.nc")
    for function in (tgs.inclusion_probabilities, lambda t: tgs.top_models(t, 3)):
        pd.testing.assert_frame_equal(function(loaded), function(idata))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("version", [1, 2])
def test_stored_traces(version, kind):
    folder = Path(__file__).parents[1] / "traces"
    idata = az.from_netcdf(folder / f"format{version}_{kind}.nc")
    expected = pd.read_csv(folder / f"format{version}_{kind}.csv", index_col=0)
    pips, means = tgs.inclusion_probabilities(idata), tgs.summary(idata, ["beta"])
    np.testing.assert_allclose(pips["pip"], expected["pip"], rtol=1e-6)
    np.testing.assert_allclose(means[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-6)
    # ArviZ 0.x and 1 truncate the autocorrelations slightly differently.
    np.testing.assert_allclose(pips[["mcse", "r_hat"]], expected[["mcse", "r_hat"]], rtol=0.02)


def test_an_interrupted_run_keeps_its_draws():
    def interrupt(trace, draw):
        if draw.draw_idx == 299:
            raise KeyboardInterrupt

    idata = run(regression(), chains=1, callback=interrupt)
    assert values(idata, "gamma").shape[1] == 200
    assert_pips(idata, exact_pips(*correlated_data(), 40))


def test_progress_bar_and_convergence_checks(capsys, monkeypatch):
    # PyMC 5 binds the stream at import, before it is captured.
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr, raising=False)
    with regression():
        pm.sample(100, tune=10, chains=2, cores=1, step=tgs.TemperedGibbs(), random_seed=1)
    assert "Flips" in "".join(capsys.readouterr())


def test_set_data_is_used_or_refused():
    X, y = correlated_data()
    with pm.Model() as model:
        design, response = pm.Data("X", X), pm.Data("response", y)
        gamma = pm.Bernoulli("gamma", pm.Data("h", np.full(6, 0.5)))
        tgs.MarginalRegression("y", gamma, design, observed=response)
        step = tgs.TemperedGibbs()
        pm.set_data({"X": X[:30, ::-1], "response": y[:30]})
        assert_pips(
            run(model, step, draws=200),
            default_posterior(X[:30, ::-1], y[:30], log_prior=independent(0.5)).pips,
        )
        pm.set_data({"X": X[:30, :4], "h": np.full(4, 0.5)})
        with pytest.raises(SamplingError, match="set_data has changed the shape"):
            step.step(model.initial_point())


def test_importing_changes_nothing_in_pymc():
    assert tgs.TemperedGibbs not in pm.step_methods.STEP_METHODS


def test_variables_that_the_step_cannot_take():
    with pm.Model():
        x, real, count = pm.Bernoulli("x", 0.5), pm.Normal("real"), pm.Poisson("count", 3)
        step = tgs.TemperedGibbs(compile_kwargs=INTERPRET)
        assert [var.name for var in step.vars] == ["x", "count"]
        for options, message in [
            ({"vars": [x, real]}, "real: it is continuous"),
            ({"vars": ["x"]}, "not their names"),
            ({"vars": [x], "weighted": True}, "leaves out real.* Leave weighted=True out"),
            ({"vars": [count], "weighted": True}, "count has too many. Leave weighted=True out"),
        ]:
            with pytest.raises(ValueError, match=message):
                tgs.TemperedGibbs(**options)


@pytest.mark.parametrize(
    "bad", [{"variant": "x"}, {"explore": -1}, {"flips_per_draw": 0.5}, {"weighted": "yes"}]
)
def test_bad_arguments(bad):
    with regression(), pytest.raises(ValueError, match=next(iter(bad))):
        tgs.TemperedGibbs(**bad)


def test_weighted_draws_notice_a_second_step_on_their_variables():
    with regression() as model, pytest.raises(SamplingError, match="Leave weighted=True out"):
        run(model, [tgs.TemperedGibbs(weighted=True), tgs.TemperedGibbs(weighted=True)])


@pytest.mark.slow
def test_by_default_two_steps_may_share_a_variable():
    with pm.Model() as model:
        n = pm.DiscreteUniform("n", 1, 3)
        with pytest.warns(UserWarning, match="imputed"):
            pm.Binomial("k", n + np.zeros(2, int), 0.5, observed=np.ma.masked_equal([1, 9], 9))
        step = tgs.TemperedGibbs(flips_per_draw=1)
        assert len(step.vars) == 2
        idata = run(model, [step, pm.Metropolis([model["k_unobserved"]])], draws=3000)
    assert not values(idata, "log_weight", "sample_stats").any()
    assert_mean(idata, values(idata, "n"), np.average([1, 2, 3], weights=[1 / 2, 1 / 2, 3 / 8]))


def test_impossible_start():
    with pm.Model() as model:
        x = pm.Bernoulli("x", 0.1, shape=4)
        pm.Potential("two", pt.switch(pt.eq(x.sum(), 2), 0.0, -np.inf))
        step = tgs.TemperedGibbs()
    with pytest.raises(SamplingError, match=r"'two' is -inf.*initvals"):
        step.step(model.initial_point())
    assert (values(run(model, step, 5, initvals={"x": [1, 0, 1, 0]}), "x").sum(-1) == 2).all()


def test_a_very_large_trace_is_announced():
    with pm.Model(), pytest.warns(UserWarning, match=r"pymc_tgs\.sample"):
        pm.Bernoulli("x", 0.1, shape=30_000)
        tgs.TemperedGibbs()
