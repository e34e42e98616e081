"""Compare a fast source with the plain logp: when it is built, and now and then in the run."""

import numpy as np
from numpy.random import Generator
from pymc.exceptions import SamplingError

from pymc_tgs._base.errors import Unrecognised
from pymc_tgs._chain.source import Source, neighbours
from pymc_tgs._graph.layout import Point

# Nearly collinear columns cost the fast paths digits, most of all in large ratios.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-4


def check(source: Source) -> None:
    """Pass over a source that is wrong near the reference point."""
    rng = np.random.default_rng(0)
    point = source.target.snapshot.jittered(rng)  # coefficients of zero would hide any error
    for there in (point, neighbours(source.target.layout, point, rng)[0]):
        if (mismatch := _mismatch(source, there, rng)) is not None:
            raise Unrecognised(mismatch)


def audit(source: Source, point: Point, number: int) -> None:
    """Stop a chain whose source is wrong at a state that it has reached."""
    # Not the chain's generator: the trace must not depend on when it is audited.
    if (mismatch := _mismatch(source, point, np.random.default_rng(number))) is not None:
        raise SamplingError(
            f"The draws can't be trusted: at {source.target.show(point)}, {mismatch}. "
            f"{source.general_path}. If the model's data were not changed in place, this is a "
            "fault of pymc-tgs: please report it."
        )


def _mismatch(source: Source, point: Point, rng: Generator) -> str | None:
    target = source.target
    if not np.isfinite(here := target.logp(point)):
        return None
    target.layout.centre(point)
    for other, fast in source.compare(point, rng):
        plain = target.logp(other) - here
        rounding = _ABSOLUTE + target.resolution * abs(here)
        if not (np.isnan(plain) or np.isclose(fast, plain, _RELATIVE, rounding)):
            return (
                f"a move changes the logp by {plain:.6g}, but by {fast:.6g} according to "
                f"{source.description}"
            )
    return None
