"""Find the linear predictors: where the logp stops being linear in some variables."""

from collections.abc import Collection, Sequence
from math import prod

import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from . import ops
from .facts import Facts
from .linear import FixedProduct, is_product, linear_inputs

_NOTHING: frozenset[Variable] = frozenset()


def combines(node: Apply) -> bool:
    """Whether it adds up elements of one input."""
    is_sum = isinstance(node.op, FixedProduct) or ops.adds_elements(ops.op_of(node))
    return is_sum or ops.is_matrix_product(node)


class Reach(dict[Variable, frozenset[Variable]]):
    """Which of some variables each tensor depends on. A shape is taken to depend on none."""

    def __init__(self, graphs: Sequence[Variable], vars: Collection[Variable]):
        super().__init__({var: frozenset([var]) for var in vars})
        self.nodes = []
        for node in toposort(graphs):
            used = _NOTHING.union(*(self[part] for part in node.inputs))
            if used and not isinstance(ops.op_of(node), ops.SHAPES):
                self.update(dict.fromkeys(node.outputs, used))
                self.nodes.append(node)

    def __missing__(self, var: Variable) -> frozenset[Variable]:
        return _NOTHING


def partners(reach: Reach, reals: Collection[Variable]) -> dict[Variable, set[Variable]]:
    """For each real variable, what multiplies or switches it while it is still linear."""
    found: dict[Variable, set[Variable]] = {var: set() for var in reals}
    straight = {var: frozenset([var]) for var in reals}
    for node in reach.nodes:
        is_switch = isinstance(ops.scalar_op(node.outputs[0]), ps.Switch)
        for k in linear_inputs(node, lambda part: not reach[part]):
            own = straight.get(node.inputs[k], _NOTHING)
            others = node.inputs[:k] + node.inputs[k + 1 :] if is_product(node) else []
            factors = _NOTHING.union(*map(reach.__getitem__, others + node.inputs[:is_switch]))
            for var in own - factors:
                found[var] |= factors
            straight[node.outputs[0]] = straight.get(node.outputs[0], _NOTHING) | (own - factors)
    return found


class Region:
    """The tensors that are linear in the ``live`` variables.

    A distribution goes on linearly for a while, as in (y - mu) / sigma. The predictor is mu: the
    *origin* of that tensor, which is the first one to hold all that it has of the live variables.
    """

    def __init__(
        self, graphs: Sequence[Variable], live: Collection[Variable], switches: Reach, facts: Facts
    ):
        """``switches`` tells what depends on the indicators."""
        self.reach, self._switches, self._facts = Reach(graphs, live), switches, facts
        self.origin = {var: var for var in live}
        self.spread: dict[Variable, None] = {}  # in order, those that have met a design matrix
        ends: list[Variable] = []
        for node in self.reach.nodes:
            places = [k for k, part in enumerate(node.inputs) if self.reach[part]]
            inputs = [node.inputs[k] for k in places]
            is_linear = (
                all(part in self.origin for part in inputs)
                and set(places) <= set(linear_inputs(node, lambda part: facts[part].constant))
                and not (is_product(node) and len(places) > 1)
                and facts[node.outputs[0]].fixed_shape
            )
            if is_linear:
                self._follow(node, inputs)
            else:
                ends += inputs
        origins = (self.origin[var] for var in (*ends, *graphs) if var in self.origin)
        self.predictors = list(dict.fromkeys(origins))

    def _size(self, var: Variable) -> int:
        return prod(self._facts.shape(var))

    def _follow(self, node: Apply, inputs: list[Variable]) -> None:
        out, origins = node.outputs[0], {self.origin[part] for part in inputs}
        repeats = is_product(node) or isinstance(ops.op_of(node), ops.GATHERS)
        is_spread = any(part in self.spread for part in inputs)
        if is_spread or combines(node) or (repeats and self._size(out) > self._size(inputs[0])):
            self.spread[out] = None
        # One indicator may switch a whole product, as in gamma * (X @ beta).
        is_switched = any(
            self._switches[part] and not self.reach[part] and self._size(part) == 1
            for part in node.inputs
        )
        adds_rows = combines(node) and self._size(out) > 1
        is_same = is_spread and len(origins) == 1 and not (is_switched or adds_rows)
        self.origin[out] = origins.pop() if is_same else out
