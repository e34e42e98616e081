"""Read summary statistics as they are published, into correlations on one scale."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.coding import Coding
from pymc_tgs._regression.tables.columns import as_series, read_numbers
from pymc_tgs._regression.tables.containers import as_frame, dense, is_numeric, native, unwrap
from pymc_tgs._regression.tables.labels import (
    coordinate,
    describe,
    listing,
    plain_labels,
    quote,
    require_unique,
)

_ROUNDING = 0.011  # between two entries that should be equal, if both have two decimals
_VECTORS: tuple[str, ...] = ("xty", "z", "beta", "se")
_STRIP = 512  # rows or columns
_STRONG = 5.0  # a z-score that chance hardly gives, even among thousands of variants


@dataclass(frozen=True, eq=False)
class SummaryStatistics:
    """A variant that is not among the positions ``usable`` is correlated with nothing."""

    coding: Coding
    usable: Array
    ld: Array  # a copy, which the reader may overwrite
    r: Array  # each variant's correlation with the response
    n: Array
    scales: Array | None  # from xtx and yty: the root of each sum of squares, y's last
    notes: list[str]  # what the user must be warned of

    @property
    def are_products(self) -> bool:
        """Whether they came as xtx, xty and yty."""
        return self.scales is not None


def read_summary_statistics(*, n: Any, **given: object) -> SummaryStatistics:
    """``given`` holds xtx, xty and yty; or ld, with z or with beta and se."""
    given = {name: value for name, value in given.items() if value is not None}
    if set(given) not in ({"xtx", "xty", "yty"}, {"z", "ld"}, {"beta", "se", "ld"}):
        raise ValueError(
            "Pass either xtx, xty and yty, or ld with z or with beta and se. "
            f"Got {', '.join(given) if given else 'none of them'}."
        )
    matrix_name, notes = "ld" if "ld" in given else "xtx", list[str]()
    vectors = {name: given[name] for name in _VECTORS if name in given}
    if matrix_name == "ld" and np.ndim(n) == 1 and len(n) > 1:
        vectors["n"] = n
    matrix, columns, labels = _align(given[matrix_name], matrix_name, vectors, notes)
    names = pd.RangeIndex(len(matrix)) if labels is None else coordinate(labels)
    require_unique(names, matrix_name)
    sizes = columns["n"] if "n" in columns else np.full(len(names), _read_sample_size(n))
    _refuse(sizes < 3, names, "n must be at least 3, and is not for {}. Drop those variants.")

    scales = None
    if matrix_name == "xtx":
        scales, r = _standardise(matrix, columns["xty"], _read_yty(given["yty"]), names)
    else:
        z = columns["z"] if "z" in columns else _z_scores(columns["beta"], columns["se"], names)
        r = z / np.hypot(z, np.sqrt(sizes - 2))
    usable = _usable(matrix, r, names, matrix_name, notes)
    blank = np.delete(np.arange(len(r)), usable)
    if scales is None:
        _refuse_lost_signals(z[blank], names[blank])
    matrix[blank] = matrix[:, blank] = r[blank] = 0.0
    matrix[blank, blank], sizes[blank] = 1.0, sizes[usable].max()
    _check_correlations(matrix, names, matrix_name)
    return SummaryStatistics(Coding(names, labels), usable, matrix, r, sizes, scales, notes)


def _refuse(bad: Array, names: pd.Index, message: str) -> None:
    if bad.any():
        raise ValueError(message.format(listing(names[bad])))


def _scalar(value: object) -> float:
    """Return one real number as a float, and NaN for anything else."""
    array = np.asarray(value, dtype=object)
    item = array.item() if array.size == 1 else None
    return float(item) if isinstance(item, numbers.Real) and not isinstance(item, bool) else np.nan


def _read_sample_size(n: object) -> float:
    if not 3 <= _scalar(n) < np.inf:
        raise ValueError(
            f"n must be the sample size: a number of at least 3 or, with ld, one for each variant, "
            f"not {n!r:.80}."
        )
    return _scalar(n)


def _read_yty(yty: object) -> float:
    total = _scalar(yty)
    if not 0 < total < np.inf:
        raise ValueError(f"yty must be one positive number, the centred yᵀy, not {yty!r}.")
    return total


def _given_labels(axis: pd.Index, argument: str) -> pd.Index | None:
    """Return an axis's labels, unless they are only pandas' default numbering."""
    if axis.equals(pd.RangeIndex(len(axis))):
        return None
    labels = plain_labels(axis)
    require_unique(labels, argument)
    return labels


def _read_matrix(matrix: object, argument: str) -> tuple[pd.DataFrame, Array, pd.Index | None]:
    """Return it uncopied, with the row that belongs to each column, and their labels."""
    table = unwrap(matrix, argument)
    if table.ndim != 2 or table.shape[0] != table.shape[1] or table.shape[0] == 0:
        raise ValueError(f"{argument} must be a square matrix, but has shape {table.shape}.")
    if not isinstance(table, pd.DataFrame):
        table = dense(table)
        if is_numeric(table):  # transposed if need be, so that its columns are quick to read
            table = pd.DataFrame(native(table.T if table.flags.c_contiguous else table), copy=False)
        else:
            table = as_frame(table)
    for label in (label for label, dtype in table.dtypes.items() if dtype.kind not in "biuf"):
        if pd.to_numeric(table[label], errors="coerce").count() < table[label].count():
            column = describe(label, argument)
            raise ValueError(f"{column} holds text. Convert it with pd.to_numeric.")
    labels, rows = _given_labels(table.columns, argument), _given_labels(table.index, argument)
    if labels is None or rows is None:
        return table, np.arange(len(table)), rows if labels is None else labels
    # read_csv gives integer names as text in the header and as numbers in the index.
    order = rows.map(str).get_indexer(labels.map(str))
    _refuse(order < 0, labels, f"{argument} has columns but no rows named {{}}. Give it both.")
    return table, order, labels


def _copy_kept(table: pd.DataFrame, rows: Array, is_kept: Array) -> Array:
    """The kept part, transposed, as float64. By strips, so that there is never a second copy."""
    out, rows = np.empty((is_kept.sum(), is_kept.sum())), rows[is_kept]
    in_order = np.array_equal(rows, np.arange(len(table)))
    for first in range(0, len(table), _STRIP):
        strip = table.iloc[:, first : first + _STRIP].astype(np.float64).to_numpy()
        if not in_order:
            strip = strip[np.ix_(rows, is_kept[first : first + _STRIP])]
        out[is_kept[:first].sum() :][: strip.shape[1]] = strip.T
    return out


def _read_vector(vector: object, argument: str) -> tuple[Array, pd.Index | None]:
    """Return its numbers, with NaN where they are missing, and its labels."""
    column = as_series(vector, argument)
    values, known = np.full(len(column), np.nan), column.notna().to_numpy()
    if known.any():
        values[known] = read_numbers(column[known], argument)
    return values, _given_labels(column.index, argument)


def _align(
    matrix: object, matrix_name: str, vectors: dict[str, object], notes: list[str]
) -> tuple[Array, dict[str, Array], pd.Index | None]:
    """Put everything in the matrix's order. Whatever has no labels goes by position."""
    values, rows, own = _read_matrix(matrix, matrix_name)
    read = {name: _read_vector(vector, name) for name, vector in vectors.items()}
    first = next(((name, found) for name, (_, found) in read.items() if found is not None), None)
    if first is not None and own is None:
        own = first[1] if len(first[1]) == len(values) else None
    if matrix_name == "ld" and first is not None and own is not None:
        _refuse_unmatched_signals(read, first[1], own)
    columns, shared = {}, np.ones(len(values), bool)
    for name, (entries, labels) in read.items():
        # Beside a labelled beta, an array of se or n is in beta's order.
        if labels is None and first is not None and len(entries) == len(first[1]):
            labels = first[1]
        if labels is None or own is None:
            if len(entries) != len(values):
                raise ValueError(
                    f"{name} has {len(entries)} values, but {matrix_name} has {len(values)} rows. "
                    "Give both the same predictors, or pandas labels to match them by."
                )
            columns[name] = entries
            continue
        order = labels.map(str).get_indexer(own.map(str))
        columns[name], shared = entries[order], shared & (order >= 0)
        lacking, extra = own[order < 0], labels.delete(order[order >= 0])
        if not shared.any() or (matrix_name == "xtx" and len(lacking) + len(extra)):
            raise ValueError(
                f"{matrix_name} and {name} have different names: {listing(lacking)} against "
                f"{listing(extra)}. Give both the same predictors."
            )
        for left, has, lacks in ((lacking, matrix_name, name), (extra, name, matrix_name)):
            if len(left) and not any(listing(left, 10) in note for note in notes):
                notes.append(
                    f"Dropped the {len(left)} variants that are in {has} but not in {lacks}: "
                    f"{listing(left, 10)}. Their neighbours get any effect that they have."
                )
    if own is not None and not shared.all():
        own = own[shared]
    columns = {name: column[shared] for name, column in columns.items()}
    return _copy_kept(values, rows, shared), columns, own


def _z_scores(beta: Array, se: Array, names: pd.Index) -> Array:
    bad = (se < 0) | ((se == 0) & (beta != 0) & ~np.isnan(beta))
    _refuse(bad, names, "se must be positive, and is not for {}. Keep more digits, or drop them.")
    with np.errstate(invalid="ignore"):
        return beta / se


def _standardise(xtx: Array, xty: Array, yty: float, names: pd.Index) -> tuple[Array, Array]:
    """Turn xtx into correlations in place. Returns the scales, and the correlations with y."""
    squares = np.diag(xtx).copy()
    _refuse(
        (squares < 0) | ((squares == 0) & xtx.any(axis=1)),
        names,
        "xtx is not positive semi-definite: the diagonal is negative, or zero in a row that is "
        "not, for {}.",
    )
    _refuse(
        (squares == 0) & (xty != 0),
        names,
        "xtx contradicts xty: it says that {} is constant, but xty is not zero there. Centre X "
        "and y before forming both.",
    )
    scales = np.sqrt(np.append(squares, yty))
    with np.errstate(invalid="ignore"):
        xtx /= scales[:-1]
        xtx /= scales[:-1, None]
        return scales, xty / scales[:-1] / scales[-1]


def _usable(matrix: Array, r: Array, names: pd.Index, argument: str, notes: list[str]) -> Array:
    """The variants that have both an association and correlations."""
    blanks = np.zeros(len(r), int)
    for row in np.flatnonzero(np.isnan(matrix.min(axis=1))):
        blanks[row] = np.count_nonzero(np.isnan(matrix[row]))
    # Some programs leave 1 on the diagonal of a row that is NaN, and others write zeros.
    constant = (np.diag(matrix) == 0) | (blanks == len(r))
    constant |= (blanks == len(r) - 1) & (len(r) > 2) & ~_is_last_left(matrix)
    for bad, cause in (
        (constant, f"have no correlations in {argument}, as when they are constant (monomorphic)"),
        (np.isnan(r) & ~constant, "have missing (NaN) statistics"),
    ):
        if bad.any():
            notes.append(
                f"{bad.sum()} variants {cause}: {listing(names[bad], 10)}. They stay in the model "
                "as constant columns, which explain nothing."
            )
    usable = np.flatnonzero(~constant & ~np.isnan(r))
    if len(usable) == 0:
        raise ValueError(f"No variant has both a statistic and correlations in {argument}.")
    return usable


def _refuse_unmatched_signals(read: dict[str, tuple], labels: pd.Index, known: pd.Index) -> None:
    def by_label(name: str) -> pd.Series:
        entries, own = read[name]
        return pd.Series(entries, labels if own is None and len(entries) == len(labels) else own)

    z = by_label("z") if "z" in read else by_label("beta") / by_label("se")
    is_known = z.index.map(str).isin(known.map(str))
    if is_known.any():  # or else the two are named in different ways
        _refuse_lost_signals(z.to_numpy()[~is_known], z.index[~is_known])


def _refuse_lost_signals(z: Array, names: pd.Index) -> None:
    """Refuse if any of these variants, which the model can't use, is clearly associated."""
    strong = np.flatnonzero(np.abs(z) > _STRONG)
    if len(strong):
        strong = strong[np.argsort(-np.abs(z[strong]))]
        raise ValueError(
            f"ld has no correlations for variants with strong signals: {listing(names[strong])}, "
            f"with |z| up to {abs(z[strong[0]]):.3g}. Their effects would be missed, or be laid on "
            "their neighbours. Use an ld from people in whom they vary. If they can't be causal, "
            "drop them from the statistics."
        )


def _is_last_left(matrix: Array) -> Array:
    """The one variant, if any, whose row is blank only because all the others are constant."""
    known = ~np.isnan(np.diag(matrix))
    return known & (known.sum() == 1)


def _check_correlations(matrix: Array, names: pd.Index, argument: str) -> None:
    """Refuse all but a correlation matrix, and make it exactly symmetric in place."""
    _refuse(
        ~np.isfinite(matrix.sum(axis=1)),
        names,
        f"{argument} has missing or infinite correlations among {{}}. Compute them, or drop those "
        "predictors. If only one triangle was stored, fill in the other.",
    )
    _refuse(
        np.abs(np.diag(matrix) - 1) > _ROUNDING,
        names,
        "ld must be a correlation matrix, with 1 on its diagonal, and is not for {}. Rescale a "
        "covariance matrix.",
    )
    for first in range(0, len(matrix), 64):  # in strips, so that no second matrix is needed
        end = first + 64
        rows, mirrored = matrix[first:end, :end], matrix[:end, first:end].T
        errors = np.abs(rows - mirrored)
        if errors.max() > _ROUNDING:
            i, j = np.unravel_index(errors.argmax(), errors.shape)
            i, j = sorted([first + i, j])
            raise ValueError(
                f"{argument} is not symmetric: the entries for {quote(names[i])} and "
                f"{quote(names[j])} differ across the diagonal. If only one triangle was stored, "
                "fill in the other."
            )
        rows[:] = mirrored[:] = (rows + mirrored) / 2
