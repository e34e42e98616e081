"""The logp of the real variables with a forest of labels summed out, and its gradient.

The messages that draw the labels also give log Z, the sum over all of them. Its slope in a clique's
entry is that entry's probability, and PyTensor carries those slopes back to the real variables.
"""

import logging
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import Unrecognised, foreign_ops
from pymc_tgs._base.kernels import kernel, specialised
from pymc_tgs._base.types import Array
from pymc_tgs._chain.hamiltonian import LogpAndSlope
from pymc_tgs._compat.pytensor import stabilised, without_gradient_guards
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.pooled import Pool, distinct
from pymc_tgs._jump.calls import call
from .forest import Forest, weigh_forest
from .summable import Labels

_log = logging.getLogger("pymc.tgs")
_SLOPES = "(slopes)"


class _Sum(NamedTuple):
    """The entries of the cliques, and last the rest of the logp, are ``offsets + matrix @ out``."""

    out: Array  # of the forward function
    ends: Array  # the matrix, by rows
    columns: Array
    multiples: Array
    offsets: Array
    values: Array
    chances: Array  # by entry
    forest: Forest  # of one label from each set with the same entries
    repeats: Array  # by label: the size of its set
    counts: Array
    probability: Array  # by slot
    state: Array  # the real variables, and then the slopes of log Z in `out`


class SummedLogp:
    def __init__(self, labels: Labels, reals: Layout):
        self.labels, self.reals, snapshot = labels, reals, labels.target.snapshot
        out = self._pool_terms()
        size = self._matrix.shape[1]
        slopes = pt.tensor(_SLOPES, shape=(size,), dtype="float64")
        with foreign_ops():
            known = {out: slopes}
            gradient = pytensor.grad(
                None, reals.vars, known_grads=known, disconnected_inputs="ignore"
            )
        out, *gradient = without_gradient_guards([out, *gradient])
        state = Layout([*reals.vars, slopes], snapshot.point | {_SLOPES: np.zeros(size)})
        self._forward = snapshot.evaluator([out], reals, size, hot=True)
        self._backward = snapshot.evaluator(gradient, state, reals.size, hot=True)
        self._sum = self._merge_equal_labels(state.size)
        point = snapshot.jittered(np.random.default_rng(0))
        _log.info("Compiling the model with its labels summed out. A first run may take a minute.")
        self.fill(point)  # which refuses a state of infinite mass
        found = (self.given(at)(reals.pack(at))[1] for at in (point, snapshot.point))
        if not any(np.isfinite(slope).all() for slope in found):
            raise Unrecognised("the sum over the labels has no finite gradient")

    def _pool_terms(self) -> Variable:
        """Set the matrix and the offsets, and return the graph of the vector that they apply to."""
        cliques, space, snapshot = (
            self.labels.cliques,
            self.labels.target.layout,
            self.labels.target.snapshot,
        )
        probes, free = cliques.probes, len(cliques.values)
        terms = stabilised(cliques.terms, snapshot.model.check_bounds)
        states = [space.decode(places) for places in probes.places]
        labels = {var: np.array([state[var.name] for state in states]) for var in space.vars}
        pool = Pool(snapshot.facts(space.vars), labels)
        parts = (pool.ids(term) for term in terms)
        ids = np.hstack(
            [np.broadcast_to(p.reshape(len(p), -1), (len(states), p[0].size)) for p in parts]
        )
        is_free = cliques.scopes[cliques.scope_of, 0] < 0
        by_probe = np.repeat(np.arange(len(states)), np.diff(probes.ends))
        ids = np.append(ids[by_probe, probes.sources], ids[0, is_free])
        entries = np.append(probes.entries, np.full(is_free.sum(), free))
        ids, entries = pool.summands(ids, entries)
        is_known = pool.is_known(ids)
        self._offsets = np.bincount(entries[is_known], pool.values(ids[is_known]), free + 1)
        is_open = ~is_known & np.isfinite(self._offsets)[entries]
        if not is_open.any():
            raise Unrecognised
        vector, places = pool.graph(ids[is_open])
        rest = pt.add(np.float64(0), *(term.sum() for term in self.labels.rest))
        where = np.append(entries[is_open], free), np.append(1 + places, 0)
        shape = free + 1, 1 + vector.type.shape[0]
        self._matrix = sp.csr_array((np.ones(len(where[0])), where), shape)
        return pt.concatenate([rest[None], vector])

    def _merge_equal_labels(self, state_size: int) -> _Sum:
        """Independent labels whose rows have equal data need only one sum."""
        cliques, space, forest = self.labels.cliques, self.labels.target.layout, self.labels.forest
        matrix, repeats = self._matrix, np.ones(space.size)
        scopes = cliques.scopes
        is_alone = np.bincount(scopes[scopes >= 0], minlength=space.size) == 1
        (own,) = np.nonzero(((scopes >= 0).sum(axis=1) == 1) & is_alone[scopes[:, 0]])
        is_kept = np.ones(len(self._offsets), bool)
        if len(own):
            hashes = np.random.default_rng(0).integers(2**63, size=matrix.shape[1])
            by_entry = np.c_[matrix.astype(np.int64) @ hashes, self._offsets.view(np.int64)]
            counts = space.counts[scopes[own, 0], None]
            entries = cliques.starts[own, None] + np.arange(counts.max()).clip(max=counts - 1)
            kinds, first = distinct(np.hstack([counts, distinct(by_entry)[0][entries]]))
            repeats[scopes[own, 0]], is_kept[entries] = 0, False
            repeats[scopes[own[first], 0]], is_kept[entries[first]] = np.bincount(kinds), True
        matrix = sp.csr_array(sp.diags_array(1.0 * is_kept) @ matrix)
        matrix.eliminate_zeros()
        return _Sum(
            out=np.zeros(matrix.shape[1]),
            ends=matrix.indptr.astype(np.uint32),
            columns=matrix.indices.astype(np.uint32),
            multiples=matrix.data,
            offsets=self._offsets,
            values=np.zeros(len(is_kept)),
            chances=np.zeros(len(is_kept)),
            forest=forest._replace(order=forest.order[repeats[forest.order] > 0]),
            repeats=repeats,
            counts=space.counts,
            probability=np.zeros(space.slots),
            state=np.zeros(state_size),
        )

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    @cached_property
    def _kernel(self) -> Callable:
        vector = self._sum.state
        return specialised(_logp_and_slope, self._sum, 0, vector, 0, vector, vector, vector)

    def given(self, point: Point) -> LogpAndSlope:
        forward, backward = (
            (f.address, f.context.pack(point)) for f in (self._forward, self._backward)
        )
        run = partial(self._kernel, self._sum, *forward, *backward)

        def function(values: Array) -> tuple[float, Array]:
            slope = np.zeros(len(values))
            if not (logp := run(values, slope)) < np.inf:
                self._forward.raise_pending()
                self._backward.raise_pending()
                return -np.inf, slope  # an overflow, which NUTS takes for a divergence
            return logp, slope

        return function

    def fill(self, point: Point) -> None:
        """Fill the cliques at the point."""
        values = self._matrix @ self._forward.at(point) + self._offsets
        self.labels.cliques.take(values[:-1], point)


@kernel
def _logp_and_slope(
    work: _Sum, forward: int, forward_context: Array, backward: int, backward_context: Array,
    reals: Array, slope: Array,
) -> float:  # fmt: skip
    """An entry that is undefined has no mass."""
    if not call(forward, reals, forward_context, work.out):
        return -np.inf
    for row in range(len(work.values)):
        total = work.offsets[row]
        for k in range(work.ends[row], work.ends[row + 1]):
            total += work.multiples[k] * work.out[work.columns[k]]
        if total == np.inf:
            return total
        work.values[row] = total if total < np.inf else -np.inf
    logp = work.values[-1] + weigh_forest(
        work.forest, work.values, work.counts, work.repeats, work.probability, work.chances
    )
    if logp == -np.inf:
        return logp
    work.chances[-1], slopes = 1.0, work.state[len(reals) :]
    for i in range(len(reals)):
        work.state[i] = reals[i]
    for k in range(len(slopes)):
        slopes[k] = 0.0
    for row in range(len(work.values)):
        for k in range(work.ends[row], work.ends[row + 1]):
            slopes[work.columns[k]] += work.multiples[k] * work.chances[row]
    if not call(backward, work.state, backward_context, slope):
        return -np.inf
    return np.inf if slope[0] == np.inf else logp
