"""Workloads over time: 48 steps of length 6, with about 100 arrivals in a unit of time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import sweep
from benchmarks.timing import Row, race, require_agreement
from sweep.engine import forecast
from sweep.running import load
from sweep.study.chunking import Hardware, cores, plan_chunks

RATES, STEP, SERVERS = 100 * (1 + 0.3 * np.sin(2 * np.pi * np.arange(48) / 48)), 6.0, 110


def _day(
    method: str, thetas: Any, metrics: Any = ("p_abandon", "mean_wait"), **transient: Any
) -> Any:
    return sweep.run(
        model="queue",
        method=method,
        metrics=list(metrics),
        parameters={"patience_rate": thetas, "servers": SERVERS},
        transient={"step": STEP, "arrival_rate": RATES, **transient},
    )


def simulated() -> Iterator[Row]:
    from benchmarks.numba_queues import day

    thetas = np.geomspace(0.25, 4, 16)
    (by_arrivals, usual, numba), (cube, _, totals), compiling = race(
        lambda: _day("simulate", thetas, shares="arrivals", shift_end="finish"),
        lambda: _day("simulate", thetas),
        lambda: day(RATES, STEP, SERVERS, thetas, 64),
    )
    for name, total in zip(("p_abandon", "mean_wait"), totals[1:], strict=True):
        require_agreement(cube[name], total / totals[0], 9 * cube[f"{name}_se"].values)
    count = totals[0].sum()
    yield Row(
        "day, by arrivals",
        count / by_arrivals,
        "Numba",
        count / numba,
        "customers",
        f"compile {compiling:.1f} s",
    )
    yield Row("day, at the defaults", count / usual, "Numba", count / numba, "customers")


def _by_expm(theta: float) -> np.ndarray:
    """The mean queue of each step, which a last row of the generator accumulates."""
    present = np.arange(int(SERVERS + 20 / theta + 9 * np.sqrt(130 / theta)))
    waiting = np.maximum(present - SERVERS, 0)
    down, law, means = present - waiting + theta * waiting, np.eye(1, len(present) + 1)[0], []
    for rate in RATES:
        up = np.append(np.full(len(present) - 1, rate), 0)
        flows = sparse.diags([up[:-1], -up - down, down[1:]], [-1, 0, 1])
        generator = sparse.bmat(
            [[flows, None], [waiting[None] / len(present), np.zeros((1, 1))]], "csr"
        )
        law = expm_multiply(STEP * generator, law)
        means.append(law[-1] * len(present) / STEP)
        law[-1] = 0
    return np.array(means)


def exact() -> Iterator[Row]:
    """SciPy holds Python's lock, so it runs on one thread and has its rate doubled."""
    thetas = np.geomspace(0.25, 4, 256)
    (ours, scipy), (cube, theirs), compiling = race(
        lambda: _day("exact", thetas, ["mean_queue", "p_abandon"]),
        lambda: list(map(_by_expm, thetas[32::64])),
        rounds=1,
    )
    require_agreement(cube["mean_queue"][32::64], theirs, 1e-7)
    yield Row(
        "days-exact",
        256 / ours,
        "SciPy's expm_multiply",
        cores() * 4 / scipy,
        "days",
        f"compile {compiling:.1f} s",
    )

    study = {"model": "queue", "metrics": ["p_abandon"], "parameters": {"patience_rate": 1}}
    transient = {"step": STEP, "arrival_rate": RATES}
    solve = {"over": "servers", "metric": "p_abandon", "at_most": 0.05}
    plan = sweep.run(study, transient=transient, solve=solve)["required_servers"]
    (solving, once), (_, planned), _ = race(
        lambda: sweep.run(study, transient=transient, solve=solve),
        lambda: sweep.run(study, transient=transient | {"servers": plan}),
        rounds=2,
    )
    require_agreement(planned["p_abandon"], 0, 0.05)
    yield Row(
        "day-staffing",
        1 / solving,
        "one evaluation",
        1 / once,
        "runs",
        f"the time of {solving / once:.0f} evaluations",
    )


def long_days() -> Iterator[Row]:
    """Staffing ten times as many steps, and what `sweep check` says that it takes."""

    def study(steps: int) -> dict[str, Any]:
        noise = np.random.default_rng(0).normal(1, 0.05, steps)
        return {
            "model": "queue",
            "metrics": ["p_abandon"],
            "parameters": {"patience_rate": 1},
            "transient": {"step": STEP, "arrival_rate": np.resize(RATES, steps) * noise},
            "solve": {"over": "servers", "metric": "p_abandon", "at_most": 0.05},
        }

    (long, short), cubes, compiling = race(
        lambda: sweep.run(study(960)), lambda: sweep.run(study(96)), rounds=2
    )
    for cube in cubes:
        require_agreement(cube["p_abandon"], 0, 0.05)
    checked = load(study(960), {})[0]
    machine = Hardware(cores(), seconds=forecast.seconds_per_cell(checked))
    said = forecast.seconds_in_all(checked, plan_chunks(checked, None, machine), machine)
    note = (
        f"{long / short:.1f} times as long; {long + compiling:.0f} s, where check says {said:.0f}"
    )
    yield Row("long-day", 960 / long, "a day of 96 steps", 96 / short, "steps", note)
