"""How this package compiles its kernels."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

# Kernels never allocate, so reference counting (which costs more than a flip) is switched off.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}
_STRICT = {"contract"}
_ANY_ORDER = {"contract", "reassoc", "nsz"}  # never "ninf" or "nnan": both carry meaning here


def _fingerprint() -> str:
    """numba's cache watches only a kernel's own file, and ours call into one another."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if b"pymc_tgs._numba" in s)).hexdigest()[:10]


_FINGERPRINT = _fingerprint()


def _cached(function: Callable, fastmath: set[str]) -> Any:
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        return numba.njit(cache=True, fastmath=fastmath, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(fastmath=fastmath, **_OPTIONS)(function)


def kernel(function: Callable) -> Any:
    """Compile a function that Python calls, and cache it on disk."""
    return _cached(function, _STRICT)


def summing_kernel(function: Callable) -> Any:
    """Like `kernel`, with sums taken in any order so that they vectorise."""
    return _cached(function, _ANY_ORDER)


def inline(function: Callable) -> Any:
    """Compile a function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return numba.njit(forceinline=True, fastmath=_STRICT, **options)(function)


def operation(stub: Callable) -> Any:
    """Declare a compiled function that dispatches on the NamedTuple class of its first argument.

    ``@stub.register(cls)`` adds an implementation. The choice is made at compile time.
    """
    implementations: dict[type, Callable] = {}

    def register(cls: type) -> Callable:
        return lambda function: implementations.setdefault(cls, function)

    options = {"forceinline": True, "fastmath": _STRICT, **_OPTIONS}

    @overload(stub, strict=False, jit_options=options)
    def select(*arguments: Any) -> Callable:
        return implementations[arguments[0].instance_class]

    stub.register = register  # type: ignore[attr-defined]
    return stub


def scalars(**fields: type) -> np.ndarray:
    """Named scalars that a kernel can change: an array of one record."""
    return np.zeros(1, np.dtype(list(fields.items()), align=True))


@intrinsic
def call_address(typing_context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the C function ``void f(double*, double*, double*)`` on three contiguous arrays.

    An address is plain data, so one cached kernel serves the logp of every model.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[1:], values[1:], strict=True)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return numba.void(address, first, second, third), generate
