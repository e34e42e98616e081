"""How each term of a formula is coded, and which terms it is made of."""

from collections import defaultdict
from collections.abc import Collection
from functools import reduce
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_tgs._regression.tables.grouping import Axis, Heredity, Term
from pymc_tgs._regression.tables.labels import quote
from pymc_tgs._regression.tables.levels import level_basis
from pymc_tgs._regression.tables.predictors import factor_terms

# A term's variables, each with the basis of its levels, or None if it is numeric.
Recipe = list[tuple[str, np.ndarray | None]]


def recipes_of(
    terms: dict[str, list[str]], levels: dict[str, pd.Index], has_intercept: bool, factors: str
) -> dict[str, Recipe]:
    """As in R, a factor loses a column if the rest of its term is in an earlier one."""
    earlier: dict[frozenset[str], list[set[str]]] = defaultdict(list)  # by their numeric variables
    earlier[frozenset()] += [set()] * has_intercept
    recipes: dict[str, Recipe] = {}
    for name, variables in terms.items():
        if factors != "whole" and len(variables) > 1 and not levels.keys().isdisjoint(variables):
            raise ValueError(
                f"The term {quote(name)} is an interaction of a factor. Use factors='whole'."
            )
        recipes[name], alike = [], earlier[frozenset(v for v in variables if v not in levels)]
        for variable in variables:
            rest, basis = set(variables) - {variable}, None
            if variable in levels:
                is_spanned = any(rest <= other for other in alike)
                coding = factors if is_spanned or factors != "whole" else "levels"
                basis = level_basis(len(levels[variable]), coding)
            recipes[name].append((variable, basis))
        alike.append(set(variables))
    return recipes


def terms_of(name: str, recipe: Recipe, variables: dict, factors: str) -> list[Term]:
    if factors != "whole" and recipe[0][1] is not None:
        return factor_terms(name, variables[name].levels, factors)
    axes, reports = [], []
    for variable, basis in recipe:
        if basis is None:
            axes.append(Axis(variable, variables[variable].columns))
        else:
            levels, sums_to_zero = variables[variable].levels, basis.shape[0] > basis.shape[1]
            labels = [f"{variable}[{level}]" for level in levels]
            axes.append(Axis(variable, labels, levels if sums_to_zero else None))
        reports.append(np.eye(len(axes[-1].labels)) if basis is None else basis)
    shown = list(map(":".join, product(*(axis.labels for axis in axes))))
    has_levels = any(basis is not None for _, basis in recipe)
    return [Term(name, shown, reduce(np.kron, reports), has_levels, tuple(axes))]


def nesting_of(terms: dict[str, list[str]], indicators: list[Term], is_strong: bool) -> Heredity:
    """A term's parents are the largest other terms that it contains."""
    sets = [frozenset(terms.get(str(term.name), [term.name])) for term in indicators]
    places: dict[frozenset, list[int]] = defaultdict(list)
    for k, own in enumerate(sets):
        places[own].append(k)
    links = [
        (k, j) for k, own in enumerate(sets) for p in _largest_in(own, places) for j in places[p]
    ]
    entries = np.ones(len(links), np.int64), tuple(np.array(links, int).reshape(-1, 2).T)
    return Heredity(sparse.csr_array(entries, shape=(len(sets),) * 2), is_strong)


def _largest_in(own: frozenset, known: Collection[frozenset]) -> list[frozenset]:
    """It goes through the parts of the set or through the known sets, whichever are fewer."""
    nearest = [own - {variable} for variable in own]
    if all(part in known for part in nearest):
        return nearest
    parts = (frozenset(c) for size in range(1, len(own)) for c in combinations(own, size))
    below = [p for p in (parts if 2 ** len(own) < len(known) else known) if p < own and p in known]
    return [part for part in below if not any(part < other for other in below)]
