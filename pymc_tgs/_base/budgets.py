"""How much memory and work a fast path may take."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

DEFAULT_CACHE_BYTES = 2**30
"""For a regression's Gram matrix."""
MEMORY_BUDGET = 2**28
"""Bytes that stored values of the logp may take."""
WORK_BUDGET = 100_000
"""Operations, as `Target.work` counts them, that cost little beside a draw of NUTS."""


def available_memory() -> float:
    """Bytes, as far as the system tells."""
    limits = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits += [size for size in resource.getrlimit(resource.RLIMIT_AS)[:1] if size > 0]
    return min(limits)
