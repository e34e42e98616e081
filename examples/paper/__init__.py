"""The experiments of Zanella and Roberts (2019). Run ``python -m examples.paper --help``."""
