"""The response families: how each reads y, is written as a PyMC model, and predicts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import stats
from scipy.special import expit

from pymc_tgs._compat.counts import LogOddsNegativeBinomial
from pymc_tgs._inputs.labels import quote

SLABS = ("g-prior", "independent")
Arrays = Mapping[str, np.ndarray]


class Family(ABC):
    """In its methods, ``rows`` has the values of those arguments in `by_row` that were given."""

    name: str
    distribution: str  # as `distribution_of` calls it in a model that is written by hand
    by_row: tuple[str, ...] = ("offset",)  # the arguments with a value for each row that it takes
    parameter: str | None = None  # the name of its other parameter in a trace
    slabs: tuple[str, ...] = ("independent",)  # the first is the default

    @abstractmethod
    def check(self, y: pd.Series, rows: Arrays) -> None:
        """Refuse values that the response can't have."""

    def write(self, predictor: Variable, y: np.ndarray, rows: Arrays) -> None:
        """Add the observed variable to the model, given its linear predictor."""
        raise NotImplementedError

    @abstractmethod
    def given(self, predictor: np.ndarray, rows: Arrays, parameter: Any) -> Any:
        """The response's frozen SciPy distribution."""

    def at_draws(self, predictor: np.ndarray, rows: Arrays, draws: Arrays) -> Any:
        """`given` by (chain, draw, row), for a predictor that lacks the offset."""
        parameter = draws[self.parameter][..., None] if self.parameter else None
        return self.given(predictor + rows.get("offset", 0.0), rows, parameter)

    def _require(self, is_fine: Any, values: pd.Series, rule: str, cure: str = "") -> None:
        if (bad := ~np.asarray(is_fine)).any():
            row = bad.argmax()
            raise ValueError(
                f"{values.name} must be {rule} for the {self.name} family, but is "
                f"{values.iloc[row]:.15g} in row {quote(values.index[row])} ({bad.sum()} of "
                f"{len(bad)} rows break the rule).{cure}"
            )

    def _require_counts(self, values: pd.Series, cure: str = " Pass counts, not rates.") -> None:
        is_count = (values >= 0) & (values == values.round())
        self._require(is_count, values, "a non-negative whole number", cure)


class Normal(Family):
    """It is written as `MarginalRegression` is, with the coefficients integrated out."""

    name = distribution = "normal"
    by_row, parameter, slabs = ("weights",), "sigma", SLABS

    def check(self, y: pd.Series, rows: Arrays) -> None:
        if y.min() == y.max():
            raise ValueError(f"y is constant ({y.iloc[0]:g}), so there is nothing to explain.")

    def given(self, predictor: np.ndarray, rows: Arrays, parameter: Any) -> Any:
        return stats.norm(predictor, parameter / np.sqrt(rows.get("weights", 1.0)))


class Bernoulli(Family):
    name = distribution = "bernoulli"

    def check(self, y: pd.Series, rows: Arrays) -> None:
        cure = " Pass Booleans such as y == y.max(), or use family='binomial' for counts."
        self._require((y == 0) | (y == 1), y, "0 or 1", cure)

    def write(self, predictor: Variable, y: np.ndarray, rows: Arrays) -> None:
        pm.Bernoulli("y", logit_p=predictor, observed=y.astype(np.int64))

    def given(self, predictor: np.ndarray, rows: Arrays, parameter: Any) -> Any:
        return stats.binom(1, expit(predictor))


class Binomial(Family):
    name = distribution = "binomial"
    by_row = ("trials", "offset")

    def check(self, y: pd.Series, rows: Arrays) -> None:
        if "trials" not in rows:
            raise ValueError("family='binomial' needs trials: a number, or one for each row.")
        self._require_counts(y)
        self._require_counts(pd.Series(rows["trials"], y.index, name="trials"), cure="")
        self._require(y <= rows["trials"], y, "at most trials")

    def write(self, predictor: Variable, y: np.ndarray, rows: Arrays) -> None:
        trials = rows["trials"].astype(np.int64)
        pm.Binomial("y", trials, logit_p=predictor, observed=y.astype(np.int64))

    def given(self, predictor: np.ndarray, rows: Arrays, parameter: Any) -> Any:
        return stats.binom(rows["trials"].astype(np.int64), expit(predictor))


class NegativeBinomial(Family):
    name, distribution, parameter = "negative-binomial", "negative_binomial", "dispersion"

    def check(self, y: pd.Series, rows: Arrays) -> None:
        self._require_counts(y)

    def write(self, predictor: Variable, y: np.ndarray, rows: Arrays) -> None:
        dispersion = pm.LogNormal("dispersion", 1.0, 1.5)
        log_odds = predictor - pt.log(dispersion)
        LogOddsNegativeBinomial("y", dispersion, log_odds, observed=y.astype(np.int64))

    def given(self, predictor: np.ndarray, rows: Arrays, parameter: Any) -> Any:
        return stats.nbinom(parameter, expit(np.log(parameter) - predictor))


# A family's position here is part of stored traces, so only append.
FAMILIES = {kind.name: kind for kind in (Normal(), Bernoulli(), Binomial(), NegativeBinomial())}
