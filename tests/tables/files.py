"""Small files of demand, written for a test."""

import datetime
import math
from pathlib import Path

import sweep

NINE = datetime.datetime(2025, 6, 2, 9)  # a Monday


def at(seconds, days=0):
    return NINE + datetime.timedelta(days, seconds)


def fitted(header, rows, **options):
    lines = [",".join(map(str, row)) if isinstance(row, tuple) else row for row in rows]
    Path("demand.csv").write_text("\n".join([header, *lines]).strip())
    return sweep.fit("demand.csv", **options)


def hourly(fit):
    return [round(3600 * rate, 9) for rate in fit.periods.values()]


def plan(fit):
    return sweep.run(fit.study)["required_servers"].values.tolist()


def erlang_c_agents(calls_an_hour, seconds, level=0.8, within=20, mean_wait=math.inf):
    load, blocked = calls_an_hour * seconds / 3600, 1.0
    for agents in range(1, 10_000):
        blocked = load * blocked / (agents + load * blocked)
        if agents > load:
            waits, pace = blocked / (1 - load / agents * (1 - blocked)), (agents - load) / seconds
            if 1 - waits * math.exp(-pace * within) >= level and waits / pace <= mean_wait:
                return agents
    raise AssertionError
