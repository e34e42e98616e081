"""Any likelihood as a normal regression: exactly, or as a surrogate with Metropolis steps."""
