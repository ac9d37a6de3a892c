"""Compare random systems, in which any features meet, with the plain simulator of the tests."""

import argparse
import itertools
import multiprocessing
import sys
from collections import defaultdict

import numpy as np

from sweep.study.chunking import cores
from tests.oracles.comparison import compare

LEAST_COVER, LEAST_COVER_OF_A_PAIR, OFTEN = 0.93, 0.85, 20


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("--systems", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first system")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.systems)
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        results = pool.map(compare, seeds, chunksize=1)

    by_pair = defaultdict(list)
    for each in results:
        for pair in itertools.combinations(sorted(each.features), 2):
            by_pair[pair].append(each.covered)
    pairs = {pair: np.mean(x) for pair, x in by_pair.items() if len(x) >= OFTEN}
    gaps = np.concatenate([each.all_gaps for each in results])
    covers = np.mean(gaps <= 1.96), np.mean([each.covered for each in results])
    print(f"{len(results)} systems, of which {sum(each.ok for each in results)} are ok")
    print(f"{covers[0]:.1%} of {len(gaps):,} intervals cover, or {covers[1]:.1%} by system")
    print(f"The widest gap is {gaps.max():.1f} standard errors")
    print(f"{len(pairs)} pairs of features were drawn {OFTEN} times or more. The worst are:")
    for pair in sorted(pairs, key=lambda pair: pairs[pair])[:3]:
        print(f"  {' with '.join(pair)}: {pairs[pair]:.1%}")
    for seed, each in zip(seeds, results, strict=True):
        if not each.ok or not each.all_gaps.max() < 4.5:
            print(f"Look at seed {seed}: {sorted(each.features)}")
    worst = min(pairs.values(), default=1)
    sys.exit(int(min(covers) < LEAST_COVER or worst < LEAST_COVER_OF_A_PAIR))


if __name__ == "__main__":
    main()
