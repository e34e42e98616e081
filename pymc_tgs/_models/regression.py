"""The one description of a regression, and the reading of a user's arguments into it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_tgs._arguments import require_choice
from pymc_tgs._inputs import Predictors, read_predictors, read_response, read_rows
from pymc_tgs._inputs.labels import as_list, named
from pymc_tgs._inputs.suspicions import warn_of_codes, warn_of_totals
from pymc_tgs._linear.adjusted import AdjustedDesign
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.normal import NormalModel
from pymc_tgs._models.columns import (
    check_covariates,
    warn_of_constants,
    warn_of_shrinkage,
    warn_of_units,
    with_full_rank_groups,
)
from pymc_tgs._models.families import FAMILIES
from pymc_tgs._models.family import Family
from pymc_tgs._models.inclusion import InclusionPrior
from pymc_tgs._models.variance import is_per_predictor, scaled_design
from pymc_tgs._warnings import warn

BY_ROW = ("weights", "trials", "offset", "event")


@dataclass(frozen=True, eq=False)
class Regression:
    """Its data and its priors. A model is written from it, and the model's ops carry it along."""

    family: Family
    design: Design
    y: np.ndarray
    rows: dict[str, np.ndarray]  # those of `BY_ROW` that it has
    slab_variance: Any = None  # as it was given. One for each predictor is in the design's scale
    inclusion: InclusionPrior | None = None  # None if the user has written that prior
    normal: NormalModel | None = None  # if the coefficients and the noise are integrated out
    levels: tuple | None = None  # of an ordered response, whose y is a position among them

    @property
    def is_g_prior(self) -> bool:
        return self.normal is not None and self.normal.g_prior

    @property
    def from_summary(self) -> bool:
        return self.normal is not None and self.normal.from_summary

    @property
    def default_variance(self) -> float:
        return self.normal.observations if self.normal and self.normal.g_prior else 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Arguments:
    """The keywords of `spike_and_slab`. Every factory, and `sample_many`, reads data by these."""

    family: str | None = None
    slab: str | None = None
    slab_variance: Any = None
    prior_inclusion: Any = None
    always: Any = None
    intercept: bool = True
    standardize: bool | None = None
    weights: Any = None
    trials: Any = None
    offset: Any = None
    factors: str | None = None
    groups: Any = None
    event: Any = None
    covariates: Any = None
    random_intercepts: Any = None

    def __post_init__(self) -> None:
        if self.family is not None:
            require_choice(self.family, "family", tuple(FAMILIES))
        if self.slab is not None:
            require_choice(self.slab, "slab", self._family.slabs)
        if self.slab == "g-prior" and as_list(self.random_intercepts):
            raise ValueError(
                "The g-prior supposes independent rows, so it does not go with random intercepts. "
                "Leave slab out."
            )
        for name in BY_ROW:
            if getattr(self, name) is not None and name not in self._family.by_row:
                takers = (repr(kind.name) for kind in FAMILIES.values() if name in kind.by_row)
                raise ValueError(
                    f"{name} does not apply to family={self._family.name!r}, only to "
                    f"{', '.join(takers)}. Leave it out."
                )

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family or "normal"]

    @property
    def is_g_prior(self) -> bool:
        is_independent = is_per_predictor(self.slab_variance) or as_list(self.random_intercepts)
        default = "independent" if is_independent else self._family.slabs[0]
        return (self.slab or default) == "g-prior"

    @property
    def _is_integrated_out(self) -> bool:
        return self._family.name == "normal" and not as_list(self.random_intercepts)

    @property
    def _standardize(self) -> bool | None:
        """Where random intercepts rule out the g-prior, the default still ignores the units."""
        lacks_default = self._family.name == "normal" and not self._is_integrated_out
        if self.standardize is None and lacks_default and self.slab is None:
            return self.depends_on_units
        return self.standardize

    def read_design(self, X: Any) -> Design:
        """The part that does not depend on y, and so may serve many."""
        apart, weights = (self.covariates, self.random_intercepts), None
        predictors = read_predictors(X, self.factors, self.groups, *apart)
        if self.weights is not None:
            rows = predictors.values.shape[0]
            weights = read_rows(self.weights, rows, predictors.index, "weights")
            for row in np.flatnonzero(weights <= 0):
                raise ValueError(
                    f"weights must be positive, and is not in row {row}. To leave a row out, drop "
                    "it from X and y."
                )
        centred, standardize = bool(self.intercept), bool(self._standardize)
        design = Design(predictors, centred=centred, weights=weights, standardize=standardize)
        if not isinstance(X, Predictors):  # a formula has looked at its own columns
            for part in filter(None, (design, design.covariates)):
                warn_of_codes(part.values, part.names, "X")
            warn_of_totals(design.values, design.index, "X")
        if self._standardize is None and self.depends_on_units:
            warn_of_units(design)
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
            design = with_full_rank_groups(design)
        return scaled_design(design, self.slab_variance, self.is_g_prior)

    @property
    def depends_on_units(self) -> bool:
        return not (self.is_g_prior or is_per_predictor(self.slab_variance))

    def read_likelihood(self, design: Design, y: Any, offset: Any = None) -> Regression:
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

        response = read_response(y, design.predictors, check, self._family.is_ordered)
        y, levels = response.values, response.labels if self._family.is_ordered else None
        if self.family is None and len(np.unique(y)) == 2 < len(y):
            warn(
                "y has only two values, and the default is a linear model, whose predictions may "
                "leave their range. Pass family='bernoulli' for a logistic regression, or "
                "family='normal' to keep the linear one."
            )
        normal = None
        if self._is_integrated_out:
            dof = len(y) - design.centred - len(getattr(design, "basis", ()))
            normal = NormalModel(design, y - rows.get("offset", 0.0), self.is_g_prior, dof)
            if design.covariates is not None and not normal.squares > 1e-20 * len(y) * y.var():
                raise ValueError("covariates explain all of y, which leaves nothing. Name fewer.")
        variance = self.shared_variance
        return Regression(self._family, design, y, rows, variance, normal=normal, levels=levels)

    @property
    def shared_variance(self) -> Any:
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
        if normal and len(forced) and not normal.from_summary:
            warn_of_shrinkage(normal, forced, regression.slab_variance)
        return replace(regression, inclusion=inclusion)

    def read(self, design: Design, y: Any, offset: Any = None) -> Regression:
        return self.with_inclusion(self.read_likelihood(design, y, offset))
