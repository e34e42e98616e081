"""The importance weights of the draws."""

import numpy as np

from pymc_tgs._compat.arviz import Trace
from pymc_tgs._summaries.variables import posterior_of, read_stat


def draw_weights(idata: Trace) -> np.ndarray:
    """Return (chain, draw) weights that sum to 1, with the same total for every chain."""
    posterior = posterior_of(idata)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    log_weight = read_stat(idata, "log_weight")
    if log_weight is None:
        return normalise(np.zeros(shape))
    if log_weight.shape[:2] != shape:
        raise ValueError(
            f"idata has {shape} chains and draws in posterior but {log_weight.shape[:2]} in "
            "sample_stats. Select draws from all groups at once, with idata.sel or idata.isel."
        )
    return normalise(log_weight.sum(axis=2, dtype=float))


def normalise(log_weight: np.ndarray) -> np.ndarray:
    """Normalise (chain, draw) log weights within each chain, then average the chains."""
    log_weight = np.asarray(log_weight, dtype=float)
    largest = log_weight.max(axis=1, keepdims=True)
    if not (largest < np.inf).all():
        raise ValueError("log_weight holds NaN or +inf, so the trace is damaged. Sample again.")
    if (empty := np.flatnonzero(largest == -np.inf)).size:
        raise ValueError(
            f"No draw has a positive weight in chain {', '.join(map(str, empty))} (counting from "
            "0): it reached no state that the model allows. Start from an allowed state with "
            "initvals, or sample for longer."
        )
    weights = np.exp(log_weight - largest)
    return weights / (len(weights) * weights.sum(axis=1, keepdims=True))


def kish_size(weights: np.ndarray) -> np.ndarray:
    """Count the draws that carry each chain's weight, by Kish's formula. This is not an ESS."""
    return weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
