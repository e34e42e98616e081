"""When an estimate deserves a warning, and what the warning says."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from pymc_tgs._base.types import Array
from pymc_tgs._base.warnings import warn
from pymc_tgs._compat.arviz import MIN_DRAWS, Trace
from .estimates import R_HAT_LIMIT, draw_weights, imputations_of, kish_size
from .states import switched_labels
from .variables import read_stat

# Two standard errors are then 0.05.
PROBABILITY_MCSE_LIMIT = 0.025
# Chains that differ in a probability by less than this error agree for every practical purpose.
NEGLIGIBLE_MCSE = 0.01
# The error is then a tenth of the posterior standard deviation.
ESS_LIMIT = 100
# A coefficient that is in the model less often than this is left to its indicator's warnings.
RARE_SHARE = 0.05
FEWEST_EFFECTIVE_DRAWS = 10
MOST_NAMED = 3


class Alarm(IntEnum):
    """The bits of the sampler stat ``alarms``: what the step has seen that R-hat can't."""

    TRAPPED = 1
    POOR_MODE = 2
    OVERSIZED = 4
    RIVAL_MODE = 8
    STALLED = 16


ALARMS = {
    Alarm.TRAPPED: (
        "A chain is stuck: some values never moved, and only their ties to other variables hold "
        "them, so an mcse of 0 means nothing. The step crosses only ties that two changes of its "
        "own variables repair. Give it all the tied variables, write values that must change "
        "together as one variable, or start the chains apart with initvals."
    ),
    Alarm.POOR_MODE: (
        "A chain is stuck in a poor mode: a search found states of far higher probability. Do not "
        "rely on these estimates. Leave out initvals and raise tune, so the search may move it."
    ),
    Alarm.OVERSIZED: (
        "The models' size is far beyond what the prior allows: it makes so many predictors over a "
        "billion times less likely than fewer. If many effects are plausible, raise "
        "prior_inclusion or use pm.Beta.dist. Otherwise look for a leak of the response into X, "
        "outliers, or summary statistics that don't fit their LD."
    ),
    Alarm.RIVAL_MODE: (
        "A chain is stuck in one of several modes: a search found another of like probability, "
        "to which it has hardly ever crossed. The estimates may leave that mode out, whatever "
        "their mcse says. Raise draws and tune, and compare several chains."
    ),
    Alarm.STALLED: (
        "A chain was stuck for many draws: the likelihood is too far from normal in the "
        "coefficients, and rejected all their moves. Do not rely on these estimates. Raise tune, "
        "or pass only the indicators as vars, which leaves the coefficients to NUTS."
    ),
}


SWITCHED = (
    "The labels of {name} have switched: the components trade names between or within chains, so "
    "an average describes none of them. Give the components an ordered prior, as in "
    "pm.Normal('mu', 0, 10, shape=2, transform=pm.distributions.transforms.ordered, "
    "initval=[-1, 1]), and sample again."
)


def relay_alarms(idata: Trace) -> None:
    """Warn the caller of a public function of the alarms that stood when a chain ended."""
    diverging = read_stat(idata, "diverging")
    if diverging is not None and (diverged := diverging.astype(bool).any(axis=2)).any():
        warn(
            f"NUTS diverged in {diverged.sum()} of {diverged.size} draws, so the estimates may be "
            "biased. Raise target_accept, or write a hierarchical prior in its non-centred form."
        )
    for alarm in _final_alarms(idata):
        warn(ALARMS[alarm])


def _final_alarms(idata: Trace) -> list[Alarm]:
    stat = read_stat(idata, "alarms")
    if stat is None:
        return []
    return [alarm for alarm in Alarm if (stat[:, -1].astype(int) & alarm).any()]


def unknown_if_stuck(idata: Trace, mcse: Array) -> Array:
    """If a chain is stuck, the error of a value that never moved is unknown."""
    is_stuck = any(alarm != Alarm.OVERSIZED for alarm in _final_alarms(idata))
    return np.where(is_stuck & (mcse < 1e-7), np.nan, mcse)


def judge_probabilities(
    mcse: Array, r_hat: Array, r_hat_limit: float = R_HAT_LIMIT
) -> tuple[Array, Array]:
    """Return where the chains disagree about a probability, and where its error is large."""
    return (r_hat > r_hat_limit) & (mcse > NEGLIGIBLE_MCSE), mcse > PROBABILITY_MCSE_LIMIT


def judge_means(ess: Array, r_hat: Array, share: Array) -> tuple[Array, Array]:
    """Do the same for quantities that are in the model for a `share` of the posterior mass."""
    return (r_hat > R_HAT_LIMIT) & (share >= RARE_SHARE), (ess < ESS_LIMIT) & (share >= RARE_SHARE)


def checked_errors(
    idata: Trace, label: Callable[[int], str], mcse: Array, r_hat: Array, r_hat_limit: float
) -> Array:
    """Give the warnings about some probabilities, and return their errors as far as known."""
    relay_alarms(idata)
    disagree, imprecise = judge_probabilities(mcse, r_hat, r_hat_limit)
    flags = {"disagree": disagree, "imprecise": imprecise, "severity": mcse}
    warn_about(idata, label, mcse=mcse, r_hat=r_hat, too_short=bool(np.isnan(mcse).any()), **flags)
    return unknown_if_stuck(idata, mcse)


def warn_about(
    idata: Trace,
    label: Callable[[int], str],
    *,
    mcse: Array,
    r_hat: Array,
    disagree: Array,
    imprecise: Array,
    severity: Array,
    too_short: bool = False,
) -> None:
    """Warn the caller of a public function, naming the rows of the highest `severity`."""

    def worst(flagged: Array) -> str:
        rows = np.flatnonzero(flagged)
        rows = rows[np.argsort(-severity[rows], kind="stable")]
        first, others = rows[:MOST_NAMED], rows[MOST_NAMED:]
        named = ", ".join(f"{label(i)} (mcse {mcse[i]:.2g}, r_hat {r_hat[i]:.2f})" for i in first)
        return f"{named} and {len(others)} more" if len(others) else named

    if (name := switched_labels(idata)) is not None:
        return warn(SWITCHED.format(name=name))
    weights = draw_weights(idata)
    draws, carrying = weights.shape[1], kish_size(weights).min()
    if draws < MIN_DRAWS or too_short:
        warn("The run is too short to estimate its Monte Carlo error. Take more draws.")
    elif carrying < min(FEWEST_EFFECTIVE_DRAWS, draws / 2):
        warn(
            f"About {carrying:.0f} of the {draws} draws of a chain carry nearly all its weight, "
            "so the estimates and their errors are unreliable. Raise tune, draws or flips_per_draw."
        )
    if disagree.any():
        who = "chains" if len(weights) > 1 else "two halves of the chain"
        warn(
            f"The {who} disagree about {worst(disagree)}. Do not rely on these estimates: "
            "sample again with more tune and draws, or a larger flips_per_draw."
        )
    if (imprecise := imprecise & ~disagree).any():
        cure = "Four times as many draws will halve it; a larger flips_per_draw may also help."
        if len(imputations_of(idata)) > 1:
            cure = "It includes the spread between imputations: four times as many will halve it."
        warn(f"The Monte Carlo error is large for {worst(imprecise)}. {cure}")
