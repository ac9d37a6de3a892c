"""Limits and awkward corners of ``queue``, and its approximations."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from tests.support import (
    ERLANG_3,
    LOGNORMAL,
    along_one_axis,
    assert_ok,
    assert_within_errors,
    queue,
    statuses,
)


@pytest.mark.parametrize(
    ("rate", "patience_rate", "servers", "expected"),
    [
        (1000, 1, 1000, {"p_abandon": 0.0126146, "p_wait": 0.504205}),
        (100, 0.01, 50, {"p_abandon": 0.5, "mean_queue": 5000}),
        (1, 1, 200, {"p_abandon": 0, "p_success": 1}),
        (102, 1, 100, {"mean_wait_served": 0.0490}),
        (1, 1, 0, {"p_abandon": 1, "mean_wait": 1, "mean_wait_served": 0, "utilization": 0}),
        (0, 1, 1, {"p_success": 1, "mean_wait": 0, "mean_wait_abandoned": 0}),
        (1, 0, 2, {"p_wait": 1 / 3, "mean_wait": 1 / 3, "p_abandon": 0}),  # Erlang C
        (1, np.inf, 2, {"p_abandon": 0.2, "p_wait": 0.2, "mean_wait": 0}),  # Erlang B
    ],
)
def test_known_cases(rate, patience_rate, servers, expected):
    cube = queue(arrival_rate=rate, patience_rate=patience_rate, servers=servers)
    assert_ok(cube)
    assert {name: float(cube[name]) for name in expected} == pytest.approx(
        expected, rel=1e-3 if servers == 100 else 1e-5
    )


def test_bad_cells_get_a_status_and_do_not_stop_the_others():
    cube = along_one_axis(
        "queue",
        None,
        {"patience_rate": [0, 1, 1], "capacity": [np.inf, 3, 20]},
        arrival_rate=15.9,
        servers=14,
    )
    assert statuses(cube) == ["unstable", "invalid", "ok"]
    assert cube["mean_wait"][0] == np.inf
    assert np.isnan(cube["p_success"][1])


@pytest.mark.long
@given(
    load=st.floats(1e-3, 100),
    patience_rate=st.floats(1e-2, 1e3),
    servers=st.integers(1, 300),
    room=st.integers(0, 200) | st.just(np.inf),
    target=st.floats(0, 5),
)
def test_the_metrics_fit_together(load, patience_rate, servers, room, target):
    cube = queue(
        arrival_rate=load * servers,
        patience_rate=patience_rate,
        servers=servers,
        capacity=[servers + room, 1e6],
        target_wait=target,
    )
    assert_ok(cube)
    np.testing.assert_allclose(cube["p_start"] + cube["p_abandon"] + cube["p_block"], 1, rtol=1e-11)
    np.testing.assert_allclose(
        cube["mean_wait"] * patience_rate, cube["p_abandon"], rtol=1e-8, atol=1e-200
    )
    assert (cube["service_level"] <= cube["p_start"] + 1e-9).all()
    if room == np.inf and load * servers / patience_rate < 1e5:  # quadrature against the series
        for name in ("service_level", "mean_wait_served", "mean_wait_abandoned"):
            assert float(cube[name][0]) == pytest.approx(float(cube[name][1]), rel=1e-8, abs=1e-10)


@pytest.mark.long
def test_a_fraction_of_a_server_lies_between_its_neighbours():
    cube = queue(
        ["p_abandon"],
        study={"gradients": ["servers"]},
        arrival_rate=14,
        patience_rate=1,
        servers=[13, 13.5, 14, 14 - 1e-5, 14 + 1e-5],
    )
    values = cube["p_abandon"].values
    assert values[0] > values[1] > values[2]
    assert float(cube["d_p_abandon_d_servers"][2]) == pytest.approx(
        (values[4] - values[3]) / 2e-5, rel=1e-6
    )
    with pytest.raises(sweep.StudyError, match="whole servers"):
        queue(method="simulate", arrival_rate=14, patience_rate=1, servers=13.5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "at", "system"),
    [
        ("arrival_rate", 4, {"servers": 4, "patience_rate": 0.5, "patience": "deterministic"}),
        ("patience_rate", 0, {"servers": 4, "arrival_rate": 2}),
        (
            "patience_rate",
            0,
            {"arrival_rate": 0.5, "service": "deterministic", "deadline": "sojourn"},
        ),
        ("patience_rate", 0, {"arrival_rate": 0.5, "deadline": "late"}),
        ("arrival_rate", 0, {"patience_rate": 0.5}),
        ("target_wait", 0, {"arrival_rate": 1, "patience_rate": 0.5}),
        ("target_wait", 0.3, {"arrival_rate": 1, "patience_rate": 0.5}),
    ],
)
def test_gradients_at_singular_points(name, at, system):
    metrics = ["service_level" if name == "target_wait" else "p_success", "mean_wait"]
    cube = queue(
        metrics,
        study={"gradients": [name]},
        **system,
        **{name: at + 1e-5 * np.arange(3)},
    )
    assert_ok(cube)
    for metric in metrics:
        one_sided = cube[metric].values @ [-1.5, 2, -0.5] / 1e-5
        assert float(cube[f"d_{metric}_d_{name}"][0]) == pytest.approx(
            one_sided, rel=1e-6, abs=1e-9
        )


@pytest.mark.parametrize(
    "system",
    [
        {"patience": ERLANG_3},
        {"patience": "deterministic", "deadline": "sojourn"},
        {"patience": "deterministic", "deadline": "admit"},
        {"patience": "deterministic", "service": ERLANG_3},
        {"patience": "deterministic", "service": "deterministic"},
        {"service": LOGNORMAL},
    ],
)
def test_endless_patience_and_none_are_the_limits(system):
    metrics = ["p_success", "mean_wait", "p_wait"]
    cube = queue(metrics, arrival_rate=[0.5, 1.5], patience_rate=[0, np.inf], **system)
    assert statuses(cube) == ["ok", "ok", "unstable", "ok"]
    scv = (
        {"erlang": 1 / 3, "lognormal": 1.5}.get(system["service"]["family"])
        if isinstance(system.get("service"), dict)
        else "service" not in system
    )
    assert float(cube["mean_wait"][0, 0]) == pytest.approx((1 + scv) / 2)  # Pollaczek-Khinchine
    np.testing.assert_allclose(
        cube["p_success"][:, 1], 0 if "deadline" in system else [1 / 1.5, 1 / 2.5], atol=1e-12
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "shape",
    [
        {"family": "gamma", "shape": 0.4},
        {"family": "weibull", "shape": 0.7},
        {"family": "hyperexponential", "scv": 4},
        {"family": "empirical", "values": [0.5, 1, 1, 2, 9]},
    ],
    ids=lambda shape: shape["family"],
)
def test_each_family_agrees_with_its_sampler(shape):
    metrics = ["p_abandon", "mean_wait_served", "mean_wait_abandoned"]
    cube = queue(
        metrics, ["exact", "simulate"], arrival_rate=1.2, patience_rate=0.6, patience=shape
    )
    for name in metrics:
        assert_within_errors(cube.sel({"method": "simulate"}), cube.sel({"method": "exact"}), name)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "system"),
    [
        ("fast_server", {"servers": [1, 7], "deadline": "sojourn"}),
        ("fast_server", {"service": ERLANG_3}),
        ("two_moment", {"patience": "deterministic", "service": ["exponential", "deterministic"]}),
        ("boots_tijms", {"patience": "deterministic", "servers": [1, 3]}),
        ("boots_tijms", {"patience": "deterministic", "service": ERLANG_3}),
    ],
)
def test_approximations_where_they_are_exact(method, system):
    cube = queue(
        ["p_success"], ["exact", method], arrival_rate=[0.3, 0.9], patience_rate=[0.3, 2], **system
    )
    np.testing.assert_allclose(cube["p_success"][1], cube["p_success"][0], rtol=1e-10)


def test_thinning_and_fluid_solve_their_equations():
    r, theta = 1.3, 0.4
    fluid, thin, busy = queue(
        ["p_start"], ["fluid", "thinning", "thinning_busy"], arrival_rate=r, patience_rate=theta
    )["p_start"].values
    tail, level, u = 1 / (1 + theta), r * fluid / (1 - r * fluid), 1 - (1 / busy - 1) / r
    assert r == pytest.approx(theta * level + level / (1 + level))
    assert thin == pytest.approx((1 - thin * r) / (1 - thin * r * tail))
    assert u == pytest.approx((1 - u * r) * tail / (1 - u * r * tail))


def test_a_kernel_refuses_32_bits():
    with pytest.raises(sweep.StudyError, match="jax_enable_x64"):
        sweep.kernel("queue", "p_abandon")(arrival_rate=1, patience_rate=1)


def test_a_kernel_rejects_bad_values_also_under_jit(x64):
    function = sweep.kernel("queue", "p_start", service="deterministic")
    with pytest.raises(sweep.StudyError, match="servers = 1"):
        function(arrival_rate=1, patience_rate=1, servers=2)
    values = jax.jit(function)(
        arrival_rate=np.array([0.95, -1, 1]),
        patience_rate=1.0,
        service_time=0.5,
        servers=np.array([1, 1, 2]),
    )
    np.testing.assert_allclose(values, [0.88285351350240664, np.nan, np.nan])


@pytest.mark.long
def test_a_kernel_has_reverse_derivatives_of_reverse_derivatives(x64):
    def f(rate):
        return sweep.kernel("queue", "p_abandon")(λ=rate, θ=1.0, c=1)

    # With θ = μ the number present is Poisson, so p_abandon is 1 − (1 − exp(−λ))/λ.
    assert jax.grad(jax.grad(f))(1.0) == pytest.approx(5 / np.e - 2)
