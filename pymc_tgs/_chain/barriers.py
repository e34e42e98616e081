"""Whether single changes lead from one state to another, and if not, what stands between them."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_tgs._base.types import Array

MOST_EXAMINED = 24  # coordinates in which the two states may differ
_MOST_STATES = 40  # that one walk passes through
# A path is open if the chain takes it this often (in logs), from the heavier end or the lighter.
_FROM_HEAVIER, _FROM_LIGHTER = -5.0, -2.5


def across_barrier(
    logp: Callable[[Array], float], here: Array, there: Array, log_floor: float
) -> tuple[Array, Array] | None:
    """The two states, brought as near as the jumps can bring them. None if they then meet.

    ``log_floor`` is the log of the least rate at which a coordinate tries its higher value.
    """
    differing = np.flatnonzero(here != there)

    # A state between the two is the set of coordinates in which it has the value of `there`.
    def values(state: frozenset) -> Array:
        mixed = here.copy()
        mixed[list(state)] = there[list(state)]
        return mixed

    @cache
    def height(state: frozenset) -> float:
        return logp(values(state))

    def traffic(state: frozenset, i: int) -> float:
        """The log of f times the rate of a change of i, as in `rule.binary_flow`."""
        higher, lower = state | {i}, state - {i}
        if there[i] < here[i]:
            higher, lower = lower, higher
        return max(height(higher), height(lower) + log_floor)

    def approach(start: frozenset, goal: frozenset) -> frozenset:
        """The goal if an open path leads there. Otherwise a high state on the way."""
        lighter, heavier = sorted([height(start), height(goal)])
        least = min(heavier + _FROM_HEAVIER, lighter + _FROM_LIGHTER)
        path, seen = [start], {start}
        while path and goal not in seen and len(seen) < _MOST_STATES:
            state = path[-1]
            for i in sorted(state ^ goal):
                if state ^ {i} not in seen and traffic(state, i) > least:
                    path.append(state ^ {i})
                    seen.add(state ^ {i})
                    break
            else:
                path.pop()
        if goal in seen:
            return goal
        return max(seen, key=lambda state: height(state) - len(state ^ goal))

    near, far = frozenset[int](), frozenset(differing.tolist())
    for _ in range(2):  # the first round may end before it has tried every easy change
        near = approach(near, far)
        far = approach(far, near)
    return None if near == far else (values(near), values(far))
