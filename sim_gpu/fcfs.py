"""First come, first served with unlimited room: each customer's fate is known on arrival."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sim_gpu.customers import Cell, Customer, Draws, Rules, Tallies, customer_of, fate, per_class
from sim_gpu.servers import idle_servers, in_service, merge, replace_first
from sim_gpu.streams import REAL

# The next n customers can only meet the n servers that are free soonest. So a step touches these
# alone, and they are merged with the others after every n steps.
FRONT = 8


def arrive(
    work: list[Array], customer: Customer, cell: Cell, rules: Rules
) -> tuple[list[Array], Tallies]:
    work = [jnp.maximum(left - customer.gap, 0) for left in work]
    offered, allotted = work[0], None if rules.success is None else jnp.ones((), REAL)
    starts, held, succeeds = fate(
        rules.deadline, offered, customer.service, customer.patience, allotted
    )
    refuses = rules.deadline == "admit"
    blocked, abandons = ~starts & refuses, ~starts & (not refuses)
    tallies = {
        "arrived": jnp.ones_like(starts),
        "decided": jnp.ones_like(starts),
        "started": starts,
        "abandoned": abandons,
        "blocked": blocked,
        "succeeded": succeeds,
        "completed": succeeds & customer.ends_in_run(offered + customer.service),
        "waited": (offered > 0) & ~blocked,
        "prompt": starts & (offered <= cell.target),
        "wait": jnp.where(starts, offered, 0 if refuses else customer.patience),
        "wait_served": jnp.where(starts, offered, 0),
        "wait_abandoned": jnp.where(abandons, customer.patience, 0),
        "work": jnp.where(starts, held, 0),
    }
    starts &= customer.present
    tallies = {name: value * customer.present for name, value in tallies.items()}
    tallies = {
        name: per_class(value, customer.kind, rules.classes) for name, value in tallies.items()
    }
    elapsed = jnp.broadcast_to(customer.gap, tallies["work"].shape)
    return replace_first(work, jnp.where(starts, offered + held, offered)), tallies | {
        "elapsed": elapsed
    }


def empty(cell: Cell, rules: Rules, lanes: int) -> Array:
    return idle_servers(cell.servers, rules.servers, lanes)


def level(work: Array) -> Array:
    return in_service(work).sum(0)


def advance(
    work: Array, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[Array, Tallies]:
    """Let the first ``count`` customers of the block arrive."""
    known = {"arrived", "decided"} if rules.classes == 1 and not rules.to_horizon else set()
    zero = jnp.zeros((rules.classes, work.shape[1]), REAL)
    totals = {name: zero for name in rules.tallies if name not in known}

    def run(
        front: list[Array], totals: Tallies, first: Array, stop: Array
    ) -> tuple[list[Array], Tallies, Array]:
        def step(
            i: Array, state: tuple[list[Array], Tallies, Array]
        ) -> tuple[list[Array], Tallies, Array]:
            front, totals, elapsed = state
            one = jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(
                    x, i, keepdims=False, allow_negative_indices=False
                ),
                draws,
            )
            customer = customer_of(one, cell, rules)
            front, tallies = arrive(front, customer, cell, rules)
            return (
                front,
                {name: totals[name] + tallies[name] for name in totals},
                elapsed + customer.gap,
            )

        return lax.fori_loop(first, stop, step, (front, totals, zero[0]))

    def stride(i: Array, state: tuple[Array, Tallies]) -> tuple[Array, Tallies]:
        work, totals = state
        front, totals, elapsed = run(
            list(work[:FRONT]), totals, i * FRONT, jnp.minimum((i + 1) * FRONT, count)
        )
        return merge(front, jnp.maximum(work[FRONT:] - elapsed, 0)), totals

    if len(work) <= FRONT:
        front, totals, _ = run(list(work), totals, jnp.zeros_like(count), count)
        work = jnp.stack(front)
    else:
        work, totals = lax.fori_loop(
            jnp.zeros_like(count), (count + FRONT - 1) // FRONT, stride, (work, totals)
        )
    return work, totals | {name: zero + count.astype(REAL) for name in known & set(rules.tallies)}
