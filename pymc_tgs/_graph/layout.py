"""Several variables as one flat vector."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

Point = dict[str, np.ndarray]


class Layout:
    """Where each variable's elements lie in the vector."""

    def __init__(self, vars: Sequence[Variable], point: Mapping[str, np.ndarray]):
        self.vars = list(vars)
        self.shapes = {var.name: np.shape(point[var.name]) for var in vars}
        self.slices, self.size = {}, 0
        for var in vars:
            start, self.size = self.size, self.size + np.size(point[var.name])
            self.slices[var.name] = slice(start, self.size)

    def pack(self, point: Mapping[str, np.ndarray], dtype: type = float) -> np.ndarray:
        flat: np.ndarray = np.empty(self.size, dtype)
        for name, place in self.slices.items():
            flat[place] = np.ravel(point[name])
        return flat

    def unpack(self, flat: np.ndarray) -> Point:
        return {
            var.name: flat[self.slices[var.name]].reshape(self.shapes[var.name]).astype(var.dtype)
            for var in self.vars
        }

    def decode(self, x: np.ndarray) -> Point:
        """The variables' values at a sampler's state."""
        return self.unpack(x)

    def views(self, flat: Variable) -> dict[Variable, Variable]:
        """Each variable as a function of a symbolic flat vector."""
        views = {}
        for var in self.vars:
            place, shape = self.slices[var.name], self.shapes[var.name]
            part = flat[place].reshape(shape) if shape else flat[place.start]
            views[var] = pt.cast(part, var.dtype)
        return views


class Space(Layout):
    """Discrete variables as a vector of offsets from their lowest values."""

    def __init__(
        self,
        bounds: Mapping[Variable, tuple[np.ndarray, np.ndarray]],
        point: Mapping[str, np.ndarray],
    ):
        super().__init__(list(bounds), point)
        self.low = self.pack({var.name: low for var, (low, _) in bounds.items()}, np.int64)
        high = self.pack({var.name: high for var, (_, high) in bounds.items()}, np.int64)
        self.counts = high - self.low + 1
        self.starts = np.cumsum(self.counts) - self.counts
        self.slots = int(self.counts.sum())
        self._stats = dict(filter(None, (self._plan_stat(name) for name in self.slices)))

    def encode(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.pack(point, np.int64) - self.low

    def decode(self, x: np.ndarray) -> Point:
        return self.unpack(x + self.low)

    def is_binary(self, name: str) -> bool:
        place = self.slices[name]
        return bool((self.low[place] == 0).all() and (self.counts[place] == 2).all())

    def stat_shapes(self) -> dict[str, tuple[int, ...]]:
        return {stat: slots.shape for stat, slots in self._stats.items()}

    def stats(self, probability: np.ndarray) -> Point:
        """Sampler stats from the probability of each slot."""
        padded = np.append(probability, 0.0).astype(np.float32)
        return {stat: padded[slots] for stat, slots in self._stats.items()}

    def _plan_stat(self, name: str) -> tuple[str, np.ndarray] | None:
        place, shape = self.slices[name], self.shapes[name]
        low, counts, starts = self.low[place], self.counts[place], self.starts[place]
        if self.is_binary(name):
            return probability_stat(name), (starts + 1).reshape(shape)
        span = int((low + counts).max() - low.min())
        if span > 8 and span * len(low) > 10_000:  # it would dwarf the draws
            return None
        offsets = np.arange(span) + low.min() - low[:, None]
        slots = np.where(
            (offsets >= 0) & (offsets < counts[:, None]), starts[:, None] + offsets, -1
        )
        return f"{name}_value_probability", slots.reshape(*shape, span)


def probability_stat(name: str) -> str:
    return f"{name}_probability"
