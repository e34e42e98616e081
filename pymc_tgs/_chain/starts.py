"""Start each chain somewhere else: R-hat can't see a mode that all of them began in."""

from collections.abc import Iterable

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_tgs._base.errors import Unreadable, foreign_ops
from pymc_tgs._base.types import Rng
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.ops import distribution_of
from pymc_tgs._graph.target import Snapshot

_TRIES = 3  # of each kind, to find a point that the model allows


def from_priors(snapshot: Snapshot, vars: Iterable[Variable], point: Point, rng: Rng) -> Point:
    """The point with these integer variables drawn in turn, if their priors are plain ones."""
    for var in vars:
        node = snapshot.rvs[var].owner
        if isinstance(node.op, RandomVariable) and node.op.ndim_supp == 0:
            facts = snapshot.facts(point=point)
            given = (facts[part].value for part in snapshot.in_values(*node.op.dist_params(node)))
            with foreign_ops():
                drawn = node.op.rng_fn(rng, *given, point[var.name].shape or None)
            point = point | {var.name: np.asarray(drawn, var.dtype)}
    return point


def scattered(snapshot: Snapshot, vars: list[Variable], point: Point, rng: Rng) -> Point:
    """Jitter real variables as PyMC does for NUTS alone, and draw labels from their priors.

    A count or a change point stays, as one at an end of its range may never find the data.
    """
    kinds = {var: distribution_of(snapshot.rvs[var]) for var in vars}
    labels = [var for var in vars if kinds[var] in ("bernoulli", "categorical")]
    reals = Layout([var for var in vars if var.dtype.startswith("float")], point)
    if not (labels or reals.size):
        return point
    for drawn in [labels] * _TRIES + [[]] * _TRIES:
        moved = point | reals.unpack(reals.pack(point) + rng.uniform(-1, 1, reals.size))
        try:
            moved = from_priors(snapshot, drawn, moved, rng)
        except Unreadable:  # the prior is undefined there
            continue
        if np.isfinite(snapshot.whole.logp(moved)):
            return moved
    return point
