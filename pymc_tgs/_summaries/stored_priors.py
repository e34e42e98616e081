"""What a trace of a factory's model knows of its priors, in its group ``constant_data``."""

import numpy as np

from pymc_tgs._base.types import Array
from pymc_tgs._compat.arviz import Trace, get_group
from .variables import TraceVariable

PRIORS, STATEMENT = "priors", "statement"  # a variable, and the coordinate that has the text
FROM_SUMMARY = "log sigma: flat; the effects are those of summary statistics"


def prior_name(indicator: str) -> str:
    return f"{indicator}_prior"


def stated_priors(idata: Trace) -> list[str]:
    group = get_group(idata, "constant_data")
    return [] if group is None or PRIORS not in group else group[STATEMENT].values.tolist()


def stored_prior(idata: Trace, variable: TraceVariable) -> Array | None:
    """The prior probability that each element is 1."""
    group, name = get_group(idata, "constant_data"), prior_name(variable.name)
    if group is None or name not in group or group[name].size not in (1, variable.size):
        return None
    return np.broadcast_to(group[name].values.ravel(), variable.size)
