"""Markdown tables and PNG figures."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

COLOURS = {"GS": "C3", "HBS": "C1", "TGS": "C2", "wTGS": "C0", "mixed": "C0", "student-t": "C2"}


def number(value: float) -> str:
    """Two significant digits, or a dash for NaN."""
    if np.isnan(value):
        return "–"
    if np.isinf(value):
        return "∞"
    mantissa, exponent = f"{value:.1e}".split("e")
    if -3 < int(exponent) < 3:
        return f"{float(f'{value:.1e}'):.{max(1 - int(exponent), 0)}f}"
    return f"{mantissa}e{int(exponent)}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write(path: Path, *paragraphs: str) -> None:
    path.write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")


def panels(rows: int, columns: int, height: float = 2.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.0 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=90)
