"""Read the keywords of `spike_and_slab` and its data into a `Regression`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_tgs._base.arguments import require_choice
from pymc_tgs._base.types import Array
from pymc_tgs._base.warnings import warn
from pymc_tgs._regression.design.adjusted import AdjustedDesign, orthonormal
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.members import redundant_last, without_redundant
from pymc_tgs._regression.engine.normal_model import NormalModel
from pymc_tgs._regression.tables.columns import read_rows
from pymc_tgs._regression.tables.containers import require_same_rows, row_index
from pymc_tgs._regression.tables.labels import as_list, listing, named
from pymc_tgs._regression.tables.predictors import Predictors, read_predictors
from pymc_tgs._regression.tables.response import has_two_values, read_response, refuse_leak
from pymc_tgs._regression.tables.suspicions import refuse_codes, refuse_totals
from .families import FAMILIES, SLABS, Family
from .inclusion_prior import InclusionPrior
from .regression import Regression
from .slab_variance import is_per_predictor, scaled_design

ColumnNames = Hashable | Sequence[Hashable]  # or their positions
BY_ROW = ("weights", "trials", "offset", "event")
_COUNTS = (
    " But if they count how often each row occurred, do not drop them or change the family: repeat "
    "the rows, as table.loc[table.index.repeat(counts)] does, or use family='binomial' with trials."
)

_INFLATED = 1.1  # times the noise variance: every other log Bayes factor then loses about a tenth


@dataclass(frozen=True, eq=False, kw_only=True)
class Arguments:
    """The keywords of `spike_and_slab`. Every factory, and `sample_many`, reads data by these."""

    family: str | None = None
    slab: str | None = None
    slab_variance: Any = None
    prior_inclusion: Any = None
    always: ColumnNames = None
    intercept: bool = True
    standardize: bool | None = None
    weights: ArrayLike | None = None
    trials: ArrayLike | None = None
    offset: ArrayLike | None = None
    factors: str | None = None
    groups: Any = None
    event: ArrayLike | None = None
    covariates: ColumnNames = None
    random_intercepts: ColumnNames = None
    check_data: bool = True
    is_family_given: bool = field(default=True, repr=False)  # or implied by y

    def __post_init__(self) -> None:
        if self.slab is not None:
            require_choice(self.slab, "slab", SLABS)
        if self.slab == "g-prior" and as_list(self.random_intercepts):
            raise ValueError(
                "The g-prior supposes independent rows, so it does not go with random intercepts. "
                "Leave slab out."
            )
        if self.family is not None:
            require_choice(self.family, "family", tuple(FAMILIES))
            self._require_suited(self._family)

    def _require_suited(self, family: Family, cure: str = "Leave it out.") -> None:
        unsuited = {k: [f for f in FAMILIES.values() if k in f.by_row] for k in BY_ROW}
        unsuited = {k: takers for k, takers in unsuited.items() if getattr(self, k) is not None}
        if self.slab == "g-prior":
            unsuited["slab='g-prior'"] = [FAMILIES["normal"]]
        for name, takers in unsuited.items():
            if family not in takers:
                raise ValueError(
                    f"{name} does not apply to family={family.name!r}, only to "
                    f"{', '.join(repr(taker.name) for taker in takers)}. {cure}"
                    + _COUNTS
                    * (name == "weights")
                )

    def for_response(self, y: Any) -> "Arguments":
        """With the family that y implies, unless one is given."""
        if self.family is not None:
            return self
        if not has_two_values(y):
            return replace(self, family="normal", is_family_given=False)
        cure = "As y has two values, that family is the default. Pass another, or leave this out."
        self._require_suited(FAMILIES["bernoulli"], cure)
        return replace(self, family="bernoulli", is_family_given=False)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family or "normal"]

    @property
    def is_g_prior(self) -> bool:
        is_default = self._is_integrated_out and not is_per_predictor(self.slab_variance)
        return self.slab == "g-prior" or (self.slab is None and is_default)

    @property
    def _is_integrated_out(self) -> bool:
        return self._family.name == "normal" and not as_list(self.random_intercepts)

    def read_design(self, X: Any) -> Design:
        """The part that does not depend on y, and so may serve many of one family."""
        apart, weights = (self.covariates, self.random_intercepts), None
        predictors = read_predictors(X, self.factors or "whole", self.groups, *apart)
        if self.weights is not None:
            rows = predictors.values.shape[0]
            weights = read_rows(self.weights, rows, predictors.index, "weights")
            for row in np.flatnonzero(weights <= 0):
                raise ValueError(
                    f"weights must be positive, and is not in row {row}. To leave a row out, drop "
                    "it from X and y."
                )
        centred, standardize = bool(self.intercept), self.standardize is None or self.standardize
        design = Design(predictors, centred=centred, weights=weights, standardize=bool(standardize))
        if self.check_data and not isinstance(X, Predictors):  # a formula has looked at its own
            for part in filter(None, (design, design.covariates)):
                refuse_codes(part.values, part.names, "X")
                refuse_totals(part.values, design.index, "X")
        for clusters in design.clusters:
            if self._family.has_noise and len(clusters.combinations) == design.n:
                raise ValueError(
                    f"Every row has its own level of {clusters.name!r}, so its random intercepts "
                    "can't be told from the noise. Leave them out."
                )
        if design.covariates is not None:
            check_covariates(design.covariates)
            design = AdjustedDesign(design) if self._is_integrated_out else design
        warn_of_constants(design, self.is_g_prior)
        if self.is_g_prior and design.members is not None:
            design = with_full_rank_groups(design, design.coding.positions(self.always, "always"))
        return scaled_design(design, self.slab_variance, self.is_g_prior)

    def read_likelihood(
        self, design: Design, y: Any, offset: ArrayLike | None = None
    ) -> Regression:
        """All but the prior on the indicators. ``offset`` is a formula's, for any family."""
        given = {name: getattr(self, name) for name in BY_ROW}
        given |= {} if offset is None else {"offset": offset}
        rows = {
            name: read_rows(values, design.n, design.index, name)
            for name, values in given.items()
            if values is not None
        }

        def check(y: pd.Series) -> None:
            columns = {k: pd.Series(v, y.index, name=named(k, given[k])) for k, v in rows.items()}
            self._family.check(y, columns)

        family = self._family
        response = read_response(y, design.predictors, check, family.labels, self.check_data)
        indexes = {
            k: row_index(v) for k, v in ({"y": y} | given).items() if row_index(v) is not None
        }
        for (first, one), (second, other) in pairwise(indexes.items()):  # X may have none
            require_same_rows(one, other, first, second)
        if "event" in rows:
            name = getattr(self.event, "name", None)
            for part in filter(None, (design, design.covariates)):
                refuse_leak(rows["event"], name, part.predictors, self.check_data, "event")
        y, labels = response.values, response.labels
        normal = None
        if self._is_integrated_out:
            dof = len(y) - design.centred - len(getattr(design, "basis", ()))
            normal = NormalModel(design, y - rows.get("offset", 0.0), self.is_g_prior, dof)
            if design.covariates is not None and not normal.squares > 1e-20 * len(y) * y.var():
                raise ValueError("covariates explain all of y, which leaves nothing. Name fewer.")
        defaults = {name for name, value in vars(self).items() if value is None}
        return Regression(
            *(design, y, rows),
            family=family,
            slab_variance=self.shared_variance,
            normal=normal,
            levels=labels if family.labels == "ordered" else None,
            response=response.name,
            outcome=labels[1] if labels and family.labels != "ordered" else None,
            defaults=frozenset(defaults if self.is_family_given else {*defaults, "family"}),
        )

    @property
    def shared_variance(self) -> Any:
        if self.slab_variance is None:
            # Where a likelihood is flat to one side, hyper-g/n has a tail that chains miss.
            return "hyper-g/n" if self._is_integrated_out else pm.Exponential.dist(1.0)
        return None if is_per_predictor(self.slab_variance) else self.slab_variance

    def with_inclusion(self, regression: Regression) -> Regression:
        design, normal = regression.design, regression.normal
        inclusion = InclusionPrior.read(design, self.prior_inclusion, self.always)
        forced = inclusion.forced
        columns = design.columns_of(forced)
        if normal and normal.g_prior and len(forced) and normal.fit(columns, 1.0).logp == -np.inf:
            raise ValueError(
                f"The columns in always ({', '.join(map(design.indicator_label, forced[:8]))}) are "
                "constant or collinear, which the g-prior forbids. Remove the redundant ones. All "
                "the levels of a factor are: to keep it in, use factors='whole'."
            )
        variance = (
            regression.default_variance
            if regression.slab_variance is None
            else regression.slab_variance
        )
        if normal and len(forced) and isinstance(variance, Real) and not normal.published:
            warn_of_shrinkage(normal, forced, float(variance))
        return replace(regression, inclusion=inclusion)

    def read(self, design: Design, y: Any, offset: ArrayLike | None = None) -> Regression:
        return self.with_inclusion(self.read_likelihood(design, y, offset))


def warn_of_constants(design: Design, is_g_prior: bool) -> None:
    empty = np.flatnonzero(design.squares == 0)
    if design.members is not None:  # one such column does a group no harm
        owner = design.grouping.owner
        empty = empty[np.bincount(owner, design.squares)[owner[empty]] == 0]
    if len(empty):
        names = ", ".join(design.label(j) for j in empty[:5]) + (", ..." if len(empty) > 5 else "")
        fate = "never included" if is_g_prior else "included with its prior probability"
        kind = "constant columns"
        if isinstance(design, AdjustedDesign):
            kind += ", or ones that the covariates determine"
        warn(f"X has {kind}: {names}. Such a column is {fate}.")


def check_covariates(covariates: Design) -> None:
    if not covariates.squares.any():
        raise ValueError(
            f"covariates has only constant columns: {listing(covariates.names)}. Drop them."
        )
    if len(orthonormal(covariates)[0]) < covariates.p:
        warn(
            f"The covariates ({listing(covariates.indicators)}) are collinear or constant, so the "
            "data do not determine their own effects. The predictors' results are not affected."
        )


def warn_of_shrinkage(normal: NormalModel, forced: Array, variance: float) -> None:
    """What a fixed slab takes off a strong effect counts as noise, and weakens other evidence."""
    design, columns = normal.design, normal.design.columns_of(forced)
    least = replace(normal, g_prior=True).fit(columns, 1e16).residual
    if normal.fit(columns, variance).residual > _INFLATED * least:
        names = design.indicators[forced]
        warn(
            f"The columns in always ({listing(names)}) explain so much of y that the slab's "
            "shrinkage of them inflates the noise, which can hide other effects. To adjust for "
            f"them without shrinkage, pass covariates=[{listing(names)}] in place of always."
        )


def with_full_rank_groups(design: Design, forced: Array) -> Design:
    """Under the g-prior each group keeps only the columns that add something to it."""
    if design.grouping.nesting and (rotation := redundant_last(design)) is not None:
        design = design.rotated(rotation)
    design.members, heredity = without_redundant(design), design.grouping.heredity
    design.may_add_nothing = np.union1d(forced, heredity.parents.indices) if heredity else forced
    return design
