"""What a study will take, from the plans that its run will use."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from sweep.engine.evaluation import cells_of
from sweep.engine.evaluator import own_cells
from sweep.engine.progress import duration
from sweep.study import cost
from sweep.study.chunking import Chunking, Hardware, plan_chunks
from sweep.study.grid import CASE, Box, Cells, count_of, take
from sweep.study.resolved import Study

if TYPE_CHECKING:
    from sweep.engine.simulation.setup import Setup

SAMPLED_CELLS = 32
SAMPLED_CHUNKS = 16
COMPILE_SECONDS = 2.5
STEP_SECONDS = 1e-5  # for the statistics of one step of a day, in one replication
TOLERATED_LOSS_SECONDS = 600


def _simulated(study: Study, cells: Cells) -> Iterator[tuple["Setup", Cells]]:
    """Yield each case that simulates, and its cells. What a goal varies gets a typical value."""
    from sweep.engine.simulation.setup import Setup

    goal, index = study.request.goal, cells.get(CASE, np.zeros(count_of(cells), int))
    for number in np.unique(index):
        case = study.cases[number]
        case = case if case.formula.simulates else study.search_cases[number]
        if case.formula.simulates:
            own = own_cells(case, study.request, study.fields, take(cells, index == number))
            for search in goal.between_bounds if goal else ():
                typical = min(math.sqrt(max(search.low, 1e-6) * abs(search.high)), 64)
                own[search.name] = np.array(
                    math.ceil(typical) if search.kind == "whole" else typical, float
                )
            yield Setup(case, study.request, study.simulate), own


def _simulation_seconds(study: Study, setup: "Setup", cells: Cells) -> np.ndarray:
    from sweep.engine.simulation import steadiness

    simulation, options = setup.simulation(cells), study.simulate
    plan = simulation.plan
    spans = steadiness.spans_of(plan, options)
    customers = np.where(plan.unstable() & (study.request.goal is None), 0, plan.customers(spans))
    lanes = options.replications * (1 + 4 * len(study.request.gradients))
    sharing = min(study.grid.cells, 32) if options.common_random_numbers else 1
    job = setup.job(simulation, spans, options.replications)
    steps = study.timetable.schedule.steps if study.timetable else 0
    return lanes * (customers * setup.runner.seconds(plan, job, sharing) + steps * STEP_SECONDS)


def seconds_per_cell(study: Study) -> float:
    """Return the time that a cell takes on one core. A simulation is judged by a sample."""
    formulas = [
        cost.formula_seconds(study, case, system)
        for case, system in zip(study.cases, study.systems, strict=True)
        if not case.formula.simulates
    ]
    seconds = sum(formulas) / len(study.cases)
    if study.simulates:
        cells = _sample(study)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            parts = [_simulation_seconds(study, *each) for each in _simulated(study, cells)]
        seconds += sum(np.nan_to_num(part).sum() for part in parts) / count_of(cells)
    return max(seconds * cost.evaluations(study), 1e-9)


def _sample(study: Study) -> Cells:
    """Return a few random cells."""
    grid, random = study.grid, np.random.default_rng(0)
    if grid.cells <= 2**14:
        return take(cells_of(study, grid.box()), random.permutation(grid.cells)[:SAMPLED_CELLS])

    def one_cell() -> Cells:
        starts = {dim: int(random.integers(min(size, 2**20))) for dim, size in grid.sizes.items()}
        return cells_of(study, {dim: slice(x, x + 1) for dim, x in starts.items()})

    parts = [one_cell() for _ in range(SAMPLED_CELLS)]
    return {
        name: np.concatenate([part[name] for part in parts]) if values.ndim == 1 else values
        for name, values in parts[0].items()
    }


def seconds_in_all(study: Study, plan: Chunking, machine: Hardware) -> float:
    """Return the time of the whole run. A formula's chunk has only one thread."""
    threads = machine.threads if study.simulates else min(machine.threads, plan.total)
    work = math.prod(study.sizes.values()) * machine.seconds
    return work / threads + COMPILE_SECONDS * len(study.cases)


def risk_of_loss(plan: Chunking, machine: Hardware) -> str | None:
    """Return a warning if one chunk takes so long that an interruption would cost much."""
    seconds = (
        math.prod(plan.chunk.values()) * machine.seconds / max(1, machine.threads // plan.total)
    )
    if seconds <= TOLERATED_LOSS_SECONDS or machine.accelerator:
        return None
    return (
        f"One chunk takes about {duration(seconds)}, and an interruption would lose that work. "
        "To lose less, use smaller chunks, fewer replications or shorter runs."
    )


class LaunchSizes(NamedTuple):
    launches: int
    lanes: int  # in the usual launch
    in_use: float  # the share of all lanes that hold a replication

    def __str__(self) -> str:
        launches = f"{self.launches:,} launch{'es' * (self.launches != 1)}"
        return f"{launches} of {self.lanes:,} lanes, {self.in_use:.0%} in use"


def _launch_widths(study: Study, box: Box) -> Iterator[tuple[int, int]]:
    from sweep.engine.simulation import estimation, stencils

    box, replications = study.grid.box() | dict(box), study.simulate.replications
    for setup, cells in _simulated(study, cells_of(study, box)):
        length = estimation.batch_length(setup, cells, replications)
        for start in range(0, count_of(cells), length):
            part = take(cells, slice(start, start + length))
            steps = {name: stencils.step_in(setup, part, name) for name in study.request.gradients}
            wide = stencils.with_neighbours(part, steps)
            simulation = setup.near(wide).simulation(wide)
            job = setup.job(simulation, np.ones((simulation.plan.cells, 3)), replications)
            yield from setup.runner.widths(simulation.plan, job)


def on_an_accelerator(
    study: Study, chunks: Mapping[str, int] | None, seconds: float
) -> LaunchSizes:
    """Return the launches that evaluate every cell once, judged by a sample of the chunks."""
    plan: Chunking = plan_chunks(study, chunks, Hardware(2, True, seconds))
    sample = np.unique(np.linspace(0, plan.total - 1, SAMPLED_CHUNKS).astype(int))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        widths = [each for index in sample for each in _launch_widths(study, plan.box(index))]
    lanes, in_use = np.array(widths or [(0, 0)]).T
    usual = Counter(lanes.tolist()).most_common(1)[0][0]
    return LaunchSizes(
        round(len(widths) * plan.total / len(sample)), usual, in_use.sum() / max(lanes.sum(), 1)
    )
