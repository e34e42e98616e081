"""The private, unstable or version-dependent interfaces of libraries, but for numba's."""
