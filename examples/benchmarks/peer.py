"""Run millipede: ``python peer.py DATA.npz RESULT.npz JOB``, in millipede's own environment.

JOB is JSON with the fields family, options (for the selector), flips, burn_in and seeds.
"""

import json
import sys
import time

import millipede
import numpy as np
import pandas as pd
import torch


def main(data: str, result: str, job: dict) -> None:
    torch.set_num_threads(1)
    with np.load(data) as arrays:
        frame = (
            pd.DataFrame(arrays["X"].astype(float))
            .add_prefix("x")
            .assign(y=arrays["y"].astype(float))
        )
    selector_class = getattr(millipede, f"{job['family']}LikelihoodVariableSelector")
    start, pips = time.process_time(), []
    for seed in range(job["seeds"]):
        selector = selector_class(frame, "y", **job["options"])
        selector.run(T=job["flips"], T_burnin=job["burn_in"], verbosity=None, seed=seed)
        pips.append(selector.pip.to_numpy())
        del selector
    seconds = (time.process_time() - start) / len(pips)
    np.savez(result, pips=pips, seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))
