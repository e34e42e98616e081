"""Benchmarks. Run each from the repository's root, as ``python -m examples.benchmarks.NAME``."""

import os

# One thread for every sampler, so that CPU seconds compare. This must precede importing NumPy.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
