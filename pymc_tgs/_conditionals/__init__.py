"""Sources of conditionals, one module for each structure that a model may have."""
