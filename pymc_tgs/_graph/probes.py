"""Few states among which every clique's coordinates take every combination of their values.

Coordinates that share no clique get one colour and vary together, so the number of states depends
on the number of colours and not on the number of coordinates.
"""

from itertools import count
from math import prod

import numpy as np
import scipy.sparse as sp

from pymc_tgs._base.errors import Unrecognised


def design_probes(scopes: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` such states. ``scopes`` has each clique's coordinates, padded with -1."""
    colours = colour(scopes, len(counts))
    levels = np.ones(colours.max() + 1, int)
    np.maximum.at(levels, colours, counts)
    palettes = distinct_rows(np.sort(np.where(scopes < 0, -1, colours[scopes]), axis=1))[0]
    palettes = palettes[palettes[:, -1] >= 0]
    together = prod(levels.tolist())
    apart = np.where(palettes < 0, 1.0, levels[palettes]).prod(axis=1).sum()
    designs = []
    if min(together, apart) <= 8 * most:
        groups = [np.arange(len(levels))] if together <= apart else [p[p >= 0] for p in palettes]
        designs.append(_by_group(groups, levels))
    if scopes.shape[1] == 2 and levels.max() ** 2 <= most:
        designs.append(_all_pairs(levels))
    designs = [distinct_rows(design)[0] for design in designs]
    if not designs or len(by_colour := min(designs, key=len)) > most:
        raise Unrecognised
    return np.minimum(by_colour[:, colours], counts - 1)


def _by_group(groups: list[np.ndarray], levels: np.ndarray) -> np.ndarray:
    """Every combination within each group of colours."""
    blocks = []
    for group in groups:
        combinations = np.indices(levels[group]).reshape(len(group), -1).T
        blocks.append(np.zeros((len(combinations), len(levels)), int))
        blocks[-1][:, group] = combinations
    return np.concatenate(blocks)


def _all_pairs(levels: np.ndarray) -> np.ndarray:
    """Every combination of any two colours, in a number of states that grows as their log.

    Without it a block model would fall to the plain logp, at half the efficiency.
    Write the colours in a prime base q. Two of them differ in some digit, and for that one,
    a + b · digit (mod q) gives each pair of values once as a and b run through theirs.
    """
    q = next(n for n in count(max(levels.max(), 2)) if all(n % k for k in range(2, n)))
    places = next(n for n in count(1) if q**n >= len(levels))
    digits = np.arange(len(levels)) // q ** np.arange(places)[:, None] % q
    a, b = np.indices((q, q)).reshape(2, -1, 1, 1)
    return np.minimum((a + b * digits) % q, levels - 1).reshape(-1, len(levels))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort(rows.T[::-1])
    first = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
    inverse = np.empty(len(rows), int)
    inverse[order] = np.cumsum(first) - 1
    return rows[order[first]], inverse


def colour(scopes: np.ndarray, size: int) -> np.ndarray:
    """Greedily, so that no two coordinates of one scope have the same colour."""
    colours = np.zeros(size, int)
    if scopes.shape[1] > 1:
        cliques, places = np.nonzero(scopes >= 0)
        links = (np.ones(len(cliques), bool), (cliques, scopes[cliques, places]))
        members = sp.csr_array(links, shape=(len(scopes), size))
        earlier = sp.tril(members.T @ members, -1, format="csr")
        for i in np.flatnonzero(np.diff(earlier.indptr)):
            taken = set(colours[earlier.indices[earlier.indptr[i] : earlier.indptr[i + 1]]])
            colours[i] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours
