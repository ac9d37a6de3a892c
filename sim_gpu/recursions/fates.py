"""These functions say what a deadline does to a customer, and what its fate adds to the tallies."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kernels.numerics.native import computed_once
from sim_gpu.network import Deadline
from sim_gpu.recursions.customers import Cell, Newcomer, Rules, Tallies, per_class
from sim_gpu.recursions.lanes import by_kind

# Each key is a total that counts in the step in which it happens. Its value is the tally that
# counts the same thing in the step of the arrival.
IN_THE_STEP = {
    "departed": "decided",
    "departed_served": "started",
    "departed_abandoning": "abandoned",
    "completed": "succeeded",
    "queued": "wait",
    "busy": "on_duty",
}


class Fate(NamedTuple):
    starts: Array
    held: Array  # the time for which it holds a server, if it starts
    succeeds: Array


def fate(
    deadline: Deadline, wait: Array, customer: Newcomer, allotted: Array | None = None
) -> Fate:
    """Return what becomes of a customer who is offered a server after ``wait``."""
    service, patience = customer.service, customer.patience
    in_time = wait + service <= patience
    starts = {"admit": in_time, "late": jnp.ones_like(in_time)}.get(deadline, wait <= patience)
    succeeds = starts if deadline == "wait" else in_time
    held = jnp.minimum(service, patience - wait) if deadline == "sojourn" else service
    if allotted is not None:
        succeeds &= service <= allotted
        held = (
            jnp.broadcast_to(allotted, held.shape)
            if deadline == "unseen"
            else jnp.minimum(held, allotted)
        )
    return Fate(starts, held, succeeds)


class Exit(NamedTuple):
    """A customer leaves the queue in one of three ways. Where there is none, all are False."""

    starts: Array
    abandons: Array
    blocked: Array | bool
    wait: Array  # 0 for one who is blocked, or not there
    held: Array  # 0 unless it starts
    succeeds: Array


def over_steps(tallies: Tallies, left: Array, lags: int, steps: int) -> Tallies:
    """Return one customer's tallies, by the step of its arrival and by that in which each falls.

    A step is the unit of time, and the present one ends after ``left``. The day has ``steps``.
    """
    ends = left + jnp.arange(lags, dtype=left.dtype)[:, None]
    starts, wait = jnp.maximum(ends - 1, 0), computed_once(tallies["wait"])
    gone = computed_once(wait + tallies["work"])
    leaves = (gone <= ends) & ((gone > ends - 1) | (ends == left))
    return (
        tallies
        | {name: tallies[by_arrival] * leaves for name, by_arrival in IN_THE_STEP.items()}
        | {
            "queued": jnp.clip(wait, starts, ends) - starts,
            "busy": jnp.clip(gone, starts, ends) - jnp.clip(wait, starts, ends),
            "spilled": tallies["spilled"] + (gone > ends[-1:]) * (lags < steps),
        }
    )


def exit_tallies(customer: Newcomer, way: Exit, cell: Cell[Array], rules: Rules) -> Tallies:
    """Return what one customer's way out of the queue adds to each tally, by [row, lane]."""
    starts, abandons, blocked, wait, held, succeeds = way
    decided, in_time = starts | abandons | blocked, wait <= cell.target
    early, mean_service = abandons & in_time, by_kind(customer.kind, cell.service_time)
    tallies = {
        "decided": decided,
        "begun": starts,
        "started": starts,
        "abandoned": abandons,
        "blocked": blocked,
        "lost": abandons | blocked,
        "succeeded": starts & succeeds,
        "prompt": starts & in_time,
        "early": early,
        "not_early": decided & ~early,
        "wait": wait,
        "wait_served": jnp.where(starts, wait, 0),
        "wait_abandoned": jnp.where(abandons, wait, 0),
        "wait_squared": wait * wait,
        "work": held,
        "on_duty": held,
        "stay": wait + held,
        "service_noise": jnp.where(starts, customer.service - mean_service, 0),
    }
    if (left := customer.time_left) is not None:
        tallies |= {
            "completed": starts & succeeds & (wait + customer.service <= left),
            "queued": jnp.minimum(wait, left),
            "busy": jnp.clip(left - wait, 0, held),
            "inside": jnp.minimum(wait + held, left),
        }
    if cell.probes is not None:
        probes = [by_kind(customer.kind, probe) for probe in cell.probes]
        tallies["within"] = decided & (wait <= jnp.stack(probes))
    return {name: per_class(x, customer.kind, rules.classes) for name, x in tallies.items()}
