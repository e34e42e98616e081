"""Synthetic traces whose exact posterior is known."""

import itertools

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

from pymc_tgs._compat.arviz import make_container

SAMPLE = ("chain", "draw")
PIP = np.array([0.1, 0.3, 0.8])
EFFECT = np.array([1.0, -2.0, 3.0])
NAMES = ["a", "b", "c"]

strict = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def dense(gamma, log_weight=None, probability=None, names=None, **others):
    posterior = {"gamma": ((*SAMPLE, "predictor"), gamma.astype("int8"))}
    posterior |= {k: ((*SAMPLE, "predictor")[: v.ndim], v) for k, v in others.items()}
    coords = {"chain": np.arange(gamma.shape[0]), "draw": np.arange(gamma.shape[1])}
    stats = {"n_flips": (SAMPLE, np.ones(gamma.shape[:2], int))}
    if log_weight is not None:
        stats["log_weight"] = ((*SAMPLE, "step")[: log_weight.ndim], log_weight)
    if probability is not None:
        stats["gamma_probability"] = ((*SAMPLE, "auto"), probability.astype("float32"))
    names = np.arange(gamma.shape[2]) if names is None else names
    return make_container(
        posterior=xr.Dataset(posterior, coords | {"predictor": names}),
        sample_stats=xr.Dataset(stats, coords),
    )


def sparse(gamma, log_weight=None, probability=None, names=None, beta=None, batches=32, version=1):
    chains, draws, p = gamma.shape
    log_weight = np.zeros((chains, draws)) if log_weight is None else log_weight
    probability = gamma if probability is None else probability
    # The slots are in no particular order, and the padding is not always last.
    noise = np.random.default_rng(0).random(gamma.shape)
    order = np.argsort(-(gamma + noise), axis=2)[:, :, : gamma.sum(axis=2).max()]
    filled = np.take_along_axis(gamma, order, 2) == 1
    slots = (*SAMPLE, "gamma_slot")
    active = np.where(filled, order, -1).astype("int32")
    posterior = {"gamma_active": (slots, active, {"sparse_of": "gamma"})}
    if beta is not None:
        attrs = {"sparse_of": "beta", "positions": "gamma_active"}
        posterior["beta_active"] = (slots, np.take_along_axis(beta, order, 2), attrs)
    parts = np.array_split(np.arange(draws), min(batches, draws))
    totals = np.stack([logsumexp(log_weight[:, part], axis=1) for part in parts], axis=1)
    means = np.zeros((chains, len(parts), p), "float32")
    for chain, (batch, part) in itertools.product(range(chains), enumerate(parts)):
        if totals[chain, batch] > -np.inf:
            shares = np.exp(log_weight[chain, part] - totals[chain, batch])
            means[chain, batch] = shares @ probability[chain, part]
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return make_container(
        posterior=xr.Dataset(posterior, coords),
        sample_stats=xr.Dataset({"log_weight": (SAMPLE, log_weight)}, coords),
        inclusion=xr.Dataset(
            {
                "gamma": (("chain", "batch", "predictor"), means),
                "log_weight": (("chain", "batch"), totals),
            },
            {"chain": coords["chain"], "predictor": np.arange(p) if names is None else names},
            attrs={"pymc_tgs_format": version},
        ),
    )


both_formats = pytest.mark.parametrize("build", [dense, sparse])


def tilted(seed=0, chains=4, draws=2000, stay=0.0):
    """Fair coins weighted to independent Bernoulli(PIP), with beta ~ N(EFFECT, 1) if included.

    The slab is drawn half a unit too high and weighted back. A draw repeats with chance `stay`.
    """
    rng = np.random.default_rng(seed)
    gamma = rng.integers(2, size=(chains, draws, 3))
    noise = rng.normal(0.5, 1, gamma.shape)
    log_weight = (np.log(np.where(gamma, PIP, 1 - PIP)) - 0.5 * noise).sum(axis=2)
    log_weight += 1000 * np.arange(chains)[:, None]  # Each chain has its own constant.
    source = np.maximum.accumulate(np.arange(draws) * (rng.random((chains, draws)) >= stay), axis=1)
    index = np.arange(chains)[:, None], source
    beta = gamma * (EFFECT + noise)
    return {
        "gamma": gamma[index],
        "log_weight": log_weight[index],
        "beta": beta[index],
        "names": NAMES,
    }


def reloaded(idata, directory):
    path = str(directory / "trace.nc")
    idata.to_netcdf(path)
    return az.from_netcdf(path)
