"""The Tempered Gibbs Sampler for PyMC, and exact Bayesian variable selection."""

from pymc_tgs._analysis.inclusion import inclusion_probabilities
from pymc_tgs._analysis.models import top_models
from pymc_tgs._analysis.plots import plot_inclusion, plot_models, plot_running
from pymc_tgs._analysis.resampling import resample
from pymc_tgs._analysis.summaries import summary
from pymc_tgs._effects.adding import draw_coefficients
from pymc_tgs._effects.figure import plot_effects
from pymc_tgs._effects.fine_mapping import credible_sets
from pymc_tgs._effects.prediction import predict
from pymc_tgs._effects.table import effects
from pymc_tgs._models.factory import spike_and_slab
from pymc_tgs._models.formula import spike_and_slab_from_formula
from pymc_tgs._models.marginal import MarginalRegression
from pymc_tgs._models.summary import ld_diagnostics, spike_and_slab_from_summary
from pymc_tgs._sampling.many import sample_many
from pymc_tgs._sampling.single import sample
from pymc_tgs._steps.continuous import ContinuousTemperedGibbs
from pymc_tgs._steps.discrete import TemperedGibbs

__version__ = "0.1.0"
__all__ = [
    "ContinuousTemperedGibbs",
    "MarginalRegression",
    "TemperedGibbs",
    "credible_sets",
    "draw_coefficients",
    "effects",
    "inclusion_probabilities",
    "ld_diagnostics",
    "plot_effects",
    "plot_inclusion",
    "plot_models",
    "plot_running",
    "predict",
    "resample",
    "sample",
    "sample_many",
    "spike_and_slab",
    "spike_and_slab_from_formula",
    "spike_and_slab_from_summary",
    "summary",
    "top_models",
]
