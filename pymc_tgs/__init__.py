"""The Tempered Gibbs Sampler for PyMC, and exact Bayesian variable selection."""

from pymc_tgs._analysis import (
    inclusion_probabilities,
    plot_inclusion,
    plot_models,
    plot_running,
    resample,
    summary,
    top_models,
)
from pymc_tgs._regression.factory import spike_and_slab, spike_and_slab_from_summary
from pymc_tgs._regression.likelihood import MarginalRegression
from pymc_tgs._steps.continuous import ContinuousTemperedGibbs
from pymc_tgs._steps.discrete import TemperedGibbs
