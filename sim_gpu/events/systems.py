"""This module turns a plan into the arrays that the kernel reads."""

from dataclasses import replace

import numpy as np
import warp as wp

from sim_gpu.events.law_tables import LawTables
from sim_gpu.events.loop import records, tallies
from sim_gpu.events.loop.allotments import offers_of
from sim_gpu.events.loop.records import (
    CustomerClass,
    Options,
    Pool,
    Stage,
    Step,
    Systems,
    blank,
)
from sim_gpu.events.loop.stores import LINES
from sim_gpu.events.timeline import Timeline
from sim_gpu.network import Network, Routes
from sim_gpu.options import POLICIES
from sim_gpu.planning.day import Day
from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import Job

NEVER = float(records.NEVER)
# A steady run waits for its customers however seldom they come, so its mean gap is capped.
LONGEST_GAP = 1e18


def _rounded(times: np.ndarray) -> np.ndarray:
    """Round times to float32's digits. Their sums are then exact, so regular times can tie."""
    digits, power = np.frexp(np.minimum(times, NEVER))
    return np.ldexp(digits.astype(np.float32).astype(float), power)


def _with_extra_steps(plan: Day) -> Network:
    """Add a step for the time after the day, and one in which its backlog arrives.

    A backlog has the mix of the day's arrivals. It finds no server and no limit, and stays.
    """
    network = plan.network

    def extended(
        values: np.ndarray,
        backlog: np.ndarray | float | None = None,
        afterwards: np.ndarray | None = None,
    ) -> np.ndarray:
        """Append the two steps. By default they repeat the day's last step and its first."""
        values = values[:, [*range(network.steps), -1, 0]].astype(float)
        values[:, -1] = values[:, -1] if backlog is None else backlog
        values[:, -2] = values[:, -2] if afterwards is None else afterwards
        return values

    return replace(
        network,
        arrival_rate=extended(network.arrival_rate, plan.arrival_rate),
        p_balk=extended(network.p_balk, 0),
        pool_servers=extended(network.pool_servers, 0, plan.servers_afterwards),
        speeds=extended(network.speeds),
        routes=network.routes and Routes(*map(extended, network.routes)),
        capacity=extended(network.capacity, np.inf),
        patience_rate=extended(network.patience_rate),
        service_time=extended(network.service_time),
        p_retry=extended(network.p_retry),
        retry_time=extended(network.retry_time),
    )


def _steps(plan: Plan, network: Network, cells: np.ndarray, tables: LawTables) -> np.ndarray:
    unit = plan.time_unit[cells, None]
    steps = blank(Step, len(cells), network.steps)
    gaps = 1 / (network.arrival_rate[cells].sum(2) * unit)
    steps["mean_gap"] = _rounded(np.minimum(gaps, LONGEST_GAP) if plan.steady else gaps)
    steps["mean_gap"][:, plan.network.steps + 1 :] = 0  # A backlog comes at once.
    steps["target"] = _rounded(network.target[cells, None] / unit)
    steps["capacity"] = np.minimum(network.capacity[cells], 2**31 - 1)
    steps["servers"] = np.minimum(network.servers[cells], 2**30)
    steps["arrivals"] = tables.add(network.laws.arrivals)[:, None]
    return steps


def _classes(plan: Plan, network: Network, cells: np.ndarray, tables: LawTables) -> np.ndarray:
    unit, priority = plan.time_unit[cells, None, None], network.priority[cells]
    classes = blank(CustomerClass, len(cells), network.steps, network.classes)
    rates = (network.arrival_rate[cells] + 1e-300).cumsum(2)
    classes["cumulative_share"] = rates / rates[..., -1:]
    classes["service_time"] = _rounded(network.service_time[cells] / unit)
    classes["patience_time"] = _rounded(1 / (network.patience_rate[cells] * unit))
    classes["p_balk"] = network.p_balk[cells]
    classes["p_retry"] = network.p_retry[cells]
    classes["retry_time"] = np.minimum(network.retry_time[cells] / unit, 1e36)
    if network.routes:
        served, lost = (x[cells].any((1, 3))[:, None] for x in network.routes)
        classes["goes_on_if_served"], classes["goes_on_if_lost"] = served, lost
    classes["priority"] = (priority[:, :, None] > priority[:, None, :]).sum(2)[:, None]
    for name, laws in (("service", network.laws.service), ("patience", network.laws.patience)):
        classes[name] = np.stack([tables.add(law) for law in laws], 1)[:, None]
    return classes


def _pools(network: Network, cells: np.ndarray) -> np.ndarray:
    pools = blank(Pool, len(cells), network.steps, network.pools)
    pools["servers"] = np.minimum(network.pool_servers[cells], 2**30)
    bits = (network.speeds[cells] > 0) << np.arange(network.classes)[:, None]
    pools["skills"] = bits.sum(2).astype(np.uint32).view(np.int32)
    return pools


def _routes(network: Network, cells: np.ndarray) -> np.ndarray:
    """Return the cumulative chances by [cell, step, class, next class, kind of route]."""
    if network.routes is None:
        return np.zeros((len(cells), 1, 1, 1, 2), np.float32)
    return np.stack([x[cells].cumsum(3) for x in network.routes], -1).astype(np.float32)


def store_count(network: Network) -> int:
    """Return how many heaps and lines a replication has."""
    return LINES + _line_count(network) + network.pools * network.preempts


def _line_count(network: Network) -> int:
    """Count the lines. Each class has one, and a second if its services can be interrupted."""
    interrupts = network.preempts or (_requeues(network) and network.steps > 1)
    return network.classes * (2 if interrupts else 1)


def _requeues(network: Network) -> bool:
    """Say whether a fall in staffing sends customers in service back to the queue."""
    return network.schedule is not None and network.schedule.shift_end == "requeue"


def _options(plan: Plan, job: Job, timeline: Timeline, cells: np.ndarray) -> np.ndarray:
    """Return each cell's `Options`. They say which moments matter, and so which are events."""
    network, options = plan.network, blank(Options, len(cells))
    options["deadline"] = records.DEADLINES.index(network.deadline)
    options["discipline"] = records.DISCIPLINES.index(network.discipline)
    options["preemption"] = records.PREEMPTIONS.index(network.preemption)
    options["classes"], options["lines"] = network.classes, _line_count(network)
    options["pools"], options["stores"] = network.pools, store_count(network)
    options["pooled"], options["routes"] = network.pooled, network.routes is not None
    if network.routes:
        options["routes_served"] = network.routes.after_service[cells].any((1, 2, 3))
    options["preempted_stay"] = network.preempted_stay
    options["first_stage"] = timeline.first_stage[cells]
    options["first_counted_stage"] = (timeline.stages["row"] > 0).argmax()
    options["probes"] = 0 if job.probes is None else job.probes.shape[-1]
    options["requeues"] = _requeues(network)
    options["by_stage"] = not tallies.OF_THE_STAGE.isdisjoint(job.totals)
    options["by_arrival"] = plan.settings.from_empty or not plan.steady
    options["counts_present"] = "number" in job.totals or network.discipline in POLICIES
    limited = np.isfinite(network.capacity[cells]).any(1)
    options["times_patience"] = options["counts_present"] | limited
    in_order = network.discipline == "fcfs" and network.preemption == "none"
    in_order &= not (network.pooled or network.routes)
    in_order &= np.ptp(network.priority[cells], 1) == 0
    needs_every_event = options["times_patience"] | options["by_stage"] | options["by_arrival"]
    options["foresees"] = in_order & ~needs_every_event & (plan.servers[cells] > 0)
    return options


def systems_of(plan: Plan, job: Job, timeline: Timeline, cells: np.ndarray, device: str) -> Systems:
    """Lay out these cells for the kernel. The plan's other cells may hold meaningless values."""
    network, tables, systems = plan.network, LawTables(cells), Systems()
    if isinstance(plan, Day):
        network = _with_extra_steps(plan)
    by_class = (len(cells), timeline.rows, network.classes)
    offers = np.zeros((len(cells), 1, 1, 0))
    if network.discipline in POLICIES:
        offers = offers_of(plan, cells)[:, np.arange(network.steps).clip(0, plan.network.steps - 1)]
    probes = np.zeros((*by_class, 0))
    if job.probes is not None:
        probes = job.probes[cells] / plan.time_unit[cells, None, None, None]
        probes = probes[:, np.clip(np.arange(timeline.rows) - 1, 0, probes.shape[1] - 1)]
    under_way = plan.under_way(1 if network.pooled else int(network.servers[cells].max()))[cells]

    def array(values: np.ndarray, dtype: type) -> wp.array:
        return wp.array(np.ascontiguousarray(values), dtype=dtype, device=device)

    systems.options = array(_options(plan, job, timeline, cells), Options)
    systems.stages = array(timeline.stages, Stage)
    systems.spans = array(timeline.spans[cells], wp.float64)
    systems.noted_stages = array(timeline.noted_stages[cells].astype(np.int32), int)
    systems.steps = array(_steps(plan, network, cells, tables), Step)
    systems.classes = array(_classes(plan, network, cells, tables), CustomerClass)
    systems.pools = array(_pools(network, cells), Pool)
    systems.slowness = array(1 / np.maximum(network.speeds[cells], 1e-30), wp.float64)
    systems.routes = array(_routes(network, cells), wp.vec2)
    systems.tables = tables.on(device)
    systems.under_way = array(under_way, float)
    systems.offers = array(offers, float)
    systems.probes = array(probes, float)
    return systems
