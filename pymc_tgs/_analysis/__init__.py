"""Post-processing of weighted traces. Nothing here imports a sampler or a model."""

from pymc_tgs._analysis.credible import find_credible_sets
from pymc_tgs._analysis.inclusion import inclusion_probabilities
from pymc_tgs._analysis.models import top_models
from pymc_tgs._analysis.plots import plot_inclusion, plot_models, plot_running
from pymc_tgs._analysis.resampling import resample
from pymc_tgs._analysis.summaries import summary

__all__ = [
    "find_credible_sets",
    "inclusion_probabilities",
    "plot_inclusion",
    "plot_models",
    "plot_running",
    "resample",
    "summary",
    "top_models",
]
