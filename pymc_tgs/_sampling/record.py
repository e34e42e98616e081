"""What is kept of a chain: active sets, and inclusion probabilities in batches of draws."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_tgs._base.types import Array

MOST_BATCHES = 32


class Batches:
    """Weighted means of consecutive draws. At `MOST_BATCHES`, neighbours are merged in pairs."""

    def __init__(self) -> None:
        self.means: list[Array] = []
        self.log_weights: list[float] = []
        self._length, self._draws = 1, 0

    def add(self, values: Array, log_weight: float) -> None:
        if self._draws == MOST_BATCHES * self._length:
            self._length *= 2
            for k in range(MOST_BATCHES // 2):
                self._merge(k, self.means.pop(k + 1), self.log_weights.pop(k + 1))
        if self._draws % self._length:
            self._merge(-1, values, log_weight)
        else:
            if self.means:
                self.means[-1] = self.means[-1].astype(np.float32)
            self.means.append(values)
            self.log_weights.append(log_weight)
        self._draws += 1

    def _merge(self, k: int, values: Array, log_weight: float) -> None:
        if log_weight > -np.inf:
            self.log_weights[k] = np.logaddexp(self.log_weights[k], log_weight)
            # The open batch is summed in double precision, as it may hold very many draws.
            mean: Array = self.means[k].astype(np.float64 if k == -1 else np.float32)
            mean += float(np.exp(log_weight - self.log_weights[k])) * (values - mean)
            self.means[k] = mean


class Record:
    def __init__(self) -> None:
        self.active: list[Array] = []
        self.effects: list[Array] = []
        self.values: dict[str, list] = defaultdict(list)
        self.stats: dict[str, list] = defaultdict(list)
        self.probabilities, self.corrections = Batches(), Batches()
        self.corrected = np.zeros(0, np.int64)  # the few predictors that have corrections

    def add(
        self,
        active: Array,
        probability: Array,
        correction: Array | None,
        values: Mapping[str, Array],
        stats: Mapping[str, Any],
    ) -> None:
        self.probabilities.add(probability, stats["log_weight"])
        correction = np.zeros(0, np.float32) if correction is None else self._compact(correction)
        self.corrections.add(correction, stats["log_weight"])
        self.active.append(active.astype(np.int32))
        for kept, new in ((self.values, values), (self.stats, stats)):
            for name, value in new.items():
                kept[name].append(value)

    def _compact(self, correction: Array) -> Array:
        if np.count_nonzero(correction) > np.count_nonzero(correction[self.corrected]):
            new = np.setdiff1d(np.flatnonzero(correction), self.corrected)
            self.corrected = np.append(self.corrected, new)
            self.corrections.means[:] = [np.pad(m, (0, len(new))) for m in self.corrections.means]
        return correction[self.corrected]


def stack_batches(records: list[Record]) -> tuple[Array, Array]:
    """Probabilities by (chain, batch, predictor), and log weights by (chain, batch)."""
    batches = np.array([record.probabilities.means for record in records], np.float32)
    return batches, np.array([record.probabilities.log_weights for record in records])


def stack_corrections(records: list[Record]) -> tuple[Array, Array]:
    """The predictors that any chain corrects, and their corrections by (chain, batch, those)."""
    positions = np.unique(np.concatenate([record.corrected for record in records]))
    out = np.zeros((len(records), len(records[0].corrections.means), len(positions)), np.float32)
    for part, record in zip(out, records, strict=True):
        part[:, np.searchsorted(positions, record.corrected)] = record.corrections.means
    return positions, out


def stack_padded(chains: list[list[Array]], padding: float) -> Array:
    width = max(1, *(len(row) for chain in chains for row in chain))
    out = np.full((len(chains), len(chains[0]), width), padding, chains[0][0].dtype)
    for c, chain in enumerate(chains):
        for d, row in enumerate(chain):
            out[c, d, : len(row)] = row
    return out
