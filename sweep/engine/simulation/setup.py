"""From a case and its cells to what a simulator is given."""

from typing import NamedTuple

import numpy as np

from sim_gpu.measures import Measure, Quantile, Ratio
from sim_gpu.planning.plan import Plan, Settings
from sim_gpu.simulator import Inputs, Job, Runner, Simulator
from sweep.catalogue.declaration import load
from sweep.engine.binding import distributions_of, linked
from sweep.engine.simulation.quantiles import first_probes
from sweep.study.cases import Case
from sweep.study.grid import STREAM, Cells, cells_last, count_of
from sweep.study.request import Request
from sweep.study.schema import Simulate


def _ratios(measure: Measure) -> list[Ratio]:
    if isinstance(measure, Ratio):
        return [measure]
    return [measure.share, measure.mean] if isinstance(measure, Quantile) else list(measure)


class Simulation(NamedTuple):
    """Some cells, ready to run."""

    plan: Plan
    parameters: Cells  # with those that expressions give
    valid: np.ndarray  # the cells whose expressions are valid

    def level(self, name: str) -> np.ndarray:
        """Return a parameter of each cell, or its mean if it changes over time."""
        values = self.parameters[name]
        return np.broadcast_to(values.mean(1) if values.ndim == 2 else values, self.plan.cells)


class Setup(NamedTuple):
    """One case of a study, with what is asked of it and how long it may run."""

    case: Case
    request: Request
    options: Simulate

    @property
    def simulator(self) -> Simulator:
        return load(self.case.formula.source)

    @property
    def runner(self) -> Runner:
        return self.simulator.runner

    def simulation(self, cells: Cells) -> Simulation:
        count, choices, options = count_of(cells), dict(self.case.choices), self.options
        values, valid = linked(self.case, self.request, cells_last(cells), np)
        values = cells_last(values)
        settings = Settings(
            timed=options.horizon is not None,
            from_empty=options.from_empty,
            warm=options.warmup is None and options.horizon is None,
        )
        # A study's own variables may have any name, even one that another model reads.
        declared = self.request.model.numbers(self.request.classes)
        numbers = {name: x for name, x in values.items() if name in declared}
        inputs = Inputs(choices, numbers, distributions_of(choices, values), count)
        plan = self.simulator.planner(self.simulator.describe(inputs), settings)
        return Simulation(plan, values, np.broadcast_to(valid, count))

    def near(self, cells: Cells, metrics: Cells | None = None) -> "Setup":
        """Keep every expression to the smooth piece on which each of these cells lies."""
        links = self.request.links
        point = links.with_parameters(cells_last(cells), np) | (metrics or {})
        return self._replace(request=self.request._replace(links=links.near(point)))

    def controls(self, plan: Plan) -> tuple[str, ...]:
        return plan.controls() if self.options.control_variates else ()

    def probes(self, plan: Plan) -> int:
        """Return at how many waits a run counts its customers: none, unless for a quantile."""
        measures = plan.measures()
        wanted = any(isinstance(measures[x], Quantile) for x in self.request.computed_metrics)
        return self.runner.probes(plan) if wanted else 0

    def job(self, simulation: Simulation, spans: np.ndarray, replications: int) -> Job:
        plan, measures = simulation.plan, simulation.plan.measures()
        ratios = [x for name in self.request.computed_metrics for x in _ratios(measures[name])]
        totals = {name for ratio in ratios for name in (ratio.above, ratio.below)}
        streams = np.broadcast_to(simulation.parameters.get(STREAM, -1), plan.cells)
        count = self.probes(plan)
        return Job(
            spans,
            tuple(sorted(totals | set(self.controls(plan)))),
            replications,
            self.options.seed,
            streams.astype(np.int64) + 1,
            first_probes(plan.wait_scale(), count) if count else None,
        )
