"""The engine, every recursion and the oracle are given the same customers, and agree on them."""

import itertools
import math
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kernels.distributions import Exponential
from sim_gpu.laws import quantiles
from sim_gpu.laws.first_gaps import first_gaps
from sim_gpu.laws.keys import branch, replication_keys
from sim_gpu.recursions import day_machines, lockstep, priority, steady_machines
from sim_gpu.recursions.customers import Draws
from sim_gpu.recursions.runner import Lockstep
from sweep.engine import devices
from tests.oracles.plain_queue import Queue
from tests.oracles.plain_system import Dice, Kind, System, Visit
from tests.oracles.random_systems import Drawn, random_system, study_of
from tests.sim_gpu.door import prepared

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
    return int(key[0]) % 2**32, int(key[0]) >> 32


def uniform(word):
    return ((word >> 9) + 0.5) / 2**23


def variate(law, word):
    law = quantiles.distinct(law, np.zeros(1, int))[0][0]
    table = quantiles.table_of(law)
    if hasattr(law, "values"):
        column, rest = divmod(word * len(law.values), 2**32)
        keep, own, other = table.reshape(-1, 3)[column]
        return float(own if uniform(rest) < keep else other)
    tail = table.reshape(2, -1)[word % 2]
    return float(np.interp((word >> 1 | 1) / 2**32, quantiles.CHANCES, tail))


class EngineDice(Dice):
    """The engine's customers, from the seed, the stage, the number and the visit alone."""

    def __init__(self, laws, backlog=0, first_gap_from=None):
        self.laws, self.backlog, self.earlier = laws, backlog, first_gap_from
        self.key = replication_keys(0, np.zeros(1), np.zeros(1))
        self.script = []

    def first_gap(self, law):
        return first_gaps(self.laws.arrivals, np.zeros(1, int), self.key).item()

    def begin_period(self, number):
        stage, first = (-1, -self.backlog) if number == "backlog" else (number, 0)
        self.keys = (after(after(self.key, stage), n) for n in itertools.count(first))

    def coming(self, law):
        key = next(self.keys) if self.earlier is None else after(after(self.key, self.earlier), 0)
        self.earlier, (gap, pick) = None, words(key)
        self.script.append([variate(self.laws.arrivals, gap), uniform(pick), key])
        return tuple(self.script[-1])

    def visit(self, number, kind, key):
        key = after(key[1], 3) if isinstance(key, tuple) else key
        service, patience = words(after(key, 0))
        times = (
            variate(self.laws.service[number], service),
            variate(self.laws.patience[number], patience),
        )
        delay = variate(EXPONENTIAL, words(after(key, 2))[0])
        return Visit(number, *times, *map(uniform, words(after(key, 1))), delay, key)


def by_the_oracle(drawn, plan):
    system = drawn.system
    if system.initial == "periodic":
        system.warmup_days = int(plan.warmup_days()[0])
    backlog = 0 if system.initial == "periodic" else system.initial
    # A run to a horizon draws its first gap during a warm-up of no length.
    dice = EngineDice(plan.laws, backlog, -1 if drawn.run == "horizon" else None)
    return Queue(system, dice).run()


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


def draws_of(dice, kinds, first=0):
    """A block for a recursion, of the customers from this one on."""
    rows = (dice.script[first:] + [[1e9, 0.5, dice.key]] * lockstep.BLOCK)[: lockstep.BLOCK]
    visits = [[dice.visit(k, kind, key) for *_, key in rows] for k, kind in enumerate(kinds)]

    def column(values):
        return np.array(list(values), np.float32)

    return Draws(
        column(gap for gap, *_ in rows),
        tuple(column(x.service for x in own) for own in visits),
        tuple(column(x.patience for x in own) for own in visits),
        column(pick for _, pick, _ in rows),
        column(x.balk for x in visits[0]),
    )


def by_the_recursion(machine, run, blocks, monkeypatch):
    """Give each phase its block. They are numbered from the end."""
    key = replication_keys(0, np.zeros(1), np.zeros(1))
    keys = np.concatenate([after(after(key, n), 0) for n in range(len(blocks))][::-1])

    def scripted(laws, rules, lanes, length):
        phase = jnp.argmax(keys == lanes[0])
        return jax.tree.map(lambda *x: jnp.stack(x)[phase][:, None].repeat(len(lanes), 1), *blocks)

    monkeypatch.setattr(lockstep, "draw", scripted)
    monkeypatch.setattr(lockstep, "shaped", lambda laws, draws: draws)
    monkeypatch.setattr(devices, "_executables", OrderedDict())
    monkeypatch.setenv("SWEEP_CACHE", "off")
    return run.run(Lockstep(machine)).totals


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
def test_first_come_first_served(deadline, monkeypatch):
    system = System([kind([2], 0.2), kind([1.5], 0.1)], [3], [6], 50, deadline=deadline)
    run, queue = scripted("multiclass", "horizon", system)
    blocks = [draws_of(queue.dice, system.kinds)] * 3
    assert_fates(
        by_the_recursion(steady_machines.FirstCome, run, blocks, monkeypatch), queue, run.plan
    )


def test_fates_that_the_engine_foresees(monkeypatch):
    """Counted runs number their customers up to 0 in each part."""
    system = System([kind([4], 0.2)], [3], [math.inf], 1)
    drawn = Drawn(system, "queue", "steady", "arrivals", ["p_wait"], set())
    run = prepared(study_of(drawn, customers=400, warmup=0), FATES)
    dice = EngineDice(run.plan.laws)
    for stage in range(2):
        dice.keys = (after(after(dice.key, stage), n) for n in range(-200, 0))
        for _ in range(200):
            dice.coming(None)
    blocks = [draws_of(dice, system.kinds, first) for first in (0, 0, 200)]
    engine = run.run().totals
    recursion = by_the_recursion(steady_machines.FirstCome, run, blocks, monkeypatch)
    assert engine["abandoned"] > 50
    for name in FATES:
        np.testing.assert_allclose(engine[name], recursion[name], rtol=1e-4, err_msg=name)


@pytest.mark.parametrize(
    ("machine", "servers", "shift_end"),
    [
        (day_machines.ChangingDemand, [4, 4, 4], "requeue"),
        (day_machines.Shifts, [6, 2, 4], "requeue"),
        (day_machines.Shifts, [6, 2, 4], "finish"),
    ],
)
def test_a_day(machine, servers, shift_end, monkeypatch):
    system = System([kind([7, 4, 3], 0.1)], servers, [9] * 3, 12, shift_end=shift_end)
    run, queue = scripted("queue", "day", system)
    firsts = [sum(x.step < step for x in queue.visits) for step in range(4)]
    blocks = [draws_of(queue.dice, system.kinds, first) for first in firsts]
    assert_fates(by_the_recursion(machine, run, blocks, monkeypatch), queue, run.plan)


@pytest.mark.parametrize("rule", ["oldest", "shortest", "conditional"])
def test_displacement(rule, monkeypatch):
    system = System([kind([4], 1)], [3], [math.inf], 50, preemption=rule, target=0.2)
    fates = {name: FATES[name] for name in ("arrived", "waited")}
    fates |= {"received": lambda x: x.needed - x.cut, "lost_over": lambda x: x.cut > 0.2}
    run, queue = scripted("displacement", "horizon", system, fates)
    blocks = [draws_of(queue.dice, system.kinds)] * 3
    totals = by_the_recursion(steady_machines.Displacing, run, blocks, monkeypatch)
    assert_fates(totals, queue, run.plan, fates)


@pytest.mark.parametrize("deadline", ["wait", "sojourn"])
def test_priorities(deadline):
    """This recursion draws a customer when it comes to the head, so it is fed step by step."""
    system = System([kind([2], priority=1), kind([1.5])], [2], [math.inf], 50, deadline=deadline)
    run, queue = scripted("multiclass", "horizon", system)
    machine, (dice, kinds) = steady_machines.Priorities(*run), (queue.dice, system.kinds)
    times = np.cumsum([gap for gap, *_ in dice.script]) / 3.5
    own = [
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
        ([0, 0], priority.Heads([x[0][0] for x in own], [2 * x[0][1].patience for x in own]))
    )
    totals = dict.fromkeys(FATES, 0)
    for _ in queue.visits:
        k = int(settle(*state, lane(Draws(1, (1, 1), (1, 1))))[2]["decided"].argmax())
        (came, head), (comes, follower) = own[k].pop(0), own[k][0]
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
