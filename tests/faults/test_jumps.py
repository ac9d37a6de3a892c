"""Derivatives, errors and indices beside jumps, atoms and underflow."""

import numpy as np
import pytest

import sweep
from tests.support import assert_ok, assert_within_errors, queue, statuses

BY_DEMAND = {"gradients": ["arrival_rate"]}
SOLVE = {"over": "servers", "metric": "p_abandon", "at_most": 0.05}


def test_a_simulated_gradient_does_not_step_over_a_jump_or_a_kink():
    cube = queue(["p_abandon"], "simulate", BY_DEMAND, λ=100.5, θ=1, c="ceil(arrival_rate)")
    assert_ok(cube)
    assert_within_errors(cube, 0.00454, "d_p_abandon_d_arrival_rate")

    study = {"variables": {"x": 9.99}, "gradients": ["x"], "derived": {"y": "floor(x) * p_wait"}}
    exact, cube = (
        queue(["p_wait"], x, study, λ="min(x, 10)", θ=1, c=10) for x in ("exact", "simulate")
    )
    assert_ok(cube)
    assert_within_errors(cube, exact, "d_y_d_x")


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "simulate"])
@pytest.mark.parametrize(
    "system",
    [
        {"c": "ceil(arrival_rate)"},
        {"c": 10, "τ": "min(arrival_rate, 10) / 10"},
        {"c": 10, "τ": "1 + abs(arrival_rate - 10)"},
    ],
)
def test_on_a_jump_or_a_kink_there_is_no_gradient(method, system):
    cube = queue(["p_abandon"], method, BY_DEMAND, λ=[10, 10.5], θ=1, **system)
    assert statuses(cube) == ["invalid", "ok"]


@pytest.mark.parametrize("text", ["ceil(1000 * p_abandon)", "max(p_abandon - 0.031, 0)"])
def test_the_error_of_a_value_beside_a_jump_or_a_kink_covers(text):
    study, system = {"derived": {"y": text}}, {"λ": 9, "θ": 1, "c": 12}
    options = {"simulate": {"common_random_numbers": False, "customers": 2000}}
    runs = queue(["p_abandon"], "simulate", study | options, target_wait=np.arange(200), **system)
    truth = queue(["p_abandon"], "exact", study, **system)["y"].item()
    assert (abs(runs["y"] - truth) <= 2 * runs["y_se"]).mean() >= 0.9


@pytest.mark.long
@pytest.mark.parametrize(
    ("study", "system", "answer"),
    [
        ({"solve": SOLVE}, {"λ": 102}, "required_servers"),
        ({"solve": SOLVE, "transient": {"step": 1, "λ": [20, 30]}}, {}, "required_servers"),
        (
            {"optimize": {"minimize": "cost", "over": "servers"}},
            {"λ": 102, "c": range(100, 120)},
            "optimal_servers",
        ),
    ],
)
def test_the_error_of_an_answer_reaches_what_is_derived_from_it(study, system, answer):
    derived = {"wages": "3 * servers", "cost": "wages + 2000 * p_abandon"}
    simulate = {} if "transient" in study else {"customers": 2000}
    cube = queue(
        ["p_abandon"],
        "simulate",
        study | {"derived": derived, "simulate": simulate},
        θ=0.5,
        **system,
    )
    assert cube[f"{answer}_se"].max() > 0.1
    np.testing.assert_allclose(cube["wages_se"], 3 * cube[f"{answer}_se"])


def indices(**study):
    box = {
        "sample": "sobol",
        "num": 64,
        "bounds": {"arrival_rate": [5, 20], "patience_rate": [0.5, 2]},
    }
    return sweep.sensitivity(study, model="queue", metrics=["p_abandon"], axes={"box": box})


@pytest.mark.long
def test_no_bound_on_an_index_across_a_jump():
    solved = indices(solve=SOLVE, derived={"wages": "3 * servers"}).sel(metric="wages")
    assert solved["total_order"].sel(parameter="arrival_rate") > 0.9
    assert solved["total_order_bound"].isnull().all()
    rounded = indices(parameters={"servers": "ceil(arrival_rate)"})["total_order_bound"]
    assert rounded.isnull().values.tolist() == [[True, False]]


@pytest.mark.long
def test_no_index_of_a_metric_that_a_search_holds_fixed():
    table = indices(solve=SOLVE | {"over": "service_time"}, parameters={"servers": 10})
    assert table["total_order"].sel(metric="p_abandon").isnull().all()
    assert table["total_order"].sel(metric="required_service_time").notnull().all()


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_patience_that_equals_the_target_is_within_it(method):
    system = {"λ": np.linspace(0.04, 0.05, 11), "τ": 180, "c": 8, "target_wait": 20}
    for patience, rate in [
        ("deterministic", 1 / 20),
        ({"family": "empirical", "values": [0, 7, 20]}, 1 / 9),
    ]:
        cube = queue(["p_abandon", "p_abandon_within"], method, patience=patience, θ=rate, **system)
        np.testing.assert_allclose(cube["p_abandon_within"], cube["p_abandon"], rtol=1e-9)


@pytest.mark.long
def test_an_atom_has_no_derivative_in_what_moves_it():
    system = {
        "λ": 0.04,
        "τ": 180,
        "c": 8,
        "target_wait": 20,
        "θ": 0.05,
        "patience": "deterministic",
    }
    by_demand = queue(["p_abandon_within"], study=BY_DEMAND, **system)
    assert_ok(by_demand)
    assert by_demand["p_abandon_within"] == pytest.approx(0.152, abs=5e-4)
    by_target = queue(["p_abandon_within"], study={"gradients": ["target_wait"]}, **system)
    assert statuses(by_target) == ["invalid"]


def test_nobody_leaves_at_a_rate_of_0_even_with_an_atom_at_0():
    cube = queue(["mean_wait"], λ=0.8, θ=0, patience={"family": "empirical", "values": [0, 1, 2]})
    assert cube["mean_wait"] == pytest.approx(4)


@pytest.mark.long
def test_the_first_sliver_of_a_server():
    by_servers = {"gradients": ["servers"]}
    cube = queue(["p_abandon"], study=by_servers, λ=8, θ=1, c=[0, 1e-12])
    assert_ok(cube)
    np.testing.assert_allclose(cube["d_p_abandon_d_servers"], -0.124996, atol=1e-6)
    assert statuses(queue(["utilization"], study=by_servers, λ=8, θ=1, c=0)) == ["invalid"]
    general = queue(["p_abandon"], study=by_servers, λ=8, θ=1, c=0, patience="deterministic")
    assert statuses(general) == ["invalid"]


@pytest.mark.long
@pytest.mark.parametrize("patience", ["exponential", "deterministic"])
@pytest.mark.parametrize(
    "study", [{"derived": {"y": "log(p_abandon)"}}, BY_DEMAND | {"elasticities": True}]
)
def test_what_rests_on_a_value_that_underflowed_has_a_status(study, patience):
    axes = {"axes": {"size": {"λ": [5000, 1, 50], "c": [10000, 400, 100]}}}
    cube = queue(["p_abandon"], study=study | axes, θ=1, patience=patience)
    assert statuses(cube) == ["invalid", "invalid", "ok"]


def test_a_value_that_underflowed_does_no_harm_in_a_sum():
    study = {"derived": {"y": "servers + p_abandon / 2"}}
    assert_ok(queue(["p_abandon"], study=study, λ=5000, c=10000, θ=1))


def test_an_event_that_was_never_seen_has_no_known_elasticity():
    cube = queue(["p_abandon"], "simulate", BY_DEMAND | {"elasticities": True}, λ=10, c=35, θ=1)
    assert statuses(cube) == ["not_converged"]


@pytest.mark.long
def test_a_quantile_on_an_atom_moves_with_the_atom_alone():
    study = {"gradients": ["patience_rate", "arrival_rate"]}
    system = {"λ": np.linspace(9, 14, 51), "c": 10, "θ": 2, "patience": "deterministic"}
    cube = queue(["wait_quantile"], study=study, quantile=0.97, **system)
    assert_ok(cube)
    np.testing.assert_allclose(cube["d_wait_quantile_d_patience_rate"], -0.25)
    np.testing.assert_allclose(cube["d_wait_quantile_d_arrival_rate"], 0, atol=1e-12)


def test_indices_of_a_metric_whose_squares_underflow():
    bounds = {"a": {"low": 1, "high": 2}, "b": {"low": 1, "high": 2}}
    table = sweep.sensitivity(
        model=lambda a, b: {"y": 1e-200 * (2 * a + b)},
        axes={"point": {"sample": "sobol", "num": 1024, "bounds": bounds}},
    )
    np.testing.assert_allclose(table["total_order"][0], [0.8, 0.2], atol=0.01)
    np.testing.assert_allclose(table["total_order_bound"][0], [0.973, 0.243], atol=0.01)
