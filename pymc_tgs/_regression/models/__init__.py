"""Response families, priors, and the factories that write them as PyMC models."""
