"""The mean of what tuning sees."""

from dataclasses import dataclass
from typing import Any


@dataclass
class RecentMean:
    """The k-th value has the weight k, since a chain's first draws may be far off."""

    value: Any = 0.0
    count: int = 0

    def add(self, value: Any) -> None:
        self.count += 1
        self.value = self.value + 2 / (self.count + 1) * (value - self.value)
