"""Short names for the types that most signatures have."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
Rng: TypeAlias = np.random.Generator
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | Rng | None
