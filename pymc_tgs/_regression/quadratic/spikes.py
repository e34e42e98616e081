"""A spike of positive width is a part of each effect that is always there, and so a term."""

import numpy as np
import scipy.sparse as sp

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._regression.design.design import Design
from .posing import SlabState
from .unswitched import Terms

_NARROWEST = 1e-100  # an sd, in place of 0


class WithSpikes(Terms):
    """A regression's other terms, and then its spikes.

    Given the rows' ``weights``, the spikes are taken along their principal axes. Those are no more
    than the rows, and independent of each other, so that thousands cost little.
    """

    def __init__(self, others: Terms, design: Design, spike: Array, weights: Array | None):
        self._others, self._design, self._weights = others, design, weights
        columns, redrawn = design.rows(0, design.n), others.redrawn
        if weights is None:
            self._widths, self._axes = np.ones(design.p), sp.eye_array(design.p, format="csr")
            redrawn = np.append(redrawn, others.count + np.arange(design.p))
        else:
            self._widths = _relative(spike)
            seen, triangle = np.linalg.qr((columns * self._widths).T)
            turn = np.linalg.svd((triangle * np.sqrt(weights)).T, full_matrices=False)[2]
            self._axes, columns = turn @ seen.T, (turn @ triangle).T
        super().__init__(sp.hstack([others.matrix, sp.csc_array(columns)], format="csc"), redrawn)

    def suiting(self, spike: Array) -> "WithSpikes":
        """The axes hold for as long as the spikes keep their proportions."""
        if self._weights is None or np.allclose(_relative(spike), self._widths, 1e-13, 0):
            return self
        return WithSpikes(self._others, self._design, spike, self._weights)

    def parted(self, state: SlabState, rng: Rng) -> SlabState:
        """Draw how much of each effect is due to its spike, and move that to the terms."""
        prior, effects = state.prior, state.effects
        variance = np.maximum(prior.spike, _NARROWEST) ** 2
        share = variance / (variance + prior.variance)
        noise = np.sqrt(share * prior.variance) * rng.standard_normal(len(effects))
        is_in = self._design.by_column(state.x) == 1
        spikes = np.where(is_in, share * (effects - prior.mean) + noise, effects)
        # On principal axes these are all equal, so the first few will do.
        precision = (self._widths**2 / variance)[: self._axes.shape[0]]
        return state._replace(
            effects=effects - spikes,
            terms=np.append(state.terms, self._axes @ (spikes / self._widths)),
            prior=prior._replace(precision=np.append(prior.precision, precision)),
        )

    def joined(self, state: SlabState, rng: Rng) -> SlabState:
        """Move them back. Across the axes, where no row sees them, spikes follow their prior."""
        terms, along = np.split(state.terms, [self._others.count])
        fresh = np.zeros(self._design.p)
        if len(along) < len(fresh):
            fresh = rng.normal(0, state.prior.spike.max(), len(fresh))
        spikes = self._widths * (fresh + (along - self._axes @ fresh) @ self._axes)
        return state._replace(effects=state.effects + spikes, terms=terms)


def _relative(spike: Array) -> Array:
    spike = np.maximum(spike, _NARROWEST)
    return spike / spike.max()
