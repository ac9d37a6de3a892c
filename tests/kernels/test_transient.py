"""Demand and staffing that change."""

import numpy as np
import pytest
from scipy.linalg import expm

import sweep
from tests.support import assert_ok, assert_within_errors, queue

METRICS = ["mean_queue", "p_abandon", "utilization", "arrival_count"]


def over_time(method, transient, **parameters):
    cube = queue(
        METRICS, method, {"transient": transient, "simulate": {"replications": 2048}}, **parameters
    )
    assert_ok(cube)
    return cube


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "simulate", "fluid"])
def test_constant_demand_reaches_the_steady_state(method):
    system = {"patience_rate": 0.5, "servers": 3}
    late = over_time(method, {"step": 20, "arrival_rate": [3.5] * 3}, **system).isel(time=-1)
    steady = queue(
        METRICS[1:3], "fluid" if method == "fluid" else "exact", arrival_rate=3.5, **system
    )
    for name in METRICS[1:3]:
        if method == "simulate":
            assert_within_errors(late, steady, name)
        else:
            assert float(late[name]) == pytest.approx(float(steady[name]), rel=1e-7)


@pytest.mark.long
def test_exact_and_simulate_agree_under_a_surge_and_a_fall_in_staffing():
    cube = sweep.run("surge", metrics=METRICS)
    assert_ok(cube)
    for name in METRICS:
        assert_within_errors(cube.sel({"method": "simulate"}), cube.sel({"method": "exact"}), name)


def test_exact_matches_the_matrix_exponential():
    rates, servers, n, law, expected = [4, 0.5], [1, 2], np.arange(7), np.eye(7)[0], []
    for rate, c in zip(rates, servers, strict=True):
        flows = np.diag([rate] * 6, 1) + np.diag(
            (np.minimum(n, c) + 0.5 * np.maximum(n - c, 0))[1:], -1
        )
        both = expm(2 * np.block([[flows - np.diag(flows.sum(1)), np.eye(7)], [np.zeros((7, 14))]]))
        expected.append(law @ both[:7, 7:] @ np.maximum(n - c, 0) / 2)
        law = law @ both[:7, :7]
    cube = over_time(
        "exact",
        {"step": 2, "arrival_rate": rates, "servers": servers},
        patience_rate=0.5,
        capacity=6,
    )
    np.testing.assert_allclose(cube["mean_queue"], expected, rtol=1e-10)


@pytest.mark.long
def test_a_run_ends_after_demand_stops():
    cube = over_time("simulate", {"step": 1, "arrival_rate": [10, 0]}, patience_rate=1)
    assert_within_errors(cube, np.array([10, 0]), "arrival_count")
