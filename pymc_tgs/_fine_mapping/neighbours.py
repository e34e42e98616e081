"""Turn a locus's z-scores and LD into cross-products, in a time that grows as the LD matrix does.

Errors in a z-score show only beside variants in tight LD with it. So the variants are cut into
blocks of such neighbours, and `mismatch` finds the errors in each. With A the covariance of the
scores and their errors, a block's scores are smoothed by S = R A⁻¹. The response is then S z, and
the Gram matrix its covariance S A Sᵀ. For a single block those are R A⁻¹ z and R A⁻¹ R.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_tgs._base.types import Array
from .ld_mismatch import Fitted, Spectrum

LARGEST_BLOCK = 400  # a block costs its size cubed, and no variant has this many close proxies
_LEAST_ERROR = 3e-4  # a variance, far above that of z-scores with two decimals
_CLEAR_SHORTFALL = 4.0  # standard errors


class Smoothed(NamedTuple):
    """Vectors have an entry for each variant, and sums of squares are in z²."""

    response: Array
    fitted: Fitted  # its mismatch, and what the effects explain, are means over the blocks
    rank: int  # an upper bound on that of the Gram matrix
    most_explained: float  # by all the variants of one block, or by the strongest of all blocks


def neighbourhoods(ld: Array, variants: Array) -> list[Array]:
    """Blocks that part the variants where their LD is weakest, in whatever order they came."""
    if len(variants) <= LARGEST_BLOCK:
        return [variants]
    # Always go on to the variant that is most correlated with any before it (Prim's order).
    nearest, is_waiting = np.zeros(len(ld)), np.zeros(len(ld), bool)
    is_waiting[variants] = True
    order, links = np.zeros(len(variants), int), np.zeros(len(variants))
    nearest[~is_waiting] = -1.0
    for k in range(len(variants)):
        j = nearest.argmax()
        order[k], links[k] = j, nearest[j]
        is_waiting[j], nearest[j] = False, -1.0
        np.maximum(nearest, np.abs(ld[j]), out=nearest, where=is_waiting)
    cuts, least = [0], LARGEST_BLOCK // 4
    while len(order) - cuts[-1] > LARGEST_BLOCK:
        first, last = cuts[-1] + least, min(cuts[-1] + LARGEST_BLOCK, len(order) - least)
        cuts.append(first + int(links[first : last + 1].argmin()))
    return [np.sort(block) for block in np.split(order, cuts[1:])]


def smooth(
    z: Array,
    ld: Array,
    extra: Array,
    usable: Array,
    panel_size: float,
    total: float,
    check: Callable[[Spectrum, Array], None],
    are_products: bool = False,
) -> Smoothed:
    """Overwrite ``ld`` with the Gram matrix. ``check`` sees each block's spectrum and variants.

    ``extra`` is the variance that a smaller sample adds to a score, and ``total`` is yᵀy.
    """
    blocks = neighbourhoods(ld, usable)
    spectra = [Spectrum(z[block], ld[np.ix_(block, block)], extra[block]) for block in blocks]
    for spectrum, block in zip(spectra, blocks, strict=True):
        check(spectrum, block)

    def fit_block(spectrum: Spectrum, block: Array, z: Array) -> Fitted:
        spectrum.rescore(z[block])
        fitted = spectrum.fit(panel_size, are_products)
        is_unexpected = fitted.mismatch > _LEAST_ERROR and panel_size == np.inf
        if not (fitted.is_shifted.any() or is_unexpected):
            return fitted
        # What looks like an error may be the LD with an effect in another block.
        wider = np.append(block, np.setdiff1d(list(_strongest_effects(ld, z)), block)).astype(int)
        if len(wider) == len(block):
            return fitted
        spectrum = Spectrum(z[wider], ld[np.ix_(wider, wider)], extra[wider])
        mismatch, widespread, _, *vectors = spectrum.fit(panel_size, are_products)
        own = (vector[: len(block)] for vector in vectors)
        return Fitted(mismatch, widespread, fitted.explained, *own)

    def fit(z: Array) -> list[Fitted]:
        return [fit_block(*pair, z) for pair in zip(spectra, blocks, strict=True)]

    fits = fit(z)
    added = z**3 * (_cubic_shortfall(spectra, fits) if panel_size == np.inf else 0.0)
    fitted = _joined(fit(z + added) if added.any() else fits, blocks, len(z))
    fitted.expected[:] -= added
    for block in blocks:  # the true shortfall varies with the allele's frequency
        fitted.errors[block] += np.square(added[block] / 3).max()
    errors, rounding = fitted.errors, max(spectrum.rounding for spectrum in spectra)
    if len(blocks) > 1 and (rounding or errors.any() or panel_size < np.inf):
        # A variant may be the sum of some in other blocks. No block sees the errors in that
        # relation, which would pass for a large effect. Rounding adds up over a few blocks.
        least = max(fitted.mismatch / 4, 2 * rounding, 1 / panel_size, _LEAST_ERROR)
        errors = np.maximum(errors, least)
    is_exact = not (rounding or errors.any() or extra.any())
    response, smoothers, most_explained = z.copy(), [], 0.0
    for spectrum, block in zip(spectra, blocks, strict=True):
        X, y, whitener = spectrum.regression(errors[block], total)
        most_explained = max(most_explained, y @ y)
        if not is_exact:
            ld[np.ix_(block, block)], response[block] = X.T @ X, y @ X
            smoothers.append(X.T @ whitener)
    if len(smoothers) > 1:
        _smooth_between(ld, blocks, smoothers)
    if len(blocks) > 1:
        most_explained = max(most_explained, sum(_strongest_effects(ld, response).values()))
    rank = sum(int(spectrum.is_nonzero.sum()) for spectrum in spectra)
    return Smoothed(response, fitted, rank, most_explained)


def _cubic_shortfall(spectra: list[Spectrum], fits: list[Fitted]) -> float:
    """The multiple of z³ by which the scores fall short, if the LD clearly shows one.

    Wald statistics of a logistic regression do, and so do any whose n was given too small. The
    shortfall is the same for tied variants, so the mismatch does not see it.
    """
    pairs = [(spectrum, fit) for spectrum, fit in zip(spectra, fits, strict=True) if fit.mismatch]
    evidence = [s.evidence_of(s.z**3 * ~fit.is_outlier, fit.mismatch) for s, fit in pairs]
    score, information = np.sum([(0.0, 0.0), *evidence], axis=0)
    if score <= _CLEAR_SHORTFALL * np.sqrt(information):
        return 0.0
    return min(score / information, 0.5 / max(np.square(s.z).max() for s in spectra))


def _smooth_between(ld: Array, blocks: list[Array], smoothers: list) -> None:
    order, ends = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
    places = np.argsort(order)
    for block, own in zip(blocks, smoothers, strict=True):  # by rows, as columns are slow to reach
        rows = own @ ld[block].take(order, axis=1)
        for smoother, start, stop in zip(smoothers, ends, ends[1:], strict=False):
            rows[:, start:stop] = rows[:, start:stop] @ smoother.T
        rows = rows.take(places, axis=1)
        rows[:, block] = ld[np.ix_(block, block)]
        ld[block] = rows


def _strongest_effects(gram: Array, response: Array) -> dict[int, float]:
    """A forward selection among all blocks, with the gains in z². It passes over close proxies."""
    norms, dots, rows, gains = gram.diagonal(), response, np.zeros((0, len(gram))), {}
    for _ in range(30):
        gain = (norms > 0.1) * dots**2 / np.maximum(norms, 0.1)
        if gain[j := int(gain.argmax())] < 9:
            break
        row, along = (gram[j] - rows[:, j] @ rows) / norms[j] ** 0.5, dots[j] / norms[j] ** 0.5
        norms, dots, rows = norms - row**2, dots - along * row, np.vstack([rows, row])
        gains[j] = gain[j]
    return gains


def _joined(fits: list[Fitted], blocks: list[Array], size: int) -> Fitted:
    by_field = list(zip(*fits, strict=True))
    means, vectors = np.mean(by_field[:3], axis=1).tolist(), by_field[3:]
    joined = [np.zeros(size, parts[0].dtype) for parts in vectors]
    for whole, parts in zip(joined, vectors, strict=True):
        whole[np.concatenate(blocks)] = np.concatenate(parts)
    return Fitted(*means, *joined)
