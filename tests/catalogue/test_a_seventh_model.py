"""A model that is declared outside the package: arrivals race an exponential clock."""

import numpy as np
import pytest

import sweep
from kernels.cells import flag
from kernels.distributions import Exponential
from sim_gpu.descriptions import waiting_line
from sim_gpu.events.runner import EventEngine
from sim_gpu.measures import Ratio
from sim_gpu.options import Features
from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import Simulator
from sweep.catalogue import MODELS
from sweep.catalogue.declaration import POSITIVE, Formula, Metric, Model, Number
from tests.support import assert_ok, assert_within_errors


def formula(*, pace, fade, **_):
    return {"p_caught": pace / (pace + fade), "status": flag()}


def race(inputs):
    """A pursuit is a service that must end before patience does. Nobody has to wait."""
    pace, fade = inputs.numbers["pace"], inputs.numbers["fade"]
    numbers = {"arrival_rate": pace, "service_time": 1 / pace, "patience_rate": fade, "servers": 50}
    choices = {"deadline": "sojourn", "features": Features()}
    return waiting_line(
        inputs._replace(choices=choices, numbers=numbers, laws={"service": Exponential()})
    )


class Race(Plan):
    def measures(self):
        return {"p_caught": Ratio("succeeded", "decided")}


RACE = Simulator(race, Race, EventEngine())
CHASE = Model(
    name="chase",
    about="A pursuer and a fading trail",
    parameters={
        "pace": Number("Of the pursuer", POSITIVE, demand=True),
        "fade": Number("Of the trail", POSITIVE, 1),
    },
    metrics={"p_caught": Metric("Share that is caught", share=True)},
    formulas=(
        Formula(method="exact", source=formula, about="Competing clocks", metrics=("p_caught",)),
        Formula(method="simulate", source=RACE, about="The race", metrics=("p_caught",)),
    ),
)


@pytest.fixture(autouse=True)
def _listed(monkeypatch):
    monkeypatch.setitem(MODELS, "chase", CHASE)


def test_its_formula_and_simulator_give_gradients():
    pace = np.array([0.5, 3])
    cube = sweep.run(
        model="chase", method=["exact", "simulate"], parameters={"pace": pace}, gradients=["pace"]
    )
    assert_ok(cube)
    assert_within_errors(cube, pace / (pace + 1), "p_caught")
    assert_within_errors(cube, 1 / (pace + 1) ** 2, "d_p_caught_d_pace")


def test_it_takes_goals():
    best = sweep.run(
        model="chase", optimize={"maximize": {"p_caught": 9, "pace": -1}, "over": "pace"}
    )
    assert float(best["optimal_pace"]) == pytest.approx(2)
    solve = {"over": "pace", "metric": "p_caught", "at_least": 0.8, "bounds": [0.1, 50]}
    least = sweep.run(model="chase", method=["exact", "simulate"], solve=solve)
    np.testing.assert_allclose(least["required_pace"], 4, rtol=0.03)
