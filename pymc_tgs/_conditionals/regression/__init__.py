"""Conditionals of inclusion indicators, with the coefficients integrated out."""
