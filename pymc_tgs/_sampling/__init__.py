"""Sampling without a dense trace."""
