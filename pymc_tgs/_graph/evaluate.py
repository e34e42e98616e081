"""Compile pieces of a model's graph, for Python and for kernels to call."""

import ctypes
import logging
import uuid
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_tgs._base.errors import Outgrown, Unreadable, foreign_ops
from pymc_tgs._base.kernels import NumbaWarning, c_function, call_address, kernel
from pymc_tgs._base.types import Array
from pymc_tgs._compat import pytensor as compat
from pymc_tgs._compat.pytensor import COMPILING, INTERPRETED
from pymc_tgs._jump.calls import logp_at, new_witness
from .layout import Layout
from .unrolled import LEAST_NODES, Unrolled

_log = logging.getLogger("pymc.tgs")
_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 3)
# Each chain has a copy of an evaluator, and compiling it again would be slow.
_native: "weakref.WeakValueDictionary[str, Evaluator]" = weakref.WeakValueDictionary()


@kernel
def _call_on_rows(address: int, rows: Array, context: Array, out: Array) -> None:
    for k in range(len(rows)):
        call_address(address, rows[k], context, out[k])


@kernel
def _sum_on_rows(
    address: int, rows: Array, context: Array, terms: Array, witness: Array, out: Array
) -> None:
    for k in range(len(rows)):
        out[k] = logp_at(address, rows[k], context, terms, witness)


class Evaluator:
    """Graphs as one function from two flat vectors, the state and the context, to a third.

    The context holds the other value variables that the graphs use. With ``hot=True`` it is
    compiled by numba, unless ``compile_kwargs`` names another mode or numba cannot do it.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        state: Layout,
        point: Mapping[str, Array],
        *,
        size: int,
        hot: bool,
        check_bounds: bool,
        compile_kwargs: dict,
    ):
        outputs = compat.without_dims(list(outputs))  # as a gradient may have them
        used = [var for var in ancestors(outputs) if var.owner is None and var.name in point]
        used = [var for var in used if not hasattr(var, "data") and var not in state.vars]
        self.state, self.context = state, Layout(sorted(used, key=lambda v: v.name), point)
        known = defaultdict(lambda: np.zeros(1), point)  # for a state's made-up variables
        self.size, self._example = size, [self.state.pack(known), self.context.pack(known)]
        self._inputs = [
            pt.tensor(shape=(part.size,), dtype=float) for part in (state, self.context)
        ]
        views = state.views(self._inputs[0]) | self.context.views(self._inputs[1])
        flat = pt.concatenate([pt.as_tensor(out).ravel().astype(float) for out in outputs])
        self._output = graph_replace(flat, views, strict=False)
        self._hot, self._check_bounds, self._options = hot, check_bounds, dict(compile_kwargs)
        self._token = uuid.uuid4().hex  # which its copies keep
        self._function: Any = None
        self._entry: Any = None
        self._error: BaseException | None = None

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_function": None, "_entry": None, "_error": None}

    def __call__(self, states: Array, context: Array) -> Array:
        """Evaluate each row of ``states``."""
        states = np.ascontiguousarray(states, float)
        out = np.full((len(states), self.size), np.nan)
        if self.is_native:
            _call_on_rows(self.address, states, context, out)
        else:
            with np.errstate(all="ignore"), foreign_ops():
                for k, state in enumerate(states):
                    out[k] = self._function(state, context)
        return out

    def sums(self, states: Array, context: Array, witness: Array | None = None) -> Array:
        """The sum of the outputs at each row of ``states``, and -inf where it is undefined."""
        states, out = np.ascontiguousarray(states, float), np.empty(len(states))
        scratch = np.empty(self.size), new_witness(self.state.size) if witness is None else witness
        _sum_on_rows(self.address, states, context, *scratch, out)
        self.raise_pending()
        return out

    def at(self, point: Mapping[str, Array]) -> Array:
        return self(self.state.pack(point)[None], self.context.pack(point))[0]

    @property
    def is_native(self) -> bool:
        self._compile()
        return hasattr(self._entry, "address")

    @property
    def address(self) -> int:
        """A C function ``(state, context, out)`` that leaves ``out`` alone if it fails."""
        if self.is_native:
            return self._entry.address
        if self._entry is None:
            self._entry = _CALLBACK(self._call_back)
        return ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        """Raise the interrupt that came while a kernel was calling the Python function."""
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _call_back(self, state: Any, context: Any, out: Any) -> None:
        try:
            if self._error is None:
                with np.errstate(all="ignore"), suppress(Unreadable, Outgrown), foreign_ops():
                    arguments = _copy(state, self.state.size), _copy(context, self.context.size)
                    np.ctypeslib.as_array(out, (self.size,))[:] = self._function(*arguments)
        except BaseException as error:  # ctypes would print and drop a Ctrl-C
            self._error = error
        if self._error is not None:
            np.ctypeslib.as_array(out, (self.size,))[:] = np.inf  # which stops every kernel

    def _compile(self) -> None:
        if self._function is not None:
            return
        with COMPILING:
            mode = self._options.get("mode")
            if (twin := _native.get(self._token)) is not None:
                self._entry, self._function = twin._entry, twin._function
                return
            if self._hot and (mode is None or compat.uses_numba(mode)):
                try:
                    with foreign_ops():
                        self._compile_native()
                    _native[self._token] = self
                    return
                except Unreadable as error:
                    _log.info("The logp runs from Python, as numba declined it: %.200s", error)
                    mode = compat.without_numba()
            self._function = self._pytensor_function(mode if self._hot else INTERPRETED)

    def _pytensor_function(self, mode: compat.Mode | str | None) -> Callable:
        return compat.compile_logp(
            self._inputs, self._output, mode, self._check_bounds, self._options
        )

    def _compile_native(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Numba will use object mode")
            warnings.simplefilter("ignore", NumbaWarning)
            sizes = self.state.size, self.context.size, self.size
            if len(list(toposort([self._output]))) >= LEAST_NODES:
                with suppress(Unreadable), foreign_ops():  # only the compiler may know some op
                    function = self._pytensor_function(INTERPRETED)
                    jitted = Unrolled(*compat.rewritten(function), self._example).jitted()
                    self._function, self._entry = function, c_function(jitted, *sizes)
                    return
            function = self._pytensor_function(self._options.get("mode") or "NUMBA")
            self._function, self._entry = function, c_function(compat.jitted(function), *sizes)


def _copy(pointer: Any, size: int) -> Array:
    return np.frombuffer(bytearray(ctypes.string_at(pointer, 8 * size)))
