"""Change a switch together with the counts whose prior it sets, as in N ~ Poisson(switch * rate).

Given the other value of the switch, the count that the chain has is impossible or nearly so. So
the counts are drawn afresh from their new priors. Those priors then cancel from the Metropolis
ratio, which is left with the switch's own prior and the terms below the counts.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_tgs._base.errors import Unreadable, Unrecognised
from pymc_tgs._base.types import Array, Rng
from pymc_tgs._chain.inspector import UNDEFINED
from pymc_tgs._graph.cliques import by_element, colour, merged, padded
from pymc_tgs._graph.evaluate import Evaluator
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.target import Target, depends_on
from pymc_tgs._graph.terms import split_terms
from .cell_sizes import ROOM

# PyMC's own, whose draws follow their logp.
_COUNTS = (
    *("poisson", "negative_binomial", "binomial", "beta_binomial", "geometric"),
    *("discrete_uniform", "hyper_geometric"),
)
_MOST_TURNS = 8  # in a draw: sets of switches that share no term
_MOST_COLOURED = 64  # switches in one term. With more, each has a turn of its own


class _Count(NamedTuple):
    place: slice  # of its coordinates
    op: RandomVariable
    parameters: Evaluator  # one after another, each with a value for each coordinate
    dtypes: list[str]


class Switches:
    """A switch's *block* is itself and the counts that follow from it, directly or not."""

    def __init__(
        self, target: Target[Space], counts: dict[Variable, list[Variable]], is_switch: Array
    ):
        self._space = space = target.layout
        snapshot, facts, self._counts = target.snapshot, target.facts, []
        blocks = sp.eye_array(space.size, dtype=bool, format="csr")[:, is_switch].tolil()
        for var, parameters in counts.items():  # in the model's order, so parents come first
            place, rv = space.slices[var.name], snapshot.rvs[var]
            uses = sum(by_element([p], facts) for p in parameters if facts[p].uses is not None)
            blocks[place] = uses @ blocks.tocsr()
            size = len(parameters) * (place.stop - place.start)
            evaluate = snapshot.evaluator(parameters, space, size, hot=True)
            self._counts.append(_Count(place, rv.owner.op, evaluate, [p.dtype for p in parameters]))
        # A jump can repair one count itself, if it sees all of that count's values.
        has_counts = (blocks.sum(axis=0) > 2) | (space.is_cut @ blocks.tocsr())
        self._switches = np.flatnonzero(is_switch)[has_counts]
        self._blocks = blocks.tocsr()[:, has_counts]  # coordinate × switch
        self.is_moved = self._blocks.sum(axis=1) > 0
        if not has_counts.any():
            raise Unrecognised

        terms, is_prior = [], []
        priors = [snapshot.rvs[var].name for var in counts]
        for name, graph in target.factors.items():
            for term in merged(split_terms(graph, facts, snapshot.model.check_bounds), facts):
                terms.append(term)
                is_prior += [name in priors] * np.size(facts[term].value)
        self._is_prior = np.array(is_prior)
        self._terms = snapshot.evaluator(terms, space, len(is_prior), hot=True)
        touched = sp.csr_array(by_element(terms, facts) @ self._blocks)
        self._touched = sp.csr_array(touched.T, dtype=float)  # switch × element of a term
        self._turns = np.arange(len(self._switches))
        if np.diff(touched.indptr).max() <= _MOST_COLOURED:
            self._turns = colour(padded(touched), len(self._switches))

    @classmethod
    def find(cls, target: Target[Space]) -> "Switches | None":
        space, snapshot, facts = target.layout, target.snapshot, target.facts
        is_wide = space.is_cut | (space.counts > ROOM)
        is_count = {var: is_wide[space.slices[var.name]].any() for var in space.vars}
        counts: dict[Variable, list[Variable]] = {}
        for rv in snapshot.model.free_RVs:
            var, op = snapshot.model.rvs_to_values[rv], rv.owner.op
            is_plain = distribution_of(rv) in _COUNTS and isinstance(op, RandomVariable)
            if var in is_count and is_plain:
                parameters = snapshot.in_values(*op.dist_params(rv.owner))
                causes = [*counts, *(v for v in space.vars if is_count[var] and not is_count[v])]
                if any(depends_on(part, causes) for part in parameters):
                    counts[var] = [pt.broadcast_to(p, space.shapes[var.name]) for p in parameters]
        is_switch = ~is_wide & (space.counts > 1)
        for var in counts:
            is_switch[space.slices[var.name]] = False
        with suppress(Unrecognised, Unreadable):
            if counts and all(facts[p].fixed_shape for some in counts.values() for p in some):
                return cls(target, counts, is_switch)
        return None

    def move(self, point: Point, rng: Rng) -> Point:
        x, context = self._space.pack(point, np.int64), self._terms.context.pack(point)
        here = self._terms(x[None], context)[0]
        for turn in rng.permutation(self._turns.max() + 1)[:_MOST_TURNS]:
            is_chosen = self._turns == turn
            try:
                proposal = self._propose(x, is_chosen, point, rng)
                there = self._terms(proposal[None], context)[0]
            except (*UNDEFINED, OverflowError):  # the model is undefined there
                continue
            with np.errstate(invalid="ignore"):
                change = np.where(self._is_prior, 0.0, there - here)
                gain = self._touched @ np.where(np.isfinite(there), change, -np.inf)
                is_taken = is_chosen & (gain > -rng.standard_exponential(len(gain)))
            x = np.where(self._blocks @ is_taken, proposal, x)
            here = np.where(is_taken @ self._touched > 0, there, here)
        return self._space.unpack(x)

    def _propose(self, x: Array, is_chosen: Array, point: Point, rng: Rng) -> Array:
        """Another value of each chosen switch, and fresh counts for its block."""
        cells, new, chosen = self._space.cells, x.copy(), self._switches[is_chosen]
        lowest, values = cells.lowest[chosen], self._space.counts[chosen]
        new[chosen] = lowest + (x[chosen] - lowest + rng.integers(1, values)) % values
        is_fresh = self._blocks @ is_chosen
        for place, op, evaluate, dtypes in self._counts:
            rows = evaluate(new[None], evaluate.context.pack(point))[0].reshape(len(dtypes), -1)
            own = is_fresh[place]
            parameters = (row[own].astype(dtype) for row, dtype in zip(rows, dtypes, strict=True))
            new[place][own] = op.rng_fn(rng, *parameters, (own.sum(),))
        if ((new < cells.lowest) | (new > cells.highest)).any():
            raise OverflowError
        return new
