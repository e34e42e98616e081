"""Columns that differ from one value in only a few rows, such as the dummy of a rare level.

If those rows all have the same response, the likelihood is flat to one side. No normal
approximation follows that, but proposals from the prior do, and cost only those rows.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_tgs._linear.design import Design
from pymc_tgs._numba import kernel

_FEW_EVENTS = 4  # with no more of either kind in its rows, a column counts as rare
_MOST_ROWS = 300
_TRIES = 12  # for each column and draw


class RareColumns(NamedTuple):
    positions: np.ndarray
    usual: np.ndarray  # by rare column: its value in the other rows
    ends: np.ndarray  # rare column k differs in rows[ends[k]:ends[k + 1]],
    rows: np.ndarray
    gaps: np.ndarray  # by this much


def find_rare(design: Design, y: np.ndarray, has_intercept: bool, are_free: bool) -> RareColumns:
    """Without an intercept to make up for it, the usual value has to be 0.

    Groups, and indicators that are not free of heredity, never count as rare.
    """
    found: list[tuple] = []
    for j in range(design.p if design.members is None and are_free else 0):
        (column,) = design.columns(np.array([j]))
        usual = np.median(column) if has_intercept else 0.0
        rows = np.flatnonzero(column != usual)
        events = np.count_nonzero(y[rows])
        fewer = min(events, len(rows) - events) if y.max() == 1 else y[rows].sum()
        if 0 < len(rows) <= min(_MOST_ROWS, design.n // 10) and fewer <= _FEW_EVENTS:
            found.append((j, usual, rows, column[rows] - usual))
    positions, usual_values, row_lists, gaps = ([part[k] for part in found] for k in range(4))
    return RareColumns(
        positions=np.array(positions, np.int64),
        usual=np.array(usual_values, float),
        ends=np.cumsum([0, *map(len, row_lists)]),
        rows=np.concatenate([np.zeros(0, np.int64), *row_lists]),
        gaps=np.concatenate([np.zeros(0), *gaps]),
    )


@kernel
def move_rare(
    rare: RareColumns, y: Any, shape: Any, logit: Any, variances: Any, log_odds: Any, by_size: Any,
    x: Any, effects: Any, share: Any, rng: Any,
) -> None:  # fmt: skip
    """Metropolis steps that change x, ``effects`` and ``logit``, and fill in each column's share.

    The last effect is the intercept, if any column needs one. It moves so that the other rows stay.
    """
    size = 0
    for j in range(len(by_size) - 1):
        size += x[j]
    for k, j in enumerate(rare.positions):
        share[k] = 0.0
        for _ in range(_TRIES):
            is_on = int(rng.random() < 0.5) if abs(log_odds[j]) < np.inf else x[j]
            step = is_on * np.sqrt(variances[j]) * rng.standard_normal() - effects[j]
            level = effects[-1] - step * rare.usual[k]
            ratio = (effects[-1] ** 2 - level**2) / (2 * variances[-1])
            if is_on != x[j]:
                ratio += (is_on - x[j]) * log_odds[j] + by_size[size + is_on - x[j]] - by_size[size]
            for m in range(rare.ends[k], rare.ends[k + 1]):
                i, change = rare.rows[m], step * rare.gaps[m]
                growth = np.logaddexp(0.0, logit[i] + change) - np.logaddexp(0.0, logit[i])
                ratio += y[i] * change - shape[i] * growth
            chance = np.exp(min(ratio, 0.0))
            share[k] += (x[j] + chance * (is_on - x[j])) / _TRIES
            if rng.random() < chance:
                size, x[j], effects[-1] = size + is_on - x[j], is_on, level
                effects[j] = is_on * (effects[j] + step)
                for m in range(rare.ends[k], rare.ends[k + 1]):
                    logit[rare.rows[m]] += step * rare.gaps[m]
