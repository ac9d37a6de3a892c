"""Optima, targets, and their derivatives."""

import mpmath as mp
import numpy as np
import pytest

import sweep
from tests.support import assert_ok, queue, statuses

SCALE = 0.3246
BEST_TIME = {"maximize": "p_success", "over": "service_time"}


def tasking(study=None, **parameters):
    return sweep.run(
        model="tasking",
        method="thinning",
        metrics=["p_success"],
        parameters={"need_scale": SCALE} | parameters,
        **{"optimize": BEST_TIME} | (study or {}),
    )


def bound(time, rate, patience):
    root = mp.sqrt((1 + rate * time) ** 2 + 4 * rate * mp.expm1(-patience * time) / patience)
    return 2 / (1 + rate * time + root) * mp.exp(-patience * time - (SCALE / time) ** 3)


def best_time(rate, patience):
    return mp.findroot(
        lambda t: mp.diff(lambda t: mp.log(bound(t, rate, patience)), t),
        (0.1, 5),
        solver="illinois",
        maxsteps=500,
    )


@mp.workdps(30)
def test_optima_match_mpmath_also_at_overload():
    cube = tasking(arrival_rate=[0.01, 1, 2, 50, 1e4], patience_rate=[0.01, 0.25, 8])
    assert_ok(cube)
    for (rate, patience), found in cube["optimal_service_time"].to_series().items():
        step = mp.diff(bound, (found, rate, patience), (1, 0, 0)) / mp.diff(
            bound, (found, rate, patience), (2, 0, 0)
        )
        assert abs(step) < 1e-9 * found
        assert bound(found, rate, patience) >= max(
            bound(t, rate, patience) for t in np.geomspace(0.05, 20, 50)
        )


def test_optima_keep_their_digits_at_the_corner_of_full_load():
    """With long patience the objective bends sharply at λτ = 1, where Newton's method slows."""
    rate, patience = np.ix_(np.geomspace(0.3, 3, 400), np.geomspace(1e-7, 1e-3, 250))
    cube = tasking(arrival_rate=rate.ravel(), patience_rate=patience.ravel())
    assert_ok(cube)

    def slope(time):
        time = time + 1e-30j  # a complex step differentiates without cancellation
        lost = np.polyval([1 / 24, -1 / 6, 1 / 2, 0], patience * time)  # 1 − δ(θ)
        root = np.sqrt((1 - rate * time) ** 2 + 4 * rate * time * lost)
        return (-np.log(1 + rate * time + root) - patience * time - (SCALE / time) ** 3).imag

    found = cube["optimal_service_time"].values
    assert (slope(found * (1 - 1e-8)) > 0).all()
    assert (slope(found * (1 + 1e-8)) < 0).all()


@pytest.mark.long
@mp.workdps(40)
def test_derivatives_of_an_optimum():
    study = {"gradients": ["arrival_rate"], "hessians": True, "elasticities": True}
    cube = tasking(study, arrival_rate=1, patience_rate=0.25)
    rates = [1 + n * mp.mpf("1e-8") for n in (-1, 0, 1)]
    times = [best_time(rate, 0.25) for rate in rates]
    for name, (low, middle, high) in {
        "optimal_service_time": times,
        "p_success": [bound(t, r, 0.25) for t, r in zip(times, rates, strict=True)],
    }.items():
        assert float(cube[f"d_{name}_d_arrival_rate"]) == pytest.approx(
            float((high - low) / 2e-8), rel=1e-8
        )
        assert float(cube[f"elasticity_{name}_arrival_rate"]) == pytest.approx(
            float((high - low) / 2e-8 / middle), rel=1e-8
        )
        assert float(cube[f"d2_{name}_d_arrival_rate_d_arrival_rate"]) == pytest.approx(
            float((high - 2 * middle + low) / 1e-16), rel=1e-7
        )


@pytest.mark.long
def test_an_optimum_on_a_bound_and_a_flat_objective_get_their_status():
    study = {"optimize": BEST_TIME | {"bounds": [0.1, 0.5]}, "gradients": ["arrival_rate"]}
    cube = tasking(study, arrival_rate=0.1, patience_rate=0.25, need_scale=[0, SCALE], p_max=[1, 0])
    assert statuses(cube.sel(p_max=1)) == ["at_bound", "at_bound"]
    assert "ok" not in statuses(cube.sel(p_max=0))
    np.testing.assert_array_equal(cube["optimal_service_time"].sel(p_max=1), [0.1, 0.5])
    np.testing.assert_array_equal(cube["d_optimal_service_time_d_arrival_rate"].sel(p_max=1), 0)


@pytest.mark.long
def test_any_metric_of_any_formula_can_be_optimised():
    system = {"patience_rate": 0.5, "servers": 3, "patience": "deterministic"}
    goal = {
        "maximize": {"goodput": 1, "arrival_rate": -0.3},
        "over": "arrival_rate",
        "bounds": [0, 20],
    }
    best = queue(["goodput"], study={"optimize": goal}, **system)
    around = queue(
        ["goodput"],
        arrival_rate=float(best["optimal_arrival_rate"]) + np.array([-1e-5, 1e-5]),
        **system,
    )
    assert_ok(best)
    assert float(around["goodput"].diff("arrival_rate")[0]) / 2e-5 == pytest.approx(0.3, rel=1e-6)


def test_the_best_option_along_an_axis():
    cube = sweep.run("gaver-table-2", optimize={"maximize": "p_success", "over": "option"})
    assert cube["optimal_option"].values.tolist() == [3, 2, 2]
    assert cube["optimal_service_time"].values.tolist() == [0.15, 0.25, 0.25]


@pytest.mark.parametrize("most", [60, 5000])
def test_the_best_whole_number(most):
    system = {"arrival_rate": [3, 20, 40], "patience_rate": 0.5}
    goal = {"maximize": {"goodput": 5, "servers": -1}, "over": "servers", "bounds": [1, most]}
    best = queue(["goodput"], study={"optimize": goal}, **system)
    table = queue(["goodput"], servers=range(1, 61), **system)
    np.testing.assert_array_equal(
        best["optimal_servers"], (5 * table["goodput"] - table["servers"]).idxmax("servers")
    )


def test_staffing_is_the_least_that_meets_the_target():
    system = {"arrival_rate": np.geomspace(0.01, 5000, 40), "patience_rate": [0.1, 5]}
    cube = queue(
        ["p_abandon"],
        study={"solve": {"over": "servers", "metric": "p_abandon", "at_most": 0.02}},
        **system,
    )
    table = queue(["p_abandon"], servers=range(1, 5001), **system)
    assert_ok(cube)
    np.testing.assert_array_equal(
        cube["required_servers"], (table["p_abandon"] <= 0.02).idxmax("servers")
    )
    assert cube["required_servers"].max() > 4900


def test_an_unstable_system_meets_no_target_and_an_unreachable_one_is_infeasible():
    solve = {"over": "servers", "metric": "p_abandon", "at_most": 0.5, "bounds": [1, 12]}
    cube = queue(["p_abandon"], study={"solve": solve}, arrival_rate=[10, 30], patience_rate=0)
    assert statuses(cube) == ["ok", "infeasible"]
    np.testing.assert_array_equal(cube["required_servers"], [11, np.nan])


@pytest.mark.long
def test_the_limit_of_a_continuous_parameter_and_its_derivative():
    study = {
        "solve": {"over": "arrival_rate", "metric": "p_abandon", "at_most": 0.05},
        "gradients": ["patience_rate"],
    }
    cube = queue(["p_abandon"], study=study, patience_rate=[1 - 1e-4, 1, 1 + 1e-4], servers=10)
    rates = cube["required_arrival_rate"].values
    assert_ok(cube)
    np.testing.assert_allclose(cube["p_abandon"], 0.05, rtol=1e-11)
    np.testing.assert_allclose(cube["d_p_abandon_d_patience_rate"], 0, atol=1e-12)
    assert float(cube["d_required_arrival_rate_d_patience_rate"][1]) == pytest.approx(
        (rates[2] - rates[0]) / 2e-4, rel=1e-6
    )


@pytest.mark.long
def test_searches_by_simulation_find_what_the_formula_finds():
    solve = {"over": "servers", "metric": "p_abandon", "at_most": 0.09}
    staffed = queue(
        ["p_abandon"], ["exact", "simulate"], {"solve": solve}, arrival_rate=[1, 3], patience_rate=1
    )
    np.testing.assert_array_equal(staffed["required_servers"][1], staffed["required_servers"][0])
    parameters = {"arrival_rate": 1, "patience_rate": 0.25, "need_scale": SCALE}
    best = sweep.run(
        model="tasking",
        method=["exact", "simulate"],
        parameters=parameters,
        optimize=BEST_TIME | {"bounds": [0.2, 2]},
    )
    assert float(best["optimal_service_time"][1]) == pytest.approx(
        float(best["optimal_service_time"][0]), rel=0.03
    )


@pytest.mark.long
def test_hessians_on_a_grid_match_differences_of_gradients():
    study = {"gradients": ["arrival_rate", "service_time"], "hessians": True}
    cube = queue(
        ["mean_wait"],
        study=study,
        arrival_rate=4.5,
        patience_rate=0.7,
        servers=4,
        service_time=[1 - 1e-5, 1, 1 + 1e-5],
    )
    for a in study["gradients"]:
        slopes = cube[f"d_mean_wait_d_{a}"].values
        assert float(cube[f"d2_mean_wait_d_{a}_d_service_time"][1]) == pytest.approx(
            (slopes[2] - slopes[0]) / 2e-5, rel=1e-6
        )
    assert "d2_mean_wait_d_service_time_d_arrival_rate" not in cube
