"""Work grows no faster than the job. These tests count it, and the benchmarks time it."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import sweep
from sweep.engine.search.numerics.stepwise import plan_steps
from sweep.study.laws import samples


class Echoes:
    """A day in which each step's shortage spills into its neighbours, and fades."""

    def __init__(self, steps, memory, seed, wraps=False, nights=False):
        random, index = np.random.default_rng(seed), np.arange(steps)
        self.need, self.trials = random.uniform(5, 30, steps), 0
        self.open = index % 20 < (12 if nights else 20)
        position = np.cumsum(self.open)  # nothing fades while the doors are closed
        lag = position[None] - position[:, None]
        lag = (lag + 2) % position[-1] - 2 if wraps else lag
        self.weights = np.where(lag >= 0, memory ** abs(lag), 0.3 * (lag == -1))

    def __call__(self, cells, plans):
        self.trials += len(plans)
        spare = np.tanh((plans - self.need) * self.open / 4)
        return np.where(self.open, spare @ self.weights, np.inf)

    def plan(self, wraps=False):
        low, high = 1.0 * self.open[None], 200.0 * self.open[None]
        return plan_steps(self, self.need[None], low, high, 0 if wraps else None).value[0]


@given(st.integers(1, 150), st.floats(0, 0.97), st.integers(0, 99), st.booleans(), st.booleans())
def test_no_step_of_a_plan_can_spare_a_server(steps, memory, seed, wraps, nights):
    day = Echoes(steps, memory, seed, wraps, nights)
    plan = day.plan(wraps)
    assert (day(None, plan[None]) >= 0).all()
    assert not (day(None, (plan - np.eye(steps))[plan > 1]) >= 0).all(1).any()


def test_a_longer_day_takes_hardly_more_trials():
    short, long = Echoes(96, 0.3, 0), Echoes(960, 0.3, 0)
    short.plan(), long.plan()
    assert long.trials <= 2 * short.trials


def test_a_chain_of_expressions_is_worked_out_once():
    means = {f"x{i}": f"(x{i - 1} + x{i - 2}) / 2" for i in range(2, 200)}
    cube = sweep.run(
        model="queue",
        metrics=["p_wait"],
        parameters={"arrival_rate": "x199", "patience_rate": 1},
        variables={"x0": [0, 3], "x1": 3, **means},
        gradients=["x1"],
    )
    np.testing.assert_allclose(cube["p_wait"], 1 - np.exp([-2, -3]))
    np.testing.assert_allclose(cube["d_p_wait_d_x1"], 2 / 3 * np.exp([-2, -3]))


def test_too_many_cells_are_refused_before_their_axes_are_made():
    names = [f"x{i}" for i in range(60)]
    study = {"model": "queue", "parameters": {"arrival_rate": "+".join(names), "patience_rate": 1}}
    tracemalloc.start()
    with pytest.raises(sweep.StudyError, match="cells is past the limit"):
        sweep.run(study, variables={x: {"start": 1, "stop": 2, "num": 10**7} for x in names})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8 * 10**7  # the one axis that fits, and its temporary arrays


def test_a_sobol_sample_is_scipys_and_is_walked_once(monkeypatch):
    design, skipped = samples.Design("sobol", 2**17, 3, seed=11), []
    expected, skip = qmc.Sobol(3, rng=11).random(design.points), qmc.Sobol.fast_forward
    monkeypatch.setattr(qmc.Sobol, "fast_forward", lambda x, n: skipped.append(n) or skip(x, n))
    for start in np.random.default_rng(0).permutation(range(0, design.points, 3000)).tolist():
        stop = min(start + 3000, design.points)
        np.testing.assert_array_equal(
            samples._unit_points(design, start, stop), expected[start:stop]
        )
    assert sum(skipped) <= design.points
