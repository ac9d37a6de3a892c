"""These functions run a simulator through its interface, where its totals can be seen."""

from typing import NamedTuple

import jax
import numpy as np

from sim_gpu.events.runner import EventEngine
from sweep.engine.devices import Runtime
from sweep.engine.evaluation import cells_of
from sweep.engine.simulation.setup import Setup
from sweep.engine.simulation.steadiness import spans_of
from sweep.running import load

ENGINE = EventEngine()


class Prepared(NamedTuple):
    plan: object
    job: object

    def run(self, runner=ENGINE, **host):
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return runner.run(self.plan, self.job, Runtime(jax.devices("cpu")[0], **host))


def prepared(study, totals, replications=1):
    study = load(study, {})[0]
    setup = Setup(study.cases[0], study.request, study.simulate)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        simulation = setup.simulation(cells_of(study, study.grid.box()))
        job = setup.job(simulation, spans_of(simulation.plan, study.simulate), replications)
    return Prepared(simulation.plan, job._replace(totals=tuple(totals)))
