"""PyTensor ops that hold a design by reference, so that a graph never hashes or copies X.

They also carry the `Regression`: a frozen or cloned model shares only its ops with the original.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.subtensor import Subtensor

from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import PythonOp
from pymc_tgs._graph.linear import FixedProduct
from pymc_tgs._graph.ops import strip
from pymc_tgs._regression.design.design import Design
from .regression import Regression


class MarginalLogp(PythonOp):
    """``(gamma, slab_variance, *data) -> [log p(y | gamma), its derivative in the variance]``.

    ``read`` turns the values of the data inputs into a `Regression`. There are no such inputs
    unless X or y is a model variable such as ``pm.Data``.
    """

    def __init__(self, regression: Regression, response_name: str, read: Callable | None = None):
        self.response_name, self._read = response_name, read
        self.factory_parts: list = []  # what the model was made of when a factory returned it
        self._data: tuple[list[Array], Regression] = ([], regression)
        self._last: tuple[Any, Array] = (None, np.zeros(2))

    def make_node(self, *inputs: Variable) -> Apply:
        return self.apply(inputs, 2)

    def regression(self, data: Sequence[Array] = ()) -> Regression:
        known, regression = self._data
        if len(known) != len(data) or not all(map(np.array_equal, known, data)):
            assert self._read is not None
            regression = self._read(*data)
            self._data = [np.array(value) for value in data], regression
        return regression

    def compute(self, *inputs: Array) -> Array:
        gamma, variance, *data = inputs
        model: Any = self.regression(data).normal
        if len(gamma) != (size := len(model.design.indicators)):
            raise ValueError(f"gamma has {len(gamma)} elements, but X has {size} predictors.")
        active = model.design.columns_of(np.flatnonzero(gamma))
        # NUTS on a hyperparameter asks for the same gamma at every leapfrog step.
        key, (last_key, result) = (model, active.tobytes(), float(variance)), self._last
        if key != last_key:
            result = np.array(model.fit(active, float(variance))[:2])
            self._last = key, result
        return result.copy()

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        data = [grad_not_implemented(self, k, inputs[k]) for k in range(2, len(inputs))]
        return [grad_undefined(self, 0, inputs[0]), outer[0] * self(*inputs)[1], *data]


class DesignProduct(PythonOp, FixedProduct):
    """``X @ coefficients`` for the centred design."""

    def __init__(self, design: Design, regression: Regression | None = None):
        self.fixed_matrix, self.regression = design, regression

    def make_node(self, coefficients: Variable) -> Apply:
        return self.apply([coefficients], self.fixed_matrix.n)

    def compute(self, *inputs: Array) -> Array:
        return self.fixed_matrix.times(inputs[0])

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        return [_TransposedProduct(self.fixed_matrix)(outer)]


class _TransposedProduct(PythonOp):
    def __init__(self, design: Design):
        self.design = design

    def make_node(self, vector: Variable) -> Apply:
        return self.apply([vector], self.design.p)

    def compute(self, *inputs: Array) -> Array:
        return self.design.products(inputs[0][None])[0]

    def gradient(self, inputs: Sequence[Variable], outer: Variable) -> list[Variable]:
        return [DesignProduct(self.design)(outer)]


def first_output_of(factor: Variable, kind: type) -> Apply | None:
    """The node, if the factor is the first number from an op of that kind and nothing more."""
    node = strip(factor).owner
    if node is None or not isinstance(node.op, Subtensor):
        return None
    node = node.inputs[0].owner
    return node if node and isinstance(node.op, kind) else None
