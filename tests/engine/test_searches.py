"""Searches and derivatives where they are easily misled, and goals with several parts."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import sweep
from benchmarks.searches import gamma_forms
from tests.support import assert_ok, queue, statuses

BEST_RATE = {"over": "arrival_rate"}


@pytest.mark.long
def test_a_peak_beats_a_plateau():
    goal = BEST_RATE | {"maximize": {"goodput": 1, "p_wait": -20}}
    cube = queue(["goodput"], study={"optimize": goal}, c=100, θ=0.1)
    assert_ok(cube)
    assert cube["optimal_arrival_rate"].item() == pytest.approx(91.9, abs=0.05)
    assert (
        statuses(
            queue(
                ["goodput"],
                study={"optimize": BEST_RATE | {"maximize": "goodput"}},
                c=[3, 100],
                θ=0.1,
            )
        )
        == ["at_bound"] * 2
    )


@pytest.mark.long
def test_a_target_beside_instability():
    solve = BEST_RATE | {"metric": "utilization", "at_least": 0.8}
    cube = queue(["utilization"], study={"solve": solve}, c=10, θ=0)
    assert_ok(cube)
    assert cube["required_arrival_rate"].item() == pytest.approx(8)


@pytest.mark.long
def test_no_demand_needs_no_server():
    solve = {"over": "servers", "metric": "service_level", "at_least": 0.8, "bounds": [0, 100]}
    cube = queue(["service_level"], study={"solve": solve}, λ=[0, 0.05], τ=200, θ=0, target_wait=20)
    assert_ok(cube)
    assert cube["required_servers"].values.tolist() == [0, 14]


@pytest.mark.parametrize(
    ("metric", "limit", "remedy"),
    [
        ("p_abandon", 5, r"For 5%, write 0\.05"),
        ("p_abandon", 0, "above 0"),
        ("p_block", 0.01, "Set the target on p_abandon"),
    ],
)
def test_a_target_that_cannot_mean_what_was_typed(metric, limit, remedy):
    with pytest.raises(sweep.StudyError, match=remedy):
        queue(
            study={"solve": {"over": "servers", "metric": metric, "at_most": limit}}, λ=20, θ=np.inf
        )


@pytest.mark.long
@pytest.mark.parametrize("goal", ["optimize", "solve"])
def test_the_derivative_of_an_answer_at_a_kink_or_a_jump(goal):
    aim = (
        {"maximize": "service_level"}
        if goal == "optimize"
        else {"metric": "p_abandon_within", "at_most": 0.01}
    )
    study = {
        goal: aim | {"over": "patience_rate", "bounds": [0.1, 50]},
        "gradients": ["target_wait"],
    }
    cube = queue(
        ["service_level"], study=study, λ=10.5, c=10, patience="deterministic", target_wait=0.5
    )
    answer = f"{'optimal' if goal == 'optimize' else 'required'}_patience_rate"
    assert cube[answer].item() == pytest.approx(2)
    assert statuses(cube) != ["ok"] or cube[f"d_{answer}_d_target_wait"].item() == pytest.approx(-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["servers", "capacity"])
def test_a_kernel_has_no_derivative_in_a_whole_number(name, x64):
    system = {"arrival_rate": 10.0, "servers": 10.0, "capacity": 15.0, "patience_rate": 0.2}
    blocking = sweep.kernel("queue", "p_block")
    assert np.isnan(jax.grad(lambda x: blocking(**system | {name: x}))(system[name]))


@pytest.mark.long
def test_an_elasticity_that_underflows_is_not_ok():
    study = {"gradients": ["arrival_rate"], "elasticities": True}
    cube = queue(["p_abandon"], study=study, λ=50, θ=0.5, c=1000)
    assert statuses(cube) != ["ok"] or cube[
        "elasticity_p_abandon_arrival_rate"
    ].item() == pytest.approx(950, abs=2)


@pytest.mark.long
@pytest.mark.parametrize("count", [64, pytest.param(2048, marks=pytest.mark.long)])
def test_a_dense_grid_beats_no_optimum_and_meets_no_infeasible_target(count):
    bounds = {
        "c": [1, 300, "log"],
        "θ": [0.02, 10, "log"],
        "a": [-60, 10],
        "b": [-60, 10],
        "d": [-0.05, 0.01],
        "e": [0, 1.2],
    }
    study = {
        "model": "queue",
        "metrics": ["p_wait"],
        "axes": {"cell": {"sample": "sobol", "num": count, "seed": 1, "bounds": bounds}},
        "derived": {
            "gain": "goodput + a * p_wait + b * p_abandon + d * λ",
            "spare": "gain - e * c",
        },
    }
    dense = sweep.run(study, parameters={"λ": np.geomspace(1e-6, 1e6, 3001)}).max("arrival_rate")
    best = sweep.run(study, optimize=BEST_RATE | {"maximize": "gain"})
    assert best["status"].isin([1, 5]).mean() > 0.98
    assert not (
        (dense["gain"] > best["gain"] + 1e-9 * abs(best["gain"])) & (best["status"] == 1)
    ).any()
    met = sweep.run(study, solve=BEST_RATE | {"metric": "spare", "at_least": 0})
    assert 0.1 < (met["status"] == 6).mean() < 0.9
    assert not ((met["status"] == 6) & (dense["spare"] >= 0)).any()


@pytest.mark.long
def test_several_targets_hold_together_and_a_threshold_can_be_listed():
    study = {"derived": {"scheduled": "ceil(servers / (1 - 0.3))"}}
    targets = {"service_level": {"at_least": 0.8}, "utilization": {"at_most": [0.99, 0.85]}}
    cube = queue(
        study=study | {"solve": {"over": "servers", "targets": targets}},
        λ=0.5,
        τ=200,
        θ=0,
        target_wait=20,
    )
    assert_ok(cube)
    assert cube["required_servers"].values.tolist() == [107, 118]
    assert cube["scheduled"].sel(utilization_at_most=0.85) == 169


COST = {"cost": "price / service_time + 0.5 / patience_rate + 2 * λ * p_abandon"}
BOUNDS = {"service_time": [0.3, 2], "patience_rate": [0.1, 5]}


def cheapest(price, limit=0.04, **more):
    goal = {
        "minimize": "cost",
        "over": list(BOUNDS),
        "bounds": BOUNDS,
        "subject_to": {"p_abandon": {"at_most": limit}},
    }
    study = {"variables": {"price": price}, "derived": COST, "optimize": goal} | more
    return queue(["p_abandon"], study=study, λ=9, c=10)


@pytest.mark.long
def test_a_constrained_optimum_agrees_with_scipy():
    def lost(x):
        return gamma_forms(9 * x[0], x[1] * x[0], 10)[0]

    cube = cheapest(np.geomspace(1, 40, 12))
    assert set(statuses(cube)) <= {"ok", "at_bound"}
    for price, cost in cube["cost"].to_series().items():
        theirs = optimize.minimize(
            lambda x, price=price: price / x[0] + 0.5 / x[1] + 18 * lost(x),
            [0.8, 1],
            method="SLSQP",
            jac="3-point",
            bounds=list(BOUNDS.values()),
            constraints={"type": "ineq", "fun": lambda x: 4 - 100 * lost(x)},
            options={"ftol": 1e-12},
        )
        assert cost == pytest.approx(theirs.fun, rel=1e-6)
    assert statuses(cheapest(5, 1e-9)) == ["infeasible"]


@pytest.mark.long
def test_a_constrained_optimum_has_gradients():
    cube = cheapest(20 + 1e-3 * np.arange(-1, 2), gradients=["price"])
    for name in ("cost", "optimal_service_time", "optimal_patience_rate"):
        assert cube[f"d_{name}_d_price"][1].item() == pytest.approx(
            np.gradient(cube[name], 1e-3)[1], rel=1e-4
        )


@pytest.mark.long
def test_whole_numbers_and_a_continuous_parameter_together():
    study = {"derived": {"cost": "servers + 6 / service_time + 20 * p_wait"}}
    bounds = {"servers": [5, 30], "service_time": [0.3, 2]}
    goal = {
        "minimize": "cost",
        "over": list(bounds),
        "bounds": bounds,
        "subject_to": {"p_abandon": {"at_most": 0.01}},
    }
    best = queue(["p_abandon"], study=study | {"optimize": goal}, λ=9, θ=1)
    table = queue(["p_abandon"], study=study, λ=9, θ=1, c=range(5, 31), τ=np.linspace(0.3, 2, 5000))
    assert_ok(best)
    assert 0 <= table["cost"].where(table["p_abandon"] <= 0.01).min() - best["cost"] < 5e-3


@pytest.mark.long
def test_one_parameter_under_a_constraint_by_simulation():
    goal = {
        "maximize": "goodput",
        "over": "arrival_rate",
        "bounds": [1, 8],
        "subject_to": {"p_abandon": {"at_most": 0.1}},
    }
    cube = queue(["p_abandon"], ["exact", "simulate"], {"optimize": goal}, c=4, θ=1)
    assert_ok(cube)
    xr.testing.assert_allclose(
        *(x.drop_vars("method") for x in cube["optimal_arrival_rate"]), rtol=0.03
    )
