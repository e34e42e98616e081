"""A negative binomial in terms of its log odds.

PyMC's own takes a probability. That rounds to 0 or 1 for means that a posterior may well reach, as
when a level has only zero counts, and PyMC 5 then gives those states no mass.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import expit


class LogOddsCount(RandomVariable):
    name, signature, dtype = "log_odds_negative_binomial", "(),()->()", "int64"
    _print_name = ("NegativeBinomial", r"\operatorname{NegativeBinomial}")

    @classmethod
    def rng_fn(cls, rng: Any, dispersion: Any, log_odds: Any, size: Any) -> np.ndarray:
        return rng.negative_binomial(dispersion, expit(-log_odds), size)


class LogOddsNegativeBinomial(Discrete):
    """Its mean is dispersion · exp(log_odds)."""

    rv_op = LogOddsCount()

    @classmethod
    def dist(cls, dispersion: Any, log_odds: Any, **kwargs: Any) -> Variable:
        return super().dist([dispersion, log_odds], **kwargs)

    def logp(value: Any, dispersion: Any, log_odds: Any) -> Variable:
        ways = pt.gammaln(value + dispersion) - pt.gammaln(dispersion) - pt.gammaln(value + 1)
        logp = ways - value * pt.softplus(-log_odds) - dispersion * pt.softplus(log_odds)
        return pt.switch(value < 0, -np.inf, logp)
