"""Race seeded random studies against general loops in Numba, and print the ratios of speed."""

import argparse
import functools
import statistics

import sweep
from benchmarks.panel.studies import Contest, of_formulas, of_simulations
from benchmarks.timing import race

WORST = 5


def contest_of(seed: int, number: int) -> Contest:
    return (of_simulations if number % 2 else of_formulas)(1000 * seed + number)


def speed_ratio(contest: Contest) -> float:
    """Return how many times as fast a whole run is as the loop, after both have compiled."""
    ours = functools.partial(sweep.run, contest.study, progress=False)
    (seconds, numba), (cube, theirs), _ = race(ours, contest.loop_for(ours()), rounds=2)
    contest.check(cube, theirs)
    return numba / seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.panel", description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="of studies; by default 0 to 59")
    parser.add_argument("--seed", type=int, default=0)
    arguments, ratios = parser.parse_args(), {}
    for number in arguments.numbers or range(60):
        contest = contest_of(arguments.seed, number)
        ratios[number] = speed_ratio(contest)
        print(
            f"{number:3} {ratios[number]:6.2f}x  {contest.study['method']}: {contest.about}",
            flush=True,
        )
    for kind, parities in (("Formulas", {0}), ("Simulations", {1}), ("All", {0, 1})):
        if some := [ratio for number, ratio in ratios.items() if number % 2 in parities]:
            mean = statistics.geometric_mean(some)
            print(f"{kind}: a geometric mean of {mean:.2f}x, and {min(some):.2f}x at worst")
    print("The slowest are numbers", *sorted(ratios, key=ratios.__getitem__)[:WORST])


if __name__ == "__main__":
    main()
