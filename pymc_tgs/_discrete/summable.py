"""Whether some labels can be summed out of the real variables' logp, and whether that pays."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._base.budgets import MEMORY_BUDGET
from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._graph.cliques import Cliques
from pymc_tgs._graph.layout import Space
from pymc_tgs._graph.target import Target, depends_on
from pymc_tgs._graph.terms import split_terms, without_checks
from .forest import plant

_LEAPFROG = 20_000  # operations, as `Target.work` counts them, that one costs in Python


class Labels:
    """Some labels that form a forest, and are worth summing out of the logp of ``reals``."""

    def __init__(
        self, target: Target[Space], reals: Sequence[Variable], others: Sequence[Variable]
    ):
        """``others`` are the step's other discrete variables."""
        snapshot, space, facts = target.snapshot, target.layout, target.facts
        if not any(depends_on(graph, reals) for graph in target.factors.values()):
            raise Unrecognised
        check_bounds = snapshot.model.check_bounds
        graphs = target.factors.values()
        terms = [t for g in graphs for t in split_terms(g, facts, check_bounds, is_whole=True)]
        terms = without_checks(terms, facts, check_bounds, is_whole=True) or terms
        self.target, self.whole = target, Target(snapshot, space, reals)
        # What no label affects matters to the real variables all the same.
        self.rest = [term for term in terms if facts[term].uses is None]
        self.rest += [g for name, g in self.whole.factors.items() if name not in target.factors]
        self.cliques = cliques = Cliques(target, [t for t in terms if facts[t].uses is not None])
        forest = plant(cliques.scopes, cliques.strides, cliques.starts, space.counts)
        if forest is None or not self._pays():
            raise Unrecognised
        self.forest = forest
        self.is_tied = any(depends_on(graph, others) for graph in graphs)

    def _pays(self) -> bool:
        """A gradient may cost the more, the more labels there are to hold the real variables."""
        space, facts, probes = self.target.layout, self.target.facts, self.cliques.probes.places
        values, extra, elements = float(space.counts.max()), 0.0, 0
        for var in ancestors(self.cliques.terms):
            if var.owner and (width := min(facts[var].width, 2)):
                elements += np.size(facts[var].value)
                extra += np.size(facts[var].value) * (min(values**width, len(probes)) - 1)
        allowed = (np.sqrt(space.size) - 0.5) * (self.whole.work() + _LEAPFROG)
        return extra <= allowed and elements * len(probes) <= MEMORY_BUDGET
