"""Several variables as one flat vector."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_tgs._base.types import Array
from pymc_tgs._compat.pytensor import like
from pymc_tgs._jump.cells import Cells, centre, spread

Point = dict[str, np.ndarray]
Bounds = tuple[np.ndarray, np.ndarray]
MOST_VALUES = 2048
"""A larger support is never gone through whole."""


class Layout:
    """Where each variable's elements lie in the vector."""

    def __init__(self, vars: Sequence[Variable], point: Mapping[str, Array]):
        self.vars = list(vars)
        self.shapes = {var.name: np.shape(point[var.name]) for var in vars}
        self.slices, self.size = {}, 0
        for var in vars:
            start, self.size = self.size, self.size + np.size(point[var.name])
            self.slices[var.name] = slice(start, self.size)

    def pack(self, point: Mapping[str, Array], dtype: type = float) -> Array:
        flat: Array = np.empty(self.size, dtype)
        for name, place in self.slices.items():
            flat[place] = np.asarray(point[name]).ravel()
        return flat

    def split(self, flat: Array) -> Point:
        """Each variable's part of a vector, in that variable's shape."""
        return {name: flat[at].reshape(self.shapes[name]) for name, at in self.slices.items()}

    def unpack(self, flat: Array) -> Point:
        parts = self.split(flat)
        return {var.name: parts[var.name].astype(var.dtype) for var in self.vars}

    def decode(self, x: Array) -> Point:
        """The variables' values at a sampler's state."""
        return self.unpack(x)

    def centre(self, point: Mapping[str, Array]) -> None:
        """Prepare to encode the point and its neighbours."""

    def holds(self, point: Mapping[str, Array]) -> bool:
        return True

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return {}

    def lowest_values(self) -> dict[str, float]:
        return {}

    def views(self, flat: Variable) -> dict[Variable, Variable]:
        """Each variable as a function of a symbolic flat vector."""
        views = {}
        for var in self.vars:
            place, shape = self.slices[var.name], self.shapes[var.name]
            part = flat[place].reshape(shape) if shape else flat[place.start]
            views[var] = like(var, pt.cast(part, var.dtype))
        return views


class Space(Layout):
    """Discrete variables as a vector of places among the values that each coordinate may take.

    Those are all of its support, unless ``room`` limits the variable to a cell of that many
    points. Whoever moves such a cell (see `_jump.cells`) changes what a place means.
    """

    def __init__(
        self,
        bounds: Mapping[Variable, Bounds],
        point: Mapping[str, Array],
        room: Mapping[Variable, int] | None = None,
    ):
        super().__init__(list(bounds), point)
        lowest, highest = (
            self.pack({var.name: ends[side] for var, ends in bounds.items()}, np.int64)
            for side in (0, 1)
        )
        self.counts = highest - lowest + 1
        for var, most in (room or {}).items():
            self.counts[self.slices[var.name]] = self.counts[self.slices[var.name]].clip(max=most)
        self.is_cut = self.counts <= highest - lowest
        self.has_cells = bool(self.is_cut.any())
        self.low, self.stride, self.live = lowest.copy(), np.ones_like(lowest), self.counts.copy()
        self.cells = Cells(lowest, highest, self.counts, self.low, self.stride, self.live)
        self.starts = np.cumsum(self.counts) - self.counts
        self.slots = int(self.counts.sum())
        self._stats = list(filter(None, map(self._plan_stat, self.slices)))
        self.centre(point)

    def centre(self, point: Mapping[str, Array]) -> None:
        if self.has_cells:
            centre(self.cells, self.pack(point, np.int64))

    def holds(self, point: Mapping[str, Array]) -> bool:
        values = self.pack(point, np.int64)
        return bool(((values >= self.cells.lowest) & (values <= self.cells.highest)).all())

    def encode(self, point: Mapping[str, Array]) -> Array:
        x = self.pack(point, np.int64) - self.low
        return x // self.stride if self.has_cells else x

    def decode(self, x: Array) -> Point:
        return self.unpack(self.low + (x * self.stride if self.has_cells else x))

    def likeliest(self, probability: Array) -> Array:
        """Each coordinate's place of the highest probability, given that of each slot."""
        by_coordinate = np.lexsort((-probability, np.repeat(np.arange(self.size), self.counts)))
        return by_coordinate[self.starts] - self.starts

    def is_binary(self, name: str) -> bool:
        place = self.slices[name]
        return bool((self.cells.lowest[place] == 0).all() & (self.cells.highest[place] == 1).all())

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return {stat.name: stat.shape for stat in self._stats}

    def lowest_values(self) -> dict[str, float]:
        """Stats that say which value each variable's first probability is of."""
        others = (name for name in self.slices if not self.is_binary(name))
        return {f"{k}_lowest_value": float(self.cells.lowest[self.slices[k]].min()) for k in others}

    def stats(self, probability: Array) -> Point:
        """Sampler stats from the probability of each slot."""
        found = {}
        for name, shape, place, least, slots in self._stats:
            if slots is not None:
                found[name] = probability[slots].astype(np.float32).reshape(shape)
                continue
            found[name] = np.zeros(shape, np.float32)
            by_value = found[name].reshape(place.stop - place.start, -1)
            spread(self.cells, place.start, self.starts, probability, least, by_value)
        return found

    def _plan_stat(self, name: str) -> "_Stat | None":
        place, shape = self.slices[name], self.shapes[name]
        lowest, starts = self.cells.lowest[place], self.starts[place]
        if self.is_binary(name):
            return _Stat(probability_stat(name), shape, place, 1, starts + 1)
        span = int(self.cells.highest[place].max() - lowest.min()) + 1
        is_too_wide = (self.cells.highest[place] - lowest).max() >= MOST_VALUES
        if is_too_wide or (span > 8 and span * len(lowest) > 10_000):  # it would dwarf the draws
            return None
        is_plain = (self.counts[place] == span).all()
        slots = slice(starts[0], starts[-1] + span) if is_plain else None
        return _Stat(f"{name}_value_probability", (*shape, span), place, int(lowest.min()), slots)


class _Stat(NamedTuple):
    name: str
    shape: tuple[int, ...]
    place: slice  # of the variable's coordinates
    least: int  # the value that the first probability is of
    slots: Array | slice | None  # None if the values have to be spread out


def names_of(vars: Sequence[Variable]) -> str:
    """For a message."""
    return ", ".join(var.name for var in vars[:5]) + ", ..." * (len(vars) > 5)


def probability_stat(name: str) -> str:
    return f"{name}_probability"


def correction_stat(name: str) -> str:
    return f"{name}_correction"
