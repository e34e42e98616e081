"""`sample` reaches the engine without the graph, if the model is just as its factory left it."""

import pickle
from threading import get_ident

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy.special import betaln

import pymc_tgs as tgs
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._sampling.chains import Chain
from tests.exact import assert_pips, correlated_data, exact_pips, fixed_prior, independent

X, y = correlated_data()
QUIET = {"tune": 20, "random_seed": 1, "progressbar": False}
H = np.array([0.2, 0.3, 0.0, 0.5, 0.6, 0.1])


@pytest.mark.parametrize(
    ("options", "prior"),
    [
        ({"prior_inclusion": H}, independent(H)),
        (
            {"prior_inclusion": pm.Beta.dist(2, 3), "always": [4]},
            lambda g: betaln(1 + g.sum(), 9 - g.sum()) if g[4] else -np.inf,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_no_graph_is_read(options, prior, monkeypatch):
    model = fixed_prior(X, y, slab_variance=7.0, **options)
    monkeypatch.delattr(Snapshot, "__init__")
    assert_pips(tgs.sample(model, 200, **QUIET), exact_pips(X, y, 7, prior))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("copy", [lambda m: m, lambda m: pickle.loads(cloudpickle.dumps(m))])
def test_a_potential_added_later_counts(copy):
    with copy(fixed_prior(X, y)) as model:
        pm.Potential("favour", 3.0 * model["gamma"][5])
    assert_pips(tgs.sample(model, 200, **QUIET), exact_pips(X, y, 40, lambda g: 3.0 * g[5]))


def test_a_deterministic_added_later_is_stored():
    with fixed_prior(X, y) as model:
        pm.Deterministic("size", model["gamma"].sum())
    posterior = tgs.sample(model, 20, **QUIET)["posterior"]
    np.testing.assert_array_equal(posterior["size"], (posterior["gamma_active"].values >= 0).sum(2))


def test_a_start_set_later_is_honoured():
    model = fixed_prior(X, y)
    model.set_initval(model["gamma"], np.ones(6, np.int8))
    idata = tgs.sample(model, 1, **QUIET | {"tune": 0}, flips_per_draw=1, weighted=True)
    np.testing.assert_array_equal((idata["posterior"]["gamma_active"].values >= 0).sum(2), 5)


def test_an_easy_target_stops_the_run_early():
    idata = tgs.sample(fixed_prior(X, y), target_mcse=0.01, random_seed=1, progressbar=False)
    assert idata["posterior"].sizes["draw"] == 16
    assert_pips(idata, exact_pips(X, y, 40), largest_error=0.01)


def test_cores_limits_the_threads_and_not_the_result(monkeypatch):
    threads, advance = set(), Chain.advance
    monkeypatch.setattr(Chain, "advance", lambda self: (threads.add(get_ident()), advance(self)))
    model = fixed_prior(X, y)
    alone = tgs.sample(model, 20, chains=4, cores=1, **QUIET)
    assert len(threads) == 1
    assert alone["inclusion"].equals(tgs.sample(model, 20, chains=4, cores=3, **QUIET)["inclusion"])
    with pytest.raises(ValueError, match="cores must be"):
        tgs.sample(model, cores=0)
