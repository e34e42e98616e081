"""Coefficients, prediction and credible sets: a trace and its model in, tables out."""
