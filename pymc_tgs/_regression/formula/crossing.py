"""formulaic's parser, with a limit on the terms that crossing others may make."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import OrderedSet

MOST_TERMS = 25_000
_MOST_PAIRS = 10**6


def _require_few(terms: int, pairs: int = 0) -> None:
    if terms > MOST_TERMS or pairs > _MOST_PAIRS:
        raise ValueError(
            f"The formula's interactions make over {MOST_TERMS:,} terms, which is the limit. Cross "
            "fewer columns, or to a lower order."
        )


def _crossed(left: Collection, right: Collection) -> dict:
    _require_few(0, len(left) * len(right))
    found: dict = {}
    for term in left:
        found.update(dict.fromkeys(term * other for other in right))
        _require_few(len(found))
    return found


def _product(plain: Callable, left: Collection, right: Collection) -> Any:
    _crossed(left, right)
    return plain(left, right)


def _power(plain: Callable, terms: Collection, power: Collection) -> Any:
    """formulaic's own goes through every tuple of terms, however few products they have."""
    plain(OrderedSet(), power)  # which checks the exponent
    found = list(terms)
    for _ in range(int(str(*power)) - 1):
        if found == (found := list(_crossed(found, terms))):
            break
    return OrderedSet(found)


class _Resolver(DefaultOperatorResolver):
    @property
    def operators(self) -> list:
        limited = {"*": _product, ":": _product, "**": _power, "^": _power}
        found = super().operators
        for operator in found:
            if operator.symbol in limited:
                operator._to_terms = partial(limited[operator.symbol], operator._to_terms)
        return found


PARSER = DefaultFormulaParser(operator_resolver=_Resolver())
