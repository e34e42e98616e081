"""Reproduce the figures and tables of Zanella and Roberts (2019)."""

import argparse
import logging
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from examples.paper import agreement, bivariate, efficiency, normals, running
from examples.paper.options import Options

EXPERIMENTS = {
    "bivariate": bivariate.run,
    "normals": normals.run,
    "running": running.run,
    "tables": efficiency.run,
    "tgfb": agreement.run,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the directory to write to")
    parser.add_argument("--quick", action="store_true", help="short runs, as a check of the code")
    parser.add_argument("--tgfb", type=Path, help="a CSV file with y and one column a gene")
    parser.add_argument("--tgfb172", type=Path, help="a CSV file whose first column names genes")
    parser.add_argument("--only", choices=EXPERIMENTS, help="run one experiment")
    parser.add_argument("--runs", type=int, help="default: 50 for tables, 20 for normals and tgfb")
    given = vars(parser.parse_args(arguments))
    only, options = given.pop("only"), Options(**given)
    if options.runs is not None and options.runs < 2:
        parser.error("--runs must be at least 2, to give a variance")
    if options.tgfb172 and not options.tgfb:
        parser.error("--tgfb172 names columns of the file given by --tgfb")
    for path in (options.tgfb, options.tgfb172):
        if path and not path.is_file():
            parser.error(f"{path} is not a file")
    options.out.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc.tgs").setLevel(logging.WARNING)  # each step logs its path
    with threadpool_limits(1):  # idle BLAS threads spin, which would count as CPU time
        for name in [only] if only else EXPERIMENTS:
            start = time.perf_counter()
            EXPERIMENTS[name](options)
            print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
