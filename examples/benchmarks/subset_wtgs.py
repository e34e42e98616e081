"""Subset wTGS (Jankowiak 2023) for the g-prior, compiled, as the rival of the package's windows.

Each jump chooses among the anchors and a fresh random subset that holds the last coordinate.
"""

import numba
import numpy as np


@numba.njit(cache=True, fastmath=True)
def _gram_row(columns: np.ndarray, means: np.ndarray, vector: np.ndarray) -> np.ndarray:
    out = np.empty(len(columns))
    for j in range(len(columns)):
        total = 0.0
        for i in range(len(vector)):
            total += vector[i] * (columns[j, i] - means[j])
        out[j] = total
    return out


@numba.njit(cache=True, error_model="numpy")
def _run(
    columns: np.ndarray, means: np.ndarray, squares: np.ndarray, y: np.ndarray, anchors: np.ndarray,
    size: int, flips: int, rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    p, n = columns.shape
    b, yy, shrink, floor = _gram_row(columns, means, y), y @ y, n / (1 + n), 5 / p
    constant, half_dof = np.log(5 / (p - 5)) - np.log1p(n) / 2, (n - 1) / 2
    is_anchor, x, seen = np.zeros(p, np.bool_), np.zeros(p, np.bool_), np.full(p, -1)
    is_anchor[anchors] = True
    anchor_share = size / (p - len(anchors))
    subset = np.concatenate((anchors, np.zeros(size, np.int64)))
    rows = {anchors[0]: _gram_row(columns, means, columns[anchors[0]] - means[anchors[0]])}
    active, last, pips, total = np.zeros(0, np.int64), anchors[0], np.zeros(p), 0.0
    for flip in range(flips):
        filled = len(anchors)
        while filled < len(subset):
            j = last if filled == len(anchors) and not is_anchor[last] else int(rng.random() * p)
            if not is_anchor[j] and seen[j] != flip:
                subset[filled], seen[j] = j, flip
                filled += 1
        cross, gram = np.empty((len(active), len(subset))), np.empty((len(active), len(active)))
        for m, j in enumerate(active):
            cross[m], gram[m] = rows[j][subset], rows[j][active]
        norm, dot, left = squares[subset], b[subset], yy
        inverse, beta = gram, b[active]
        if len(active):
            inverse = np.linalg.inv(gram)
            beta, projected = inverse @ b[active], inverse @ cross
            for m in range(len(active)):
                norm -= projected[m] * cross[m]
            dot, left = dot - beta @ cross, yy - shrink * beta @ b[active]
        probability, rates = np.zeros(len(subset)), np.zeros(len(subset))
        for k, j in enumerate(subset):
            if x[j]:
                m = np.searchsorted(active, j)
                gain = half_dof * np.log1p(shrink * beta[m] ** 2 / inverse[m, m] / left)
            elif norm[k] > 1e-10 * squares[j]:
                gain = -half_dof * np.log1p(-shrink * dot[k] ** 2 / norm[k] / left)
            else:
                continue
            odds = np.exp(min(constant + gain, 300.0))
            probability[k] = odds / (1 + odds)
            rates[k] = (probability[k] + floor) * (1 + (1 / odds if x[j] else odds))
            rates[k] *= anchor_share if k < len(anchors) else 1.0
        if flip >= flips // 10:
            weight = 1 / rates.sum()
            total += weight
            pips[active] += weight
            pips[subset] += weight * (probability - x[subset])
        cumulative = np.cumsum(rates)
        last = subset[np.searchsorted(cumulative, rng.random() * cumulative[-1])]
        x[last] = not x[last]
        active = np.sort(np.append(active, last)) if x[last] else active[active != last]
        if x[last] and last not in rows:
            rows[last] = _gram_row(columns, means, columns[last] - means[last])
    return pips / total


def subset_wtgs(
    X: np.ndarray, y: np.ndarray, anchors: np.ndarray, size: int, flips: int, seed: int
) -> np.ndarray:
    """PIPs for c = n and h = 5 / p. Every Gram row that it computes is kept."""
    columns = np.ascontiguousarray(X.T)
    means = columns.mean(axis=1)
    squares = np.einsum("ji,ji->j", columns, columns, dtype=float) - len(X) * means**2
    return _run(
        columns, means, squares, y - y.mean(), anchors, size, flips, np.random.default_rng(seed)
    )
