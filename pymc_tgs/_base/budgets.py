"""How much memory and work a fast path may take."""

DEFAULT_CACHE_BYTES = 2**30
"""For a regression's Gram matrix."""
MEMORY_BUDGET = 2**28
"""Bytes that stored values of the logp may take."""
WORK_BUDGET = 100_000
"""Operations, as `Target.work` counts them, that cost little beside a draw of NUTS."""
