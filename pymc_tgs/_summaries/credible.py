"""Credible sets: small groups of correlated predictors that hold an effect."""

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._base.arguments import require_fraction
from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace
from .estimates import draw_weights, kish_size
from .inclusion import inclusion_table
from .variables import read_indicator

# These two bound the correlation matrix, at 72 MB.
MAX_CANDIDATES = 3000
MIN_PIP = 1e-4
# Fewer draws than this can't tell a proxy of a set's effect from a separate effect.
MIN_EVIDENCE = 5
# With a min_purity near 0, every candidate would otherwise start a long search in vain.
MAX_FAILURES = 100
# A correlation or a probability that is equal to its limit, up to rounding, passes.
SLACK = 1e-7


@dataclass(frozen=True)
class _Candidates:
    """The predictors that may join a set, by falling inclusion probability."""

    pip: Array
    correlation: Array  # absolute values
    draws: list[Array]  # the draws that include each candidate
    weights: Array  # of all draws, flat
    enough_mass: float  # the weight of MIN_EVIDENCE draws


class _SetTable(pd.DataFrame):
    """Prints every column and name. pandas would cut the sets short, and hide their coverage."""

    def __repr__(self) -> str:
        if self.empty or "predictors" not in self:
            return super().__repr__()
        header, *rows = self.drop(columns="predictors").round(3).to_string().splitlines()
        wrapper = textwrap.TextWrapper(50, break_on_hyphens=False, break_long_words=False)
        lists = (wrapper.wrap(", ".join(map(str, members))) for members in self["predictors"])
        gap = "\n" + " " * (len(header) + 2)
        lines = (f"{row}  {gap.join(parts)}" for row, parts in zip(rows, lists, strict=True))
        return "\n".join([f"{header}  predictors", *lines])

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.max_colwidth", None):
            return super()._repr_html_()  # type: ignore[misc]


def find_credible_sets(
    idata: Trace,
    correlation: Callable[[Array], Array],
    *,
    coverage: float = 0.95,
    min_purity: float = 0.5,
    var_name: str | None = None,
    forced: Iterable[int] = (),
) -> pd.DataFrame:
    """The table of `credible_sets`.

    ``correlation`` is called at most once, with ascending positions, for their correlation matrix.
    ``forced`` has the positions of predictors that are always in the model, and so join no set.
    """
    require_fraction(coverage, "coverage")
    require_fraction(min_purity, "min_purity", closed=True)
    variable = read_indicator(idata, var_name)
    weights = draw_weights(idata)
    pip = inclusion_table(idata, variable)["pip"].to_numpy(copy=True)
    pip[list(forced)] = 0
    # Taking whatever adds most to the coverage in these draws would fit their noise and
    # overstate the coverage. The Rao-Blackwellised probabilities fix the order instead.
    pool = np.argsort(-pip, kind="stable")[: min(MAX_CANDIDATES, int((pip >= MIN_PIP).sum()))]
    included = sparse.csc_array(variable.draws[:, pool] != 0)
    candidates = _Candidates(
        pip=pip[pool],
        correlation=_absolute_correlation(correlation, pool),
        draws=[included.indices[a:b] for a, b in pairwise(included.indptr.tolist())],
        weights=weights.ravel(),
        enough_mass=MIN_EVIDENCE / kish_size(weights).sum(),
    )
    labels = variable.labels()
    rows = []
    for members, covered in sorted(_search(candidates, coverage - SLACK, min_purity - SLACK)):
        names = tuple(labels[pool[members]])
        purity = candidates.correlation[np.ix_(members, members)].min()
        rows.append((names, len(names), covered, purity, names[0], candidates.pip[members[0]]))
    columns = ["predictors", "size", "coverage", "purity", "lead", "lead_pip"]
    types = {"size": int, "coverage": float, "purity": float, "lead_pip": float}
    return _SetTable(pd.DataFrame(rows, columns=columns).astype(types))


def _absolute_correlation(correlation: Callable[[Array], Array], pool: Array) -> Array:
    if len(pool) < 2:
        return np.ones((len(pool), len(pool)))
    ascending = np.sort(pool)
    matrix = np.asarray(correlation(ascending), dtype=float)
    if matrix.shape != (len(pool), len(pool)):
        raise ValueError(
            f"correlation returned shape {matrix.shape} for {len(pool)} positions. It must "
            "return the square matrix for just those predictors."
        )
    rank = np.searchsorted(ascending, pool)
    matrix = np.abs(matrix[np.ix_(rank, rank)])
    # A constant column has no correlation with anything.
    np.nan_to_num(matrix, copy=False).clip(max=1, out=matrix)
    np.fill_diagonal(matrix, 1)
    return matrix


def _search(
    candidates: _Candidates, coverage: float, min_purity: float
) -> list[tuple[list[int], float]]:
    free = np.ones(len(candidates.pip), dtype=bool)
    found = []
    # First the sets that stand for one effect each, then whatever the rest can still cover.
    for single_effect in (True, False):
        failures = 0
        for lead in range(len(free)):
            eligible = free & (candidates.correlation[lead] >= min_purity)
            if not free[lead] or candidates.pip[eligible].sum() < coverage:
                continue
            members, covered = _grow(
                candidates, lead, eligible, coverage, min_purity, single_effect
            )
            if covered >= coverage:
                found.append((sorted(members), covered))
                free[members] = False
            elif (failures := failures + 1) == MAX_FAILURES:
                break
    return found


def _grow(
    candidates: _Candidates,
    lead: int,
    eligible: Array,
    coverage: float,
    min_purity: float,
    single_effect: bool,
) -> tuple[list[int], float]:
    """Add eligible candidates to `lead` until the set has the coverage or they run out."""
    members = [lead]
    covered = total_pip = candidates.pip[lead]
    uncovered, overlap = candidates.weights.copy(), 0.0
    uncovered[candidates.draws[lead]] = 0
    seen = candidates.weights[candidates.draws[lead]].sum()
    for other in np.flatnonzero(eligible).tolist():
        if covered >= coverage:
            break
        if other == lead or not eligible[other]:
            continue
        draws = candidates.draws[other]
        mass, gain = candidates.weights[draws].sum(), uncovered[draws].sum()
        # A proxy appears when the set is absent. A separate effect appears regardless,
        # and so shares about mass * seen with the set.
        if single_effect and mass >= candidates.enough_mass and mass - gain > mass * seen / 2:
            continue
        members.append(other)
        eligible = eligible & (candidates.correlation[other] >= min_purity)
        uncovered[draws] = 0
        seen += gain
        total_pip += candidates.pip[other]
        overlap += mass - gain
        # In a run of a few dozen draws, a single one would otherwise decide whether there is a set.
        beyond_one = max(overlap - candidates.enough_mass / MIN_EVIDENCE, 0.0)
        covered = _coverage(total_pip, beyond_one, seen, coverage)
    return members, covered


def _coverage(total_pip: float, overlap: float, seen: float, wanted: float) -> float:
    """The sum of the PIPs less the mean number of members beyond the first, or the draws' share.

    The PIPs are precise. So the first errs only by counting draws with several members, and the
    second by counting those with none. Whichever counts the rarer event has less noise.
    """
    by_sum = total_pip - overlap
    is_overlap_rarer = overlap <= max(1 - (seen + by_sum) / 2, 1 - wanted)
    return min(by_sum if is_overlap_rarer else seen, total_pip, 1.0)
