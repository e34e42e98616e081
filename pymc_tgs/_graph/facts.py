"""Which coordinates each element of a graph depends on.

The answer is derived op by op and can only err towards too much dependence: an op without a
rule makes all of its output depend on all of its input. Values at a reference point supply
shapes and constants, and nothing else.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Second

from pymc_tgs._base.errors import Unreadable
from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import OpFromGraph, inner_graph, run
from . import rules
from .ops import SHAPES, op_of, scalar_op, shape_follows
from .rules import Fact


class Facts:
    """Facts about any variable computed from the model's value variables, derived on demand."""

    def __init__(self, values: Mapping[Variable, Array], coordinates: Sequence[Variable]):
        self._known = {var: Fact(value, False, True, None) for var, value in values.items()}
        self.size, start = sum(values[var].size for var in coordinates), 0
        for var in coordinates:
            uses = sp.eye_array(values[var].size, self.size, k=start, dtype=bool, format="csr")
            self._known[var] = Fact(values[var], False, True, uses)
            start += values[var].size

    def __getitem__(self, var: Variable) -> Fact:
        if isinstance(var, Constant):
            return Fact(var.data, True, True, None)
        if var not in self._known:
            for node in toposort([var], blockers=self._known):
                self._known.update(zip(node.outputs, self._derive(node), strict=True))
        if var not in self._known:
            raise Unreadable(f"{var} has no value: the graph makes random draws")
        return self._known[var]

    def vary(self, var: Variable, example: ArrayLike) -> None:
        """Add a variable that is no coordinate, and no constant either."""
        self._known[var] = Fact(np.asarray(example), False, True, None)

    def shape(self, var: Variable) -> tuple[int, ...]:
        return np.shape(self[var].value)

    def _derive(self, node: Apply) -> list[Fact]:
        op = op_of(node)
        inputs = [self[var] for var in node.inputs]
        is_constant = all(fact.constant for fact in inputs)
        if isinstance(op, OpFromGraph) and not is_constant:  # such as einsum
            inner, (arguments, outputs) = Facts({}, []), inner_graph(op)
            inner._known = dict(zip(arguments, inputs, strict=True))
            return [inner[var] for var in outputs]
        values = [fact.value for fact in inputs]
        results = values[:1] if isinstance(op, CheckAndRaise) else run(node, values)
        fixed_inputs = all(fact.fixed_shape for fact in inputs)
        if is_constant or (isinstance(op, SHAPES) and fixed_inputs):
            return [Fact(result, True, True, None) for result in results]
        regular = fixed_inputs and shape_follows(node, [fact.constant for fact in inputs])
        if regular and isinstance(scalar_op(node.outputs[0]), Second):  # which reads only a shape
            inputs[0] = inputs[0]._replace(uses=None)
        found = []
        for var, result in zip(node.outputs, results, strict=True):
            uses = None
            if any(fact.uses is not None for fact in inputs):
                uses = (
                    rules.propagate(node, inputs, var.index, np.shape(result)) if regular else None
                )
                uses = rules.lump([fact.uses for fact in inputs]) if uses is None else uses
            is_fixed = regular or None not in getattr(var.type, "shape", [None])
            found.append(Fact(result, False, is_fixed, uses))
        return found
