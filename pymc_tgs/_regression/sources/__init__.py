"""The sources that connect a PyMC model's indicators to the engine."""
