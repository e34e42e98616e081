"""Conditionals for a linear predictor ``X @ effects(x)`` under any likelihood.

The logp is cut at the product. A neighbouring state then costs one column of X, not all of it. It
serves effects that are not normal.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from scipy.sparse import issparse

from pymc_tgs._base.budgets import MEMORY_BUDGET
from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.inspector import Inspector, inspector_of
from pymc_tgs._chain.source import Settings
from pymc_tgs._graph.layout import Layout, Point, Space
from pymc_tgs._graph.linear import Expansion
from pymc_tgs._graph.ops import STEPS, scalar_op
from pymc_tgs._graph.predictor import combines
from pymc_tgs._graph.target import Target, depends_on
from .whole_logp import LogpMemory, LogpSource

_NAME = "(linear predictor)"


class PredictorSource(LogpSource):
    description = "the compiled logp with an updated linear predictor"

    def __init__(self, target: Target[Space], settings: Settings):
        self.target, space, snapshot = target, target.layout, target.snapshot
        product, matrix, effects, self._coordinates = _find_product(target)
        rows, levels = matrix.shape[0], np.arange(space.counts.max())
        is_large = 16 * space.size * rows * len(levels) > MEMORY_BUDGET
        if is_large or _meets_a_threshold(target, product):
            raise Unrecognised
        self._columns = np.zeros((space.size, rows))
        self._columns[self._coordinates] = matrix.T
        predictor = pt.tensor(_NAME, shape=(rows,), dtype="float64")
        stand_in = predictor.reshape(target.facts.shape(product)).astype(product.dtype)
        state = Layout([*space.vars, predictor], snapshot.point | {_NAME: np.zeros(rows)})
        self._levels = np.minimum(levels[:, None], space.counts - 1) + space.low
        hot = snapshot.varies([effects], space.vars)
        self._effects = snapshot.evaluator([effects], space, matrix.shape[1], hot)
        self._prepare(graph_replace(target.total, {product: stand_in}), state, settings)

    def _load(self, point: Point, x: Array) -> None:
        super()._load(point, x)
        logp = self._logp
        context = self._effects.context.pack(point)
        effects, parts = np.zeros(logp.parts.shape[:2]), logp.parts
        effects[self._coordinates] = self._effects(self._levels, context).T
        np.multiply(effects[:, :, None], self._columns[:, None], out=parts)
        # Rounded to one grid for each row, the parts add exactly. The predictor then depends on
        # the state and not on the path to it, and a row that should be 0 is.
        bound = np.einsum("i,ij", np.abs(effects).max(axis=1), np.abs(self._columns))
        rounder = np.ldexp(3.0, np.frexp(bound)[1])
        parts += rounder
        parts -= rounder
        logp.predictor[:] = parts[np.arange(len(x)), x].sum(axis=0)

    def logp(self, point: Point) -> float:
        self._load(point, self.target.layout.encode(point))
        return float(self.evaluate.at(point | {_NAME: self._logp.predictor})[0])


@inspector_of.register(PredictorSource)
class _PredictorInspector(Inspector[PredictorSource, LogpMemory]):
    def compare(self, point: Point, rng: Rng) -> list[tuple[Point, float]]:
        here = self.source.logp(point)
        return [(other, self.source.logp(other) - here) for other in self.neighbours(point, rng)]


def _meets_a_threshold(target: Target[Space], product: Variable) -> bool:
    """Whether the logp jumps at some value of the product, so that its last digit could matter.

    A distribution's parameter checks and its comparisons with zero (or its log) do not count.
    """
    potentials = {potential.name for potential in target.snapshot.model.potentials}
    for name, graph in target.factors.items():
        checks = [node for node in toposort([graph]) if isinstance(node.op, CheckAndRaise)]
        for node in toposort([graph], blockers=[c for check in checks for c in check.inputs[1:]]):
            out = node.outputs[0]
            is_step = isinstance(scalar_op(out), STEPS) or (
                scalar_op(out) is not None and not out.dtype.startswith("float")
            )
            if is_step and depends_on(out, [product]):
                sides = [target.facts[part] for part in node.inputs]
                at_zero = any(s.constant and np.isin(s.value, (0, -np.inf)).all() for s in sides)
                is_logic = all(part.dtype == "bool" for part in node.inputs)
                if name in potentials or not (at_zero or is_logic):
                    return True
    return False


def _find_product(target: Target[Space]) -> tuple[Variable, Array, Variable, Array]:
    """A product, its matrix and vector, and the one coordinate behind each column."""
    facts = target.facts

    def is_effects(var: Variable) -> bool:
        uses: Any = facts[var].uses
        is_each = uses.shape[0] == np.size(facts[var].value) and (np.diff(uses.indptr) == 1).all()
        return is_each and len(np.unique(uses.indices)) == uses.nnz

    expansion = Expansion(facts, lambda var: facts[var].uses is not None, is_effects, most=1)
    for node in toposort([] if target.has_loose_bounds else [target.total]):
        product = node.outputs[0]
        if combines(node) and facts[product].width > 1 and np.size(facts[product].value) > 1:
            with suppress(Unrecognised):
                form = expansion.form(product)
                matrix, effects = expansion.merged(form.pieces)
                matrix = matrix.toarray() if issparse(matrix) else matrix
                uses: Any = facts[effects].uses
                if not form.offset and isinstance(matrix, np.ndarray):
                    return product, matrix, effects, uses.indices
    raise Unrecognised
