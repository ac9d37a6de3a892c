"""A model that is declared outside the package: arrivals race an exponential clock."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from kernels.cells import flag
from sim_gpu.simulator import Ratio, Simulator
from sweep.catalogue import MODELS
from sweep.catalogue.declaration import POSITIVE, Formula, Metric, Model, Number
from tests.support import assert_ok, assert_within_errors


def formula(*, pace, fade, **_):
    return {"p_caught": pace / (pace + fade), "status": flag()}


def race(state, clock, draws, count, odds, rules):
    tried = jnp.arange(len(draws.gap))[:, None] < count
    caught = tried & (draws.gap * odds < draws.patience[0])
    return state, clock, {"caught": caught.sum(0)[None], "tried": tried.sum(0)[None]}


class Race(Simulator):
    machine = staticmethod(race)

    def cell(self):
        return self.each("fade") / self.each("pace")

    def measures(self):
        return {"p_caught": Ratio("caught", "tried")}

    def rate(self):
        return self.each("pace")


CHASE = Model(
    name="chase",
    about="A pursuer and a fading trail",
    parameters={
        "pace": Number("Of the pursuer", POSITIVE, demand=True),
        "fade": Number("Of the trail", POSITIVE, 1),
    },
    metrics={"p_caught": Metric("Share that is caught", share=True)},
    formulas=(
        Formula(method="exact", home=formula, about="Competing clocks", metrics=("p_caught",)),
        Formula(method="simulate", home=Race, about="The race", metrics=("p_caught",)),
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
