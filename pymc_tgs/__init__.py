"""The Tempered Gibbs Sampler for PyMC, and exact Bayesian variable selection."""

from pymc_tgs._continuous.continuous_step import ContinuousTemperedGibbs
from pymc_tgs._fine_mapping.summary_factory import ld_diagnostics, spike_and_slab_from_summary
from pymc_tgs._labels.leave_one_out import compute_log_likelihood
from pymc_tgs._labels.likeliest import most_likely_states
from pymc_tgs._regression.effects.credible_sets import credible_sets
from pymc_tgs._regression.effects.draw_coefficients import draw_coefficients
from pymc_tgs._regression.effects.figure import plot_effects
from pymc_tgs._regression.effects.prediction import predict
from pymc_tgs._regression.effects.table import effects
from pymc_tgs._regression.models.factories import (
    MarginalRegression,
    spike_and_slab,
    spike_and_slab_from_formula,
)
from pymc_tgs._sampling.many import sample_many
from pymc_tgs._sampling.single import sample
from pymc_tgs._step import TemperedGibbs
from pymc_tgs._summaries.inclusion import inclusion_probabilities
from pymc_tgs._summaries.plots import plot_inclusion, plot_models, plot_running
from pymc_tgs._summaries.pooling import pool
from pymc_tgs._summaries.resampling import resample
from pymc_tgs._summaries.state_table import plot_states, state_probabilities
from pymc_tgs._summaries.summary import summary
from pymc_tgs._summaries.top_models import top_models

__version__ = "0.1.0"
__all__ = [
    "ContinuousTemperedGibbs",
    "MarginalRegression",
    "TemperedGibbs",
    "compute_log_likelihood",
    "credible_sets",
    "draw_coefficients",
    "effects",
    "inclusion_probabilities",
    "ld_diagnostics",
    "most_likely_states",
    "plot_effects",
    "plot_inclusion",
    "plot_models",
    "plot_running",
    "plot_states",
    "pool",
    "predict",
    "resample",
    "sample",
    "sample_many",
    "spike_and_slab",
    "spike_and_slab_from_formula",
    "spike_and_slab_from_summary",
    "state_probabilities",
    "summary",
    "top_models",
]
