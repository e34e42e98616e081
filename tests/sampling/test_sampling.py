"""`sample` and `sample_many`: the sparse result, executors, stopping and memory."""

import _thread
import multiprocessing
import signal
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import arviz as az
import distributed
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import betaln, softmax

import pymc_tgs as tgs
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.engine import windows as window_scan
from pymc_tgs._regression.tables.predictors import read_predictors
from pymc_tgs._sampling.plan import Plan
from pymc_tgs._sampling.record import Record, stack_batches, stack_corrections
from tests.exact import (
    assert_pips,
    correlated_data,
    default_posterior,
    exact_pips,
    fixed_prior,
    values,
)

X, y = correlated_data()
QUICK = {"random_seed": 1, "progressbar": False, "tune": 20}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def assert_same(one, other):
    for group, name in (("posterior", "gamma_active"), ("inclusion", "gamma")):
        np.testing.assert_array_equal(values(one, name, group), values(other, name, group))


def test_every_post_processor_takes_the_saved_result(tmp_path):
    matplotlib.use("agg")
    model = fixed_prior(pd.DataFrame(X, columns=list("abcdef")), y)
    tgs.sample(model, 5000, flips_per_draw=1, random_seed=1).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    assert_pips(idata, exact_pips(X, y, 40))
    assert list(tgs.summary(tgs.resample(idata)).index) == [f"gamma[{c}]" for c in "abcdef"]
    assert tgs.top_models(idata)["probability"].is_monotonic_decreasing
    assert set(tgs.credible_sets(idata, model)["predictors"].iloc[0]) <= {"a", "b", "c"}
    for plot in (tgs.plot_inclusion, tgs.plot_running, tgs.plot_models):
        assert plot(idata).has_data()


@pytest.mark.slow
@pytest.mark.default_backend
def test_other_variables_go_to_pymcs_steps():
    with pm.Model():
        gamma = pm.Bernoulli("gamma", pm.Beta("h", 2, 3), shape=6)
        tgs.MarginalRegression("y", gamma, X, observed=y, slab_variance=len(y))
        idata = tgs.sample(flips_per_draw=50, **QUICK | {"tune": 200})
    assert_pips(idata, exact_pips(X, y, 40, lambda g: betaln(2 + g.sum(), 9 - g.sum())))
    assert values(idata, "h").shape == values(idata, "diverging", "sample_stats").shape


@given(st.integers(1, 300))
def test_batches_keep_the_weighted_mean(draws):
    rng, record = np.random.default_rng(draws), Record()
    probability, log_weight = rng.random((draws, 3)), rng.normal(0, 3, draws)
    log_weight[1::3] = -np.inf
    for row, value in zip(probability.astype(np.float32), log_weight, strict=True):
        record.add(np.zeros(0), row, row * (row > 0.9), {}, {"log_weight": value})
    (means,), (log_weights,) = stack_batches([record])
    assert min(draws, 16) <= len(means) <= 32
    np.testing.assert_allclose(
        softmax(log_weights) @ means, softmax(log_weight) @ probability, 1e-5
    )
    positions, (corrections,) = stack_corrections([record])
    exact = softmax(log_weight) @ (probability * (probability > 0.9))
    np.testing.assert_allclose(softmax(log_weights) @ corrections, exact[positions], atol=1e-6)
    assert not np.delete(exact, positions).any()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("cache_bytes", [2**20, 100])
def test_results_do_not_depend_on_the_executor(cache_bytes, client, monkeypatch):
    monkeypatch.setattr(window_scan, "WINDOW", 3)
    monkeypatch.setattr(window_scan, "ANCHORS", 2)
    model, options = fixed_prior(X, y), QUICK | {"cache_bytes": cache_bytes}
    expected = tgs.sample(model, 70, **options)
    with (
        ThreadPoolExecutor(1) as threads,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes,
    ):
        for executor in (threads, processes, client):
            assert_same(tgs.sample(model, 70, executor=executor, **options), expected)


def test_stops_at_the_requested_error():
    idata = tgs.sample(fixed_prior(X, y), 10**5, target_mcse=0.002, flips_per_draw=20, **QUICK)
    assert 64 < values(idata, "gamma_active").shape[1] < 10**4
    assert_pips(idata, exact_pips(X, y, 40), largest_error=0.002)


@pytest.fixture
def interruptible():
    """A job in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_keeps_the_draws(monkeypatch, interruptible):
    keep, calls = Plan.keep, iter(range(10**9))

    def keep_then_interrupt(*arguments):
        keep(*arguments)
        if next(calls) == 700:
            _thread.interrupt_main()

    monkeypatch.setattr(Plan, "keep", keep_then_interrupt)
    idata = tgs.sample(fixed_prior(X, y), 10**5, chains=3, **QUICK)
    assert 200 < values(idata, "gamma_active").shape[1] < 2000
    assert_pips(idata, exact_pips(X, y, 40))


def test_a_run_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*lower draws"):
        tgs.sample(fixed_prior(X, y), 10**12)


@pytest.mark.parametrize("container", [np.asarray, np.float32, sparse.csr_array, sparse.csc_array])
def test_building_the_model_does_not_copy_the_design(container):
    rng = np.random.default_rng(0)
    design, response = (
        container(rng.integers(3, size=(4000, 3000), dtype=np.int8)),
        rng.normal(size=4000),
    )
    fixed_prior(design, response)  # compiles
    tracemalloc.start()
    fixed_prior(design, response)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 3000 / 4


def test_gram_rows_stay_within_their_budget():
    design = Design(read_predictors(X), centred=True)
    gram, centred = Gram(design, None, budget=100), X - X.mean(axis=0)
    for j in [0, 1, 2, 0, 3, 3]:
        (row,) = gram.rows([j], design.columns(np.array([j])), 0, 6)
        np.testing.assert_allclose(row, centred[:, j] @ centred)
    assert sum(row.nbytes for row in gram._rows.values()) == 96


def traits(count):
    rng = np.random.default_rng(3)
    return {f"trait {k}": X[:, k % 6] + rng.normal(size=40) for k in range(count)}


def test_many_responses_and_many_designs():
    responses = traits(3) | {"flat": np.ones(40)}
    shared = {r.key: r for r in tgs.sample_many(pd.DataFrame(responses), X, draws=100, **QUICK)}
    pairs = {key: (X, response) for key, response in reversed(responses.items())}
    pairs["trait 0"] = tgs.spike_and_slab(*pairs["trait 0"])
    for key, idata, error in tgs.sample_many(pairs, draws=100, **QUICK):
        if key == "flat":
            assert idata is None
            assert "constant" in str(error)
            assert "constant" in str(shared[key].error)
        else:
            assert_same(idata, shared[key].idata)
            assert_pips(idata, default_posterior(X, responses[key]).pips)


@pytest.mark.slow
def test_a_killed_dask_worker_loses_no_result(client):
    options = QUICK | {"draws": 50, "model_kwargs": {"prior_inclusion": 0.2}}
    expected = {r.key: r.idata for r in tgs.sample_many(traits(10), X, **options)}
    for number, (key, idata, error) in enumerate(
        tgs.sample_many(traits(10), X, executor=client, **options)
    ):
        if number == 1:
            next(iter(client.cluster.workers.values())).process.process._process.kill()
        assert error is None
        assert_same(idata, expected.pop(key))
    assert not expected


@pytest.mark.slow
def test_a_design_made_in_a_worker_comes_back():
    with pm.Model() as model:
        scale = pm.math.switch(pm.Bernoulli("gamma", 0.3, shape=6), 1.0, 0.05)
        pm.Normal("y", X @ pm.Normal("beta", 0, scale), 1.0, observed=y)
    options = QUICK | {"flips_per_draw": 20}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(
            tgs.sample(model, 70, executor=pool, **options), tgs.sample(model, 70, **options)
        )


def test_equal_keys_give_equal_results():
    class Locus:
        pass

    def results(*keys):
        tasks = dict.fromkeys(keys, y)
        found = {r.key: r.idata for r in tgs.sample_many(tasks, X, draws=5, **QUICK)}
        return [values(found[key], "gamma", "inclusion") for key in keys]

    plain = results(("chr1", 7), 3, frozenset([0, 8]), Locus())
    assert len({result.tobytes() for result in plain}) == 4
    others = results((np.str_("chr1"), np.int64(7)), 3.0, frozenset([8, 0]), Locus())
    np.testing.assert_array_equal(plain, others)


def test_labels_may_repeat():
    X, y = correlated_data()
    with pm.Model(coords={"k": list("aabcde")}) as model:
        tgs.MarginalRegression(
            "y", pm.Bernoulli("gamma", 0.5, dims="k"), X, observed=y, slab_variance=40
        )
    assert_pips(tgs.sample(model, 50, random_seed=1, progressbar=False), exact_pips(X, y, 40))


@pytest.mark.parametrize("chosen", [slice(None, None, -1), slice(3)])
def test_predictors_are_not_relabelled_by_selecting_them(chosen):
    idata = tgs.sample(fixed_prior(*correlated_data()), 8, progressbar=False)
    idata["inclusion"] = idata["inclusion"].isel(predictor=chosen)
    with pytest.raises(ValueError, match="selected or reordered"):
        tgs.summary(idata)


@pytest.mark.parametrize("interrupted", [3, 4])
def test_ctrl_c_as_a_task_is_submitted_leaves_no_chain_in_two_threads(interrupted, monkeypatch):
    keep, inside, crowded = Plan.keep, set(), []

    def slowly(plan, *arguments):
        crowded.append(plan in inside)
        inside.add(plan)
        time.sleep(0.01)
        keep(plan, *arguments)
        inside.discard(plan)

    class Interrupted(ThreadPoolExecutor):
        calls = 0

        def submit(self, *arguments):
            self.calls += 1
            future = super().submit(*arguments)
            if self.calls == interrupted:  # in the second round, before the future is noted
                time.sleep(0.055)
                raise KeyboardInterrupt
            return future

    monkeypatch.setattr(Plan, "keep", slowly)
    model = fixed_prior(X, y)
    with Interrupted(4) as pool:
        idata = tgs.sample(model, 1000, executor=pool, **QUICK)
    assert not any(crowded)
    draws = idata["posterior"].sizes["draw"]
    assert len(crowded) == 2 * draws
    assert_same(idata, tgs.sample(model, draws, **QUICK))
