"""Systems that settle slowly, or never, in a part that a first guess overlooks.

The values are from plain simulators in C and from Markov chains.
"""

import numpy as np
import pytest

import sweep
from tests.support import assert_ok, assert_within_errors, queue, statuses

CALLS_AND_MAIL = {
    "calls": {"arrival_rate": 90, "patience_rate": 1.5, "priority": 1},
    "mail": {"arrival_rate": 50, "patience_rate": 1 / 480, "patience": "deterministic"},
}
HIGH_AND_LOW = {
    "high": {"arrival_rate": 9, "patience_rate": 0.1, "priority": 1},
    "low": {"arrival_rate": 5, "patience_rate": 0},
}


def classes(table, metrics, study=None, **parameters):
    parameters["classes"] = table
    return sweep.run(model="multiclass", metrics=metrics, parameters=parameters, **study or {})


@pytest.mark.long
def test_a_starved_class_loses_its_share():
    cube = classes(CALLS_AND_MAIL, ["p_abandon"], servers=100)
    assert_ok(cube)
    assert cube["p_abandon"].sel(customer_class="mail") == pytest.approx(0.674, abs=0.002)


def test_a_short_warmup_that_hides_starvation_is_flagged():
    simulate = {"simulate": {"warmup": 2000}}
    assert statuses(classes(CALLS_AND_MAIL, ["p_abandon"], simulate, servers=100)) == ["not_steady"]


@pytest.mark.long
def test_the_servers_that_a_starved_class_needs():
    solve = {"solve": {"over": "servers", "metric": "mail_p_abandon", "at_most": 0.05}}
    cube = classes(CALLS_AND_MAIL, ["p_abandon"], solve)
    assert (statuses(cube), cube["required_servers"]) == (["ok"], 135)


@pytest.mark.long
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
def test_a_class_that_is_crowded_out_is_unstable_and_keeps_its_goodput(discipline):
    cube = classes(HIGH_AND_LOW, ["goodput"], servers=10, discipline=discipline)
    assert statuses(cube) == ["unstable"]
    assert_within_errors(cube.sel(customer_class="low"), 1.474, "goodput")
    waits = classes(HIGH_AND_LOW, ["mean_wait"], servers=10, discipline=discipline)["mean_wait"]
    assert np.isinf(waits).values.tolist() == [False, True]


def test_a_class_that_is_crowded_out_of_a_day_that_repeats_is_unstable():
    day = {"transient": {"step": 1, "servers": [10, 10], "initial": "periodic"}}
    assert statuses(classes(HIGH_AND_LOW, ["goodput"], day)) == ["unstable"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("steps", "system"),
    [
        ({"step": 2, "c": [20, 1], "τ": [2, 0.5]}, {"λ": 6.5, "θ": 0.01}),
        ({"step": 1, "c": [10, 0], "τ": [2, 0.2]}, {"λ": 2.3, "θ": 0}),
        ({"step": 1, "λ": [1.8, 0], "p_balk": [0, 0.8]}, {"θ": 0}),
        ({"step": 1, "τ": [0.25, 2]}, {"λ": 1, "θ": 0}),
        ({"step": 1, "capacity": [np.inf, 1]}, {"λ": 1.5, "θ": 0}),
    ],
)
def test_a_day_that_repeats_warms_up_for_its_real_load(steps, system):
    study = {"transient": steps | {"initial": "periodic"}}
    cube = queue(["mean_queue"], "simulate", study | {"simulate": {"replications": 512}}, **system)
    assert_ok(cube)
    assert_within_errors(cube, queue(["mean_queue"], "exact", study, **system), "mean_queue", 3.5)


def test_overtime_can_keep_a_day_stable():
    day = {"step": 1, "servers": [1, 0], "initial": "periodic", "shift_end": "finish"}
    assert_ok(queue(["mean_queue"], "simulate", {"transient": day}, λ=0.12, τ=5, θ=0))


@pytest.mark.long
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
def test_a_day_that_overtime_cannot_save_is_found_out_by_a_short_run(discipline):
    """The day brings 53 customers. Its shifts serve 44, and overtime at most 3 more."""
    day = {"step": 2, "servers": [10, 8, 7], "initial": "periodic", "shift_end": "finish"}
    system = {"λ": 8.8, "τ": 1.1345, "θ": 0, "discipline": discipline}
    assert statuses(queue(["p_wait"], "simulate", {"transient": day}, **system)) == ["unstable"]


def test_those_who_linger_at_the_bottom_of_a_stack_are_waited_for():
    system = {"λ": 30, "c": 10, "θ": 0.5, "patience": {"family": "lognormal", "scv": 25}}
    cube = queue(["mean_wait"], "auto", {"simulate": {"seed": 1}}, discipline="lcfs", **system)
    assert_ok(cube)
    assert_within_errors(cube, 1.245, "mean_wait", 3)


def test_those_who_are_stuck_for_good_are_noticed_whichever_metric_is_asked_for():
    system = {"λ": 3, "θ": 0, "capacity": 30, "discipline": "lcfs"}
    for metric in ("mean_wait", "p_block"):
        assert statuses(queue([metric], "auto", **system)) == ["not_steady"]


def test_endless_retries_are_stable_where_a_deadline_cuts_services_short():
    system = {"c": 10, "θ": 1, "p_retry": 1, "retry_time": 1, "deadline": "sojourn"}
    cube = queue(["attempt_rate"], "auto", λ=[11, 25], **system)
    assert statuses(cube) == ["ok", "unstable"]
    assert cube["attempt_rate"][0] == pytest.approx(11.06, abs=0.01)


@pytest.mark.long
def test_an_infinite_derived_value_has_the_status_that_a_formula_gives():
    study = {"derived": {"between_losses": "1 / p_abandon"}, "method": ["exact", "simulate"]}
    cube = sweep.run(study, model="queue", metrics=["p_wait"], parameters={"λ": 0.5, "θ": 0})
    assert_ok(cube)
    assert np.isinf(cube["between_losses"]).all()
    unseen = sweep.run(
        study, model="queue", metrics=["p_wait"], parameters={"λ": 1, "θ": 1, "c": 20}
    )
    assert statuses(unseen) == ["ok", "not_converged"]


def test_a_class_that_never_comes_has_no_queue():
    table = {
        "a": {"arrival_rate": 0, "patience_rate": 1},
        "b": {"arrival_rate": 3, "patience_rate": 1},
    }
    cube = classes(table, ["mean_queue", "goodput"], servers=2)
    assert_ok(cube)
    assert cube["mean_queue"][0] == cube["goodput"][0] == 0


@pytest.mark.long
@pytest.mark.parametrize("simulate", [{"replications": 4}, {"customers": 1000}])
def test_a_run_too_small_to_show_instability_is_not_ok(simulate):
    """The second class gets at most 1 / (e − 1) = 0.582 of the server."""
    table = {
        "a": {"arrival_rate": 1, "patience_rate": 1, "priority": 1},
        "b": {"arrival_rate": [0.4, 0.6, 0.9], "patience_rate": 0},
    }
    first, *others = statuses(classes(table, ["mean_wait"], {"simulate": simulate}))
    assert first == "ok"
    assert set(others) <= {"unstable", "not_steady"}


def test_a_flat_day_that_repeats_is_the_steady_state_of_a_class_that_is_nearly_crowded_out():
    table = {
        "a": {"patience_rate": 1, "priority": 1},
        "b": {"arrival_rate": 0.53, "patience_rate": 0},
    }
    flat = {"transient": {"step": 20, "a_arrival_rate": [1], "initial": "periodic"}}
    day = classes(table, ["mean_queue"], flat | {"simulate": {"replications": 256}})
    steady = classes(table, ["mean_queue"], a_arrival_rate=1)
    assert_ok(day)
    assert_within_errors(day, steady, "mean_queue", 3.5)


def test_no_queue_grows_where_everyone_balks():
    cube = queue(["p_abandon"], "simulate", λ=0.7, c=0, θ=0, p_balk=1, discipline="lcfs")
    assert (statuses(cube), cube["p_abandon"]) == (["ok"], 1)
