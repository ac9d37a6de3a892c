"""A whole day: backlogs, shift ends, the fate of each step's arrivals, and staffing."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from sweep.catalogue.queue.metrics import OVER_TIME, SERVICE_LEVELS
from tests.support import assert_ok, assert_within_errors, queue, rows_of, statuses

EVERYTHING = [*OVER_TIME, *SERVICE_LEVELS]
ARRIVALS = ["p_abandon", "mean_wait", "service_level"]


def day(metrics, method, transient, study=None, **parameters):
    study = {"transient": transient, "simulate": {"replications": 4096}} | (study or {})
    return queue(metrics, method, study, **parameters)


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_backlog_against_the_reference(method):
    rows = [row for row in rows_of("waits-and-retries.csv") if "transient" in row["system"]]
    transient = {"step": 1, "λ": [4, 4, 7, 2], "initial": 30, "shares": "arrivals"}
    cube = day([row["metric"] for row in rows], method, transient, c=5, θ=0.1, target_wait=0.5)
    assert_ok(cube)
    for row in rows:
        expected = np.array(row["value"].split(), float)
        if method == "exact":
            np.testing.assert_allclose(cube[row["metric"]], expected, rtol=1e-6)
        else:
            assert_within_errors(cube, expected, row["metric"])


def test_the_mean_wait_is_that_of_each_steps_arrivals():
    expected = np.array([0.13740, 3.30346, 8.06734, 6.40090, 1.57962, 0.20791])
    cube = day(
        ["mean_wait"],
        ["exact", "simulate"],
        {"step": 15, "λ": [1.6, 3, 3, 1, 1, 1]},
        c=10,
        τ=5,
        θ=1 / 60,
    )
    np.testing.assert_allclose(cube["mean_wait"][0], expected, atol=6e-6)
    assert_within_errors(cube.isel(method=1), expected, "mean_wait")


@pytest.mark.filterwarnings("ignore:The day ends with no server")
def test_with_no_server_the_wait_lasts_until_one_comes():
    both = ["exact", "simulate"]
    cube = day(["mean_wait"], both, {"step": 15, "λ": [0.1, 0.1], "c": [0, 30]}, τ=5, θ=0)
    assert_ok(cube)
    assert_within_errors(cube.isel(time=0), 7.5, "mean_wait")
    never = day(["mean_wait"], both, {"step": 15, "λ": [0.1, 0.1], "c": [30, 0]}, τ=5, θ=0)
    assert statuses(never) == ["unstable"] * 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("transient", "parameters"),
    [
        (
            {"step": 3, "λ": [5, 9, 3]},
            {"c": 6, "θ": 0.5, "k": 11, "p_balk": 0.2, "target_wait": 0.3},
        ),
        (
            {"step": 2, "λ": [9, 12, 3], "shares": "arrivals"},
            {"c": 4, "θ": 0.1, "deadline": "sojourn", "target_wait": 1},
        ),
        (
            {"step": 1, "λ": [5, 9, 3, 4], "c": [6, 2, 8, 3], "shares": "arrivals", "initial": 4},
            {"θ": 0.5, "p_balk": 0.2, "target_wait": [0.3, 1.4]},
        ),
        (
            {
                "step": 1,
                "λ": [5, 9, 3],
                "c": [6, 2, 5],
                "k": [9, 5, 12],
                "τ": [1, 2, 0.5],
                "θ": [1, 0.1, 2],
                "initial": "periodic",
            },
            {"deadline": "sojourn", "target_wait": 0.6},
        ),
    ],
)
def test_the_simulator_agrees_with_the_chain(transient, parameters):
    exact, simulated = (
        day(EVERYTHING, method, transient, **parameters) for method in ("exact", "simulate")
    )
    assert_ok(exact)
    assert_ok(simulated)
    for name in EVERYTHING:
        assert_within_errors(simulated, exact, name)


@pytest.mark.long
def test_late_steps_are_steady_and_a_periodic_day_is_one_among_many():
    system = {"θ": 0.5, "target_wait": 0.3}
    late = day(
        ARRIVALS,
        "exact",
        {"step": 30, "λ": [3.5] * 3, "c": [3] * 3, "shares": "arrivals"},
        **system,
    )
    steady = queue(ARRIVALS, λ=3.5, c=3, **system)
    np.testing.assert_allclose(
        late[ARRIVALS].to_dataarray()[:, -1], steady[ARRIVALS].to_dataarray(), rtol=1e-8
    )
    periodic = day(
        ARRIVALS,
        "exact",
        {"step": 1, "λ": [2, 5, 3], "c": [2, 4, 3], "initial": "periodic"},
        **system,
    )
    many = day(ARRIVALS, "exact", {"step": 1, "λ": [2, 5, 3] * 60, "c": [2, 4, 3] * 60}, **system)
    np.testing.assert_allclose(
        periodic[ARRIVALS].to_dataarray(), many[ARRIVALS].to_dataarray()[:, 90:93], rtol=1e-8
    )


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_after_the_last_step_of_a_day_that_repeats_comes_the_first(method):
    """The waits are from a plain simulator in C, and are good to 0.003."""
    for turn in range(2):
        transient = {"step": 1, "λ": np.roll([8, 5], turn), "c": np.roll([12, 4], turn)}
        cube = day(["mean_wait"], method, transient | {"initial": "periodic"}, θ=0.2)
        assert_ok(cube)
        error = np.hypot(0.003, cube.get("mean_wait_se", 0))
        assert (abs(cube["mean_wait"] - np.roll([0.343, 0.443], turn)) < 3 * error).all()


@pytest.mark.long
def test_a_schedule_from_a_file_is_swept_and_differentiated():
    Path("day.csv").write_text("Interval,Calls,Agents\n09:00,40,5\n09:30,70,8\n10:00,20,4\n")
    transient = {
        "step": 1800,
        "file": "day.csv",
        "columns": {"calls": "Calls", "servers": "Agents"},
    }
    study = {
        "variables": {"growth": 1 + 1e-4 * np.arange(-1, 2)},
        "gradients": ["growth"],
        "simulate": {"replications": 1024},
    }
    system = {"λ": "growth * calls / 1800", "τ": 200, "θ": 1 / 300, "target_wait": 20}
    exact, simulated = (
        day(ARRIVALS, method, transient, study, **system) for method in ("exact", "simulate")
    )
    assert exact["label"].values.tolist() == ["09:00", "09:30", "10:00"]
    for name in ARRIVALS:
        np.testing.assert_allclose(
            exact[f"d_{name}_d_growth"][1], exact[name].differentiate("growth")[1], rtol=1e-6
        )
        assert_within_errors(simulated, exact, f"d_{name}_d_growth")


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_solved_day_meets_its_targets_and_no_step_can_spare_a_server(method):
    targets = {"service_level": {"at_least": 0.8}, "p_abandon": {"at_most": 0.05}}
    transient, system = (
        {"step": 2, "λ": [4, 14, 0, 9, 2], "shares": "arrivals"},
        {"θ": 0.5, "target_wait": 0.2},
    )
    study = {"simulate": {"replications": 256}}
    solved = day(
        ARRIVALS,
        method,
        transient,
        study | {"solve": {"over": "servers", "targets": targets}},
        **system,
    )
    assert_ok(solved)

    def holds(plan):
        cube = day(ARRIVALS, method, transient | {"c": plan}, study, **system)
        return bool(
            (
                ((cube["service_level"] >= 0.8) & (cube["p_abandon"] <= 0.05))
                | (cube["arrival_rate"] == 0)
            ).all()
        )

    plan = solved["required_servers"].values
    assert holds(plan)
    assert not any(holds(fewer) for fewer in plan - np.eye(5) if fewer.min() >= 0)


@pytest.mark.long
def test_days_are_solved_apart_from_their_neighbours():
    transient, solve = (
        {"step": 2, "λ": [4, 14, 9]},
        {"solve": {"over": "servers", "metric": "p_abandon", "at_most": 0.05}},
    )
    both, one = (day(["p_abandon"], "exact", transient, solve, θ=theta) for theta in ([0.2, 3], 3))
    xr.testing.assert_allclose(both.isel(patience_rate=1), one)


@pytest.mark.long
def test_a_backlog_of_thousands():
    cube = day(
        ["mean_wait"],
        ["exact", "simulate"],
        {"step": 30, "λ": [4, 4], "initial": 2000},
        {"simulate": {}},
        c=20,
        θ=0,
    )
    assert_ok(cube)
    assert_within_errors(cube, (1981 - 16 * np.array([15, 45])) / 20, "mean_wait")
