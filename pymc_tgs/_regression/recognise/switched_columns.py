"""The columns of a linear predictor: which coefficient each has, and which indicator."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._base.types import Array
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.linear import Expansion, NoConstantMatrix, Piece
from pymc_tgs._graph.ops import scalar_op
from pymc_tgs._graph.predictor import Region
from .normal_priors import NormalPrior

_MOST_PIECES = 10_000


class Obstacle(Exception):
    """Some variables stand in the way. The rest may do without them."""

    def __init__(
        self, culprits: Iterable[Variable], reason: str | None = None, may_be_of_terms: bool = False
    ):
        self.culprits, self.reason, self.may_be_of_terms = list(culprits), reason, may_be_of_terms


class Columns(NamedTuple):
    """The linear part is ``[matrix | terms] @ effects``. The *terms* are those that no indicator
    switches, such as intercepts. Each effect is linear in one element of the normal variables."""

    matrix: Any  # dense, sparse, or a factory's design
    terms: sp.csc_array
    effects: Variable
    elements: Array  # by effect: its element, among those of all the normal variables
    owner: Array  # by column of the matrix: its indicator
    sd_owner: Array  # by element: the indicator that sets its sd, or -1
    is_one_product: bool


def read_columns(
    predictors: list[Variable], region: Region, plain: Facts, facts: Facts,
    indicators: Sequence[Variable], normals: Sequence[NormalPrior], keeps_scales: bool = False,
) -> Columns:  # fmt: skip
    """The coordinates of ``facts`` are the indicators, and then the normals' deviations."""
    reader = _Reader(region, plain, facts, indicators, normals)
    try:
        return reader.read(predictors, keeps_scales)
    except Unrecognised as error:
        effects = [error.effects] if isinstance(error, NoConstantMatrix) else predictors
        used = [p for p in normals if any(p.deviation in region.reach[var] for var in effects)]
        reason = f"the matrix that multiplies {used[0].name} is not constant"
        if not isinstance(error, NoConstantMatrix):
            reason = f"the predictor could not be written out as a matrix times {used[0].name}"
        raise Obstacle([prior.value for prior in used], reason, may_be_of_terms=True) from None


class _Reader:
    def __init__(
        self, region: Region, plain: Facts, facts: Facts, indicators: Sequence[Variable],
        normals: Sequence[NormalPrior],
    ):  # fmt: skip
        self._region, self._plain, self._facts = region, plain, facts
        self._indicators, self._normals = indicators, normals
        self._ends = np.cumsum([plain[var].value.size for var in indicators])
        self._element_ends = np.cumsum([plain[prior.value].value.size for prior in normals])

    def _links(self, var: Variable) -> tuple[Array, Array]:
        """Each element's one indicator and one normal element: -1 for none, and -2 for several."""
        size, uses = np.size(self._plain[var].value), self._facts[var].uses
        if uses is None:
            return np.full(size, -1), np.full(size, -1)
        found = []
        for part in (uses[:, : self._ends[-1]], uses[:, self._ends[-1] :]):
            counts, only = np.diff(part.indptr), np.append(part.indices, 0)[part.indptr[:-1]]
            found.append(np.broadcast_to(np.where(counts == 1, only, -1 - (counts > 1)), size))
        return found[0], found[1]

    def _is_effects(self, var: Variable) -> bool:
        if var.owner is None:
            return True
        is_small = np.size(self._plain[var].value) <= self._element_ends[-1]
        if var in self._region.spread or scalar_op(var) is None or not is_small:
            return False
        size, reach = np.size(self._plain[var].value), self._region.reach
        for whole in (part for part in ancestors([var]) if reach[part] and scalar_op(part)):
            if np.size(self._plain[whole].value) > size:  # as in 2 * (gamma * beta)[1]
                return False
        elements = self._links(var)[1]
        return elements.min() >= 0 and np.bincount(elements).max() == 1

    def _normal_of(self, element: int | np.integer) -> NormalPrior:
        return self._normals[int(np.searchsorted(self._element_ends, element, "right"))]

    def read(self, predictors: list[Variable], keeps_scales: bool) -> Columns:
        region = self._region
        expansion = Expansion(
            self._plain, region.reach.__getitem__, self._is_effects, _MOST_PIECES, keeps_scales
        )
        needed = set(ancestors(predictors))
        for var in filter(needed.__contains__, region.spread):
            expansion.form(var)  # in order, so that a long sum needs no deep recursion
        form = expansion.stacked(predictors)
        for var in set(self._indicators).intersection(ancestors(form.offset)):
            raise Obstacle([var], f"{var.name} also enters the predictor without a coefficient")
        sd_owner = np.concatenate([self._links(prior.sd)[0] for prior in self._normals])
        switched: list[Piece] = []
        others: list[Piece] = []
        for piece in form.pieces:
            owner, elements = self._links(piece.effects)
            is_switched = (owner != -1).any() or (sd_owner[elements] != -1).any()
            is_switched |= any(self._facts[var].uses is not None for var, _ in piece.factors)
            (switched if is_switched else others).append(piece)
        if not switched:
            raise Obstacle(self._indicators)
        matrix, effects = expansion.merged(switched)
        rows = sum(np.size(self._plain[var].value) for var in predictors)
        terms = sp.csc_array((rows, 0))
        if others:
            terms, more = expansion.merged(others)
            effects = pt.concatenate([effects, more])
        owner, elements = self._owners(effects, sd_owner)
        count = len(owner) - terms.shape[1]
        order = np.argsort(np.where(owner < 0, self._ends[-1], owner)[:count], kind="stable")
        chosen, left = np.split(order, [np.count_nonzero(owner >= 0)])
        is_one_product = len(switched) == 1 and np.array_equal(owner[:count], np.arange(count))
        if not (is_one_product or isinstance(matrix, np.ndarray) or sp.issparse(matrix)):
            chosen = np.arange(count)  # a factory's design knows its own groups
        elif not np.array_equal(chosen, np.arange(count)):
            matrix = sp.csc_array(matrix) if sp.issparse(matrix) else matrix
            terms = sp.hstack([sp.csc_array(matrix[:, left]), sp.csc_array(terms)])
            order = np.append(order, np.arange(count, len(owner)))
            matrix, effects, elements = matrix[:, chosen], effects[order], elements[order]
        terms = sp.csc_array(terms, dtype=float)
        return Columns(matrix, terms, effects, elements, owner[chosen], sd_owner, is_one_product)

    def _owners(self, effects: Variable, sd_owner: Array) -> tuple[Array, Array]:
        """Each effect's indicator, or -1, and its element."""
        owner, elements = self._links(effects)
        for element in np.flatnonzero(np.bincount(elements) > 1):
            prior = self._normal_of(element)
            raise Obstacle([prior.value], f"{prior.name} enters the predictor in two ways")
        by_sd = sd_owner[elements]
        is_shared = (owner == -2) | ((owner >= 0) & (by_sd >= 0) & (owner != by_sd))
        for element in (*elements[is_shared], *np.flatnonzero(sd_owner == -2)):
            prior = self._normal_of(element)
            raise Obstacle([prior.value], f"an element of {prior.name} has several indicators")
        owner = np.maximum(owner, by_sd)
        counts = np.split(np.bincount(owner[owner >= 0], None, self._ends[-1]), self._ends[:-1])
        for var, count in zip(self._indicators, counts, strict=True):
            if not count.all():
                reason = f"element {count.argmin()} of {var.name} switches no coefficient"
                raise Obstacle([var], reason if count.any() else None)
        return owner, elements
