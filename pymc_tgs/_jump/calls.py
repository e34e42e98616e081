"""Call a compiled logp from a kernel. A state at which it is NaN, or raises, has no mass."""

import numpy as np

from pymc_tgs._base.kernels import call_address, inline

_UNTOUCHED = -1.2345678e307  # no logp takes this value


def new_witness(size: int) -> np.ndarray:
    """Room for the first state at which a logp was undefined. It holds NaN while there is none."""
    return np.full(max(size, 1), np.nan)


@inline
def call(address: int, state: np.ndarray, context: np.ndarray, out: np.ndarray) -> bool:
    """Fill ``out``, and say whether the function returned rather than raised."""
    out[0] = _UNTOUCHED
    call_address(address, state, context, out)
    return out[0] != _UNTOUCHED


@inline
def note(witness: np.ndarray, state: np.ndarray) -> None:
    if np.isnan(witness[0]):
        for i in range(len(state)):
            witness[i] = state[i]


@inline
def logp_at(
    address: int, state: np.ndarray, context: np.ndarray, out: np.ndarray, witness: np.ndarray
) -> float:
    """The sum of the function's outputs, or -inf where that is undefined."""
    total = np.nan
    if call(address, state, context, out):
        total = 0.0
        for term in out:
            total += term
    if np.isnan(total):
        note(witness, state)
        return -np.inf
    return total
