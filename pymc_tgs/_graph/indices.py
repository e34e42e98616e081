"""Keep indices in range. Compiled code does not check them, and would read any memory."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.ifelse import IfElse

from pymc_tgs._compat.pytensor import integer_indices
from pymc_tgs._graph.ops import GATHERS, SCATTERS, op_of
from pymc_tgs._graph.support import Supports
from pymc_tgs._graph.target import Snapshot


def guard_indices(snapshot: Snapshot, supports: Supports) -> None:
    """Clip each index that may leave its range, and make the logp NaN where it does."""
    for name, graph in list(snapshot.factors.items()):
        nodes = list(toposort([graph]))
        if any(isinstance(node.op, IfElse) for node in nodes):  # a branch not taken may hold any
            continue
        varying, rebuilt, penalties = set(snapshot.discrete_vars), {}, []
        for node in nodes:
            if varying.isdisjoint(node.inputs):
                continue
            varying.update(node.outputs)
            inputs = [rebuilt.get(var, var) for var in node.inputs]
            for k, axis in _indices(node).items():
                index = node.inputs[k]
                if index in varying and not supports.can_index(index, node.inputs[0], axis):
                    inputs[k], is_inside = _clipped(inputs[k], inputs[0].shape[axis])
                    penalties.append(pt.switch(is_inside, 0.0, np.nan).sum())
            if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
                outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
                rebuilt.update(zip(node.outputs, outputs, strict=True))
        if penalties:
            snapshot.factors[name] = rebuilt[graph]
            snapshot.factors[f"{name} (an index is out of range)"] = pt.add(0.0, *penalties)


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
