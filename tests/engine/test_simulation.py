"""The statistics of the simulator."""

import numpy as np
import pytest
import xarray as xr

from sweep.engine import devices
from tests.support import assert_ok, assert_within_errors, queue, statuses

METRICS = ["p_abandon", "mean_wait"]


def simulate(options=None, study=None, metrics=METRICS, **parameters):
    return queue(metrics, "simulate", {"simulate": options or {}} | (study or {}), **parameters)


@pytest.mark.long
def test_intervals_cover_the_truth_95_times_in_100():
    system = {"arrival_rate": 4.5, "patience_rate": 0.7, "servers": 4}
    runs = xr.concat(
        [simulate({"customers": 1000, "seed": seed}, **system) for seed in range(400)], "seed"
    )
    truth = queue(METRICS, **system)
    for name in METRICS:
        covered = (abs(runs[name] - truth[name]) <= 1.96 * runs[f"{name}_se"]).mean()
        assert 0.915 < covered < 0.985  # three binomial deviations
    assert_ok(runs)


@pytest.mark.parametrize("common", [True, False])
def test_chunks_do_not_change_the_cube(common):
    options = {"customers": 300, "replications": 70, "common_random_numbers": common}
    system = {"arrival_rate": np.linspace(1, 4, 9), "patience_rate": 1, "servers": [3, 4]}
    cubes = [
        simulate(options, {"chunks": {"arrival_rate": length}}, **system) for length in (1, 7, 9)
    ]
    xr.testing.assert_identical(cubes[0], cubes[1])
    xr.testing.assert_identical(cubes[0], cubes[2])


def test_cells_share_their_noise_unless_told_not_to():
    system = {"arrival_rate": 4 + 1e-6 * np.arange(30), "patience_rate": 1, "servers": 4}
    for common, (low, high) in {True: (0, 0.01), False: (0.6, 1.5)}.items():
        cube = simulate({"customers": 500, "common_random_numbers": common}, **system)
        assert low <= cube["p_abandon"].std() / cube["p_abandon_se"].mean() < high


@pytest.mark.long
def test_1_to_128_servers_agree_with_the_formula_in_three_compilations():
    before = set(devices._executables)
    system = {"arrival_rate": 140, "patience_rate": 2, "servers": range(1, 129)}
    cube = simulate({"customers": 1500}, **system)
    assert len(set(devices._executables) - before) <= 3
    for name in METRICS:
        assert_within_errors(cube, queue(METRICS, **system), name)


@pytest.mark.parametrize(
    "options",
    [{"customers": 2000, "warmup": 200}, {"customers": 300, "warmup": 10_000}, {"customers": 2000}],
)
def test_a_short_run_is_right_or_says_that_it_is_not_steady(options):
    cube = simulate(options, arrival_rate=120, patience_rate=0.02, servers=100)
    assert statuses(cube) == ["not_steady" if "warmup" in options else "ok"]
    if "warmup" not in options:
        assert_within_errors(cube, 1000 / 120, "mean_wait")


def test_corners():
    cube = simulate(arrival_rate=[0, 5], patience_rate=[0, 1, np.inf], servers=[0, 4])
    truth = queue(METRICS, arrival_rate=[0, 5], patience_rate=[0, 1, np.inf], servers=[0, 4])
    assert statuses(cube) == statuses(truth)
    for name in METRICS:
        assert_within_errors(
            cube.where(cube["status"] == 1, 0), truth.where(truth["status"] == 1, 0), name
        )
    assert cube["mean_wait"].sel(arrival_rate=5, patience_rate=0, servers=4) == np.inf


@pytest.mark.long
def test_gradients_agree_with_the_formula_and_are_precise():
    study = {"gradients": ["arrival_rate", "patience_rate", "service_time"], "elasticities": True}
    system = {"arrival_rate": [2, 4.5, 7], "patience_rate": [0.2, 0.7], "servers": 4}
    truth = queue(METRICS, study=study, **system)
    # Cells share their noise, so one run is one trial. Four, pooled, halve the bias that can hide.
    runs = xr.concat(
        [simulate({"customers": 10**7 // 64, "seed": seed}, study, **system) for seed in range(4)],
        "seed",
    )
    assert_ok(runs)
    for name in set(truth.data_vars) - {"status"}:
        errors = runs[f"{name}_se"]
        assert (abs(runs[name].mean("seed") - truth[name]) <= 4 * errors.mean("seed") / 2).all()
        assert (errors < 0.02 * abs(truth[name])).sel(arrival_rate=4.5, patience_rate=0.7).all()


def test_replications_grow_until_the_target_or_the_cap():
    options = {
        "customers": 500,
        "control_variates": False,
        "target_se": 5e-3,
        "max_replications": 300,
    }
    cube = simulate(options, arrival_rate=[0.5, 3, 8], patience_rate=0.3, servers=4)
    assert statuses(cube) == ["ok", "ok", "not_converged"]
    assert cube["replications"][0] == 64 < cube["replications"][1] <= cube["replications"][2] == 300
    assert (cube["mean_wait_se"][:2] <= 5e-3).all()


@pytest.mark.long
def test_a_horizon_after_a_warmup_is_steady():
    system = {"arrival_rate": 4.5, "patience_rate": 0.7, "servers": 4, "capacity": [6, np.inf]}
    cube = simulate({"horizon": 300, "warmup": 20}, metrics=["p_abandon", "utilization"], **system)
    assert_ok(cube)
    for name in ("p_abandon", "utilization"):
        assert_within_errors(cube, queue([name], **system), name)
