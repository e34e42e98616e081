"""Run one of the R scripts beside this file, on arrays that are passed as files."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np


def run(rscript: str, script: str, jobs: Iterable[dict[str, Any]]) -> list:
    """The script's answer to each job, from one session with one thread. See jobs.R."""
    with tempfile.TemporaryDirectory() as name:
        folder, listed = Path(name), []
        for k, job in enumerate(jobs):
            arrays = {key: value for key, value in job.items() if isinstance(value, np.ndarray)}
            for key, array in arrays.items():
                array.T.astype(float, copy=False).tofile(folder / f"{k + 1}.{key}")
            shapes = {key: array.shape for key, array in arrays.items()}
            listed.append({key: job[key] for key in job.keys() - arrays} | {"shapes": shapes})
        (folder / "jobs.json").write_text(json.dumps(listed))
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(
            [rscript, "jobs.R", script, name],
            cwd=Path(__file__).parent,
            env=os.environ | threads,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(f"{script} failed:\n{done.stderr[-2000:]}")
        return json.loads((folder / "answers.json").read_text())
