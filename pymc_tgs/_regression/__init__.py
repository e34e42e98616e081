"""Regression models: their data, likelihoods and coefficients."""
