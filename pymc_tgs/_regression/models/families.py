"""The response families: how each reads y, is written as a PyMC model, and predicts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from scipy import stats
from scipy.special import expit, log_expit
from scipy.stats.distributions import rv_frozen

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._compat.distributions import LawRV
from pymc_tgs._regression.design.adjusted import orthonormal
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.tables.labels import quote

Arrays = Mapping[str, np.ndarray]
SLABS = ("g-prior", "independent")
PARTIAL = "y_partial"  # the Potential of Cox's likelihood
_LARGEST_LOG_COUNT = 35.0  # NumPy can't draw counts far beyond it, which a prior may ask for
_MOST_LEVELS = 50
_FAR = 1e4  # stands for an infinite cutpoint, which would make gradients NaN


@dataclass(frozen=True, eq=False)
class Observations:
    """The data of a regression."""

    design: Design
    y: Array
    rows: dict[str, Array]  # the arguments with a value for each row that it has
    levels: tuple | None = None  # of an ordered response, whose y is a position among them


class Units(NamedTuple):
    """Those of the linear predictor, on which the priors of the coefficients are set."""

    centre: float = 0.0
    spread: float = 1.0
    unexplained: float = 1.0  # the spread that the covariates leave


class Family:
    """This base stands for any likelihood that is written by hand. It can't be written or predict.

    In the methods, ``rows`` has the values of those arguments in `by_row` that were given.
    """

    name = "unknown"
    distribution: str | None = None  # as `distribution_of` calls it in a model written by hand
    by_row: tuple[str, ...] = ("offset",)  # the arguments with a value for each row that it takes
    parameters: tuple[str, ...] = ()  # the names of its other parameters in a trace
    scale = "difference in the linear predictor of {y}"  # of the effects. It may use {outcome} too
    dtype = "int64"
    has_intercept = True
    has_noise = False  # which a random intercept for each row could not be told from
    has_likelihood = True  # one that is a product over the rows
    labels: str | None = None  # "binary" or "ordered", if y is the position of its value

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        """Refuse values that the response can't have. A Series is named as messages call it."""

    def units(self, data: Observations) -> Units:
        return Units()

    def write(self, predictor: Variable, data: Observations) -> None:
        """Add the response to the model, given its linear predictor. By default it is a `Law`."""
        parameters = self.write_parameters(data)
        cores = "".join(",(k)" if part.ndim else ",()" for part in parameters)
        y = LawRV.of(self, f"(){cores}->()", self.dtype, predictor, *parameters)
        pm.modelcontext(None).register_rv(y, "y", observed=data.y.astype(self.dtype))

    def write_parameters(self, data: Observations) -> list[Variable]:
        return []

    def logp(self, value: Variable, *parameters: Variable) -> Variable:
        """Given the predictor and the other parameters.

        PyMC's own take a mean or a probability, which rounds away states that a posterior may well
        reach, as when a level has only zero counts.
        """
        raise NotImplementedError

    def priors(self, model: pm.Model) -> list[str]:
        """Those of the other parameters, for the user to read."""
        return [model[name].str_repr() for name in self.parameters]

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        """The response's distribution: a frozen one of SciPy's, or one with the same methods."""
        raise NotImplementedError

    def draw(self, rng: Rng, *parameters: Array) -> Array:
        predictor, *others = parameters
        return self.given(predictor, {}, *others).rvs(np.shape(predictor), random_state=rng)

    def support_point(self, first: Variable) -> Variable | Array:
        return pt.ones_like(first)

    def at_draws(self, predictor: Array, rows: Arrays, draws: Arrays) -> rv_frozen:
        """`given` by (chain, draw, row), for a predictor that lacks the offset."""
        parameters = (draws[name][:, :, None] for name in self.parameters)
        return self.given(predictor + rows.get("offset", 0.0), rows, *parameters)

    def mean(self, predictor: Array, rows: Arrays, draws: Arrays) -> Array:
        return self.at_draws(predictor, rows, draws).mean()

    def reported(self, draws: Arrays) -> dict[str, Array]:
        """The draws of the intercept and the other parameters, as a user wants them."""
        return {k: v for k, v in draws.items() if self.has_intercept or k != "intercept"}

    def _require(self, is_fine: ArrayLike, values: pd.Series, rule: str, cure: str = "") -> None:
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


def marginal_name(response: str) -> str:
    """Of a Potential. Under the response's own, PyMC would pass off its values as replicates."""
    return f"{response}_marginal"


class _Location(Family):
    """A response that is its predictor plus noise, so that the priors take on its units."""

    dtype, has_noise, scale = "float64", True, "difference in {y}"

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        self._require_variation(y)

    def units(self, data: Observations) -> Units:
        y, design = data.y - data.rows.get("offset", 0.0), data.design
        centre = float(np.median(y)) if design.centred else 0.0
        left = y - centre
        if design.covariates is not None:
            basis = orthonormal(design.covariates)[0]
            left = left - basis @ (left * design.row_scale**2) @ basis
        spread = self._spread(y - centre, design.centred)
        return Units(centre, spread, self._spread(left, design.centred) or spread)

    def _spread(self, y: Array, is_centred: bool) -> float:
        """A standard deviation that a few outliers do not inflate."""
        clipped = y.clip(*np.quantile(y, [0.05, 0.95]))
        return float(np.hypot(clipped.std(), 0 if is_centred else clipped.mean()) or y.std())

    def _write_sigma(self, data: Observations) -> Variable:
        typical = np.sqrt(np.median(data.rows.get("weights", 1.0)))
        return pm.HalfCauchy("sigma", self.units(data).unexplained * typical)


class Normal(_Location):
    """It is written only with random intercepts. Otherwise its coefficients are integrated out."""

    name = distribution = "normal"
    by_row, parameters = ("weights",), ("sigma",)

    def write(self, predictor: Variable, data: Observations) -> None:
        sigma = self._write_sigma(data) / np.sqrt(data.rows.get("weights", 1.0))
        pm.Normal("y", predictor, sigma, observed=data.y)

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return stats.norm(predictor, parameters[0] / np.sqrt(rows.get("weights", 1.0)))


class StudentT(_Location):
    name, parameters = "student-t", ("sigma", "nu")

    def write_parameters(self, data: Observations) -> list[Variable]:
        return [self._write_sigma(data), pm.Gamma("nu", 2.0, 0.1)]

    def priors(self, model: pm.Model) -> list[str]:
        return [model["sigma"].str_repr(), "nu ~ Gamma(2, 0.1)"]  # PyMC would not print the rate

    def logp(self, value: Variable, *parameters: Variable) -> Variable:
        predictor, sigma, nu = parameters
        scale = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(np.pi * nu * sigma**2) / 2
        return scale - (nu + 1) / 2 * pt.log1p((value - predictor) ** 2 / (nu * sigma**2))

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return stats.t(parameters[1], predictor, parameters[0])

    def mean(self, predictor: Array, rows: Arrays, draws: Arrays) -> Array:
        return predictor + rows.get("offset", 0.0)  # the centre, even if nu is too small for a mean


class Bernoulli(Family):
    name = distribution = "bernoulli"
    labels, scale = "binary", "log odds ratio of {y} = {outcome!r}"

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        cure = " Pass Booleans such as y == y.max(), or use family='binomial' for counts."
        self._require((y == 0) | (y == 1), y, "0 or 1", cure)

    def write(self, predictor: Variable, data: Observations) -> None:
        pm.Bernoulli("y", logit_p=predictor, observed=data.y.astype(np.int64))

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return stats.binom(1, expit(predictor))


class Binomial(Family):
    name = distribution = "binomial"
    by_row, scale = ("trials", "offset"), "log odds ratio of a success in {y}"

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        if "trials" not in rows:
            raise ValueError("family='binomial' needs trials: a number, or one for each row.")
        trials = pd.Series(rows["trials"], y.index, name=getattr(rows["trials"], "name", "trials"))
        self._require_counts(y, " Pass the numbers of successes, not their shares.")
        self._require_counts(trials, " Pass the numbers of trials.")
        self._require(y <= trials, y, f"at most {trials.name}")

    def write(self, predictor: Variable, data: Observations) -> None:
        trials = data.rows["trials"].astype(np.int64)
        pm.Binomial("y", trials, logit_p=predictor, observed=data.y.astype(np.int64))

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return stats.binom(rows["trials"].astype(np.int64), expit(predictor))


class Poisson(Family):
    name, scale = "poisson", "log rate ratio of {y}"

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        self._require_counts(y)

    def logp(self, value: Variable, *parameters: Variable) -> Variable:
        (predictor,) = parameters
        constant = pt.switch(value < 0, -np.inf, -pt.gammaln(value + 1))
        return value * predictor - pt.exp(predictor) + constant

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return stats.poisson(np.exp(np.minimum(predictor, _LARGEST_LOG_COUNT)))


class NegativeBinomial(Poisson):
    name, distribution, parameters = "negative-binomial", "negative_binomial", ("dispersion",)

    def write_parameters(self, data: Observations) -> list[Variable]:
        return [pm.LogNormal("dispersion", 1.0, 1.5)]

    def logp(self, value: Variable, *parameters: Variable) -> Variable:
        predictor, dispersion = parameters
        log_odds = predictor - pt.log(dispersion)
        ways = pt.gammaln(value + dispersion) - pt.gammaln(dispersion) - pt.gammaln(value + 1)
        logp = ways - value * pt.softplus(-log_odds) - dispersion * pt.softplus(log_odds)
        return pt.switch(value < 0, -np.inf, logp)

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        log_odds = np.minimum(predictor, _LARGEST_LOG_COUNT) - np.log(parameters[0])
        return stats.nbinom(parameters[0], expit(-log_odds))


class Gamma(Family):
    name, parameters, dtype = "gamma", ("shape",), "float64"
    scale = "log ratio of the mean of {y}"

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        self._require(y > 0, y, "positive", " Drop those rows, or model the zeros apart.")
        self._require_variation(y)

    def units(self, data: Observations) -> Units:
        return Units(centre=float(np.mean(np.log(data.y) - data.rows.get("offset", 0.0))))

    def write_parameters(self, data: Observations) -> list[Variable]:
        return [pm.LogNormal("shape", 1.0, 2.0)]

    def logp(self, value: Variable, *parameters: Variable) -> Variable:
        predictor, shape = parameters
        log_value = pt.log(value)
        constant = shape * pt.log(shape) - pt.gammaln(shape) - log_value
        excess = log_value - predictor
        return shape * (excess - pt.exp(excess)) + pt.switch(value > 0, constant, -np.inf)

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return stats.gamma(parameters[0], scale=np.exp(predictor.clip(-600, 600)) / parameters[0])


class Ordinal(Family):
    """P(y ≤ k) = expit(cutpoints[k] - predictor). The cutpoints stand in for an intercept."""

    name, parameters = "ordinal", ("centred_cutpoints",)
    has_intercept, labels, scale = False, "ordered", "log odds ratio of a higher {y}"
    _SCALE = 2.5  # of the cutpoints' prior

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        self._require_variation(y)
        if y.nunique() > _MOST_LEVELS:
            raise ValueError(
                f"{y.name} has {y.nunique()} distinct values, and the ordinal family takes up to "
                f"{_MOST_LEVELS}. Group them with pd.cut, or use another family."
            )

    def write_parameters(self, data: Observations) -> list[Variable]:
        # These are sorted logistic draws. Ordered normals would need an initval, which `pm.do`
        # refuses, and their prior draws would be out of order.
        assert data.levels is not None
        model, levels = pm.modelcontext(None), list(map(str, data.levels))
        model.add_coord("cutpoint", list(map("{}|{}".format, levels, levels[1:])))
        gaps = pm.Dirichlet("cutpoint_gaps", np.ones(len(levels)))
        below, above = gaps.cumsum()[:-1], gaps[::-1].cumsum()[-2::-1]
        cutpoints = self._SCALE * (pt.log(below) - pt.log(above))
        return [pm.Deterministic(self.parameters[0], cutpoints, dims="cutpoint")]

    def logp(self, value: Variable, *parameters: Variable) -> Variable:
        predictor, cutpoints = parameters
        ends = pt.concatenate([np.array([-_FAR]), cutpoints.ravel(), np.array([_FAR])])
        low, high = ends[value], ends[value + 1]
        width = pt.log1mexp(ends[:-1] - ends[1:])[value]
        return width - pt.softplus(predictor - high) - pt.softplus(low - predictor)

    def priors(self, model: pm.Model) -> list[str]:
        return [f"centred_cutpoints ~ Logistic(0, {self._SCALE}), sorted"]

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return _Levels(parameters[0] - predictor[..., None])

    def reported(self, draws: Arrays) -> dict[str, Array]:
        level = np.expand_dims(draws.get("intercept", 0.0), -1)
        return {"cutpoints": draws[self.parameters[0]] - level}


class _Levels(NamedTuple):
    log_odds: Array  # of being at most each level but the last, on the last axis

    def probabilities(self) -> Array:
        return np.diff(expit(self.log_odds), prepend=0.0, append=1.0)

    def mean(self) -> Array:
        return expit(-self.log_odds).sum(axis=-1)

    def rvs(self, size: tuple, random_state: Rng) -> Array:
        return (random_state.logistic(size=size)[..., None] > self.log_odds).sum(axis=-1)

    def logpmf(self, y: Array) -> Array:
        ends = np.insert(self.log_odds, [0, self.log_odds.shape[-1]], [-np.inf, np.inf], axis=-1)
        low, high = (ends[..., np.arange(len(y)), y.astype(int) + k] for k in (0, 1))
        return log_expit(high) + log_expit(-low) + np.log(-np.expm1(low - high))


class Cox(Family):
    """The partial likelihood, with Efron's rule for ties. It predicts hazard ratios."""

    name, by_row, scale = "cox", ("event", "offset"), "log hazard ratio"
    has_intercept = has_likelihood = False

    def check(self, y: pd.Series, rows: Mapping[str, pd.Series]) -> None:
        if "event" not in rows:
            raise ValueError(
                "family='cox' needs event: True for a time of an event, and False for a censored "
                "one. A formula says Surv(time, event) ~ ... If none is censored, pass event=True."
            )
        event = rows["event"]
        self._require(y >= 0, y, "a time of at least 0", " Check the dates that it comes from.")
        if set(event) == {1, 2}:
            raise ValueError(
                f"{event.name} has the values 1 and 2, and either may be the event. Say which, as "
                "in status == 2 or Surv(time, status == 2)."
            )
        cure = " Pass Booleans, such as status == 2, in which other outcomes count as censored."
        self._require((event == 0) | (event == 1), event, "0 or 1", cure)
        if not event.any():
            raise ValueError(
                f"{event.name} has no event: every time is censored. It must be True, or 1, where "
                "the event happened."
            )

    def write(self, predictor: Variable, data: Observations) -> None:
        sets = risk_sets(data)
        risk = predictor[sets.order]
        risk = risk - risk.max()
        sums = pt.concatenate([np.array([1e-300]), pt.exp(risk)]).cumsum()
        pm.Potential(PARTIAL, risk[sets.events] - pt.log(sets.at_risk(sums)))

    def given(self, predictor: Array, rows: Arrays, *parameters: Array) -> rv_frozen:
        return _Certain(np.exp(predictor))


class RiskSets(NamedTuple):
    order: Array  # from the last time to the first, so that each risk set is a run from the start
    events: Array  # their places in that order
    start: Array  # by event: where those that are tied with it begin,
    end: Array  # and end,
    gone: Array  # and the share of them that counts as having left

    def at_risk(self, sums: Any) -> Any:
        """By event, from the running sums of the risks, which begin with 0."""
        return (1 - self.gone) * sums[..., self.end] + self.gone * sums[..., self.start]


def risk_sets(data: Observations) -> RiskSets:
    is_event = data.rows["event"] == 1
    order = np.lexsort((is_event, -data.y))
    (events,) = np.nonzero(is_event[order])
    _, first, tie, count = np.unique(-data.y[order][events], True, True, True)
    start, end = events[first][tie], (events[first] + count)[tie]
    return RiskSets(order, events, start, end, (events - start) / count[tie])


class _Certain(NamedTuple):
    value: Array

    def mean(self) -> Array:
        return self.value

    def rvs(self, size: tuple, random_state: Rng) -> Array:
        return self.value


# A family's position here is part of stored traces, so only append.
_KINDS = Normal, Bernoulli, Binomial, NegativeBinomial, Poisson, Gamma, StudentT, Ordinal, Cox
FAMILIES: dict[str, Family] = {kind.name: kind() for kind in _KINDS}
