"""How each term of a formula is coded, and which terms it is made of."""

from functools import reduce
from itertools import product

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
    earlier: list[set[str]] = [set()] if has_intercept else []
    recipes: dict[str, Recipe] = {}
    for name, variables in terms.items():
        if factors != "whole" and len(variables) > 1 and not levels.keys().isdisjoint(variables):
            raise ValueError(
                f"The term {quote(name)} is an interaction of a factor. Use factors='whole'."
            )
        recipes[name] = []
        for variable in variables:
            rest, basis = set(variables) - {variable}, None
            if variable in levels:
                is_spanned = any(
                    rest <= other and other - rest <= levels.keys() for other in earlier
                )
                coding = factors if is_spanned or factors != "whole" else "levels"
                basis = level_basis(len(levels[variable]), coding)
            recipes[name].append((variable, basis))
        earlier.append(set(variables))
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
    parents = sparse.lil_array((len(sets), len(sets)), dtype=np.int64)
    for child, own in enumerate(sets):
        below = [k for k, other in enumerate(sets) if other < own] if len(own) > 1 else []
        for k in below:
            parents[child, k] = not any(sets[k] < sets[m] for m in below)
    return Heredity(sparse.csr_array(parents), is_strong)
