"""The metrics of `plain_queue`, straight from their definitions."""

import math
from collections import Counter, defaultdict

import numpy as np

from tests.oracles.plain_queue import Queue
from tests.oracles.plain_system import Dice

GROUPS = 25  # of runs, whose spread gives the error
QUANTILE, MAX_NUMBER = 0.8, 3


def share(visits, test):
    return sum(map(test, visits)) / len(visits) if visits else 0


def mean(values):
    return sum(values) / len(values) if values else 0


def of_one_step(system, runs, step, came, left, first_came, time_with):
    """One class in one step. The shares of fates are of ``left``, and the rest of ``came``."""
    duration, target, servers = runs * system.step, system.target, system.servers[step]
    waits = [x.wait if x.fate != "inside" else math.inf for x in came]
    served = [x for x in came if x.fate == "served"]

    def prompt(x):
        return x.first_wait is not None and x.first_wait <= target

    def early(x):
        return x.fate == "abandoned" and x.first_wait is None and x.wait <= target

    def over_time(count):
        return sum(time * count(*numbers) for numbers, time in time_with.items()) / duration

    return {
        "p_success": share(left, lambda x: x.success),
        "p_start": share(left, lambda x: x.fate == "served"),
        "p_abandon": share(left, lambda x: x.fate == "abandoned"),
        "p_block": share(left, lambda x: x.fate == "blocked"),
        "p_wait": share(came, lambda x: x.must_wait),
        "service_level": share(came, prompt),
        "service_level_answered": share([x for x in came if x.first_wait is not None], prompt),
        "service_level_no_short": share([x for x in came if not early(x)], prompt),
        "p_abandon_within": share(came, early),
        "mean_wait": mean(waits),
        "mean_wait_served": mean([x.wait for x in served]),
        "mean_wait_abandoned": mean([x.wait for x in came if x.fate == "abandoned"]),
        "mean_sojourn": mean([x.wait + x.held if x.fate != "inside" else math.inf for x in came]),
        "preemptions": mean([x.preemptions for x in came]),
        "var_wait": np.var(waits) if waits else 0,
        "wait_quantile": np.quantile(waits, QUANTILE, method="inverted_cdf") if waits else 0,
        "mean_queue": over_time(lambda waiting, serving, _: waiting),
        "mean_number": over_time(lambda waiting, serving, _: waiting + serving),
        "utilization": over_time(lambda _, __, on_duty: on_duty / max(servers, 1)),
        "p_number": [
            over_time(lambda *numbers, n=n: min(sum(numbers[:2]), MAX_NUMBER) == n)
            for n in range(MAX_NUMBER + 1)
        ],
        "attempt_rate": len(came) / duration,
        "p_never_served": sum(x.for_good for x in first_came) / max(sum(x.fresh for x in came), 1),
        "efficiency": 1 - sum(x.cut for x in came) / (sum(x.needed for x in came) or 1),
        "p_lost_over": share(came, lambda x: x.cut > target),
    }


def metrics_of(system, queues, shares="arrivals"):
    """Pool some runs. Each metric is by [step, class], and `p_number` by number too."""
    came, left, first_came = (defaultdict(list) for _ in range(3))
    time_with = defaultdict(Counter)
    for queue in queues:
        for visit in queue.visits:
            came[visit.step, visit.kind].append(visit)
            left[visit.left_in, visit.kind].append(visit)
            first_came[visit.first_step, visit.kind].append(visit)
        for (step, kind, *numbers), time in queue.time_with.items():
            time_with[step, kind][tuple(numbers)] += time

    def of(*at):
        fates = left[at] if shares == "departures" else came[at]
        found = of_one_step(
            system, len(queues), at[0], came[at], fates, first_came[at], time_with[at]
        )
        return found | {"goodput": sum(x.success for x in left[at]) / (len(queues) * system.step)}

    table = [[of(i, k) for k in range(len(system.kinds))] for i in range(len(system.servers))]
    found = {name: np.array([[x[name] for x in row] for row in table]) for name in table[0][0]}
    offered = np.transpose([x.servers for x in system.pools]) * len(queues) * system.step
    busy = [sum(x.pool_time[at] for x in queues) for at in np.ndindex(offered.shape)]
    return found | (
        {"pool_utilization": np.reshape(busy, offered.shape) / (offered + 1e-300)}
        if system.pools
        else {}
    )


def estimates(system, runs, shares, seed):
    """Return each metric and its standard error."""
    dice = Dice(seed)
    queues = [Queue(system, dice).run() for _ in range(GROUPS * math.ceil(runs / GROUPS))]
    groups = [metrics_of(system, queues[i::GROUPS], shares) for i in range(GROUPS)]
    return {
        name: (value, np.std([x[name] for x in groups], 0, ddof=1) / math.sqrt(GROUPS))
        for name, value in metrics_of(system, queues, shares).items()
    }
