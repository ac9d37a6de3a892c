"""Run each workload on a GPU and on the CPU. Check that they agree, and print their speeds."""

import argparse
import functools
import sys

import numpy as np
import xarray as xr

import sweep
from benchmarks.accelerator.workloads import WORKLOADS, loads, simulated
from benchmarks.timing import race

STUDIES = {name: each.study for name, each in WORKLOADS.items()} | {
    "events": simulated(loads(20, 32) | {"discipline": "lcfs"})
}


def disagreement(cube: xr.Dataset, reference: xr.Dataset) -> float:
    """Return the largest difference, as a share of what is allowed.

    Formulas may differ by 10⁻⁹ of a value. Simulations draw the same customers, but rounding can
    change a fate, so they may differ by three standard errors.
    """
    if not cube["status"].equals(reference["status"]):
        return np.inf
    worst = 0.0
    for name in (x for x in map(str, reference) if x != "status" and not x.endswith("_se")):
        allowed = 1e-9 * abs(reference[name]) + 3 * reference.get(f"{name}_se", 0) + 1e-250
        apart = abs(cube[name] - reference[name]) / allowed
        same = (cube[name] == reference[name]) | (cube[name].isnull() & reference[name].isnull())
        worst = max(worst, float(apart.where(~same, 0).fillna(np.inf).max()))
    return worst


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--device", default="gpu")
    arguments, agreed = parser.parse_args(), True
    for name in arguments.names or STUDIES:
        run = functools.partial(sweep.run, STUDIES[name], progress=False)
        (there, here), cubes, _ = race(
            *(functools.partial(run, device=x) for x in (arguments.device, "cpu")), rounds=2
        )
        agrees = disagreement(*cubes) <= 1
        print(
            f"{name:<16} {there:8.3f} s on {cubes[0].attrs['device']}, {here:8.3f} s on the CPU: "
            f"{here / there:5.1f}x, and the results {'agree' if agrees else 'DIFFER'}",
            flush=True,
        )
        agreed &= agrees
    sys.exit(int(not agreed))


if __name__ == "__main__":
    try:
        main()
    except sweep.StudyError as refusal:
        sys.exit(str(refusal))
