"""The log likelihood of a model, as a function of its explained sum of squares.

That function is all that the kernel knows of the noise. The g-prior's shrinkage is part of it; the
slab's price for each column is not, and is in `odds`. A new likelihood takes three things:

1. Here, a NamedTuple of numbers that registers the two operations below, added to `Noise`.
2. `NormalModel.problem` chooses it, by a field that the model's factory sets.
3. `NormalModel.fit` computes it again on its own, for the audit and for the coefficients.
   `effects/coefficients.py` draws σ² as its residual / χ², which suits any unknown normal noise.
"""

from typing import NamedTuple

import numpy as np

from pymc_tgs._base.kernels import kernel, operation, portable
from pymc_tgs._base.types import Array
from pymc_tgs._jump import elementary

RESOLUTION = 1e-12
"""A difference from a sum of squares means nothing below this share of that sum."""
Columns = tuple[np.ndarray, np.ndarray, np.ndarray]
"""``norm`` and ``dot`` as in `Cholesky`, and the places of the active columns."""


@operation
def log_ratio(noise: "Noise", explained: float, change: float) -> float:
    """How the log likelihood changes with the explained sum of squares. Python calls it too."""
    raise NotImplementedError


@operation
def fill_additions(noise: "Noise", explained: float, columns: Columns, out: Array) -> None:
    """`log_ratio` for the change ``dot² / norm`` of each column, in loops that vectorise.

    The entries of the active columns are not read. Write inf where rounding leaves no digit.
    """


@kernel
def overwrite_with_heights(noise: "Noise", explained: Array) -> None:
    """Turn explained sums of squares into log likelihoods, beyond that of the empty model."""
    for k in range(len(explained)):
        explained[k] = log_ratio(noise, 0.0, explained[k])


class KnownNoise(NamedTuple):
    """explained / (2 · variance), for the independent slab of `posing.pose` only."""

    variance: float


@log_ratio.register(KnownNoise)
def _known_ratio(noise: KnownNoise, explained: float, change: float) -> float:
    return 0.5 * change / noise.variance


@fill_additions.register(KnownNoise)
def _known_additions(noise: KnownNoise, explained: float, columns: Columns, out: Array) -> None:
    norm, dot, _ = columns
    scale = 0.5 / noise.variance
    for j in range(len(out)):
        out[j] = scale * dot[j] * dot[j] / norm[j]


class UnknownNoise(NamedTuple):
    """-(dof / 2) · log(squares - shrink · explained), with the noise variance integrated out."""

    squares: float  # yᵀy
    dof: float
    shrink: float  # c / (1 + c) under the g-prior, and otherwise 1


@portable
def _left(noise: UnknownNoise, explained: float) -> float:
    """Rounding may explain more than there is, when a fit is perfect."""
    return noise.squares - noise.shrink * min(explained, noise.squares)


@log_ratio.register(UnknownNoise)
def _unknown_ratio(noise: UnknownNoise, explained: float, change: float) -> float:
    squares, dof, shrink = noise
    left = _left(noise, explained)
    least = max((1 - shrink) * squares / left, 1e-14)
    return -dof / 2 * np.log1p(max(-shrink * change / left, least - 1))


@fill_additions.register(UnknownNoise)
def _unknown_additions(noise: UnknownNoise, explained: float, columns: Columns, out: Array) -> None:
    squares, dof, shrink = noise
    norm, dot, active = columns
    left = _left(noise, explained)
    scale, half_dof = shrink / left, dof / 2
    # Adding j multiplies what is left by (1 - s) / (1 + s), and nearly every s suits a series.
    for j in range(len(out)):
        gained = scale * dot[j] * dot[j]
        out[j] = gained / (2 * norm[j] - gained)
    for j in active:
        out[j] = 0.0
    large = 0
    for j in range(len(out)):
        large += abs(out[j]) > elementary.SERIES_LIMIT
        out[j] = half_dof * elementary.log_quotient(out[j])
    limit = half_dof * elementary.log_quotient(elementary.SERIES_LIMIT * 0.999)
    for j in range(len(out) if large else 0):
        if abs(out[j]) > limit:
            kept = max(1 - scale * dot[j] * dot[j] / norm[j], (1 - shrink) * squares / left)
            out[j] = np.inf if kept < RESOLUTION * squares / left else -half_dof * np.log(kept)


class PanelLD(NamedTuple):
    """`UnknownNoise` of the `trusted` part of the explained sum of squares, for a reference panel.

    The error in LD times effects grows with the effects, so each further gain counts for less.
    """

    noise: UnknownNoise
    panel: float  # its size, in the units of the sum of squares


_TRUSTED = 0.7
"""Up to this share of the panel's size nothing is discounted. One effect needs no LD, and the error
that is allowed in each score covers a few moderate ones."""


@portable
def trusted(explained: float, panel: float) -> tuple[float, float]:
    """That part, and its derivative."""
    excess = max(explained - _TRUSTED * panel, 0.0)
    if excess == 0:
        return explained, 1.0
    return explained - excess + panel * np.log1p(excess / panel), panel / (panel + excess)


@log_ratio.register(PanelLD)
def _panel_ratio(noise: PanelLD, explained: float, change: float) -> float:
    inner, panel = noise
    before = trusted(explained, panel)[0]
    return log_ratio(inner, before, trusted(explained + change, panel)[0] - before)


@fill_additions.register(PanelLD)
def _panel_additions(noise: PanelLD, explained: float, columns: Columns, out: Array) -> None:
    (squares, dof, shrink), panel = noise
    norm, dot, _ = columns
    before, slope = trusted(explained, panel)
    scale, room = shrink / (squares - shrink * before), max(_TRUSTED * panel - explained, 0.0)
    for j in range(len(out)):  # the floors touch only closed columns, whose norms are noise
        gain = dot[j] * dot[j] / max(norm[j], 1e-200)
        out[j] = min(gain, room) + panel * elementary.log(1 + max(gain - room, 0.0) * slope / panel)
    for j in range(len(out)):
        out[j] = -dof / 2 * elementary.log(max(1 - scale * out[j], RESOLUTION))


Noise = KnownNoise | UnknownNoise | PanelLD
