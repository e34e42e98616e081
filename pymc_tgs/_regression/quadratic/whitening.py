"""A spike of positive width, integrated out.

Each coefficient is the sum of a spike part, always present, and a slab part that is zero unless
its indicator is set. The spike parts add correlated noise. In the basis of that noise's
principal axes the model is a weighted regression on the slab parts alone.
"""

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._regression.design.design import Design


class Whitening:
    """The rotation for given noise and spike sds. It still holds when either is rescaled."""

    def __init__(self, design: Design, noise: Array, spike: Array):
        self._noise, self._spike = noise / noise.max(), spike / spike.max()
        q, r = np.linalg.qr(design.rows(0, design.n) / self._noise[:, None])
        u, self._singular, self._vt = np.linalg.svd(r * self._spike, full_matrices=False)
        self.rotation = (q @ u).T / self._noise
        self.design = Design(u.T @ r, centred=False).grouped(design.by_column(np.arange(design.p)))

    def holds_for(self, noise: Array, spike: Array) -> bool:
        pairs = ((noise, self._noise), (spike, self._spike))
        return all((np.abs(new / new.max() - old) <= 1e-13 * old).all() for new, old in pairs)

    def weights(self, noise: Array, spike: Array) -> Array:
        return 1 / (noise.max() ** 2 + (spike.max() * self._singular) ** 2)

    def draw_spikes(self, residual: Array, noise: Array, spike: Array, rng: Rng) -> Array:
        """The spike parts, given what the slab parts leave of the rotated response."""
        weights, standard = self.weights(noise, spike), rng.standard_normal(len(spike))
        seen = spike.max() * self._singular * weights * residual
        seen += noise.max() * np.sqrt(weights) * rng.standard_normal(len(weights))
        return spike * (standard + (seen - self._vt @ standard) @ self._vt)
