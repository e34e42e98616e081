"""What the command line tells every experiment."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    out: Path
    quick: bool = False
    tgfb: Path | None = None
    tgfb172: Path | None = None
    runs: int | None = None

    def run_count(self, default: int) -> int:
        return self.runs or (4 if self.quick else default)
