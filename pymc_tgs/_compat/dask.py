"""Dask as an executor, without importing it."""

import sys
import warnings
from concurrent.futures import Executor
from typing import Any


def dask_client(executor: Any) -> Any:
    """The client behind a Dask client or its executor, or None."""
    distributed = sys.modules.get("distributed")
    client = getattr(executor, "_client", executor)
    return client if distributed and isinstance(client, distributed.Client) else None


def as_executor(executor: Any) -> Executor:
    if dask_client(executor) is executor:
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, not a "
            f"{type(executor).__name__}."
        )
    return executor


def share(executor: Executor, value: Any) -> Any:
    """What to pass to tasks in place of ``value``. With Dask each worker then gets it once."""
    client = dask_client(executor)
    if client is None:
        return value
    # A task, not scattered data: the scheduler can then restore it when a worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_unwrap, _Opaque(value), pure=False)


class _Opaque:
    """Keeps Dask from searching a container for keys."""

    def __init__(self, value: Any):
        self.value = value


def _unwrap(wrapped: _Opaque) -> Any:
    return wrapped.value
