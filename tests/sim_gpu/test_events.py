"""The event engine: scripts that can be checked by hand, and other simulators."""

import functools

import ciw
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import sweep
from sim_gpu import overflow
from sim_gpu.customers import Cell, Clock, Draws, Rules
from sim_gpu.queue import events, fcfs
from sweep.catalogue.queue.metrics import MEANS
from tests.support import LOGNORMAL, assert_ok, assert_within_errors, queue, statuses

FATES = ("arrived", "started", "abandoned", "blocked", "succeeded", "wait", "work")
NEVER = 1e9


def play(script, machine=events, tallies=FATES, capacity=1e30, times=(1, 1), **rules):
    """Run rows of (arrival time, class, service, patience) at one server, to the last arrival."""
    arrival, kind, service, patience = (
        jnp.array(column, jnp.float32)[:, None] for column in zip(*script, strict=True)
    )
    rules = Rules(machine.advance, tallies, 1, 8, classes=2, limited=True, **rules)
    fields = (1, 1, 1, capacity, 0, 0, 0, 1, (0.5, 0.5), times, (1, 1), (1, 0))
    cell = Cell(*(jnp.array(field, jnp.float32)[..., None] for field in fields))
    draws = Draws(
        jnp.diff(arrival, axis=0, prepend=0), (service, service), (patience, patience), kind
    )
    one, row = jnp.zeros(1), jnp.zeros((8, 1))
    empty = {
        fcfs: (row[:1],),
        events: events.Queue(
            row[:1],
            row[:1] if rules.deadline == "admit" else None,
            one,
            events.Seat(row, row + events.VACANT, row, row, None, None),
        ),
        overflow: overflow.Shop(one, one, one, overflow.Job(row + overflow.VACANT, row, row, row)),
    }
    advance = jax.jit(functools.partial(machine.advance, rules=rules))
    state, _, totals = advance(
        empty[machine], Clock(one - 1, None), draws, jnp.array([len(script)]), cell
    )
    return state, {name: total[:, 0].tolist() for name, total in totals.items()}


@pytest.mark.parametrize("machine", [events, fcfs])
def test_one_who_leaves_the_queue_leaves_once_and_frees_no_server(machine):
    _, totals = play([(0, 0, 10, 5), (3, 1, 10, 5), (9, 0, 10, 5), (99, 0, 0, 5)], machine)
    assert totals["abandoned"] == [0, 1]
    assert totals["wait"] == [1, 5]  # the third waits from 9 to 10; the second left at 8


@pytest.mark.parametrize("machine", [events, fcfs])
@pytest.mark.parametrize(
    ("deadline", "expected"),
    [
        ("wait", {"started": 1, "succeeded": 1, "work": 3}),
        ("sojourn", {"started": 1, "succeeded": 0, "work": 1}),
        ("unseen", {"started": 1, "succeeded": 0, "work": 3}),
        ("admit", {"blocked": 1, "work": 0, "wait": 0}),
        ("late", {"started": 1, "succeeded": 0, "work": 3}),
    ],
)
def test_deadlines(machine, deadline, expected):
    _, totals = play([(0, 0, 4, NEVER), (1, 1, 3, 4), (99, 0, 0, 1)], machine, deadline=deadline)
    assert {name: totals[name][1] for name in expected} == expected


@pytest.mark.parametrize(
    ("rules", "wait"),
    [
        ({"discipline": "fcfs"}, 10),
        ({"discipline": "lcfs"}, 11),
        ({"discipline": "edf"}, 8),
        ({"prioritised": True}, 13),
    ],
)
def test_disciplines(rules, wait):
    # The server comes free at 10. We follow the one of class 1, who came at 2 and is most urgent.
    _, totals = play(
        [(0, 0, 10, 50), (1, 0, 2, 50), (2, 1, 1, 30), (3, 0, 3, 50), (99, 0, 0, 1)], **rules
    )
    assert totals["wait"][1] == wait


def test_everyone_is_accounted_for_when_a_run_ends_with_customers_inside():
    random = np.random.default_rng(0)
    script = list(
        zip(
            random.exponential(0.2, 250).cumsum(),
            random.integers(0, 2, 250),
            *random.exponential(2, (2, 250)),
            strict=True,
        )
    )
    state, totals = play(script, capacity=7, discipline="random", prioritised=True)
    waiting = np.bincount(
        state.seats.kind[state.seats.age <= state.seats.patience].astype(int), minlength=2
    )
    assert waiting.sum() > 0 < min(*totals["blocked"], *totals["abandoned"])
    np.testing.assert_array_equal(
        totals["arrived"], waiting + totals["started"] + totals["abandoned"] + totals["blocked"]
    )


@pytest.mark.parametrize(("preemptive", "high_wait"), [(True, 0 + 4), (False, 2 + 6)])
def test_a_preempted_job_never_overflows(preemptive, high_wait):
    # A low job starts at once with a deadline of 2. A high one comes at 1, and the next low one
    # turns urgent at 2 and takes a high job's time.
    script = [(0, 1, 1, 2), (1, 0, 1, 0), (1.5, 1, 1, 0.5), (99, 0, 0, 0)]
    _, totals = play(
        script, overflow, ("overflowed", "wait", "occupied"), times=(5, 3), variant=preemptive
    )
    assert totals == {"overflowed": [0, 1], "wait": [high_wait, 0], "occupied": [10, 3]}


def test_the_event_engine_agrees_with_the_recursion():
    system = {
        "arrival_rate": [2, 5],
        "patience_rate": 0.7,
        "servers": 3,
        "service": LOGNORMAL,
        "deadline": "sojourn",
        "target_wait": 0.2,
    }
    recursion = queue(method="simulate", capacity=[5, np.inf], **system)
    engine = queue([*MEANS, "p_number"], "simulate", capacity=[5, np.inf], max_number=3, **system)
    assert (recursion.attrs["kernel"], engine.attrs["kernel"]) == (
        "The FCFS recursion",
        "The event engine",
    )
    for name in (name for name in recursion.data_vars if f"{name}_se" in recursion):
        assert_within_errors(engine, recursion, name, errors=1)  # they serve the same customers


def test_a_blind_discipline_keeps_the_loss_and_random_order_is_random():
    system = {"arrival_rate": 0.8, "patience_rate": 0, "capacity": 3, "target_wait": 1}
    cube = queue(
        ["mean_wait", "service_level"], "simulate", discipline=["random", "lcfs"], **system
    )
    assert_within_errors(cube, queue(["mean_wait"], **system), "mean_wait")
    # One who waits, alone or with another: each service that ends takes either with equal chance.
    waiting = expm(np.array([[-1.8, 0.8], [0.5, -1.0]])).sum(1)
    finds = 0.8 ** np.arange(4) / (0.8 ** np.arange(4)).sum()
    assert_within_errors(
        cube.sel(discipline="random"), finds[0] + finds[1:3] @ (1 - waiting), "service_level"
    )


@pytest.mark.long
def test_slots_grow_when_they_run_out_and_past_the_limit_the_cell_is_truncated():
    system = {"arrival_rate": 5, "patience_rate": 0.05, "capacity": 30}
    options = {"simulate": {"customers": 2000}}
    assert_within_errors(
        queue(["p_block"], "simulate", options, **system), queue(["p_block"], **system), "p_block"
    )
    endless = queue(
        ["p_block"],
        "simulate",
        {"simulate": {"horizon": 1}},
        **system | {"arrival_rate": 5000, "capacity": 10_000, "discipline": "lcfs"},
    )
    assert statuses(endless) == ["truncated"]


@pytest.mark.parametrize("capacity", [np.inf, 10**6], ids=["recursion", "events"])
def test_priorities_with_abandonment_agree_with_ciw(capacity):
    def ciw_run(seed):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions={
                "a": [ciw.dists.Exponential(1)],
                "b": [ciw.dists.Exponential(1.5)],
            },
            service_distributions={
                "a": [ciw.dists.Deterministic(0.8)],
                "b": [ciw.dists.Exponential(1)],
            },
            reneging_time_distributions={
                "a": [ciw.dists.Exponential(1)],
                "b": [ciw.dists.Uniform(1, 3)],
            },
            priority_classes={"a": 0, "b": 1},
            number_of_servers=[2],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1500)
        records = [each for each in simulation.get_all_records() if 30 < each.arrival_date < 1470]
        return [
            np.mean(
                [
                    (r.record_type == "renege", r.waiting_time)
                    for r in records
                    if r.customer_class == name
                ],
                0,
            )
            for name in "ab"
        ]

    classes = {
        "a": {
            "arrival_rate": 1,
            "patience_rate": 1,
            "service_time": 0.8,
            "service": "deterministic",
            "priority": 1,
        },
        "b": {
            "arrival_rate": 1.5,
            "patience_rate": 0.5,
            "patience": {"family": "uniform", "spread": 0.5},
        },
    }
    cube = sweep.run(
        model="multiclass",
        metrics=["p_abandon", "mean_wait"],
        parameters={"classes": classes, "servers": 2, "capacity": capacity},
    )
    theirs = np.array([ciw_run(seed) for seed in range(20)])
    assert_ok(cube)
    gap = abs(np.transpose([cube["p_abandon"], cube["mean_wait"]]) - theirs.mean(0))
    assert (gap < 4.5 * theirs.std(0, ddof=1) / np.sqrt(20)).all()
