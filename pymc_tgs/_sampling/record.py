"""What is kept of a chain: active sets, and inclusion probabilities in batches of draws."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

MOST_BATCHES = 32


class Record:
    """When the batches run out, neighbours are merged. So there are 16 to 32 after any start."""

    def __init__(self) -> None:
        self.active: list[np.ndarray] = []
        self.effects: list[np.ndarray] = []
        self.values: dict[str, list] = defaultdict(list)
        self.stats: dict[str, list] = defaultdict(list)
        self.batches: list[np.ndarray] = []
        self.log_weights: list[float] = []
        self._length = 1

    def add(
        self,
        active: np.ndarray,
        probability: np.ndarray,
        values: Mapping[str, Any],
        stats: Mapping[str, Any],
    ) -> None:
        if len(self.active) == MOST_BATCHES * self._length:
            self._length *= 2
            for k in range(MOST_BATCHES // 2):
                self._merge(k, self.batches.pop(k + 1), self.log_weights.pop(k + 1))
        if len(self.active) % self._length:
            self._merge(-1, probability, stats["log_weight"])
        else:
            if self.batches:
                self.batches[-1] = self.batches[-1].astype(np.float32)
            self.batches.append(probability)
            self.log_weights.append(stats["log_weight"])
        self.active.append(active.astype(np.int32))
        for kept, new in ((self.values, values), (self.stats, stats)):
            for name, value in new.items():
                kept[name].append(value)

    def _merge(self, k: int, probability: np.ndarray, log_weight: float) -> None:
        if log_weight > -np.inf:
            self.log_weights[k] = np.logaddexp(self.log_weights[k], log_weight)
            # The open batch is summed in double precision, as it may hold very many draws.
            mean: np.ndarray = self.batches[k].astype(np.float64 if k == -1 else np.float32)
            mean += float(np.exp(log_weight - self.log_weights[k])) * (probability - mean)
            self.batches[k] = mean


def stack_batches(records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities by (chain, batch, predictor), and log weights by (chain, batch)."""
    batches = np.array([record.batches for record in records], np.float32)
    return batches, np.array([record.log_weights for record in records])


def stack_padded(chains: list[list[np.ndarray]], padding: float) -> np.ndarray:
    width = max(1, *(len(row) for chain in chains for row in chain))
    out = np.full((len(chains), len(chains[0]), width), padding, chains[0][0].dtype)
    for c, chain in enumerate(chains):
        for d, row in enumerate(chain):
            out[c, d, : len(row)] = row
    return out
