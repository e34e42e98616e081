"""Run a model in JAGS, through its command line."""

import re
import resource
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Jags(NamedTuple):
    code: str
    data: dict[str, Any]
    start: dict[str, Any]

    def chain(
        self, shapes: dict[str, tuple], tune: int, draws: int, seed: int
    ) -> tuple[dict, float]:
        """The draws of these variables, and their CPU seconds without compiling and writing."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            seeding = f'.RNG.name <- "base::Mersenne-Twister"\n.RNG.seed <- {seed}\n'
            (folder / "model").write_text(f"model {{\n{self.code}\n}}\n")
            (folder / "data").write_text(_dump(self.data))
            (folder / "start").write_text(_dump(self.start) + seeding)
            setup = ['model in "model"', 'data in "data"', "compile", 'parameters in "start"']
            setup += ["initialize"]
            sampling = [f"update {tune}", *(f"monitor {var}" for var in shapes), f"update {draws}"]
            seconds = _run(folder, setup + sampling) - _run(folder, setup)
            _run(folder, [*setup, *sampling, "coda *"])
            values = pd.read_csv(folder / "CODAchain1.txt", sep=r"\s+", header=None)[1].to_numpy()
            found = {var: np.zeros((draws, *shape)) for var, shape in shapes.items()}
            for line in (folder / "CODAindex.txt").read_text().splitlines():
                label, first, last = line.split()
                var, *index = re.findall(r"\w+", label)
                place = (slice(None), *(int(i) - 1 for i in index))
                found[var][place] = values[int(first) - 1 : int(last)]
        return found, seconds


def _dump(arrays: dict[str, Any]) -> str:
    """In R's notation."""
    lines = []
    for name, array in arrays.items():
        text = f"c({', '.join(map(str, np.ravel(array, order='F').tolist()))})"
        if np.ndim(array) > 1:
            text = f"structure({text}, .Dim = c{np.shape(array)})"
        lines.append(f"{name} <- {text}\n")
    return "".join(lines)


def _run(folder: Path, commands: list[str]) -> float:
    (folder / "script").write_text("\n".join([*commands, "exit\n"]))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(["jags", "script"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
