"""Check many seeds, and print each disagreement as it is found."""

import argparse
import logging
import sys
from collections import defaultdict
from functools import partial
from multiprocessing import get_context

from tests.generated.compare import check


def results_of(check, seeds, workers):
    if workers == 1:
        logging.disable(logging.ERROR)
        yield from map(check, seeds)
        return
    # Compiled code is never freed, so a worker is replaced before it grows too large.
    with get_context("spawn").Pool(workers, logging.disable, (logging.ERROR,), 25) as pool:
        yield from pool.imap_unordered(check, seeds)


def print_counts(results, key):
    groups = defaultdict(list)
    for result in results:
        groups[getattr(result, key)].append(result)
    print(f"\nmodels  disagree  CPU s each  {key}")
    for name, group in sorted(groups.items()):
        wrong, seconds = sum(bool(r.problem) for r in group), sum(r.seconds for r in group)
        print(f"{len(group):6}  {wrong:8}  {seconds / len(group):10.2f}  {name}")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="the number of seeds")
    parser.add_argument("--workers", type=int, default=1, help="the number of processes")
    parser.add_argument("--sums", action="store_true", help="check summed logps, and do not sample")
    arguments, results = parser.parse_args(), []
    seeds = range(arguments.first, arguments.first + arguments.count)
    for result in results_of(partial(check, samples=not arguments.sums), seeds, arguments.workers):
        results.append(result)
        if result.problem:
            print(result, flush=True)
    print_counts(results, "family")
    print_counts(results, "path")
    wrong = sum(bool(result.problem) for result in results)
    print(f"\n{wrong} of {len(results)} models disagree.")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
