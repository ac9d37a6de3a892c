"""One answer for many scenarios or for a whole day, and searches of several kinds at once."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import sweep
from tests.engine.test_reductions import SMALL, UNCERTAIN
from tests.support import assert_ok, assert_within_errors, statuses

CHEAPEST = {"minimize": "expected_cost", "over": "servers", "bounds": [60, 200]}
ONE = {"model": "queue", "metrics": ["p_abandon"], "parameters": {"λ": 6, "θ": 1}}


def test_one_staffing_serves_all_scenarios():
    cube = sweep.run(UNCERTAIN, optimize=CHEAPEST)
    assert_ok(cube)
    assert cube["optimal_servers"].item() == 120
    assert cube["expected_cost"].item() == pytest.approx(138.7434, abs=5e-5)
    xr.testing.assert_allclose(
        cube["p_abandon"].variable, sweep.run(UNCERTAIN, set={"c": 120})["p_abandon"].variable
    )

    each = {"cost": "servers + 5 * arrival_rate * p_abandon", "usual": "mean(servers, demand)"}
    apart = sweep.run(UNCERTAIN, derived=each, optimize=CHEAPEST | {"minimize": "cost"})
    assert apart["optimal_servers"].dims == ("demand",)
    assert round(apart["usual"].item()) == 110


@pytest.mark.long
@pytest.mark.parametrize(
    ("targets", "servers"),
    [
        ({"lost": {"at_most": 0.05}}, 115),
        ({"safe": {"at_least": 0.9}}, 116),
        ({"safe": {"at_least": 0.5}, "p_abandon": {"at_most": 0.05}}, 145),
    ],
)
def test_targets_over_scenarios(targets, servers):
    cube = sweep.run(UNCERTAIN, solve={"over": "servers", "targets": targets})
    assert_ok(cube)
    assert cube["required_servers"].item() == servers
    if "p_abandon" in targets:  # which must hold in every scenario
        fewer = sweep.run(UNCERTAIN, set={"c": servers - 1})
        assert cube["p_abandon"].max() <= 0.05 < fewer["p_abandon"].max()


@pytest.mark.long
def test_newton_finds_the_best_service_time_for_an_expected_cost():
    study = UNCERTAIN | {
        "derived": {"cost": "60 / service_time + mean(5 * arrival_rate * p_abandon, demand)"},
        "optimize": {"minimize": "cost", "over": "service_time"},
        "set": {"c": 100, "θ": [0.4999, 0.5, 0.5001]},
    }
    cube = sweep.run(study, gradients=["patience_rate"])
    assert_ok(cube)
    assert cube["optimal_service_time"][1] == pytest.approx(0.758685, abs=5e-7)
    for name in ("optimal_service_time", "cost", "p_abandon"):
        difference = (cube[name][2] - cube[name][0]) / 2e-4
        np.testing.assert_allclose(cube[f"d_{name}_d_patience_rate"][1], difference, 1e-5, 1e-12)


def distance(x=0.0, centre=0.0, n=1.0):
    return {"gap": (x - centre) ** 2 + jnp.square(n - 2.4)}


def test_the_worst_scenario_of_ones_own_model_and_whole_numbers():
    bounds = {"x": [-5, 9], "n": {"low": 0, "high": 5, "integer": True}}
    cube = sweep.run(
        model=distance,
        parameters={"centre": [0, 1, 5]},
        derived={"worst": "highest(gap, centre)"},
        optimize={"minimize": "worst", "over": ["x", "n"], "bounds": bounds},
    )
    assert_ok(cube)
    assert cube["optimal_x"] == pytest.approx(2.5)
    assert cube["optimal_n"] == 2


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_one_answer_for_a_whole_day(method):
    day = ONE | {
        "method": method,
        "metrics": ["p_wait"],
        "parameters": {"θ": 1},
        "transient": {"step": 2, "λ": [2, 0, 4]},
        "simulate": {"replications": 2048},
    }
    day["derived"] = {"daily": "sum(servers + 4 * mean_queue, time)"}
    tried = sweep.run(day, set={"c": range(1, 10)})
    best = sweep.run(day, optimize={"minimize": "daily", "over": "servers", "bounds": [1, 9]})
    assert best["optimal_servers"].item() == tried["daily"].idxmin()
    targets = {"daily": {"at_most": 99}, "p_wait": {"at_most": 0.15}}
    least = sweep.run(day, solve={"over": "servers", "targets": targets, "bounds": [1, 9]})
    assert least["required_servers"].item() == (tried["p_wait"].max("time") <= 0.15).idxmax()


def test_a_plan_for_a_day_serves_all_scenarios():
    day = ONE | {
        "parameters": {"θ": 1, "λ": "growth * base"},
        "variables": {"growth": [0.8, 1.2]},
        "transient": {"step": 2, "base": [2, 6, 3]},
    }
    apart = sweep.run(day, solve={"over": "c", "metric": "p_wait", "at_most": 0.2})
    cube = sweep.run(
        day,
        derived={"worst": "highest(p_wait, growth)"},
        solve={"over": "c", "metric": "worst", "at_most": 0.2},
    )
    np.testing.assert_array_equal(cube["required_servers"], apart["required_servers"][1])


@pytest.mark.long
def test_choices_lists_whole_numbers_and_a_continuous_parameter_go_together():
    study = ONE | {
        "derived": {"cost": "servers + price + 6 / service_time + 25 * (1 - p_success)"},
        "axes": {"plan": {"label": ["calm", "hasty"], "θ": [0.1, 0.3], "price": [3, 0]}},
        "parameters": {"λ": 6, "deadline": ["sojourn", "wait"]},
    }
    bounds = {"servers": [3, 14], "service_time": [0.2, 3]}
    goal = {"minimize": "cost", "over": list(bounds), "bounds": bounds}
    apart = sweep.run(study, optimize=goal, gradients=["λ"])
    cube = sweep.run(
        study,
        optimize=goal | {"over": ["plan", *bounds, "deadline"]},
        gradients=["λ"],
        out="a.zarr",
    )
    best = apart.isel(apart["cost"].argmin(...))
    assert cube["optimal_plan_label"].values.item() == best["plan"].item()
    assert cube["optimal_deadline_label"].values.item() == "wait"
    for name in apart.data_vars:
        np.testing.assert_allclose(cube[name], best[name], 1e-7, 1e-9, err_msg=name)


@pytest.mark.long
def test_a_simulated_search_over_scenarios_keeps_the_recursion():
    study = SMALL | {
        "parameters": {"θ": 1},
        "derived": {"cost": "servers + mean(6 * λ * p_abandon, demand)"},
    }
    study["optimize"] = {"minimize": "cost", "over": "servers", "bounds": [1, 12]}
    cube, exact = sweep.run(study, method="simulate"), sweep.run(study)
    assert cube.attrs["kernel"] == "The FCFS recursion"
    assert cube["optimal_servers"] == exact["optimal_servers"]
    assert_within_errors(cube, exact, "cost")


@pytest.mark.long
def test_a_simulation_mixes_a_list_a_whole_number_and_a_continuous_parameter():
    study = ONE | {
        "parameters": {"λ": 3, "θ": [3, 0.5]},
        "derived": {"cost": "servers + 3 / service_time + 20 * p_abandon"},
        "simulate": {"customers": 2000},
    }
    bounds = {"servers": [1, 8], "service_time": [0.2, 2]}
    goal = {"minimize": "cost", "over": ["θ", *bounds], "bounds": bounds}
    cube, exact = (sweep.run(study, method=x, optimize=goal) for x in ("simulate", "exact"))
    assert_ok(cube)
    for name in ("cost", "optimal_servers", "optimal_service_time", "optimal_patience_rate"):
        assert_within_errors(cube, exact, name)


def test_the_true_cost_of_an_approximate_decision():
    methods = ["exact", "many_server_fluid"]
    cube = sweep.run(UNCERTAIN, optimize=CHEAPEST | {"search_method": methods})
    assert cube["optimal_servers"].dims == ("search_method",)
    solved = sweep.run(
        ONE,
        solve={"over": "c", "metric": "p_abandon", "at_most": 0.02, "search_method": methods[1]},
    )
    assert solved["required_servers"] == 6
    assert solved["p_abandon"] == pytest.approx(sweep.run(ONE, set={"c": 6})["p_abandon"].item())


@pytest.mark.long
@pytest.mark.parametrize("over", ["service_time", "both", "scenarios", "solve"])
def test_a_shadow_price_is_the_slope_in_the_threshold(over):
    study = ONE | {
        "method": "diffusion",  # whose second derivatives compile quickly
        "parameters": {"λ": 6, "θ": 1, "c": 7},
        "derived": {"cost": "servers + 6 / service_time"},
    }
    name, bounds = "p_abandon", {"service_time": [0.2, 2]}
    if over == "both":
        study["parameters"], bounds = {"λ": 6, "θ": 1}, bounds | {"servers": [3, 20]}
    if over == "scenarios":
        study["parameters"], name = {"λ": [5, 7], "θ": 1, "c": 7}, "lost"
        study["derived"] = study["derived"] | {"lost": "mean(p_abandon, arrival_rate)"}

    def run(threshold, **keys):
        targets = {name: {"at_most": threshold}}
        if over == "solve":
            return sweep.run(study, solve={"over": "τ", "targets": targets}, **keys)
        return sweep.run(
            study,
            optimize={
                "minimize": "cost",
                "over": list(bounds),
                "bounds": bounds,
                "subject_to": targets,
            },
            **keys,
        )

    cube, ends = run(0.04, gradients=[f"{name}_at_most"]), run([0.03999, 0.04001])
    assert statuses(cube)[0] == "ok"
    difference = ends["cost"].diff(f"{name}_at_most").values.ravel() / 2e-5
    np.testing.assert_allclose(cube[f"d_cost_d_{name}_at_most"].values.ravel(), difference, 1e-4)
    through = run("budget / 100", variables={"budget": 4}, gradients=["budget"])
    np.testing.assert_allclose(through["d_cost_d_budget"].values.ravel(), difference / 100, 1e-4)
