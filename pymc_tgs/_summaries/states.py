"""A discrete variable's probabilities as a trace holds them, and whether its labels switched."""

import re
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import MIN_DRAWS, Trace
from .estimates import draw_weights, to_batches
from .variables import (
    inclusion_of,
    read_stat,
    read_variable,
    stat_arrays,
    stats_about,
    stored_variables,
)

_MOST_LABELS = 50  # values. A variable with more is taken for a count
_COMPARED = 400  # elements, and draws, which are enough to see a switch


@dataclass(frozen=True)
class States:
    """It has ``exact`` or ``draws``, with one row for each draw of each chain."""

    axes: list[pd.Index]
    values: Array
    exact: Array | None = None  # by row, element and value. A binary one has only that of 1
    draws: Array | None = None  # by row and element

    @property
    def size(self) -> int:
        return prod(map(len, self.axes))

    def tables(self, rows: slice, elements: Array) -> Array:
        """By row, element and value."""
        if self.draws is not None:
            return 1.0 * (self.draws[rows][:, elements, None] == self.values)
        assert self.exact is not None
        return self._whole(self.exact[rows][:, elements])

    def _whole(self, exact: Array) -> Array:
        is_binary = exact.shape[-1] < len(self.values)
        return np.concatenate([1 - exact, exact], axis=-1) if is_binary else exact

    def batches(self, weights: Array, elements: slice) -> tuple[Array, Array]:
        """As `to_batches`, for each value of each of these elements."""
        if self.draws is not None:
            codes = np.searchsorted(self.values, self.draws[:, elements])
            width, shape = codes.shape[1], (len(codes), codes.shape[1] * len(self.values))
            columns = (codes + len(self.values) * np.arange(width)).ravel()
            rows = np.ones(codes.size), columns, width * np.arange(len(codes) + 1)
            return to_batches(sparse.csr_array(rows, shape), weights)
        assert self.exact is not None
        exact = self._whole(self.exact[:, elements])
        return to_batches(exact.reshape(len(exact), -1), weights)


def discrete_names(idata: Trace) -> list[str]:
    """Those that the step sampled or, in a trace that does not tell, all integer variables."""
    stored, stats = stored_variables(idata), stat_arrays(idata)
    matches = (re.fullmatch("(.+?)_(probability|value_probability|lowest_value)", k) for k in stats)
    sampled = [match[1] for match in matches if match]
    sampled += [name for name in inclusion_of(idata) or () if name in stored]
    integers = [name for name, array in stored.items() if array.dtype.kind in "biu"]
    return list(dict.fromkeys(sampled or integers))


def choose_discrete(names: list[str]) -> str:
    """The obvious one. Missing responses are not, if there are labels beside them."""
    names = [name for name in names if not name.endswith("_unobserved")] or names
    names = [name.removesuffix("_unobserved") for name in names]
    if not names:
        raise ValueError("There is no discrete variable. Use summary(idata) for real ones.")
    if len(names) > 1:
        raise ValueError(f"There are several discrete variables. Set var_name to one of {names}.")
    return names[0]


def read_states(idata: Trace, name: str) -> States:
    stats, is_stored = stat_arrays(idata), name in stored_variables(idata)
    is_binary = f"{name}_probability" in stats
    found = stats.get(f"{name}_probability" if is_binary else f"{name}_value_probability")
    exact = None
    if found:
        exact = found[0].transpose("chain", "draw", ...).to_numpy()
        exact = exact[..., None] if is_binary else exact
    lowest = np.zeros(1) if is_binary else read_stat(idata, f"{name}_lowest_value")
    if exact is not None and lowest is not None and not is_stored:
        axes = [pd.RangeIndex(n, name=f"{name}_dim_{k}") for k, n in enumerate(exact.shape[2:-1])]
    else:
        variable = read_variable(idata, name)
        axes, draws = variable.axes, variable.draws
        assert isinstance(draws, np.ndarray)
        is_usable = lowest is not None and stats_about(idata, variable)
        if exact is None or not is_usable or exact.shape[2:-1] != variable.shape:
            values = np.sort(pd.unique(draws.ravel()))
            if (values != np.round(values)).any():
                raise ValueError(f"var_name: {name!r} is not discrete. Use summary(idata) for it.")
            return States(axes, values.astype(np.int64), draws=draws)
    assert lowest is not None
    values = int(lowest.flat[0]) + np.arange(max(exact.shape[-1], 1 + is_binary))
    return States(axes, values, exact.reshape(prod(exact.shape[:2]), -1, exact.shape[-1]))


def switched_labels(idata: Trace) -> str | None:
    """A variable whose draws disagree, but would agree if some of them renamed its values."""
    rows = slice(None, None, 1 + draw_weights(idata).size // _COMPARED)
    for name in [] if inclusion_of(idata) else discrete_names(idata):
        states = read_states(idata, name)
        if 1 < len(states.values) <= min(_MOST_LABELS, states.size / 4):
            elements = np.random.default_rng(0).permutation(states.size)[:_COMPARED]
            if _has_switched(states.tables(rows, elements)):
                return name
    return None


def _has_switched(tables: Array) -> bool:
    """Half of the elements choose each draw's names, and the others judge that choice."""
    choosing, judging = np.array_split(tables, 2, axis=1)
    pattern = choosing - choosing.mean(axis=1, keepdims=True)
    reference = pattern[np.square(pattern).sum(axis=(1, 2)).argmax()]
    for _ in range(2):
        fits = reference.T @ choosing + 1e-6 * np.eye(tables.shape[-1])  # a tie keeps the names
        names = np.array([linear_sum_assignment(fit, maximize=True)[1] for fit in fits])[:, None]
        reference = np.take_along_axis(pattern, names, 2).mean(axis=0)
    is_renamed = (names != np.arange(names.shape[-1])).any(axis=(1, 2))
    if not 0.02 < is_renamed.mean() < 1 or len(tables) < MIN_DRAWS:
        return False
    kept, named = judging[~is_renamed].mean(axis=0), judging[is_renamed]
    renamed = np.take_along_axis(named, names[is_renamed], 2)
    gain = (np.square(named - kept) - np.square(renamed - kept)).sum(axis=2).mean()
    return gain > 0.05 and np.square(renamed.mean(axis=0) - kept).sum(axis=1).mean() < 0.15 * gain
