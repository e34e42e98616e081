"""Numbers that are probably no data: codes for missing values, and a spreadsheet's row of totals.

Either would ruin the answer with no other sign. They just might be real, so a user may vouch.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from .containers import Matrix, dense
from .labels import listing, quote

_NINES = [10.0**k - 1 for k in range(1, 10)] + [99.9, 999.9, 99.99, 999.99, 9.99]
_LOW_CODES = [-code for code in _NINES] + [-127, -128, -32767, -32768, -(2**31), 1 - 2**31]
_HIGH_CODES = [*_NINES[:-1], 127, 255, 32767, 65535, 2**31 - 1]
_GENOTYPE_CODES = (9, 127, 255)  # suspect only beside the values 0, 1 and 2
_FEWEST_ROWS = 8
_MOST_CELLS = 2**23  # that are looked at closely
_COLUMNS_SUMMED = 64
_CURE = "If it is real, pass check_data=False."


def _first_columns(values: Matrix, positions: Array) -> Iterator[tuple[int, Array]]:
    """The first of these columns, as many as take little time."""
    positions = positions[: np.clip(_MOST_CELLS // values.shape[0], 2, 2000)]
    if len(positions):
        for j, column in zip(positions.tolist(), dense(values[:, positions]).T, strict=True):
            yield j, np.array(column, float)


def refuse_codes(
    values: Matrix, names: pd.Index | None, argument: str, known: Matrix | None = None
) -> None:
    """``values`` is a matrix with these columns, or the one column of ``argument``.

    New rows are judged beside the ``known`` ones, whose own values have been accepted.
    """
    stored = values if isinstance(values, np.ndarray) else values.data
    if (known is None and values.shape[0] < _FEWEST_ROWS) or not stored.size:
        return
    if stored.dtype.kind != "f" and stored.min() > -9 and stored.max() < 9:  # no room for a code
        return
    lowest, highest = _extremes(values)
    is_low, is_high = _is_among(lowest, _LOW_CODES), _is_among(highest, _HIGH_CODES)
    found: dict[float, list[int]] = {}
    for j, column in _first_columns(values, np.flatnonzero(is_low | is_high)):
        old = column[:0] if known is None else next(_first_columns(known, np.array([j])))[1]
        for is_code, code in ((is_low[j], column.min()), (is_high[j], column.max())):
            if is_code and code not in old and _stands_apart(code, np.append(old, column)):
                found.setdefault(code, []).append(j)
    for code, columns in found.items():
        where = argument if names is None else f"{listing(names[columns])} of {argument}"
        raise ValueError(
            f"The value {round(code, 2):.10g} in {where} lies far from the others, and looks like "
            f"a code for missing values. Drop those rows or fill them in. {_CURE}"
        )


def _extremes(values: Matrix) -> tuple[Array, Array]:
    if isinstance(values, np.ndarray):
        return values.min(axis=0), values.max(axis=0)
    lowest, highest = np.zeros((2, values.shape[1]), values.dtype)
    for extreme, out in ((np.minimum, lowest), (np.maximum, highest)):
        if values.format == "csr":
            extreme.at(out, values.indices, values.data)
        else:
            filled = np.flatnonzero(np.diff(values.indptr))
            out[filled] = extreme.reduceat(values.data, values.indptr[filled])
    return lowest, highest


def _is_among(values: Array, codes: list) -> Array:
    return np.isin(values, np.array(codes, values.dtype if values.dtype.kind == "f" else float))


def _stands_apart(code: float, column: Array) -> bool:
    # Surveys have several codes, as 998 for "refused" beside 999 for "not known".
    steps = np.arange(1 if code in _GENOTYPE_CODES else 3)
    related = [-code if abs(code) >= 99 else code, *(code - np.sign(code) * steps)]
    rest = column[~np.isin(column, related)]
    count = len(column) - len(rest)
    if len(rest) < _FEWEST_ROWS // 2:
        return False
    span, gap = np.ptp(rest), np.abs(rest - code).min()
    if code < 0:
        is_only_negative = rest.min() >= 0 and (code <= -99 or count > 1)
        return bool(is_only_negative or gap > 2 * span)
    # A high value may be a long tail, a ceiling, or one of two states. So more is asked of it.
    if code in _GENOTYPE_CODES:
        return bool(count > 1 and np.unique(rest).tolist() in ([0, 1], [0, 1, 2]))
    return bool(span > 0 and gap > (2 if code > 100 else 5) * span)


def refuse_totals(values: Matrix, index: pd.Index | None, argument: str) -> None:
    rows, width = values.shape
    # By row: in how many columns it is the total, among those of one sign and of mixed signs.
    one_sign, mixed = np.zeros((2, rows), int)
    judged = 0
    spread = np.unique(np.linspace(0, width - 1, _COLUMNS_SUMMED).astype(int))
    for _, column in _first_columns(values, spread):
        if np.count_nonzero(column) < 6 or not np.isfinite(total := column.sum()):
            continue
        judged += 1
        # The column's sum is twice its total, or more with subtotals or a row of means.
        for times in (2, 3, 2 + 1 / (rows - 2)):
            (matches,) = np.nonzero(np.abs(times * column - total) < 1e-3 * np.abs(column))
            if len(matches) == 1:
                has_one_sign = column.min() >= 0 or column.max() <= 0
                (one_sign if has_one_sign else mixed)[matches] += 1
                break
    # Where signs are mixed, a value may well be half of the sum by chance.
    is_total = (one_sign >= np.clip(judged, 1, 2)) | (one_sign + mixed >= max(3, judged / 2))
    for row in np.flatnonzero(is_total)[:1]:
        raise ValueError(
            f"Row {quote(row if index is None else index[row])} of {argument} holds the totals of "
            f"the other rows, which would make every column look like an effect. Drop it. {_CURE}"
        )
