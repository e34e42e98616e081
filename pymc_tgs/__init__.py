"""The Tempered Gibbs Sampler for PyMC."""
