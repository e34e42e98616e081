"""Write what some integers switch, as in ``(lag < order) * b``, in terms of made-up indicators."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.ops import GATHERS, op_of
from pymc_tgs._graph.predictor import Reach
from pymc_tgs._graph.target import Snapshot, depends_on

_MOST_INDICATORS = 2048


class MaskedSnapshot(Snapshot):
    """The model with one more variable, which stands for all the elements of its *masks*.

    A mask is a tensor of zeros and ones that depends on the integers alone.
    """

    def __init__(self, snapshot: Snapshot, integers: Sequence[Variable]):
        vars(self).update(vars(snapshot))
        self._integers, self._plain = set(integers), snapshot
        own, facts = {snapshot.rvs[var].name for var in integers}, snapshot.facts()
        reals = [var for var in self.value_vars if var.dtype.startswith("float")]
        others = {k: g for k, g in self.factors.items() if k not in own and depends_on(g, reals)}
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
        masked = self._masked(list(others.values()))
        self.factors = self.factors | dict(zip(others, masked, strict=True))

    def in_values(self, *graphs: Variable) -> list[Variable]:
        return self._masked(self._plain.in_values(*graphs))

    def _masks_in(self, graphs: list[Variable], facts: Facts) -> list[Variable]:
        """The last ones on each way from the integers, checks of parameters aside."""
        reach = Reach(graphs, self._plain.value_vars)

        def is_mask(var: Variable) -> bool:
            is_of_integers = reach[var] and reach[var] <= self._integers
            if not (
                is_of_integers and isinstance(var.type, pt.TensorType) and facts[var].fixed_shape
            ):
                return False
            if not isinstance(op_of(var.owner), GATHERS):
                return var.dtype == "bool"
            table = facts[var.owner.inputs[0]]
            return table.constant and bool(np.isin(table.value, (0, 1)).all())

        def behind(var: Variable) -> list[Variable]:
            if var.owner is None or is_mask(var):
                return []
            return var.owner.inputs[: 1 if isinstance(var.owner.op, CheckAndRaise) else None]

        return list(filter(is_mask, walk(graphs, behind)))

    def _masked(self, graphs: list[Variable]) -> list[Variable]:
        new = {
            mask: part.astype(mask.dtype)
            for mask in self._masks_in(graphs, self._plain.facts())
            for known, part in zip(self.masks, self._parts, strict=True)
            if equal_computations([mask], [known])
        }
        return substituted(graphs, new)
