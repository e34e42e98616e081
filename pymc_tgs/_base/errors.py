"""The exceptions that pass between the package's parts. Users see none of them."""


class Unrecognised(Exception):
    """The graph does not certainly have the structure that a fast path needs."""


class BeyondPrecision(RuntimeError):
    """Rounding has left no digit of an answer."""
