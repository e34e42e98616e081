"""The functions that every formula may call."""

from typing import Any

import numpy as np

from pymc_tgs._regression.formula.arithmetic import real__, whole__

_FURTHEST = 0.5  # of the spline's range, beyond its ends: even a straight line is a guess
_STEP = 1e-6  # of the spline's range, for its slope at an end


def transforms() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        """Beyond its outer knots it goes on as a straight line, as a cubic would soon be absurd."""
        if "extrapolation" in options:
            return basis_spline(x, *args, _state=_state, **options)

        def at(points: Any) -> Any:
            return basis_spline(points, *args, _state=_state, extrapolation="extend", **options)

        x = np.asarray(x, float)
        columns = at(x)  # the first call sets the knots
        low, high = _state["lower_bound"], _state["upper_bound"]
        ends = x.clip(low, high)
        for far in x[np.abs(x - ends) > _FURTHEST * (high - low)]:
            raise ValueError(
                f"the spline knows the values from {low:g} to {high:g}, and {far:g} is too far "
                "beyond them. Drop such rows, or give bs the option extrapolation='clip'"
            )
        step = _STEP * (high - low) * np.where(x < low, 1, -1)
        outer, inner = at(ends), at(ends + step)
        for k in columns:
            columns[k] = outer[k] + (x - ends) * (inner[k] - outer[k]) / step
        return columns

    own = {
        "bs": bs,
        "factor": TRANSFORMS["C"],
        "sqrt": np.sqrt,
        "real__": real__,
        "whole__": whole__,
    }
    return {**TRANSFORMS, **own}
