"""Send work to an executor without sending the design matrix along each time."""

import io
import pickle
from typing import Any

import cloudpickle

from pymc_tgs._compat.pytensor import COMPILING
from pymc_tgs._regression.design.design import Design

Designs = dict[str, Design]


def pack(value: Any, only: Designs | None = None) -> tuple[bytes, Designs]:
    """Pickle everything but the designs, or ``only`` those, which come back by reference."""
    designs: Designs = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            if not isinstance(part, Design) or (only is not None and part.token not in only):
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
