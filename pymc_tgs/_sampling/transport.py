"""Send work to an executor without sending the design matrix along each time."""

import io
import pickle
import sys
import warnings
from concurrent.futures import Executor
from typing import Any

import cloudpickle

from pymc_tgs._graph.evaluate import COMPILING
from pymc_tgs._regression.design import Design

Designs = dict[str, Design]


def pack(value: Any, only: Designs | None = None) -> tuple[bytes, Designs]:
    """Pickle everything but the designs, or ``only`` those, which come back by reference."""
    designs: Designs = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            if type(part) is not Design or (only is not None and part.token not in only):
                return None
            designs[part.token] = part
            return part.token

    buffer = io.BytesIO()
    with COMPILING:
        Pickler(buffer).dump(value)
    return buffer.getvalue(), designs


def unpack(payload: bytes, designs: Designs) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, token: str) -> Design:
            return designs[token]

    with COMPILING:
        return Unpickler(io.BytesIO(payload)).load()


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
