"""Write what some integers switch, as in ``(lag < order) * b``, in terms of made-up indicators."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.ops import GATHERS, op_of
from pymc_tgs._graph.predictor import Reach
from pymc_tgs._graph.target import Snapshot

_MOST_INDICATORS = 2048


class MaskedSnapshot(Snapshot):
    """The model with one more variable, which stands for all the elements of its *masks*.

    A mask is a tensor of zeros and ones that depends on the integers alone.
    """

    def __init__(self, snapshot: Snapshot, integers: Sequence[Variable]):
        vars(self).update(vars(snapshot))
        self._integers, self._plain = set(integers), snapshot
        own, facts = {snapshot.rvs[var].name for var in integers}, snapshot.facts()
        others = {name: graph for name, graph in self.factors.items() if name not in own}
        self.masks: list[Variable] = []
        for mask in self._masks_in(list(others.values()), facts):
            if not any(equal_computations([mask], [known]) for known in self.masks):
                self.masks.append(mask)
        values = [facts[mask].value for mask in self.masks]
        ends = np.cumsum([0, *map(np.size, values)])
        if not 0 < ends[-1] <= _MOST_INDICATORS:
            raise Unrecognised
        self.indicators = pt.tensor(f"(masks of {min(own)})", shape=(int(ends[-1]),), dtype="int64")
        self._parts = [
            self.indicators[start:stop].reshape(np.shape(value))
            for value, start, stop in zip(values, ends, ends[1:], strict=False)
        ]
        self.value_vars = [*self.value_vars, self.indicators]
        self.rvs = {**self.rvs, self.indicators: pm.Bernoulli.dist(0.5, shape=int(ends[-1]))}
        flat = np.concatenate(values, axis=None).astype(np.int64)
        self.point = self.point | {self.indicators.name: flat}
        self.factors = dict(zip(others, self._masked(list(others.values())), strict=True))

    def in_values(self, *graphs: Variable) -> list[Variable]:
        return self._masked(self._plain.in_values(*graphs))

    def _masks_in(self, graphs: list[Variable], facts: Facts) -> list[Variable]:
        """The last ones on each way from the integers to a real variable."""
        reach = Reach(graphs, self._plain.value_vars)

        def is_mask(var: Variable) -> bool:
            if not (reach[var] and reach[var] <= self._integers and facts[var].fixed_shape):
                return False
            if not isinstance(op_of(var.owner), GATHERS):
                return getattr(var.type, "dtype", None) == "bool"
            table = facts[var.owner.inputs[0]]
            return table.constant and bool(np.isin(table.value, (0, 1)).all())

        mixed = (node for node in reach.nodes if not reach[node.outputs[0]] <= self._integers)
        last = [var for node in mixed for var in node.inputs if reach[var] <= self._integers]
        masks = list(filter(is_mask, ancestors(last)))
        return [var for var in ancestors(last, blockers=masks) if var in masks]

    def _masked(self, graphs: list[Variable]) -> list[Variable]:
        new = {
            mask: part.astype(mask.dtype)
            for mask in self._masks_in(graphs, self._plain.facts())
            for known, part in zip(self.masks, self._parts, strict=True)
            if equal_computations([mask], [known])
        }
        return substituted(graphs, new)
