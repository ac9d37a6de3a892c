"""Seeded random systems in which any features may meet, for the oracle and as studies."""

import itertools
import math
import random
from typing import NamedTuple

from tests.oracles.plain_metrics import MAX_NUMBER, QUANTILE
from tests.oracles.plain_system import Kind, Pool, System

SHARES = ["p_success", "p_start", "p_abandon", "p_block", "p_wait", "service_level"]
MEANS = ["mean_wait", "mean_queue", "goodput", "utilization"]
OF_THE_WAIT = [
    "wait_quantile",
    "var_wait",
    "mean_wait_served",
    "mean_wait_abandoned",
    "p_abandon_within",
    "service_level_no_short",
    "service_level_answered",
]
FIXED = {"family": "deterministic"}
CHANGING = ("arrival_rate", "patience_rate", "service_time", "p_balk", "p_retry")


class Drawn(NamedTuple):
    system: System
    model: str
    run: str  # "steady", "horizon" or "day"
    shares: str
    metrics: list
    features: set


def random_law(draw, atoms):
    laws = [
        {"family": "erlang", "shape": draw.randint(2, 4)},
        {"family": "gamma", "shape": draw.uniform(0.5, 3)},
        {"family": "weibull", "shape": draw.uniform(0.8, 3)},
        {"family": "lognormal", "scv": draw.uniform(0.3, 2)},
        {"family": "uniform", "spread": draw.uniform(0.2, 1)},
        {"family": "hyperexponential", "scv": draw.uniform(1.2, 3)},
    ]
    with_atoms = [FIXED, {"family": "empirical", "values": [0.3, 0.7, 0.7, 2.3]}]
    return draw.choice(laws + with_atoms * atoms)


def random_line(seed):
    """A waiting line. Without a capacity, those who never leave come slowly enough to be served."""
    draw, features = random.Random(seed), set()

    def has(feature, chance):
        if found := draw.random() < chance:
            features.add(feature)
        return found

    run = draw.choice(["steady", "steady", "horizon", "day", "day", "day"])
    steps, classes = draw.randint(2, 4) if run == "day" else 1, draw.choice([1, 1, 2, 3])
    deadline = draw.choice(["wait", "wait", "sojourn", "unseen", "admit", "late"])
    policies = ["myopic", "smart_fcfs"] * (classes > 1)
    discipline = draw.choice(["fcfs", "fcfs", "lcfs", "random", "edf", "lcfs", "edf", *policies])
    discipline = "fcfs" if deadline == "admit" else discipline
    features |= {run, f"deadline {deadline}", f"discipline {discipline}"}
    features |= {"classes"} if classes > 1 else set()

    def over_steps(low, high, changes=True):
        values = [draw.uniform(low, high) for _ in range(steps)]
        return values if changes else values[:1] * steps

    usual, shifts = draw.choice([1, 2, 3, 6]), run == "day" and has("shifts", 0.7)
    servers = [max(usual + shifts * draw.randint(-2, 2), 0) for _ in range(steps - 1)] + [usual]
    limited = has("capacity", 0.35)
    capacity = [c + draw.randint(0, 4) if limited else math.inf for c in servers]
    capacity = capacity if shifts else capacity[:1] * steps
    prioritised = classes > 1 and deadline != "admit" and has("priorities", 0.5)
    balking, retries, general = has("balking", 0.35), has("retries", 0.4), has("laws", 0.6)
    rates_change = run == "day" and has("changing rates", 0.4)
    load = (
        sum(servers)
        / steps
        * (0.55 if deadline == "late" and not limited else draw.uniform(0.7, 1.3))
    )

    def kind():
        each = Kind(
            arrival_rate=over_steps(0.6 * load / classes, 1.3 * load / classes),
            patience_rate=over_steps(0.3, 1.5, rates_change),
            service_time=over_steps(0.7, 1.2, rates_change),
            p_balk=over_steps(0.1 * balking, 0.5 * balking, rates_change),
            p_retry=over_steps(0.2 * retries, 0.7 * retries, rates_change),
            retry_time=draw.uniform(0.3, 2),
            priority=draw.randint(0, 2) * prioritised,
            reward=draw.uniform(1, 3),
        )
        if general:
            each.service, each.patience = random_law(draw, True), random_law(draw, True)
        if discipline in policies:  # the oracle knows their allotments for a fixed service alone
            each.service = FIXED
        return each

    system = System([kind() for _ in range(classes)], servers, capacity, draw.uniform(1, 4))
    system.deadline, system.discipline, system.target = deadline, discipline, draw.uniform(0, 0.8)
    if general and classes == 1:
        system.arrivals = random_law(draw, False)
    shares = draw.choice(["arrivals", "departures"]) if run == "day" else "arrivals"
    if run == "day":
        system.shift_end = "finish" if has("finish", 0.4) else "requeue"
        if has("periodic", 0.3):
            system.initial, system.warmup_days = "periodic", math.ceil(40 / (steps * system.step))
        elif has("backlog", 0.4):
            system.initial = draw.randint(1, 8)
    elif run == "steady":
        system.initial, system.step, system.warmup_days = "periodic", 60, 1
    metrics = SHARES + MEANS + ["attempt_rate", "p_never_served"] * (retries and run != "horizon")
    metrics += OF_THE_WAIT * has("waits", 0.5) + ["p_number", "mean_number"] * has("numbers", 0.3)
    model = "multiclass" if classes > 1 else "queue"
    return Drawn(system, model, run, shares, metrics, features)


def random_network(seed):
    """A line with some of preemption, pools and routes, which `admit` cannot foresee."""
    drawn = next(
        x
        for n in itertools.count(seed, 10**6)
        if (x := random_line(n)).model == "multiclass" and x.system.deadline != "admit"
    )
    draw, system, features = random.Random(f"network {seed}"), drawn.system, drawn.features
    steps, numbers = len(system.servers), range(len(system.kinds))
    features |= set(draw.sample(["preemption", "pools", "routes"], draw.choice([1, 2, 2, 3])))

    def over_steps(low, high):
        values = [draw.uniform(low, high) for _ in range(steps)]
        return values if "changing rates" in features else values[:1] * steps

    if "preemption" in features:
        system.preemption = draw.choice(["resume", "resample", "restart"])
        system.preempted = draw.choice(["stay", "may_leave"])
        for kind, priority in zip(
            system.kinds,
            draw.sample([0, 1, draw.randint(0, 2)][: len(numbers)], len(numbers)),
            strict=True,
        ):
            kind.priority = priority
            if system.preemption == "restart" and kind.service is not FIXED:  # or it may never end
                kind.service = {"family": "uniform", "spread": 0.5}
    if "pools" in features:
        for number in range(draw.randint(2, 3)):
            served = numbers if number == 1 else sorted(draw.sample(numbers, draw.randint(1, 2)))
            servers = [
                (x + 1) // 2 if number == 1 else x // 3 + (number == 0) for x in system.servers
            ]
            servers = [math.inf] * steps if number == 2 and draw.random() < 0.3 else servers
            system.pools.append(Pool(servers, {x: over_steps(0.8, 1.4) for x in served}))
        system.servers = [sum(x) for x in zip(*(x.servers for x in system.pools), strict=True)]
    for kind in system.kinds if "routes" in features else ():
        kind.arrival_rate = [0.7 * x for x in kind.arrival_rate]
        kind.after_service = {
            x: over_steps(0, 0.25) for x in sorted(draw.sample(numbers, draw.randint(1, 2)))
        }
        kind.after_abandoning = (
            {draw.choice(numbers): over_steps(0.1, 0.3)} if draw.random() < 0.6 else {}
        )
    for kind in system.kinds if system.deadline == "late" else ():
        kind.arrival_rate = [0.6 * x for x in kind.arrival_rate]
    more = [
        "mean_sojourn",
        *["preemptions"] * bool(system.preemption),
        *["pool_utilization"] * bool(system.pools),
    ]
    return drawn._replace(metrics=drawn.metrics + more)


def random_overflow(seed):
    draw = random.Random(seed)
    service, patience = random_law(draw, True), random_law(draw, True)
    high, low = (
        Kind(
            [draw.uniform(0.15, 0.35)], [rate], [draw.uniform(0.6, 1.1)], [0], [0], service=service
        )
        for rate in (0, draw.uniform(0.2, 2))
    )
    high.priority, low.after_abandoning, low.patience = 1, {0: [1]}, patience
    system = System([high, low], [1], [math.inf], 150, "periodic", 1)
    system.preemption = draw.choice([None, "resume"])
    metrics = ["p_overflow", "high_mean_wait", "high_utilization", "low_utilization"]
    return Drawn(system, "overflow", "steady", "arrivals", metrics, {"overflow"})


def random_displacement(seed):
    draw = random.Random(seed)
    servers = draw.choice([1, 3, 8])
    kind = Kind(
        [servers * draw.uniform(0.6, 1.6)], [0], [1], [1], [0], service=random_law(draw, False)
    )
    system = System([kind], [servers], [math.inf], 30, "periodic", 1, random_law(draw, False))
    system.preemption = draw.choice(["oldest", "shortest", "conditional"])
    system.target = draw.uniform(0, 0.3)
    metrics = ["efficiency", "p_full", "p_lost_over"]
    return Drawn(system, "displacement", "steady", "arrivals", metrics, {"displacement"})


def random_system(seed):
    usual = random_network if seed % 3 == 2 else random_line
    return {13: random_overflow, 27: random_displacement}.get(seed % 30, usual)(seed)


def _line_parameters(drawn):
    """Return those that hold all day, and those that change."""
    system = drawn.system
    lists = {"servers": system.servers, "capacity": system.capacity}
    fixed = {"deadline": system.deadline, "discipline": system.discipline}
    fixed |= {"target_wait": system.target, "quantile": QUANTILE, "max_number": MAX_NUMBER}
    if drawn.model == "queue":
        fixed["arrivals"] = system.arrivals
    else:
        fixed["classes"] = {f"k{number}": {} for number in range(len(system.kinds))}
    for number, kind in enumerate(system.kinds):
        own = ["retry_time", "service", "patience"]
        prefix, own = (
            ("", own) if drawn.model == "queue" else (f"k{number}_", [*own, "priority", "reward"])
        )
        lists |= {prefix + name: getattr(kind, name) for name in CHANGING}
        fixed |= {prefix + name: getattr(kind, name) for name in own}
        for middle, routes in (("", kind.after_service), ("lost_", kind.after_abandoning)):
            lists |= {f"{prefix}{middle}to_k{other}": x for other, x in routes.items()}
    if system.preemption:
        fixed |= {"preemption": system.preemption, "preempted": system.preempted}
    if system.pools:
        del lists["servers"]
        fixed["pools"] = {
            f"p{n}": {"serves": [f"k{x}" for x in each.speeds]}
            for n, each in enumerate(system.pools)
        }
    for number, pool in enumerate(system.pools):
        lists |= {f"p{number}_k{other}_speed": x for other, x in pool.speeds.items()}
        lists[f"p{number}_servers"] = pool.servers
    changing = {name: values for name, values in lists.items() if len(set(values)) > 1}
    return fixed | {name: x[0] for name, x in lists.items() if name not in changing}, changing


def study_of(drawn, **simulate):
    system, first = drawn.system, drawn.system.kinds[0]
    study = {"model": drawn.model, "method": "simulate", "metrics": drawn.metrics}
    if drawn.model == "overflow":
        low = system.kinds[1]
        parameters = {"service": low.service, "patience": low.patience}
        parameters |= {"patience_rate": low.patience_rate[0], "preemptive": bool(system.preemption)}
        for name, kind in (("high", first), ("low", low)):
            parameters[f"{name}_arrival_rate"] = kind.arrival_rate[0]
            parameters[f"{name}_service_time"] = kind.service_time[0]
    elif drawn.model == "displacement":
        parameters = {"arrival_rate": first.arrival_rate[0], "servers": system.servers[0]}
        parameters |= {"arrivals": system.arrivals, "service": first.service}
        parameters |= {"rule": system.preemption, "lost_time": system.target}
    else:
        parameters, changing = _line_parameters(drawn)
    if drawn.run == "day":
        edges = {"initial": system.initial, "shift_end": system.shift_end, "shares": drawn.shares}
        study["transient"] = {"step": system.step} | edges | changing
    simulate |= {"horizon": system.step} if drawn.run == "horizon" else {}
    return study | {"parameters": parameters, "simulate": simulate}
