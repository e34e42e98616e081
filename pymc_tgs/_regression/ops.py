"""PyTensor ops that hold a design by reference, so that a graph never hashes or copies X."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify

from pymc_tgs._graph.linear import FixedProduct
from pymc_tgs._regression.design import Design
from pymc_tgs._regression.normal import NormalModel
from pymc_tgs._regression.predictive import refuse_prediction


class _PythonOp(Op):
    """An op on float64 tensors with one float64 vector as its output."""

    # The start that a factory gave the indicators, to tell it from a user's. It is kept on the op,
    # which is the one thing that a frozen or cloned model shares with the original.
    factory_start: np.ndarray | None = None

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        raise NotImplementedError

    def apply(self, inputs: Sequence[Any], length: int) -> Apply:
        output = pt.tensor(shape=(length,), dtype="float64")
        return Apply(self, [pt.as_tensor(value) for value in inputs], [output])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list) -> None:
        outputs[0][0] = self.compute(*inputs)

    def _pullback(self, inputs: Any, outputs: Any, outer: Any) -> list[Variable]:
        return self.gradient(inputs, outer[0])

    # PyTensor 3 renamed this method, and warns about the old name.
    locals()["pullback" if hasattr(Op, "pullback") else "L_op"] = _pullback


@numba_funcify.register(_PythonOp)
def _call_from_numba(op: _PythonOp, **kwargs: Any) -> Any:
    def compute(inputs: tuple) -> np.ndarray:
        return op.compute(*inputs)

    @numba.njit
    def call(*inputs: Any) -> np.ndarray:
        with numba.objmode(out="float64[::1]"):
            out = compute(inputs)
        return out

    return call


class MarginalLogp(_PythonOp):
    """``(gamma, slab_variance, *data) -> [log p(y | gamma), its derivative in the variance]``.

    ``read`` turns the values of the data inputs into a `NormalModel`. There are no such inputs
    unless X or y is a model variable such as ``pm.Data``.
    """

    def __init__(self, model: NormalModel, read: Any = None):
        self.first_model, self._read = model, read
        self.response_name = ""
        self._data: tuple[list[np.ndarray], NormalModel] = ([], model)
        self._last: tuple[Any, np.ndarray] = (None, np.zeros(2))

    def make_node(self, *inputs: Any) -> Apply:
        return self.apply(inputs, 2)

    def model(self, data: Sequence[np.ndarray]) -> NormalModel:
        known, model = self._data
        if len(known) != len(data) or not all(map(np.array_equal, known, data)):
            model = self._read(*data)
            self._data = [np.array(value) for value in data], model
        return model

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        refuse_prediction(self.response_name)
        gamma, variance, *data = inputs
        model, active = self.model(data), np.flatnonzero(gamma)
        if len(gamma) != model.design.p:
            raise ValueError(
                f"gamma has {len(gamma)} elements, but X has {model.design.p} columns."
            )
        # NUTS on a hyperparameter asks for the same gamma at every leapfrog step.
        key, (last_key, result) = (model, active.tobytes(), float(variance)), self._last
        if key != last_key:
            result = np.array(model.fit(active, float(variance))[:2])
            self._last = key, result
        return result.copy()

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        data = [grad_not_implemented(self, k, inputs[k]) for k in range(2, len(inputs))]
        return [grad_undefined(self, 0, inputs[0]), outer[0] * self(*inputs)[1], *data]

    def __str__(self) -> str:
        return "MarginalLogp"


class DesignProduct(_PythonOp, FixedProduct):
    """``X @ coefficients`` for the centred design."""

    def __init__(self, design: Design):
        self.fixed_matrix = design

    def make_node(self, coefficients: Any) -> Apply:
        return self.apply([coefficients], self.fixed_matrix.n)

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return self.fixed_matrix.times(inputs[0])

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        return [_TransposedProduct(self.fixed_matrix)(outer)]

    def __str__(self) -> str:
        return "DesignProduct"


class _TransposedProduct(_PythonOp):
    def __init__(self, design: Design):
        self.design = design

    def make_node(self, vector: Any) -> Apply:
        return self.apply([vector], self.design.p)

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return self.design.products(inputs[0][None])[0]

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        return [DesignProduct(self.design)(outer)]
