"""Write a scan as operations on all its steps at once.

The logp of a Markov chain is given the whole path, so no step of its scan needs the result of
another. Without the loop, its terms can be seen to be local, and are far faster to evaluate.
"""

from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, ARange, ScalarFromTensor, TensorFromScalar

from pymc_tgs._base.errors import Unreadable, foreign_ops
from pymc_tgs._compat.pytensor import integer_indices, is_whole_slice, substituted
from pymc_tgs._compat.scan_op import Loop, Output, loop_of
from .layout import Layout
from .ops import GATHERS, SHAPES, op_of
from .target import Snapshot, depends_on


def remove_loops(snapshot: Snapshot) -> None:
    """Those that the discrete variables reach, wherever it can be done."""
    for name, graph in list(snapshot.factors.items()):
        flat = _without_loops(graph, snapshot.discrete_vars)
        if any(map(loop_of, toposort([graph]))) and _agree(snapshot, graph, flat):
            snapshot.factors[name] = flat


def _agree(snapshot: Snapshot, graph: Variable, flat: Variable) -> bool:
    """At some points near the start, wherever the loop is defined."""
    rng, space = np.random.default_rng(0), Layout(snapshot.discrete_vars, snapshot.point)
    original, rewritten = (snapshot.evaluator([g.sum()], space, 1, False) for g in (graph, flat))
    start = space.pack(snapshot.point)
    for step, share in (0, 0), (1, 0.5), (-1, 0.5), (1, 0.1), (-1, 0.1), (2, 0.3):
        moved = start + step * (rng.random(space.size) <= max(share, 1 / space.size))
        point, found = snapshot.jittered(rng) | space.unpack(moved), []
        with suppress(Unreadable):  # an index may be out of range
            found.append(original.at(point)[0])
            found.append(rewritten.at(point)[0])
        if found and np.isfinite(found[0]) and not np.isclose(found[0], (*found, np.nan)[1], 1e-5):
            return False
    return True


def _without_loops(graph: Variable, vars: list[Variable]) -> Variable:
    new: dict[Variable, Variable] = {}
    for node in toposort([graph]):
        if (loop := loop_of(node)) and depends_on(node.outputs[0], vars):
            steps = _AllSteps(loop)
            for output in loop.outputs:
                with suppress(Unreadable), foreign_ops():  # an op may have no batched form
                    (flat,) = substituted([steps.history(output)], new)
                    new[output.outer] = output.outer.type.filter_variable(flat)
    return substituted([graph], new)[0]


class _AllSteps:
    """Each inner variable as an outer one. Those that vary get a first axis for the steps."""

    def __init__(self, loop: Loop):
        self._steps = loop.steps
        self._varying = {inner: outer[: loop.steps] for inner, outer in loop.sequences.items()}
        self._fixed = dict(loop.constants)
        self._pasts = {inner: output for output in loop.outputs for inner in output.taps}
        self._begun: set[Variable] = set()

    def history(self, output: Output) -> Variable:
        self._derive(output.inner)
        values = self._by_step(output.inner)
        values = pt.broadcast_to(values, (self._steps, *tuple(values.shape)[1:]))
        if output.initial is None:
            return values
        return pt.concatenate([output.initial, values.astype(output.initial.dtype)])

    def _by_step(self, var: Variable) -> Variable:
        """With a first axis, of length 1 if it does not vary."""
        if var in self._varying:
            return self._varying[var]
        return pt.as_tensor(self._fixed.get(var, var))[None]

    def _derive(self, result: Variable) -> None:
        self._take_past(result)
        for node in toposort([result], blockers=[*self._varying, *self._fixed]):
            for var in node.inputs:
                self._take_past(var)
            if self._varying.keys().isdisjoint(node.inputs):
                inputs = [self._fixed.get(var, var) for var in node.inputs]
                self._fixed |= zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True)
                continue
            for old, new in zip(node.outputs, self._batched(node), strict=True):
                (self._varying if new.ndim > getattr(old, "ndim", 0) else self._fixed)[old] = new

    def _take_past(self, var: Variable) -> None:
        if var in self._pasts and var not in self._varying:
            if var in self._begun:
                raise Unreadable("a step needs the result of the one before")
            self._begun.add(var)
            output = self._pasts[var]
            first = max(output.taps.values()) - output.taps[var]
            self._varying[var] = self.history(output)[first : first + self._steps]

    def _batched(self, node: Apply) -> list[Variable]:
        op, first = op_of(node), node.inputs[0]
        if isinstance(op, ScalarFromTensor | TensorFromScalar):
            return [self._varying[first]]
        if isinstance(op, SHAPES):  # which is the same at every step
            return [op(self._varying[first][0])]
        lengths = node.inputs[isinstance(op, Alloc) :] if isinstance(op, ARange | Alloc) else ()
        if any(var in self._varying for var in lengths):
            raise Unreadable("the steps differ in their shapes")
        if isinstance(op, CheckAndRaise):
            return [op(self._by_step(first), *(self._by_step(v).all() for v in node.inputs[1:]))]
        if isinstance(op, GATHERS) and not self._varying.keys().isdisjoint(node.inputs[1:]):
            return [self._gather(node)]
        # On inputs of its own, as `vectorize_graph` would look behind these.
        blanks = [v.type() if v in self._varying else self._fixed.get(v, v) for v in node.inputs]
        replace = {
            b: self._varying[v]
            for b, v in zip(blanks, node.inputs, strict=True)
            if v in self._varying
        }
        return vectorize_graph(node.op.make_node(*blanks).outputs, replace)

    def _gather(self, node: Apply) -> Variable:
        """Indexing by integers, of which some vary. PyTensor's own way would hide them."""
        array, axes = node.inputs[0], integer_indices(node)
        places = list(axes.values())
        others = (part for k, part in enumerate(node.inputs) if k and k not in axes)
        if not all(map(is_whole_slice, others)) or places != list(range(places[0], places[-1] + 1)):
            raise Unreadable("the indices are not adjacent")
        depth = max(getattr(node.inputs[k], "ndim", 0) for k in axes)

        def aligned(index: Variable) -> Variable:
            return pt.expand_dims(index, tuple(range(1, depth + 2 - index.ndim)))

        # The indexed axes go first, after that of the steps. The others go back afterwards.
        values = pt.moveaxis(self._by_step(array), [a + 1 for a in places], range(1, len(axes) + 1))
        indices = [aligned(self._by_step(node.inputs[k])) for k in axes]
        if array in self._varying:
            picked = values[(aligned(pt.arange(values.shape[0])), *indices)]
        else:
            picked = values[0][tuple(indices)]
        before = range(places[0])
        return pt.moveaxis(picked, [depth + 1 + a for a in before], [1 + a for a in before])
