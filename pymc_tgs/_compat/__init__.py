"""Every private, unstable or version-dependent interface of a library. numba's are in `_numba`."""
