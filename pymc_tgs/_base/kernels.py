"""How this package compiles its kernels."""

import gc
import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import NumbaWarning as NumbaWarning
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.codegen import Codegen, JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic, overload, register_jitable

from .types import Array

# Kernels never allocate, so reference counting (which costs more than a flip) is switched off.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_STRICT = {"contract"}
_ANY_ORDER = {"contract", "reassoc", "nsz"}  # never "ninf" or "nnan": both carry meaning here
_OWN_SOURCE = Path(__file__).read_bytes()
_PLAIN_DATA = (int, float, str, tuple, np.generic, np.ndarray, type(None))


def _ingredients(value: object, names: tuple[str, ...], types: set, seen: set) -> Iterator[object]:
    """The code and constants that compiling ``value`` reads, in whatever file they are.

    ``names`` are those in the code that refers to it, and ``types`` the arguments' NamedTuples.
    """
    value = getattr(value, "py_func", value)
    if isinstance(value, _PLAIN_DATA):
        yield value.tolist() if isinstance(value, np.ndarray) else value
    elif isinstance(value, ModuleType) and value.__name__.split(".")[0] not in ("numpy", "math"):
        for name in names:
            if not isinstance(member := vars(value).get(name), ModuleType):
                yield from _ingredients(member, (), types, seen)
    elif isinstance(value, FunctionType) and value not in seen:
        seen.add(value)
        code, registered = value.__code__, getattr(value, "implementations", {})
        constants = [c.co_code if isinstance(c, CodeType) else c for c in code.co_consts]
        yield code.co_code, code.co_names, constants
        used = [value.__globals__.get(name) for name in code.co_names]
        for part in used + [function for cls, function in registered.items() if cls in types]:
            yield from _ingredients(part, code.co_names, types, seen)


def _named_tuples(kinds: Iterable[Type]) -> Iterator[type[NamedTuple]]:
    for kind in kinds:
        if isinstance(kind, numba.types.BaseNamedTuple):
            yield kind.instance_class
            yield from _named_tuples(kind.types)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


class _KernelCache(FunctionCache):
    """One file for each signature, valid while nothing that went into it has changed.

    numba's own cache watches only a kernel's file, and ours call into one another. It also numbers
    its files in a shared index, so two cold processes can file one signature's code under another.
    """

    def __init__(self, function: Callable, fastmath: set[str]):
        super().__init__(function)
        self._fastmath = sorted(fastmath)

    def _locate(self, signature: tuple, codegen: Codegen) -> tuple[Path, str]:
        """The file, and the fingerprint that it must start with."""
        types = list(_named_tuples(signature))
        name = _digest(signature, codegen.magic_tuple(), numba.__version__)
        code = list(_ingredients(self._py_func, (), set(types), set()))
        fingerprint = _digest(code, [cls._fields for cls in types], self._fastmath, _OWN_SOURCE)
        stem = f"{self._py_func.__module__}.{self._py_func.__name__}"
        path = Path(self.cache_path, f"{stem}.{sys.implementation.cache_tag}.{name}.nbc")
        return path, fingerprint

    def load_overload(self, signature: tuple, context: BaseContext) -> CompileResult | None:
        context.refresh()
        path, fingerprint = self._locate(signature, context.codegen())
        with suppress(OSError, EOFError, pickle.UnpicklingError), path.open("rb") as file:
            if pickle.load(file) == fingerprint:
                return self._impl.rebuild(context, pickle.load(file))
        return None

    def save_overload(self, signature: tuple, compiled: CompileResult) -> None:
        if not self._impl.check_cachable(compiled):
            return
        path, fingerprint = self._locate(signature, compiled.codegen)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        with suppress(OSError):  # a full or read-only disk costs only the next start its time
            partial.write_bytes(pickle.dumps(fingerprint) + dumps(self._impl.reduce(compiled)))
            partial.replace(path)


@cache
def _announce() -> None:
    logging.getLogger("pymc.tgs").info(
        "Compiling the sampler, which takes about 10 seconds. Later runs will reuse it."
    )


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Callable) -> CompileResult:
        _announce()
        # The compiler makes so many objects that collecting them would only slow it down.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


def kernel(function: Callable, fastmath: set[str] = _STRICT) -> Dispatcher:
    """Compile a function that Python calls, and cache it on disk."""
    dispatcher = numba.njit(fastmath=fastmath, pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no writable cache directory
        dispatcher._cache = _KernelCache(function, fastmath)
    return dispatcher


def specialised(kernel: Dispatcher, *examples: object) -> Callable:
    """A kernel for arguments of just these types. Finding a tuple's type can outlast the call."""
    return kernel.compile(tuple(map(numba.typeof, examples)))


def summing_kernel(function: Callable) -> Dispatcher:
    """Like `kernel`, with sums taken in any order so that they vectorise."""
    return kernel(function, _ANY_ORDER)


class _InlinedCode(JITCodeLibrary):
    """Code that runs only inside a kernel, and is optimised and made into machine code only there.

    Left to itself, numba does both again at every level of the calls, which slows compilation.
    """

    def _optimize_final_module(self) -> None:
        if not any(isinstance(called, _InlinedCode) for called in self._linking_libraries):
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _InlineCompiler(Compiler):
    def __init__(self, typing: object, context: BaseContext, library: object, *rest: object):
        super().__init__(typing, context, _InlinedCode(context.codegen(), "part"), *rest)


_INLINE = {**_OPTIONS, "fastmath": _STRICT, "pipeline_class": _InlineCompiler}
_INLINE |= {"forceinline": True, "no_cpython_wrapper": True}


def inline(function: Callable) -> Dispatcher:
    """Compile a function that only kernels call."""
    return numba.njit(**_INLINE)(function)


def portable(function: Callable) -> Callable:
    """Leave a function as Python, and let kernels call it too."""
    return register_jitable(**_INLINE)(function)


def operation(stub: Callable) -> Any:
    """Declare a function that dispatches on the NamedTuple class of its first argument.

    ``@stub.register(cls)`` adds an implementation. In a kernel the choice is made at compile time.
    """
    implementations: dict[type, Callable] = {}

    def dispatch(*arguments: object) -> object:
        return implementations[type(arguments[0])](*arguments)

    def register(cls: type) -> Callable:
        return lambda function: implementations.setdefault(cls, function)

    @overload(dispatch, strict=False, jit_options=_INLINE)
    def select(*arguments: Type) -> Callable:
        return implementations[arguments[0].instance_class]

    vars(dispatch).update(register=register, implementations=implementations)
    return wraps(stub)(dispatch)


def scalars(**fields: type) -> Array:
    """Named scalars that a kernel can change: an array of one record."""
    return np.zeros(1, np.dtype(list(fields.items()), align=True))


@intrinsic
def call_address(typing_context: object, address: Type, a: Type, b: Type, c: Type) -> tuple:
    """Call the C function ``void f(double*, double*, double*)`` on three contiguous arrays.

    An address is plain data, so one cached kernel serves the logp of every model.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list
    ) -> ir.Value:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[1:], values[1:], strict=True)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return numba.void(address, a, b, c), generate


def c_function(inner: Dispatcher, state_size: int, context_size: int, size: int) -> Any:
    """Wrap a jitted ``(state, context) -> (result,)`` as a C function for `call_address`.

    If ``inner`` raises, the caller finds ``out`` unchanged.
    """
    pointer, vectors = numba.types.CPointer(numba.float64), (numba.float64[::1],) * 2
    arguments = tuple(inner.get_call_template(vectors, {})[2])  # which compiles it
    compiled = inner.overloads[arguments]
    returned = compiled.signature.return_type
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    # By its address: a call by name would have all of its code optimised and compiled again.
    @intrinsic
    def call_inner(typing_context: object, state: Type, context: Type) -> tuple:
        def generate(
            target: BaseContext, builder: ir.IRBuilder, _: Signature, values: list
        ) -> ir.Value:
            prototype = target.call_conv.get_function_type(returned, arguments)
            if len(arguments) == 1:  # it takes them as *args
                values = [target.make_tuple(builder, *arguments, values)]
            function = builder.inttoptr(ir.IntType(64)(address), prototype.as_pointer())
            status, result = target.call_conv.call_function(
                builder, function, returned, arguments, values
            )
            return builder.select(status.is_error, result.type(None), result)  # an empty array

        return returned(*vectors), generate

    def entry(state: Array, context: Array, out: Array) -> None:
        state_array = numba.carray(state, (state_size,))
        (result,) = call_inner(state_array, numba.carray(context, (context_size,)))
        for k in range(min(size, len(result))):
            out[k] = result[k]

    function = numba.cfunc(numba.void(pointer, pointer, pointer))(entry)
    function.inner = inner  # whose code must live as long
    return function


def interpreter(kinds: list, program: Array, registers: Array, result: Array) -> Any:
    """A jitted ``(state, context) -> (registers[result],)`` that runs a program of scalar steps.

    ``kinds`` are jitted functions with their arguments' dtypes. A program's line has the number
    of a kind, the register for its result, and those of its arguments.
    """
    source = ["def step(line, r):"]
    for k, (_, dtypes) in enumerate(kinds):
        casts = (f"np.{np.dtype(dtype).type.__name__}" for dtype in dtypes)
        arguments = ", ".join(f"{cast}(r[line[{a}]])" for a, cast in enumerate(casts, 2))
        source.append(f"    if line[0] == {k}: return np.float64(kind_{k}({arguments}))")
    names = {"np": np} | {f"kind_{k}": function for k, (function, _) in enumerate(kinds)}
    exec("\n".join([*source, "    return np.nan"]), names)
    step = numba.njit(names["step"], inline="always")

    def run(state: Array, context: Array) -> tuple[Array]:
        r = registers.copy()
        for i in range(len(state)):
            r[i] = state[i]
        for i in range(len(context)):
            r[len(state) + i] = context[i]
        for line in program:
            r[line[1]] = step(line, r)
        return (r[result],)

    return numba.njit(run)


def call_python(function: Callable) -> Dispatcher:
    """A jitted function that hands its arrays to Python, and gets a float64 vector back."""

    def compute(inputs: tuple) -> Array:
        return function(*inputs)

    def call(*inputs: Array) -> Array:
        with numba.objmode(out="float64[::1]"):
            out = compute(inputs)
        return out

    return numba.njit(call)
