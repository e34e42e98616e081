"""The regression models: building them, and finding them again in a PyMC model."""
