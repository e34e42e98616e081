"""A regression's log likelihood, as a function of the linear part of its predictors."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from scipy.special import expit

from pymc_tgs._base.errors import Unreadable, foreign_ops
from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import substituted
from pymc_tgs._graph.facts import Facts
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.polynomial import degree
from pymc_tgs._graph.predictor import Reach
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._graph.terms import split_terms
from pymc_tgs._regression.quadratic.true_logp import logit_logp
from pymc_tgs._regression.recognise.slab import LINEAR_PART, Lookalike, Slab

_GIVEN = "(given)"


class Given:
    """Some graphs of the other variables as one vector, which is computed only as they change."""

    def __init__(self, snapshot: Snapshot, graphs: Sequence[Variable], size: int):
        self.graphs = graphs
        self._evaluate = snapshot.evaluator(graphs, Layout([], {}), size, hot=False)
        self._known: tuple[Array, Array] | None = None

    def at(self, point: Point) -> Array:
        context = self._evaluate.context.pack(point)
        if self._known is None or not np.array_equal(context, self._known[0]):
            self._known = context, self._evaluate(np.zeros((1, 0)), context)[0]
        return self._known[1]


def _facts(snapshot: Snapshot, slab: Slab, by_row: bool) -> Facts:
    values = {var: snapshot.point[var.name] for var in snapshot.value_vars}
    values[slab.linear_part] = np.zeros(slab.linear_part.type.shape)
    return Facts(values, [slab.linear_part] if by_row else [])


def quadratic_form(snapshot: Snapshot, slab: Slab) -> Given | None:
    """Each row's slope at 0 and then its curvature, if the likelihood is a quadratic in each."""
    part, (rows,) = slab.linear_part, slab.linear_part.type.shape
    if slab.named is not None:
        family, y, offset, sd = slab.named
        graphs = [(y - offset) / sd**2, sd**-2.0]
        return Given(snapshot, graphs, 2 * rows) if family == "normal" else None
    total = sum(graph.sum() for graph in slab.likelihood)
    if degree(total, [part]) > 2:
        return None
    facts = _facts(snapshot, slab, by_row=True)
    terms = (t for g in slab.likelihood for t in split_terms(g, facts, snapshot.model.check_bounds))
    if any(facts[term].width > 1 for term in terms):
        return None
    with foreign_ops():
        slope = grad(total, part)
        graphs = [slope, -grad(slope.sum(), part, disconnected_inputs="ignore")]
    zeros = {part: pt.constant(np.zeros(rows))}
    return Given(snapshot, substituted(graphs, zeros), 2 * rows)


class Logit:
    """Successes out of trials, which the kernel computes itself. So nothing needs compiling."""

    address, row_time = 0, 4  # ns

    def __init__(self, snapshot: Snapshot, slab: Slab):
        assert slab.named is not None
        family, y, offset, parameter = slab.named
        trials = parameter + y if family == "negative_binomial" else parameter
        self.given = Given(snapshot, [y, trials, offset], 3 * slab.linear_part.type.shape[0])

    def values(self, linear_parts: Array, given: Array) -> Array:
        return np.array([logit_logp(part.copy(), given) for part in linear_parts])

    def slope(self, linear_part: Array, given: Array) -> Array:
        successes, trials, offset = given.reshape(3, -1)
        return successes - trials * expit(offset + linear_part)


class CompiledLikelihood:
    """The model's own logp. What it has of the other variables is computed once for a draw."""

    row_time = 25

    def __init__(self, snapshot: Snapshot, slab: Slab):
        part, (rows,), graphs = slab.linear_part, slab.linear_part.type.shape, slab.likelihood
        if slab.named is not None:
            _, y, offset, sd = slab.named
            graphs = [-(((y - offset - part) / sd) ** 2) / 2]
        total = sum(graph.sum() for graph in graphs)
        facts = _facts(snapshot, slab, by_row=False)
        apart = _apart_from(total, part, snapshot.value_vars, facts)
        ends = np.cumsum([1, *(np.size(facts[var].value) for var in apart)])
        self.given = Given(snapshot, [pt.constant(0.0), *apart], ends[-1])
        given = pt.tensor(_GIVEN, shape=(int(ends[-1]),), dtype="float64")
        views = {
            var: given[start:stop].reshape(facts.shape(var)).astype(var.dtype)
            for var, start, stop in zip(apart, ends, ends[1:], strict=False)
        }
        total = substituted([total], views)[0] + given[0]
        try:
            with foreign_ops():
                slope = grad(total, part) + given[0]
        except Unreadable as error:
            raise Lookalike(f"PyTensor can't differentiate {slab.factors[0]!r}") from error
        made_up = {LINEAR_PART: np.zeros(rows), _GIVEN: self.given.at(snapshot.point)}
        state = Layout([part], made_up)
        self._value = snapshot.evaluator([total], state, 1, True, made_up)
        self._slope = snapshot.evaluator([slope], state, rows, True, made_up)

    @property
    def address(self) -> int:
        self._value.raise_pending()
        return self._value.address

    def values(self, linear_parts: Array, given: Array) -> Array:
        return self._value.sums(linear_parts, given)

    def slope(self, linear_part: Array, given: Array) -> Array:
        slope = self._slope(linear_part[None], given)[0]
        return np.where(np.abs(slope) < 1e100, slope, 0.0)


def _apart_from(graph: Variable, part: Variable, others: list, facts: Facts) -> list[Variable]:
    """The largest pieces of a graph that depend on the other variables, but not on ``part``."""
    reach, found = Reach([graph], [part, *others]), []
    waiting = [
        var for node in toposort([graph]) if part in reach[node.outputs[0]] for var in node.inputs
    ]
    for var in waiting:  # which grows meanwhile
        if part in reach[var] or not reach[var] or var in found:
            continue
        if isinstance(var.type, pt.TensorType) and facts[var].fixed_shape:
            found.append(var)
        elif var.owner is not None:
            waiting += var.owner.inputs
    return found
