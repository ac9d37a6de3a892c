"""Print the coverage of each kind of system."""

import argparse

import numpy as np

from benchmarks.coverage import KINDS, T95, Score, panel


def row(name: str, scores: list[Score], gradients: bool) -> str:
    scores = [x for x in scores if x.is_gradient.any() or not gradients]
    z, many, is_gradient = (np.concatenate([x[i] for x in scores if x.ok]) for i in (3, 4, 5))
    z, many = z[is_gradient == gradients], many[is_gradient == gradients]
    ok, covered = np.mean([x.ok for x in scores]), np.mean(np.abs(z) <= T95)
    return (
        f"| {name} | {len(scores)} | {ok:.0%} | {len(z):,} | {covered:.1%} | "
        f"{np.sqrt(np.mean(z[many] ** 2)):.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--each", type=int, default=24, help="systems of each kind")
    parser.add_argument("--misses", action="store_true", help="list those flagged, or far out")
    arguments = parser.parse_args()
    scores = panel(arguments.each, arguments.kinds)
    print("| Kind | Systems | Ok | Intervals | Cover | Deviation of z |\n" + "| --- " * 6 + "|")
    for kind in arguments.kinds:
        print(row(kind, [x for x in scores if x.kind == kind], kind.startswith("gradients")))
    print(row("All values", scores, False))
    if any(x.is_gradient.any() for x in scores):
        print(row("All gradients", scores, True))
    for each in scores if arguments.misses else ():
        if not each.ok or not np.abs(each.z).max(initial=0) < 3.5:
            print(each.ok, each.z.round(1), each.study)


if __name__ == "__main__":
    main()
