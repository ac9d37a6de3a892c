"""Compile for an A100 and an H100, and fail if a program launches or waits more than it may."""

import sys

from benchmarks.accelerator.compilers import GPUS, engine_cubins, first_program
from benchmarks.accelerator.counting import count
from benchmarks.accelerator.workloads import WORKLOADS, Workload
from sim_gpu.recursions.lockstep import BLOCK


def within_limits(name: str, workload: Workload) -> bool:
    program, simulates = first_program(workload.study), workload.study.get("method") == "simulate"
    turns, good = 0 if simulates else program.turns_of_open_loops(), True
    for gpu in GPUS:
        found = count(program.compiled_for(gpu))
        launches = found.launches / (BLOCK if simulates else 1)
        waits = max(turns, found.open_loops) + found.branches
        passes = launches <= workload.launches and waits <= workload.waits
        counted = (
            f"{launches:.2f} launches a customer, {waits} waits for {BLOCK} customers"
            if simulates
            else f"{launches:.0f} launches with one turn of each loop, {waits} waits a call"
        )
        print(f"{name:<16} {gpu.name}  {counted}{'' if passes else ': TOO MANY'}", flush=True)
        good &= passes
    return good


def main() -> None:
    chosen = sys.argv[1:] or [*WORKLOADS, "events"]
    verdicts = [within_limits(name, WORKLOADS[name]) for name in chosen if name != "events"]
    if "events" in chosen:
        for gpu, size in engine_cubins().items():
            print(f"{'events':<16} {gpu}  one kernel of {size / 1000:,.0f} kB")
    sys.exit(int(not all(verdicts)))


if __name__ == "__main__":
    main()
