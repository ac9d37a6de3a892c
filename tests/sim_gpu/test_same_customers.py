"""The engine, every recursion and the oracle are given the same customers, and agree on them."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kernels.distributions import Exponential
from kernels.numerics.bits import branch
from sim_gpu.laws import tables
from sim_gpu.laws.first_gaps import first_gaps
from sim_gpu.laws.keys import replication_keys
from sim_gpu.laws.quantiles import distinct
from sim_gpu.recursions import day_machines, priority, steady_machines
from sim_gpu.recursions.draws import Draws
from sim_gpu.recursions.runner import Lockstep
from tests.oracles.plain_queue import Queue
from tests.oracles.plain_system import Dice, Kind, System, Visit
from tests.oracles.random_systems import Drawn, random_system, study_of
from tests.sim_gpu.door import prepared
from tests.support import queue as run_queue

FATES = {
    "arrived": lambda x: 1,
    "waited": lambda x: x.must_wait,
    "blocked": lambda x: x.fate == "blocked",
    "abandoned": lambda x: x.fate == "abandoned",
    "started": lambda x: x.fate == "served",
    "succeeded": lambda x: x.success,
    "wait": lambda x: x.wait,
}
EXPONENTIAL = Exponential()


def after(key, number):
    return branch(key, np.array([number]).astype(np.uint64))


def words(key):
    word = int(key[0])
    return (word % 2**32 << 32) + (word >> 32), word


def uniform(word):
    return ((word >> 41) + 0.5) / 2**23


def variate(law, word):
    if hasattr(law, "values"):
        return float(np.float32(law.values[np.searchsorted(np.cumsum(law.weights), word / 2**64)]))
    tail = tables.knots_of(distinct(law, np.zeros(1, int)).laws).reshape(2, -1)[word >> 63]
    return float(np.interp(min(word, 2**64 - word) / 2**64, tables.TAIL, tail))


class SeededDice(Dice):
    """Our customers, from the seed, the stage, the number and the visit alone."""

    def __init__(self, laws):
        self.laws, self.key = laws, replication_keys(0, np.zeros(1), np.zeros(1))

    def first_gap(self, law):
        return first_gaps(self.laws.arrivals, np.zeros(1, int), self.key).item()

    def begin_period(self, number):
        stage = after(self.key, -1 if number == "backlog" else number)
        self.keys = (after(stage, n) for n in itertools.count())

    def coming(self, law):
        key = next(self.keys)
        gap, pick = words(key)
        return variate(self.laws.arrivals, gap), uniform(pick), key

    def visit(self, number, kind, key):
        key = after(key[1], 3) if isinstance(key, tuple) else key
        service, patience = words(after(key, 0))
        times = (
            variate(self.laws.service[number], service),
            variate(self.laws.patience[number], patience),
        )
        delay = variate(EXPONENTIAL, words(after(key, 2))[1])
        return Visit(number, *times, *map(uniform, words(after(key, 1))), delay, key)

    def route(self, who):
        return uniform(words(after(who.key, 5))[1])

    def new_service(self, who, kind):
        word = words(after(after(who.key, 6), who.preemptions))[1]
        return variate(self.laws.service[who.kind], word)


def by_the_oracle(drawn, plan):
    system = drawn.system
    if system.initial == "periodic":
        system.warmup_days = int(plan.warmup_days()[0])
    return Queue(system, SeededDice(plan.laws)).run()


def assert_fates(totals, queue, plan, fates=FATES):
    for name, count in fates.items():
        expected = np.zeros((len(queue.system.servers), len(queue.kinds)))
        for visit in queue.visits:
            if visit.step is not None:
                expected[visit.step, visit.kind] += count(visit)
        unit = plan.time_unit[0] if name in ("wait", "received") else 1
        found = totals[name][0, :, :, 0, 0] * unit
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4, err_msg=name)


def follows_its_draws(seed):
    drawn = random_system(seed)
    return drawn.run != "steady" and drawn.system.discipline != "random"


@pytest.mark.parametrize("seed", [x for x in range(1000, 1200) if follows_its_draws(x)])
def test_the_engine_gives_each_customer_the_oracles_fate(seed):
    drawn = random_system(seed)
    drawn.system.step *= 3
    run = prepared(study_of(drawn), FATES)
    assert_fates(run.run().totals, by_the_oracle(drawn, run.plan), run.plan)


def kind(rates, p_balk=0.0, **others):
    steps = len(rates)
    service = {"family": "lognormal", "scv": 1}
    return Kind(
        rates, [0.5] * steps, [1] * steps, [p_balk] * steps, [0] * steps, service=service, **others
    )


def scripted(model, run, system, fates=FATES, **simulate):
    drawn = Drawn(
        system, model, run, "arrivals", ["p_full" if system.preemption else "p_wait"], set()
    )
    ready = prepared(study_of(drawn, **simulate), fates)
    queue = by_the_oracle(drawn, ready.plan)
    assert len(queue.visits) > 100
    assert_fates(ready.run().totals, queue, ready.plan, fates)
    return ready, queue


@pytest.mark.parametrize("deadline", ["wait", "sojourn", "unseen", "admit", "late"])
def test_first_come_first_served(deadline):
    system = System([kind([2], 0.2), kind([1.5], 0.1)], [3], [6], 150, deadline=deadline)
    run, queue = scripted("multiclass", "horizon", system)
    assert_fates(run.run(Lockstep(steady_machines.FirstCome)).totals, queue, run.plan)


@pytest.mark.parametrize("warmup", [0, 100, 512])
def test_fates_that_the_engine_foresees(warmup):
    system = System([kind([4], 0.2)], [3], [math.inf], 1)
    drawn = Drawn(system, "queue", "steady", "arrivals", ["p_wait"], set())
    run = prepared(study_of(drawn, customers=701, warmup=warmup), FATES)
    engine, recursion = run.run().totals, run.run(Lockstep(steady_machines.FirstCome)).totals
    assert engine["abandoned"] > 50
    for name in FATES:
        np.testing.assert_allclose(engine[name], recursion[name], rtol=1e-4, err_msg=name)


def test_a_study_sees_the_same_customers_in_both_kinds_of_simulator():
    """Only the engine gives `p_number`."""
    system = {
        "arrival_rate": [7, 9],
        "patience_rate": 0.5,
        "servers": 8,
        "max_number": 3,
        "arrivals": {"family": "gamma", "shape": [0.5, 3]},
        "service": {"family": "empirical", "values": [1, 2, 2, 7, 0.1]},
        "patience": {"family": "hyperexponential", "scv": 4},
    }
    options = {"simulate": {"horizon": 300, "replications": 8}}
    recursion, engine = (
        run_queue(["p_abandon", *more], "simulate", options, **system)
        for more in ([], ["p_number"])
    )
    assert recursion.attrs["kernel"] != engine.attrs["kernel"]
    assert (abs(recursion.p_abandon - engine.p_abandon) < engine.p_abandon_se / 20).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("machine", "servers", "shift_end", "initial"),
    [
        (day_machines.ChangingDemand, [4, 4, 4], "requeue", 0),
        (day_machines.Shifts, [6, 2, 4], "requeue", 0),
        (day_machines.Shifts, [6, 2, 4], "finish", 8),
    ],
)
def test_a_day(machine, servers, shift_end, initial):
    kinds = [kind([7, 4, 3], 0.1)]
    system = System(kinds, servers, [9] * 3, 40, shift_end=shift_end, initial=initial)
    run, queue = scripted("queue", "day", system)
    assert_fates(run.run(Lockstep(machine)).totals, queue, run.plan)


@pytest.mark.parametrize("rule", ["oldest", "shortest", "conditional"])
def test_displacement(rule):
    system = System([kind([4], 1)], [3], [math.inf], 50, preemption=rule, target=0.2)
    fates = {name: FATES[name] for name in ("arrived", "waited")}
    fates |= {"received": lambda x: x.needed - x.cut, "lost_over": lambda x: x.cut > 0.2}
    run, queue = scripted("displacement", "horizon", system, fates)
    assert_fates(run.run(Lockstep(steady_machines.Displacing)).totals, queue, run.plan, fates)


@pytest.mark.long
@pytest.mark.parametrize("deadline", ["wait", "sojourn"])
def test_priorities(deadline):
    """This recursion draws a customer when it comes to the head, so it is fed step by step."""
    system = System([kind([2], priority=1), kind([1.5])], [2], [math.inf], 50, deadline=deadline)
    run, queue = scripted("multiclass", "horizon", system)
    machine, (dice, kinds) = steady_machines.Priorities(*run), (queue.dice, system.kinds)
    dice.begin_period(0)
    gaps = [dice.coming(None)[0] for _ in queue.visits]
    times = np.cumsum([dice.first_gap(None), *gaps[1:]]) / 3.5
    lines = [
        [
            (time, dice.visit(k, kinds[k], x.key))
            for time, x in zip(times, queue.visits, strict=False)
            if x.kind == k
        ]
        + [(1e6, Visit(k, *[1] * 5))] * 2
        for k in range(2)
    ]

    def lane(values):
        return jax.tree.map(lambda x: jnp.float32(x)[None], values)

    with np.errstate(divide="ignore"):
        cell = jax.tree.map(lambda x: jnp.float32(np.moveaxis(x, 0, -1)), machine.cell())
    settle = jax.jit(lambda *x: priority.settle(*x, True, jnp.ones((2, 1)), cell, machine.rules(2)))
    state = lane(
        ([0, 0], priority.Heads([x[0][0] for x in lines], [2 * x[0][1].patience for x in lines]))
    )
    totals = dict.fromkeys(FATES, 0)
    for _ in queue.visits:
        k = int(settle(*state, lane(Draws(1, (1, 1), (1, 1)))).tallies["decided"].argmax())
        (came, head), (comes, follower) = lines[k].pop(0), lines[k][0]
        draws = Draws(comes - came, (head.service,) * 2, (follower.patience,) * 2)
        *state, tallies = settle(*state, lane(draws))
        totals = {name: total + tallies[name] for name, total in totals.items()}
    assert_fates(
        {name: np.reshape(x, (1, 1, 2, 1, 1)) for name, x in totals.items()}, queue, run.plan
    )


@pytest.mark.parametrize("seed", range(2000, 2060))
def test_arrivals_are_served_lost_refused_or_still_inside(seed):
    """A steady run stops with customers inside. Those at a server are counted as they will end."""
    drawn = random_system(seed)
    size = {"customers": 300, "warmup": 0} if drawn.run == "steady" else {}
    ends = ("started", "abandoned", "blocked", "still_waiting")
    totals = prepared(study_of(drawn, **size), ("arrived", *ends), 8).run().totals
    assert totals["arrived"].any()
    np.testing.assert_array_equal(totals["arrived"], sum(totals[name] for name in ends))
