"""Call a compiled logp from a kernel. A state at which it is NaN, or raises, has no mass.

A kernel can't warn of such a state. So it copies the first one into an array, the *witness*, which
Python inspects after the draw.
"""

import numpy as np

from pymc_tgs._base.kernels import call_address, inline
from pymc_tgs._base.types import Array
from .elementary import copy

_UNTOUCHED = -1.2345678e307  # no logp takes this value


def new_witness(size: int) -> Array:
    """It holds NaN until a state is noted in it."""
    return np.full(max(size, 1), np.nan)


@inline
def call(address: int, state: Array, context: Array, out: Array) -> bool:
    """Fill ``out``, and say whether the function returned rather than raised."""
    out[0] = _UNTOUCHED
    call_address(address, state, context, out)
    return out[0] != _UNTOUCHED


@inline
def note(witness: Array, state: Array) -> None:
    if np.isnan(witness[0]):
        copy(state, witness)


@inline
def logp_at(address: int, state: Array, context: Array, out: Array, witness: Array) -> float:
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
