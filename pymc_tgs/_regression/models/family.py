"""What a response family has to say: how it reads y, is written as a PyMC model, and predicts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._compat.distributions import LawRV
from pymc_tgs._regression.tables.labels import quote

if TYPE_CHECKING:
    from pymc_tgs._regression.models.regression import Regression

Arrays = Mapping[str, np.ndarray]


class Units(NamedTuple):
    """Those of the linear predictor, on which the priors of the coefficients are set."""

    centre: float = 0.0
    spread: float = 1.0
    unexplained: float = 1.0  # the spread that the covariates leave


class Family(ABC):
    """In its methods, ``rows`` has the values of those arguments in `by_row` that were given."""

    name: str
    distribution: str | None = None  # as `distribution_of` calls it in a model written by hand
    by_row: tuple[str, ...] = ("offset",)  # the arguments with a value for each row that it takes
    parameters: tuple[str, ...] = ()  # the names of its other parameters in a trace
    scale: str  # that of the effects. It may have {y}, the response, and {outcome}
    dtype = "int64"
    has_intercept = True
    has_noise = False  # which a random intercept for each row could not be told from
    has_likelihood = True  # one that is a product over the rows
    labels: str | None = None  # "binary" or "ordered", if y is the position of its value

    @abstractmethod
    def check(self, y: pd.Series, rows: Mapping[str, Any]) -> None:
        """Refuse values that the response can't have. A Series is named as messages call it."""

    def units(self, data: "Regression") -> Units:
        return Units()

    def write(self, predictor: Variable, data: "Regression") -> None:
        """Add the response to the model, given its linear predictor. By default it is a `Law`."""
        parameters = self.write_parameters(data)
        cores = "".join(",(k)" if part.ndim else ",()" for part in parameters)
        y = LawRV.of(self, f"(){cores}->()", self.dtype, predictor, *parameters)
        pm.modelcontext(None).register_rv(y, "y", observed=data.y.astype(self.dtype))

    def write_parameters(self, data: "Regression") -> list[Variable]:
        return []

    def logp(self, value: Variable, *parameters: Any) -> Variable:
        """Given the predictor and the other parameters.

        PyMC's own take a mean or a probability, which rounds away states that a posterior may well
        reach, as when a level has only zero counts.
        """
        raise NotImplementedError

    def priors(self, model: pm.Model) -> list[str]:
        """Those of the other parameters, for the user to read."""
        return [model[name].str_repr() for name in self.parameters]

    @abstractmethod
    def given(self, predictor: np.ndarray, rows: Arrays, *parameters: Any) -> Any:
        """The response's distribution, with the methods of a frozen one of SciPy's."""

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        predictor, *others = parameters
        return self.given(predictor, {}, *others).rvs(np.shape(predictor), random_state=rng)

    def support_point(self, first: Variable) -> Any:
        return pt.ones_like(first)

    def at_draws(self, predictor: np.ndarray, rows: Arrays, draws: Arrays) -> Any:
        """`given` by (chain, draw, row), for a predictor that lacks the offset."""
        parameters = (draws[name][:, :, None] for name in self.parameters)
        return self.given(predictor + rows.get("offset", 0.0), rows, *parameters)

    def mean(self, predictor: np.ndarray, rows: Arrays, draws: Arrays) -> np.ndarray:
        return self.at_draws(predictor, rows, draws).mean()

    def reported(self, draws: Arrays) -> dict[str, np.ndarray]:
        """The draws of the intercept and the other parameters, as a user wants them."""
        return {k: v for k, v in draws.items() if self.has_intercept or k != "intercept"}

    def _require(self, is_fine: Any, values: pd.Series, rule: str, cure: str = "") -> None:
        if (bad := ~np.asarray(is_fine)).any():
            row = bad.argmax()
            raise ValueError(
                f"{values.name} must be {rule} for the {self.name} family, but is "
                f"{values.iloc[row]:.15g} in row {quote(values.index[row])} ({bad.sum()} of "
                f"{len(bad)} rows break the rule).{cure}"
            )

    def _require_counts(self, values: pd.Series, cure: str = "") -> None:
        is_count = (values >= 0) & (values == values.round())
        cure = cure or " Pass counts, not rates, with the log of the exposure as offset."
        self._require(is_count, values, "a non-negative whole number", cure)

    def _require_variation(self, y: pd.Series) -> None:
        if y.min() == y.max():
            raise ValueError(f"{y.name} is constant, so there is nothing to explain.")
