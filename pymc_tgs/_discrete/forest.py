"""An independent draw of all coordinates at once, when their cliques link them in no cycle.

That covers independent labels and Markov chains. Messages pass from the leaves to the roots, and
values are drawn on the way back.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from pymc_tgs._base.kernels import inline, kernel
from pymc_tgs._base.types import Array
from pymc_tgs._jump import elementary
from pymc_tgs._jump.gibbs import normalise, turned, value_at

# The columns of `Forest.nodes`. _OWN and _SHARED say where a clique starts, or are -1.
_PARENT, _OWN, _SHARED, _STRIDE, _PARENT_STRIDE, _SLOT = range(6)


class Forest(NamedTuple):
    order: Array  # parents come before their children
    nodes: Array  # by coordinate: its parent or -1, its cliques, and its first slot
    belief: Array  # by slot: the log mass of the subtree below the coordinate
    given_parent: Array  # in the shared clique's place, a row for each of the parent's values
    before: Array  # the state before the draw


def plant(scopes: Array, strides: Array, starts: Array, counts: Array) -> Forest | None:
    """The forest of some cliques (see `Cliques`), or None if they do not form one."""
    size, widths = len(counts), (scopes >= 0).sum(axis=1)
    pairs, singles = np.flatnonzero(widths == 2), np.flatnonzero(widths == 1)
    if widths.max() > 2 or len(pairs) >= size:
        return None
    ends = scopes[pairs, :2].reshape(-1, 2).T
    links = sp.coo_array((np.ones(len(pairs)), tuple(ends)), shape=(size + 1, size + 1))
    trees, tree_of = csgraph.connected_components(links, directed=False)
    if len(pairs) + trees != size + 1:
        return None
    # The extra node becomes the parent of every root, so that one search orders all trees.
    roots = np.unique(tree_of[:size], return_index=True)[1]
    links += sp.coo_array((np.ones(len(roots)), (np.full_like(roots, size), roots)), links.shape)
    order, parents = csgraph.breadth_first_order(sp.csr_matrix(links), size, directed=False)
    nodes = np.full((size, 6), -1)
    nodes[:, _PARENT] = np.where(parents == size, -1, parents)[:size]
    nodes[:, _SLOT] = np.cumsum(counts) - counts
    nodes[scopes[singles, 0], _OWN] = starts[singles]
    side = (parents[ends[1]] == ends[0]).astype(int)  # of the child, in its clique's scope
    children = scopes[pairs, side]
    nodes[children, _SHARED] = starts[pairs]
    nodes[children, _STRIDE] = strides[pairs, side]
    nodes[children, _PARENT_STRIDE] = strides[pairs, 1 - side]
    return Forest(
        order=order[1:].astype(np.int64),
        nodes=nodes,
        belief=np.zeros(counts.sum()),
        given_parent=np.zeros(starts[-1] if len(pairs) else 0),
        before=np.zeros(size, np.int64),
    )


@kernel
def draw_forest(
    forest: Forest, cliques: Array, counts: Array, x: Array, uniforms: Array,
    probability: Array,
) -> int:  # fmt: skip
    """Replace x, fill in each slot's exact probability, and return how many values changed.

    With two ``uniforms`` for each coordinate, x must follow the cliques, and the draw leans away
    from it. With one, x may be anything.
    """
    _pass_messages(forest, cliques, counts)
    changed = 0
    for i in forest.order:
        node, old = forest.nodes[i], x[i]
        _pass_down(forest, counts, i, probability)
        parent, own = node[_PARENT], probability[node[_SLOT] : node[_SLOT] + counts[i]]
        if parent < 0:
            was, now = own, own
        else:
            rows = forest.given_parent[node[_SHARED] :]
            was = rows[forest.before[parent] * len(own) :][: len(own)]
            now = rows[x[parent] * len(own) :][: len(own)]
        forest.before[i], point = old, uniforms[i, 0]
        if uniforms.shape[1] == 2:
            point = turned(was, old, point, uniforms[i, 1])
        x[i] = value_at(now, point, old)
        changed += x[i] != old
    return changed


@kernel
def weigh_forest(
    forest: Forest, cliques: Array, counts: Array, repeats: Array, probability: Array,
    chances: Array,
) -> float:  # fmt: skip
    """The log of the summed mass. ``chances`` gets its slope in each entry of the cliques.

    A coordinate without neighbours counts ``repeats`` times.
    """
    _pass_messages(forest, cliques, counts)
    total = 0.0
    for i in forest.order:
        node = forest.nodes[i]
        total += repeats[i] * _pass_down(forest, counts, i, probability)
        for v in range(counts[i] if node[_OWN] >= 0 else 0):
            chances[node[_OWN] + v] = repeats[i] * probability[node[_SLOT] + v]
        for u in range(counts[node[_PARENT]] if node[_PARENT] >= 0 else 0):
            share = probability[forest.nodes[node[_PARENT], _SLOT] + u]
            for v in range(counts[i]):
                entry = node[_SHARED] + u * node[_PARENT_STRIDE] + v * node[_STRIDE]
                chances[entry] = share * forest.given_parent[node[_SHARED] + u * counts[i] + v]
    return total


@kernel
def log_chances(forest: Forest, cliques: Array, counts: Array, slots: Array, out: Array) -> None:
    """The log probability of each slot and each entry of the cliques, however small it is."""
    _pass_messages(forest, cliques, counts)
    for i in forest.order:
        node, count = forest.nodes[i], counts[i]
        belief, own = forest.belief[node[_SLOT] :][:count], slots[node[_SLOT] :][:count]
        if node[_PARENT] < 0:
            elementary.copy(belief, own)
            total = normalise(own)
            for v in range(count):
                own[v] = belief[v] - total
        else:
            _log_chances_below(forest, cliques, counts, i, slots, out)
        for v in range(count if node[_OWN] >= 0 else 0):
            out[node[_OWN] + v] = own[v]


@inline
def _log_chances_below(
    forest: Forest, cliques: Array, counts: Array, i: int, slots: Array, out: Array
) -> None:
    node = forest.nodes[i]
    parent, scratch = node[_PARENT], forest.given_parent[node[_SHARED] :]
    for u in range(counts[parent]):
        start = node[_SHARED] + u * node[_PARENT_STRIDE]
        for v in range(counts[i]):
            entry = start + v * node[_STRIDE]
            out[entry] = scratch[v] = forest.belief[node[_SLOT] + v] + cliques[entry]
        above = slots[forest.nodes[parent, _SLOT] + u] - normalise(scratch[: counts[i]])
        for v in range(counts[i]):
            out[start + v * node[_STRIDE]] += above
    for v in range(counts[i]):
        for u in range(counts[parent]):
            scratch[u] = out[node[_SHARED] + u * node[_PARENT_STRIDE] + v * node[_STRIDE]]
        slots[node[_SLOT] + v] = normalise(scratch[: counts[parent]])


@inline
def _pass_down(forest: Forest, counts: Array, i: int, probability: Array) -> float:
    """Fill in i's probabilities, after its parent's. Returns a root's log mass, and otherwise 0."""
    node = forest.nodes[i]
    parent, own = node[_PARENT], probability[node[_SLOT] : node[_SLOT] + counts[i]]
    for v in range(len(own)):
        own[v] = forest.belief[node[_SLOT] + v] if parent < 0 else 0.0
    if parent < 0:
        return normalise(own)
    rows = forest.given_parent[node[_SHARED] :]
    for u in range(counts[parent]):
        share = probability[forest.nodes[parent, _SLOT] + u]
        for v in range(len(own)):
            own[v] += share * rows[u * len(own) + v]
    return 0.0


@inline
def _pass_messages(forest: Forest, cliques: Array, counts: Array) -> None:
    nodes, belief = forest.nodes, forest.belief
    for i in forest.order:
        own = nodes[i, _OWN]
        for v in range(counts[i]):
            belief[nodes[i, _SLOT] + v] = cliques[own + v] if own >= 0 else 0.0
    for i in forest.order[::-1]:
        node = nodes[i]
        parent = node[_PARENT]
        for u in range(counts[parent] if parent >= 0 else 0):
            row = forest.given_parent[node[_SHARED] + u * counts[i] :][: counts[i]]
            start = node[_SHARED] + u * node[_PARENT_STRIDE]
            for v in range(len(row)):
                row[v] = belief[node[_SLOT] + v] + cliques[start + v * node[_STRIDE]]
            belief[nodes[parent, _SLOT] + u] += normalise(row)
