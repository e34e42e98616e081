"""Keep indices in range. Compiled code does not check them, and would read any memory."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from pymc_tgs._compat.pytensor import IfElse, integer_indices
from .ops import GATHERS, SCATTERS, UNCHECKED, op_of
from .support import Supports
from .target import Snapshot, depends_on


def guard_indices(snapshot: Snapshot, supports: Supports) -> None:
    """Clip each index that may leave its range, and make the logp NaN where it does."""
    for name, graph in list(snapshot.factors.items()):
        # For each variable that a discrete one affects: the terms that are NaN if it is spoilt.
        penalties: dict[Variable, list] = {var: [] for var in snapshot.discrete_vars}
        rebuilt: dict[Variable, Variable] = {}
        for node in toposort([graph]):
            if penalties.keys().isdisjoint(node.inputs):
                continue
            inputs = [rebuilt.get(var, var) for var in node.inputs]
            found = _inherited(node, inputs, [penalties.get(var, []) for var in node.inputs])
            for k, axis in _indices(node).items():
                index = node.inputs[k]
                if index in penalties and not supports.can_index(index, node.inputs[0], axis):
                    inputs[k], is_inside = _clipped(inputs[k], inputs[0].shape[axis])
                    found.append(pt.switch(is_inside, 0.0, np.nan).sum())
            penalties.update(dict.fromkeys(node.outputs, found))
            if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
                outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
                rebuilt.update(zip(node.outputs, outputs, strict=True))
        if penalties.get(graph):
            snapshot.factors[name] = rebuilt[graph]
            snapshot.factors[f"{name} (an index is out of range)"] = pt.add(0.0, *penalties[graph])


def hides_an_index(snapshot: Snapshot, vars: Sequence[Variable]) -> bool:
    """Whether ``vars`` may reach an index inside a scan or an OpFromGraph, which has no guard."""

    def has_index(op: Op) -> bool:
        inner = toposort(getattr(op, "inner_outputs", []))
        return any(has_index(node.op) or isinstance(node.op, UNCHECKED) for node in inner)

    nodes = toposort(list(snapshot.factors.values()))
    return any(has_index(node.op) and depends_on(node.outputs[0], vars) for node in nodes)


def _inherited(node: Apply, inputs: list[Variable], by_input: list[list]) -> list:
    if isinstance(node.op, IfElse) and any(by_input[1:]):  # only the branch that is taken counts
        middle = 1 + len(node.outputs)
        branches = (pt.add(0.0, *chain(*part)) for part in (by_input[1:middle], by_input[middle:]))
        return [*by_input[0], pt.switch(inputs[0], *branches)]
    return list(dict.fromkeys(chain(*by_input)))


def _indices(node: Apply) -> dict[int, int]:
    op = op_of(node)
    if isinstance(op, SCATTERS):
        return integer_indices(node, first=2)
    return integer_indices(node) if isinstance(op, GATHERS) else {}


def _clipped(index: Variable, length: Variable) -> tuple[Variable, Variable]:
    tensor = pt.as_tensor(index)
    is_inside = (tensor >= -length) & (tensor < length)
    safe = pt.switch(is_inside, tensor, 0).astype(tensor.dtype)
    return (safe if tensor is index else pt.scalar_from_tensor(safe)), is_inside
