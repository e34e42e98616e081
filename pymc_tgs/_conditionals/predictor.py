"""Conditionals for a linear predictor ``X @ effects(x)`` under any likelihood.

The logp is cut at the product. A neighbouring state then costs one column of X, not all of it.
"""

from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Sum

from pymc_tgs._conditionals.logp import LogpSource
from pymc_tgs._conditionals.source import MEMORY_BUDGET, Settings, agree, probe_states
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.linear import Unrecognised, as_linear
from pymc_tgs._graph.rules import is_matrix_product
from pymc_tgs._graph.target import Target

_NAME = "(linear predictor)"


class PredictorSource(LogpSource):
    description = "the compiled logp with an updated linear predictor"

    def __init__(self, target: Target, settings: Settings):
        self.target, space, snapshot = target, target.layout, target.snapshot
        total = sum(graph.sum() for graph in target.factors.values())
        product, matrix, effects, self._coordinates = _find_product(target, total)
        rows, levels = matrix.shape[0], np.arange(space.counts.max())
        if 8 * space.size * max(rows, 3 * len(levels)) > MEMORY_BUDGET:
            raise Unrecognised
        columns = np.zeros((space.size, rows))
        columns[self._coordinates] = matrix.T
        predictor = pt.tensor(_NAME, shape=(rows,), dtype="float64")
        stand_in = predictor.reshape(target.facts.shape(product)).astype(product.dtype)
        state = Layout([*space.vars, predictor], snapshot.point | {_NAME: np.zeros(rows)})
        self._levels = np.minimum(levels[:, None], space.counts - 1) + space.low
        hot = snapshot.varies([effects], space.vars)
        self._effects = snapshot.evaluator([effects], space, matrix.shape[1], hot)
        self._prepare(graph_replace(total, {product: stand_in}), state, columns, settings)
        self._check()

    def _load(self, point: Point, x: np.ndarray) -> None:
        super()._load(point, x)
        logp = self._logp
        context = self._effects.context.pack(point)
        logp.effects[self._coordinates] = self._effects(self._levels, context).T
        logp.predictor[:] = np.einsum("i,ij", logp.effects[np.arange(len(x)), x], logp.columns)

    def _check(self) -> None:
        space, rng = self.target.layout, np.random.default_rng(0)
        point = self.target.snapshot.jittered(rng)  # coefficients of zero would hide any error
        for x in probe_states(space, point):
            there = point | space.decode(x)
            self._load(there, x)
            plain = self.target.logp(there)
            fast = self._evaluate.at(there | {_NAME: self._logp.predictor})[0]
            if np.isfinite(plain) and not agree(fast, plain, plain):
                raise Unrecognised("the linear predictor differs from the logp")


def _find_product(
    target: Target, total: Variable
) -> tuple[Variable, np.ndarray, Variable, np.ndarray]:
    """A product, its matrix and vector, and the one coordinate behind each column."""
    facts = target.facts
    for node in toposort([total]):
        product = node.outputs[0]
        if not (is_matrix_product(node) or isinstance(node.op, Sum)) or facts[product].width < 2:
            continue
        with suppress(Unrecognised):
            matrix, effects, has_offset = as_linear(product, facts)
            uses = facts[effects].uses
            if has_offset or not isinstance(matrix, np.ndarray) or uses is None:
                continue
            one_each = uses.shape[0] == matrix.shape[1] and (np.diff(uses.indptr) == 1).all()
            if one_each and len(np.unique(uses.indices)) == uses.nnz:
                return product, matrix, effects, uses.indices
    raise Unrecognised
