"""The exceptions that pass between the package's parts."""

from collections.abc import Iterator
from contextlib import contextmanager


class Unrecognised(Exception):
    """The graph does not certainly have the structure that a fast path needs."""


class Unreadable(Exception):
    """An op of the model can't be run, compiled, batched or differentiated. Its cause says why."""


class Outgrown(ValueError):
    """A variable's support has grown beyond the bounds that the step was built with."""


class BeyondPrecision(RuntimeError):
    """Rounding has left no digit of an answer."""


@contextmanager
def foreign_ops() -> Iterator[None]:
    """Put it around a call into the model's ops, which may raise anything, and nothing more."""
    try:
        yield
    except (Outgrown, Unreadable):
        raise
    except Exception as error:
        raise Unreadable(repr(error)) from error
