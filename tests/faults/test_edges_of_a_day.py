"""One definition of a day at its edges, for the chain, the recursions and the event engine.

The values are from plain simulators in C. Asking for `mean_number` picks the event engine.
"""

import numpy as np
import pytest

from tests.support import assert_ok, assert_within_errors, queue, statuses

WAYS = {
    "chain": ("exact", []),
    "recursion": ("simulate", []),
    "engine": ("simulate", ["mean_number"]),
}
SIMULATORS = pytest.mark.parametrize("way", ["recursion", "engine"])
EVERY_WAY = pytest.mark.parametrize("way", WAYS)


def day(way, metrics, transient, study=None, **parameters):
    method, more = WAYS[way]
    study = {"transient": {"step": 1} | transient, "simulate": {"replications": 8192}} | (
        study or {}
    )
    return queue(metrics + more, method, study, **parameters)


def assert_near(cube, name, expected, digits=0.002):
    assert (abs(cube[name] - expected) <= digits + 4 * cube.get(f"{name}_se", 0)).all(), cube[
        name
    ].values


@pytest.mark.long
@EVERY_WAY
def test_the_answered_are_all_who_start_even_if_they_are_sent_back(way):
    steps = {"λ": [12, 12, 4], "c": [10, 10, 3]}
    cube = day(way, ["service_level_answered"], steps, θ=1, target_wait=0.1)
    assert_ok(cube)
    assert_near(cube.isel(time=1), "service_level_answered", 0.789)


@SIMULATORS
def test_arrivals_are_in_their_steady_state_from_the_start(way):
    arrivals = {"family": "hyperexponential", "scv": 8}
    cube = day(way, ["arrival_count", "mean_queue"], {"λ": [2] * 4}, c=3, θ=1, arrivals=arrivals)
    assert_within_errors(cube, 2, "arrival_count")
    assert_near(cube.isel(time=[0, 1]), "mean_queue", [0.053, 0.264])


@pytest.mark.long
@pytest.mark.parametrize("initial", ["periodic", 0, 3])
@pytest.mark.parametrize(
    "arrivals", ["deterministic", {"family": "empirical", "values": [0, 1, 5]}]
)
def test_regular_arrivals_fall_anywhere_in_the_day(arrivals, initial):
    steps = {"λ": [0.3] * 3, "initial": initial}
    cube = day("recursion", ["arrival_count"], steps, c=3, θ=1, arrivals=arrivals)
    assert_ok(cube)
    assert_within_errors(cube, 0.3, "arrival_count")


@SIMULATORS
def test_utilization_is_of_those_on_duty(way):
    steps = {"c": [10, 2], "initial": 3, "shift_end": "finish"}
    assert_near(day(way, ["utilization"], steps, λ=1, τ=2, θ=0).isel(time=1), "utilization", 0.858)


CLOSES = {"λ": [5] * 10 + [0], "c": [5] * 10 + [0]}


@EVERY_WAY
def test_a_day_that_closes_says_why_its_waits_are_infinite(way):
    with pytest.warns(Warning, match='waits for ever.*closing = "finish"'):
        cube = day(way, ["mean_wait"], CLOSES, τ=1 / 3, θ=0)
    assert statuses(cube) == ["unstable"]


@EVERY_WAY
@pytest.mark.parametrize("last_demand", [0, 2])
def test_the_last_servers_stay_until_the_queue_is_empty(way, last_demand):
    steps = CLOSES | {"λ": [5] * 10 + [last_demand], "closing": "finish"}
    cube = day(way, ["mean_wait", "utilization"], steps, τ=1 / 3, θ=0)
    assert_ok(cube)
    assert cube["utilization"][-1] == 0
    if last_demand:  # they wait out the step, and then a little for each other
        assert 0.5 < cube["mean_wait"][-1] < 0.6
    else:
        stays = day("chain", ["mean_wait"], CLOSES | {"c": [5] * 11}, τ=1 / 3, θ=0)
        assert_near(cube, "mean_wait", stays["mean_wait"], 1e-12)


def test_a_variable_may_still_be_named_closing():
    cube = day("chain", ["arrival_count"], {"closing": [1, 2]}, λ="3 * closing", θ=1)
    assert cube["arrival_count"].values.tolist() == [3, 6]


@pytest.mark.long
def test_rotating_a_day_that_repeats_rotates_its_plan():
    solve = {"solve": {"over": "servers", "metric": "mean_wait", "at_most": 0.15}}
    demand, plans = np.array([3, 14, 9, 0, 6, 11]), []
    for turn in range(len(demand)):
        steps = {"λ": np.roll(demand, turn), "initial": "periodic"}
        cube = day("chain", ["mean_wait"], steps, solve, θ=0.2)
        assert_ok(cube)
        plans.append(np.roll(cube["required_servers"], -turn))
    assert (plans == plans[0]).all()


@EVERY_WAY
def test_nobody_waits_in_a_step_to_which_nobody_comes(way):
    assert day(way, ["p_wait"], {"λ": [5, 0]}, c=2, θ=1)["p_wait"][1] == 0


def test_what_could_happen_in_a_step_but_never_did_has_an_error():
    steps = {"λ": [0.001, 0], "capacity": [2, np.inf]}
    metrics = ["arrival_count", "mean_queue", "p_block"]
    cube = day("engine", metrics, steps, {"simulate": {}}, θ=1)
    assert cube["arrival_count_se"][0] > 0
    assert cube["p_block_se"][0] > 0
    assert (cube["mean_queue_se"] > 0).all()


@pytest.mark.long
def test_the_error_of_a_wait_allows_for_a_rare_one_whom_the_closing_strands():
    """One in 250 of the first step is still there, and then waits for 100."""
    day = {"step": 2, "λ": [0.9, 0.9, 0], "servers": [3, 2, 0], "closing": "leave"}

    def first_step(method, **options):
        keys = {"transient": day | {"shares": "arrivals"}, **options}
        return queue(["mean_wait"], method, keys, τ=0.45, θ=0.01).isel(time=0)

    truth = first_step("exact")["mean_wait"]
    runs = [first_step("simulate", simulate={"seed": seed}) for seed in range(20)]
    assert sum(abs(x["mean_wait"] - truth) <= 2 * x["mean_wait_se"] for x in runs) >= 17


@SIMULATORS
@pytest.mark.parametrize("shift_end", ["requeue", "finish"])
def test_a_service_that_ends_at_the_edge_is_over_however_it_rounds(way, shift_end):
    counts = np.array([3, 7, 10, 11, 25])
    steps = {"λ": [0, 0, 0], "c": [1, 0, 1], "initial": 25, "shift_end": shift_end}
    few = {"simulate": {"replications": 2}}
    cube = day(
        way, ["goodput", "mean_queue"], steps, few, τ=1 / counts, θ=0, service="deterministic"
    )
    np.testing.assert_allclose(cube["goodput"][:, :2].T, [counts, 0 * counts], atol=1e-4)
    np.testing.assert_allclose(cube["mean_queue"][:, 1], 25 - counts, atol=1e-3)


@pytest.mark.parametrize(("rate", "level"), [(0.2, 0.95), (2, 0.99), (2, 0.999), (20, 0.95)])
def test_the_error_of_a_quantile_allows_for_a_tail_that_few_have_met(rate, level):
    """With no server, a wait is the patience. Each of 200 steps is a sample of its own."""
    steps, usual = {"λ": [rate] * 200, "c": [0] * 200}, {"simulate": {}}
    cube = day("engine", ["wait_quantile"], steps, usual, θ=1, quantile=level)
    misses, errors = cube["wait_quantile"] + np.log(1 - level), cube["wait_quantile_se"]
    assert (abs(misses) < 2 * errors).mean() > 0.9
    assert errors.median() < 2.5 * np.sqrt((misses**2).mean())


def test_a_step_with_only_retries_has_an_error():
    steps, usual = {"λ": [2] + [0] * 5, "c": [1] * 6}, {"simulate": {}}
    cube = day("engine", ["p_wait"], steps, usual, θ=2, p_retry=0.5, retry_time=1)
    assert (cube["p_wait_se"] > 0).all()


def test_a_gradient_in_what_raises_one_step_and_lowers_another():
    study = {"variables": {"swing": 2}, "gradients": ["swing"]}
    system = {"λ": "10 + swing * wave", "c": 10, "θ": 1}
    exact, cube = (
        day(x, ["p_abandon"], {"wave": [1, -1]}, study, **system) for x in ("chain", "recursion")
    )
    assert_within_errors(cube, exact, "d_p_abandon_d_swing")
    assert (cube["d_p_abandon_d_swing_se"] < 0.002).all()


def test_a_plan_under_a_target_that_more_servers_hurt():
    busy = {"at_least": [0.6, 0.99]}
    targets = {"p_abandon": {"at_most": 0.4}, "utilization": busy}
    study = {"solve": {"over": "servers", "targets": targets}}
    cube = day("chain", ["p_abandon", "utilization"], {"λ": [6, 12, 6]}, study, θ=1)
    assert statuses(cube) == ["ok", "infeasible"]
    assert (cube["p_abandon"][0] <= 0.4).all()
    assert (cube["utilization"][0] >= 0.6).all()

    study["solve"]["targets"] = {"utilization": {"at_least": 0.6}}
    alone = day("chain", ["utilization"], {"λ": [6, 12, 6]}, study, θ=1)
    assert alone["required_servers"].values.tolist() == [1, 1, 1]
