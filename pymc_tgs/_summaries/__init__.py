"""Summaries and plots. They read only traces."""
