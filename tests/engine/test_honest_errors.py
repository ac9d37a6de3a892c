"""Systems on which a simulation is easily wrong, and sure of itself."""

import numpy as np
import pytest
import xarray as xr

import sweep
from benchmarks import coverage
from tests.support import LOGNORMAL, assert_ok, assert_within_errors, queue, statuses


def simulate(metrics, options=None, study=None, **parameters):
    return queue(metrics, "simulate", {"simulate": options or {}} | (study or {}), **parameters)


def many(metrics, count=100, options=None, **parameters):
    """Independent runs of one system, along a dimension."""
    parameters["target_wait"] = np.arange(count)
    return simulate(metrics, {"common_random_numbers": False} | (options or {}), **parameters)


def covered(runs, name, truth):
    return float((abs(runs[name] - truth) <= 2 * runs[f"{name}_se"]).mean())


@pytest.mark.long
def test_full_load_with_fixed_patience_warms_up_for_long_enough():
    cube = simulate(["mean_wait", "p_abandon"], λ=100, c=100, θ=0.2, patience="deterministic")
    assert_ok(cube)
    assert_within_errors(cube, 2.445, "mean_wait", 3)
    assert_within_errors(cube, 0.00195, "p_abandon", 3)


@pytest.mark.long
def test_the_warmup_allows_for_the_shape_of_service():
    service = {"family": "lognormal", "scv": 3}
    runs = many(["p_abandon"], 12, λ=970, c=1000, θ=1, service=service)
    assert_ok(runs)
    assert float(runs["p_abandon"].mean()) == pytest.approx(0.0031, abs=2e-4)
    assert covered(runs, "p_abandon", 0.0031) >= 0.75


@pytest.mark.long
@pytest.mark.parametrize("rate", [82, 75, 60])
def test_rare_events_are_covered(rate):
    system = {"λ": rate, "c": 100, "θ": 0.5}
    runs = many(["p_abandon"], **system)
    assert (runs["p_abandon_se"] > 0).all()
    assert covered(runs, "p_abandon", queue(["p_abandon"], **system)["p_abandon"].item()) >= 0.88


def test_seeing_nothing_does_not_meet_a_target():
    options = {"target_se": 1e-9, "max_replications": 128}
    assert statuses(simulate(["p_abandon"], options, λ=50, c=100, θ=0.5)) == ["not_converged"]


def test_a_heavy_tail_is_covered_or_flagged():
    runs = many(["mean_wait"], 40, λ=0.5, θ=0, service={"family": "lognormal", "scv": 50})
    missed = (abs(runs["mean_wait"] - 25.5) > 2 * runs["mean_wait_se"]) & (runs["status"] == 1)
    assert missed.sum() <= 5


@pytest.mark.parametrize("servers", [5, 7])
def test_a_clockwork_at_full_load_has_no_wait(servers):
    regular = {"arrivals": "deterministic", "service": "deterministic"}
    cube = simulate(["p_wait"], λ=servers, c=servers, θ=1, **regular)
    assert (statuses(cube), cube["p_wait"]) == (["ok"], 0)


@pytest.mark.long
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
def test_a_horizon_means_the_same_in_every_engine(discipline):
    metrics, options = (
        ["goodput", "mean_queue", "utilization"],
        {"horizon": 20, "replications": 1024},
    )
    cube = simulate(
        metrics, options, λ=15, c=10, θ=0, discipline=discipline, capacity=[np.inf, 1e6]
    )
    truth = queue(metrics, study={"transient": {"step": 20, "λ": [15]}}, c=10, θ=0).isel(time=0)
    assert [truth[name].item() for name in metrics[:2]] == pytest.approx([9.71, 45.8], rel=3e-3)
    assert_ok(cube)
    for name in metrics:
        assert_within_errors(cube, truth[name].item(), name)
    alone = simulate(metrics, options, λ=15, c=10, θ=0, discipline=discipline)
    xr.testing.assert_allclose(alone, cube.isel(capacity=0), rtol=1e-5)


@pytest.mark.long
def test_servers_fill_up_within_a_horizon():
    cube = simulate(["utilization"], {"horizon": 2, "replications": 1024}, λ=80, c=100, θ=0.5)
    assert_within_errors(cube, 0.8 * (1 - (1 - np.exp(-2)) / 2), "utilization")


@pytest.mark.long
def test_a_cell_does_not_depend_on_its_neighbours():
    fixed = {"θ": 0.5, "service": {"family": "lognormal", "scv": 2}}
    grid = simulate(["p_abandon", "mean_wait"], λ=[5, 90], c=[6, 100], **fixed)
    alone = simulate(["p_abandon", "mean_wait"], λ=5, c=6, **fixed)
    xr.testing.assert_allclose(grid.isel(arrival_rate=0, servers=0), alone, rtol=1e-3)


def test_controlled_shares_add_up():
    shares = ["p_start", "p_abandon", "p_block"]
    cube = simulate(shares, {"customers": 100}, λ=[0.1, 8, 50], c=8, k=10, θ=1)[
        shares
    ].to_dataarray()
    np.testing.assert_allclose(cube.sum("variable"), 1, rtol=1e-12)
    assert ((cube >= 0) & (cube <= 1)).all()


@pytest.mark.parametrize(
    ("metric", "by", "system", "truth", "may_refuse"),
    [
        (
            "mean_wait",
            "service_scv",
            {"λ": 0.8, "θ": 0.2, "service": {"family": "hyperexponential", "scv": 1.1}},
            0.132,
            False,
        ),
        (
            "p_success",
            "service_time",
            {
                "λ": 0.5,
                "θ": 0.92,
                "service": "deterministic",
                "patience": "deterministic",
                "deadline": "sojourn",
            },
            -0.514,
            True,
        ),
        ("mean_wait", "arrival_rate", {"λ": 0.87, "θ": 0}, 1 / 0.13**2, False),
    ],
)
def test_a_simulated_gradient_stays_in_its_domain_and_holds_its_bias(
    metric, by, system, truth, may_refuse
):
    cube = simulate([metric], study={"gradients": [by]}, **system)
    if not may_refuse or statuses(cube) == ["ok"]:
        assert_ok(cube)
        assert_within_errors(cube, truth, f"d_{metric}_d_{by}", 3)
        assert cube[f"d_{metric}_d_{by}_se"] < abs(truth) / 2


@pytest.mark.long
def test_a_simulated_optimum_is_measured_on_fresh_draws_and_says_how_sure_it_is():
    cube = sweep.run(
        model="queue",
        method="simulate",
        metrics=["p_start"],
        parameters={"λ": 1, "θ": 1, "target_wait": np.arange(100)},
        axes={"option": {"service_time": np.ones(10)}},
        optimize={"maximize": "p_start", "over": "option"},
        simulate={"customers": 300, "common_random_numbers": False},
    )
    assert abs(((cube["p_start"] - (1 - np.exp(-1))) / cube["p_start_se"]).mean()) < 0.4
    assert cube["optimal_option_se"].mean() > 1


@pytest.mark.long
def test_a_slice_of_the_coverage_panel():
    scores = coverage.panel(4, coverage.EXACT_KINDS)
    assert np.mean([score.ok for score in scores]) >= 0.9
    assert np.mean([abs(z) <= coverage.T95 for score in scores if score.ok for z in score.z]) >= 0.9


@pytest.mark.long
def test_controls_that_explain_nearly_everything_leave_an_honest_error():
    """With few replications, some seeds need a negative weight to balance the controls."""
    system = {"arrival_rate": 0.004, "servers": 8, "patience_rate": 2, "arrivals": LOGNORMAL}
    for seed in range(40):
        study = {"simulate": {"seed": seed, "replications": 16, "customers": 2000}}
        cube = queue(["utilization"], "simulate", study, **system)
        assert_within_errors(cube, 0.004 / 8, "utilization", errors=6)


@pytest.mark.long
def test_the_mean_of_one_customer_or_two_is_not_taken_for_sure():
    system = {"arrival_rate": 3, "patience_rate": 0.5, "servers": 10}
    truth = queue(["mean_wait_abandoned"], **system)
    options = {"customers": 200, "replications": 64, "common_random_numbers": False}
    repeats = {"axes": {"copy": {"service_time": [1] * 60}}, "simulate": options}
    cube = queue(["p_abandon", "mean_wait_abandoned"], "simulate", repeats, **system)
    assert (np.round(cube.p_abandon * 200 * 64) == 1).sum() > 5
    assert_within_errors(cube, truth, "mean_wait_abandoned", errors=3)
