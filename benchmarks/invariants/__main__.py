"""Check random studies for a wrong number marked ok. It fails if it finds one."""

import argparse
import multiprocessing
import sys
from collections import Counter

import numpy as np

from benchmarks.invariants import examine
from benchmarks.invariants.studies import ALIKE, random_study
from sweep.study.chunking import cores

LEAST_OK = 0.9  # of the ordinary studies, so that flagging is no way out


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.invariants", description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first study")
    arguments = parser.parse_args()
    seeds, reports = range(arguments.first, arguments.first + arguments.studies), []
    # A new process now and then keeps the compiled code from filling the memory.
    with multiprocessing.get_context("spawn").Pool(cores(), maxtasksperchild=8) as pool:
        for report in pool.imap_unordered(examine, seeds, chunksize=ALIKE):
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
