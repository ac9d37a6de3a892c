"""Check random studies for a wrong number marked ok. It fails if it finds one."""

import argparse
import multiprocessing
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.invariants import Report, examine
from benchmarks.invariants.studies import ALIKE, random_study
from sweep.study.chunking import cores

LEAST_OK = 0.9  # of the ordinary studies, so that flagging is no way out


def examine_all(seeds: range) -> Iterator[Report]:
    """Examine the studies on every core. A process that crashes is an error, and not a wait."""
    # New processes now and then keep the compiled code from filling the memory.
    batch = 8 * ALIKE * cores()
    for start in range(0, len(seeds), batch):
        with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
            yield from pool.map(examine, seeds[start : start + batch], chunksize=ALIKE)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.invariants", description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first study")
    arguments = parser.parse_args()
    reports = []
    for report in examine_all(range(arguments.first, arguments.first + arguments.studies)):
        reports.append(report)
        if report.complaints:
            study = random_study(report.seed).study()
            print(f"Seed {report.seed}: {study}", *report.complaints, sep="\n  ", flush=True)
    wrong = sum(bool(x.complaints) for x in reports)
    ordinary = [x.ok for x in reports if x.ordinary]
    for name, count in Counter(name for x in reports for name in x.checks).most_common():
        print(f"{count:6,} {name.replace('_', ' ')}")
    print(f"{len(reports):,} studies, of which {wrong} break an invariant")
    print(f"{np.mean(ordinary):.1%} of the {len(ordinary):,} ordinary ones are ok")
    sys.exit(int(wrong > 0 or np.mean(ordinary) < LEAST_OK))


if __name__ == "__main__":
    main()
