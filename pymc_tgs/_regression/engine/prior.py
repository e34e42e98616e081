"""The prior of the indicators, in the three parts that the kernel handles."""

from typing import TYPE_CHECKING, NoReturn

import numpy as np
from scipy.special import expit
from scipy.stats import binom

from pymc_tgs._base.types import Array
from pymc_tgs._regression.tables.grouping import Heredity

if TYPE_CHECKING:  # the engine runs without PyTensor
    from pymc_tgs._graph.evaluate import Evaluator


class Prior:
    """Independent indicators. A subclass may add a prior of their number, and a general one."""

    general: "Evaluator | None" = None  # the log of any other factors, as a compiled function
    context = np.zeros(0)  # the model's other variables, which that function reads
    heredity: Heredity | None = None  # only a `GroupScan` obeys it
    may_be_tied = False  # as in `Source`

    def __init__(self, log_odds: Array):
        self.log_odds = log_odds  # infinite for an indicator that is forced
        self.by_size = np.zeros(len(log_odds) + 1)  # NaN where `of_size` has yet to compute it

    def of_size(self, size: int) -> float:
        """The log prior of a size. A subclass that leaves NaN in ``by_size`` fills it here."""
        return float(self.by_size[size])

    def update(self, point: dict[str, Array]) -> None:
        """Follow the model's other variables, if it depends on any."""

    def logp(self, x: Array) -> float:
        """Of the indicators x, up to a constant."""
        return np.minimum(self.log_odds * (2 * x - 1), 0).sum() + self.joint_part(x)

    def joint_part(self, x: Array) -> float:
        """The log prior of the indicators x, but for their independent odds."""
        if self.heredity is not None and not self.heredity.allows(x):
            return -np.inf
        general = 0.0 if self.general is None else self.general.sums(x[None], self.context)[0]
        return self.of_size(int(x.sum())) + general

    def heed(self, witness: Array) -> None:
        """Report the model, if any, at which a kernel found the general prior undefined."""

    def fail(self, gamma: Array) -> NoReturn:
        raise ValueError(f"The prior is infinite for the predictors {np.flatnonzero(gamma)}.")

    def is_oversized(self, x: Array) -> bool:
        """Whether the prior makes some smaller size a billion times likelier than that of x."""
        free, size = np.isfinite(self.log_odds), np.count_nonzero(x)
        chosen = np.count_nonzero(x[free])
        if self.general is not None or chosen < 10:
            return False
        # Unequal probabilities spread the size less than equal ones, so this errs towards silence.
        counts = np.unique(np.geomspace(1, chosen, 8).round().astype(int))
        mass = binom.logpmf(counts, free.sum(), expit(self.log_odds[free]).mean())
        mass += [self.of_size(size - chosen + count) for count in counts]
        return bool(mass.max() - mass[-1] > np.log(1e9))
