"""``multiclass``, ``overflow`` and ``admission`` against independent computations."""

import functools

import numpy as np
import pytest
from scipy import stats

import sweep
from tests.oracles import chains
from tests.support import ERLANG_3, assert_ok, assert_within_errors, queue, statuses

SHOP = {
    "high_arrival_rate": 0.4,
    "low_arrival_rate": 0.5,
    "high_service_time": 0.6,
    "low_service_time": 1.1,
    "patience_rate": 0.3,
}


def mix(rates, patience_rates, times, method="exact", **study):
    classes = {
        f"c{j}": {"arrival_rate": a, "patience_rate": p, "service_time": t}
        for j, (a, p, t) in enumerate(zip(rates, patience_rates, times, strict=True))
    }
    return sweep.run(
        model="multiclass",
        method=method,
        metrics=["p_abandon"],
        parameters={"classes": classes},
        **study,
    )


@pytest.mark.parametrize("scale", [0.01, 1, 8])
def test_two_classes_match_the_recursion_over_the_lattice(scale):
    rates, patience_rates, times = scale * np.array([0.5, 0.3]), (0.9, 0.37), np.array([0.5, 2])

    @functools.cache
    def transform(i, j):
        s = i * patience_rates[0] + j * patience_rates[1]
        return 1 + (
            rates * times / (1 + s * times) @ [transform(i + 1, j), transform(i, j + 1)]
            if i + j < 90
            else 0
        )

    expected = 1 - np.array([transform(1, 0), transform(0, 1)]) / transform(0, 0)
    np.testing.assert_allclose(mix(rates, patience_rates, times)["p_abandon"], expected, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "thinning", "thinning_busy"])
def test_like_classes_are_one_class_with_the_same_gradient(method):
    for rate, patience_rate in ((0.4, 0.5), (2, 0.01), (0.45, 1e-3)):
        two = mix([rate] * 2, [patience_rate] * 2, [1, 1], method, gradients=["c0_arrival_rate"])
        one = queue(
            ["p_abandon"],
            method,
            {"gradients": ["arrival_rate"]},
            arrival_rate=2 * rate,
            patience_rate=patience_rate,
        )
        assert_ok(two)
        np.testing.assert_allclose(two["p_abandon"], float(one["p_abandon"]), rtol=1e-8)
        np.testing.assert_allclose(
            two["d_p_abandon_d_c0_arrival_rate"],
            float(one["d_p_abandon_d_arrival_rate"]),
            rtol=1e-7,
        )


@pytest.mark.long
def test_ten_classes_with_unrelated_patience():
    rates, patience_rates, times = np.exp(
        np.random.default_rng(0).uniform(-3, [[-1], [1], [1]], (3, 10))
    )
    patience_rates[0] = 0
    cube = mix(2 * rates, patience_rates, times, ["exact", "simulate"])
    assert_ok(cube)
    assert_within_errors(
        cube.sel({"method": "simulate"}), cube.sel({"method": "exact"}), "p_abandon"
    )


@pytest.mark.long
def test_overflow_matches_the_whole_chain():
    services = [ERLANG_3, {"family": "hyperexponential", "weights": [0.8, 0.2], "means": [0.5, 3]}]
    cube = sweep.run(model="overflow", parameters=SHOP | {"service": services})
    assert_ok(cube)
    for i, service in enumerate([chains.erlang(3), chains.mixture([0.8, 0.2], [0.5, 3])]):
        expected = chains.solve(chains.generator(*SHOP.values(), service, 110, 20), 0.4, 0.5, 0.3)
        np.testing.assert_allclose(
            [cube["p_overflow"][i], cube["high_mean_wait"][i]], expected, rtol=1e-9
        )


@pytest.mark.long
def test_preemptive_overflow_agrees_with_simulation():
    cube = sweep.run(
        model="overflow",
        method=["exact", "simulate"],
        parameters=SHOP
        | {"preemptive": True, "patience_rate": [0, 0.3, np.inf], "low_arrival_rate": 0.3},
    )
    assert_ok(cube)
    for name in ("p_overflow", "high_mean_wait", "high_utilization", "low_utilization"):
        assert_within_errors(cube.sel({"method": "simulate"}), cube.sel({"method": "exact"}), name)


@pytest.mark.long
@pytest.mark.parametrize("patience", ["exponential", "deterministic", ERLANG_3])
def test_the_fixed_point_has_a_closed_form_without_high_jobs(patience):
    # With no time spent on urgent jobs, the low class sees M/M/1 at the thinned load.
    cells = {
        "high_arrival_rate": 0,
        "low_arrival_rate": [0.5, 3],
        "high_service_time": 1e-12,
        "patience_rate": 0.5,
    }
    cube = sweep.run(
        model="overflow", method="fixed_point", parameters=cells | {"patience": patience}
    )
    load = cube["low_utilization"].values
    s = (1 - load) / 0.5
    laplace = (
        (1 + s / 3) ** -3
        if patience == ERLANG_3
        else np.exp(-s)
        if patience == "deterministic"
        else 1 / (1 + s)
    )
    assert_ok(cube)
    np.testing.assert_allclose(cube["p_overflow"], load * laplace, rtol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("reward", ["geometric", "exact"])
def test_admission_agrees_with_value_iteration(reward):
    rates, slowdowns, discount, theta = [0.4, 0.8, 2], [0, 0.05], 0.02, 0.06
    parameters = {
        "arrival_rate": rates,
        "slowdown": slowdowns,
        "discount": discount,
        "patience_rate": theta,
        "patience": ERLANG_3,
        "reward": reward,
    }
    cube, n = sweep.run(model="admission", parameters=parameters), np.arange(120)
    for (rate, slowdown), threshold in cube["threshold"].to_series().items():
        speed = (n > 0) / (1 + slowdown * (n - 1))
        before = np.roll(speed, 1) + (n < 2)
        chance = (
            (before / (before + theta)) ** (n - 1)
            if reward == "geometric"
            else stats.nbinom.sf(n - 1, 3, 3 * theta / (1 + 3 * theta))
        )
        value = np.zeros(len(n))
        for _ in range(5000):
            best = np.maximum(value, np.append(value[1:], 0))
            value = (speed * (chance + np.roll(value, 1)) + rate * best) / (discount + rate + speed)
        assert threshold == np.argmax(np.diff(value) <= 0)
        assert float(cube["value"].sel(arrival_rate=rate, slowdown=slowdown)) == pytest.approx(
            value[0], rel=1e-9
        )


def test_the_threshold_is_the_best_capacity_and_has_no_cap():
    cube = sweep.run(
        model="admission",
        parameters={
            "arrival_rate": [0.8, 1.5],
            "patience_rate": [0.05, 1e-4, 0],
            "patience": ERLANG_3,
        },
    )
    late = queue(
        ["goodput"],
        arrival_rate=[0.8, 1.5],
        capacity=range(1, 30),
        patience_rate=0.05,
        patience=ERLANG_3,
        deadline="late",
    )["goodput"]
    np.testing.assert_array_equal(cube["threshold"][:, 0], late.idxmax("capacity"))
    np.testing.assert_allclose(cube["goodput"][:, 0], late.max("capacity"), rtol=1e-12)
    assert 30 < cube["threshold"][0, 1] < np.inf
    assert (cube["threshold"][:, 2] == np.inf).all()
    assert statuses(cube) == ["ok"] * 5 + ["unstable"]
