"""The study that finds the servers for a planner's targets, in each period and each queue."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.analysis.fitting.estimates import Demand, Fit, rounded, rounded_down
from sweep.analysis.fitting.wishes import Wish, WishedBound, Wishes, completed, in_words
from sweep.errors import StudyError
from sweep.tables.stamps import DAY, clock_label

LOAD = ("arrival_rate", "service_time")
PARAMETERS = ("arrival_rate", "service_time", "patience_rate", "service", "target_wait")

# Each quantity is a list by period, or a single value, expression or distribution.
Quantities = dict[str, Any]


def _quantities(
    found: Fit, demand: Demand, wishes: Wishes, targets: dict[str, WishedBound]
) -> Quantities:
    """Return the inputs of one queue's study. Each threshold is named ``METRIC_target``."""
    patience = wishes.get("patience", found.mean_patience)
    numbers: dict[str, Wish] = {
        "arrival_rate": np.array(list(found.periods.values())),
        "service_time": found.mean_service
        if demand.service_times is None
        else demand.service_times,
        "patience_rate": np.nan_to_num(np.divide(1, patience)),
        **{x: wishes[x] for x in ("target_wait", "shrinkage") if x in wishes},
        **{f"{metric}_target": wishes[target.wish] for metric, target in targets.items()},
    }
    lists = {
        name: [(rounded_down if name in LOAD else rounded)(x) for x in np.ravel(values)]
        for name, values in numbers.items()
    }
    by_period = ("arrival_rate", *["service_time"] * (demand.service_times is not None))
    return {
        name: values if name in by_period or len(set(values)) > 1 else values[0]
        for name, values in lists.items()
    } | {"service": demand.service}


def _in_all_periods(quantities: Quantities, demand: Demand, all_queues: Demand) -> Quantities:
    """Extend a queue's lists to the periods of all queues, with no demand in those it lacks."""
    starts = demand.starts
    # The queues may differ on when the day begins.
    if all_queues.starts[-1] - all_queues.starts[0] < DAY:
        starts = (starts - all_queues.starts[0]) % DAY + all_queues.starts[0]
    rows = np.full(len(all_queues.starts), -1)
    rows[all_queues.starts.searchsorted(starts, "right") - 1] = np.arange(len(starts))
    extended = {
        x: [y[i] for i in rows] if isinstance(y, list) else y for x, y in quantities.items()
    }
    return extended | {"arrival_rate": np.where(rows < 0, 0.0, extended["arrival_rate"]).tolist()}


def _side_by_side(queues: Mapping[str, Quantities]) -> tuple[Quantities, dict[str, list[Any]]]:
    """Merge the quantities of several queues, and return them with the axis of the queues.

    A list that differs by queue is kept as ``NAME_of_QUEUE``, and an expression picks the right one
    by the flags ``is_QUEUE`` on the axis.
    """
    tags = [re.sub(r"[^a-z0-9]+", "_", name.lower())[:12].strip("_") for name in queues]
    if len(set(tags)) < len(tags) or not all(tags):
        tags = [str(i + 1) for i in range(len(tags))]
    shared: Quantities = {}
    axis: dict[str, list[Any]] = {"label": list(queues)}
    for name in next(iter(queues.values())):
        values = [each[name] for each in queues.values()]
        if all(x == values[0] for x in values):
            shared[name] = values[0]
        elif not any(isinstance(x, list) for x in values):
            axis[name] = values
        else:
            by_queue = {f"{name}_of_{tag}": x for tag, x in zip(tags, values, strict=True)}
            terms = (key if isinstance(x, list) else repr(x) for key, x in by_queue.items())
            shared |= {key: x for key, x in by_queue.items() if isinstance(x, list)}
            shared[name] = " + ".join(f"is_{tag} * {x}" for tag, x in zip(tags, terms, strict=True))
            axis |= {f"is_{tag}": [int(x == tag) for x in tags] for tag in tags}
    return shared, axis


def _in_steps(demand: Demand, lists: dict[str, list[Any]]) -> dict[str, Any]:
    """Return the table ``transient``, which runs from the first period with demand to the last.

    An interval that a report skips becomes a closed step, with no arrivals.
    """
    rates = [name for name in lists if name.startswith("arrival_rate")]
    step, open_periods = demand.lengths[0], np.flatnonzero(np.any([lists[x] for x in rates], 0))
    if (demand.lengths != step).any() or (np.diff(demand.starts) % step).any():
        raise StudyError("over_time needs periods of equal length. Check --period and --hours.")
    starts = np.arange(demand.starts[open_periods[0]], demand.starts[open_periods[-1]] + 1, step)
    rows = demand.starts.searchsorted(starts, "right") - 1
    found = {name: [values[i] for i in rows] for name, values in lists.items()}
    for i in np.flatnonzero(demand.starts[rows] != starts):
        found["label"][i] = f"{clock_label(starts[i])} closed"
        for name in rates:
            found[name][i] = 0.0
    # Otherwise a break would cut off every call that is under way when it begins.
    is_open = np.array([found[name] for name in rates]) > 0  # by [queue, step]
    has_a_break = (is_open[:, :-1] & ~is_open[:, 1:]).any()
    closing = {"closing": "finish"} if has_a_break else {}
    return {"step": float(step), "shares": "arrivals", **closing, **found}


def _goal(
    targets: dict[str, WishedBound], quantities: Quantities
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the table ``solve``, and the derived values that it needs.

    Each constant threshold is removed from ``quantities``, since the table holds it.
    """
    limits, derived = {}, {}
    for metric, (side, _) in targets.items():
        if isinstance(quantities.get(bound := f"{metric}_target"), float):
            limits[metric] = {side: quantities.pop(bound)}
        else:
            derived[f"{metric}_over_target"] = f"{metric} - {bound}"
            limits[f"{metric}_over_target"] = {side: 0.0}
    if len(limits) == 1:
        return next({"over": "servers", "metric": x, **y} for x, y in limits.items()), derived
    return {"over": "servers", "targets": limits}, derived


def _notes_on_periods(found: Fit, demand: Demand, over_time: bool) -> list[str]:
    if over_time or found.mean_service <= demand.lengths[0] or len(found.periods) == 1:
        return []
    return [
        "A service outlasts a period, so the periods are not steady states of their own. Use "
        "--over-time, or a longer --period. If the service includes time when nobody worked on "
        "it, give the working time with --service."
    ]


def with_study(
    found: Fit,
    demand: Demand,
    options: Wishes,
    over_time: bool,
    queues: Mapping[str, tuple[Fit, Demand]],
) -> Fit:
    """Return the fit with its study. With ``queues``, the study plans each one separately."""
    wishes = demand.wishes | options
    if "patience" in wishes:
        found = dataclasses.replace(found, mean_patience=float(np.mean(wishes["patience"])))
    wishes, targets, notes = completed(wishes, found)
    if over_time and np.ptp(wishes.get("target_wait", 0)):
        options = options | {"target_wait": float(np.min(wishes["target_wait"]))}
        wishes["target_wait"] = options["target_wait"]
        notes.append("A day has one wait in its service level, so the shortest holds throughout.")
    quantities, each_queue = _quantities(found, demand, wishes, targets), {}
    for name, (queue_fit, queue_demand) in queues.items():
        queue_wishes = wishes | queue_demand.wishes | options
        if "patience" not in wishes and math.isfinite(found.mean_patience) > math.isfinite(
            queue_fit.mean_patience
        ):
            queue_fit = dataclasses.replace(queue_fit, mean_patience=found.mean_patience)
            notes.append(f"The queue {name!r} shows no patience, so it takes that of all together.")
        each_queue[name] = _in_all_periods(
            _quantities(queue_fit, queue_demand, queue_wishes, targets), queue_demand, demand
        )
        notes += [f"In {name!r}: {x}" for x in queue_fit.notes if x not in found.notes]
    quantities, axis = _side_by_side(each_queue) if queues else (quantities, {})

    solve, derived = _goal(targets, quantities)
    if "shrinkage" in wishes:
        constant = isinstance(quantities.get("shrinkage"), float)
        share = quantities.pop("shrinkage") if constant else "shrinkage"
        derived = {"scheduled": f"ceil(servers / (1 - {share}))"} | derived
    lists = {"label": list(found.periods)} | {
        x: y for x, y in quantities.items() if isinstance(y, list)
    }
    others = {x: y for x, y in quantities.items() if x not in lists}
    tables = {
        "parameters": {x: y for x, y in others.items() if x in PARAMETERS},
        "variables": {x: y for x, y in others.items() if x not in PARAMETERS},
        "solve": solve,
        "derived": derived,
        "axes": ({"queue": axis} if axis else {}) | ({} if over_time else {"period": lists}),
        "transient": _in_steps(demand, lists) if over_time else {},
    }
    study = {
        "description": (
            f"Servers needed in each {demand.lengths[0] / 60:g} minutes, fitted to {found.calls:,} "
            "customers. Times are in seconds."
        ),
        "model": "queue",
        "time_unit": "s",
        "metrics": list(dict.fromkeys([*targets, "p_abandon", "mean_wait", "utilization"])),
        **{name: table for name, table in tables.items() if table},
    }
    return dataclasses.replace(
        found,
        study=study,
        targets=in_words(targets, wishes),
        notes=(*found.notes, *notes, *_notes_on_periods(found, demand, over_time)),
        queues={name: queue_fit for name, (queue_fit, _) in queues.items()},
    )
