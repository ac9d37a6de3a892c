"""This recursion serves classes by priority, and each class first come, first served.

A class is known by its head alone, which is its first unsettled customer. Later ones are drawn only
as they come to the head.

Each step settles one head, and its draws serve that class, so nothing is gathered.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from kernels.numerics.native import computed_once
from sim_gpu.recursions.ascending import (
    FreeTimes,
    Soonest,
    Stepped,
    after_gap,
    replace_first,
    scan_customers,
)
from sim_gpu.recursions.customers import (
    Cell,
    Clock,
    Rules,
    Tallies,
    added,
    customer_of,
    per_class,
    row_of,
    zeros_for,
)
from sim_gpu.recursions.draws import Draws
from sim_gpu.recursions.fates import Exit, exit_tallies, fate
from sim_gpu.recursions.lanes import NEVER, REAL, Values, by_kind

ABOVE_ALL = 2e6  # No priority is this high.


class Heads(NamedTuple, Generic[Values]):
    """Each list has an entry for the customer at the head of each class's line."""

    comes: list[Values]  # the time until it arrives; negative since then
    patience: list[Values]


class PriorityState(NamedTuple, Generic[Values]):
    work: Values  # by [server, lane]: the time until each is free
    heads: Heads[Values]


class _Carry(NamedTuple):
    heads: Heads[Array]
    totals: Tallies


class Settled(NamedTuple):
    """This record holds the state and the tallies once one more customer's fate is known."""

    work: list[Array]
    heads: Heads[Array]
    tallies: Tallies


def _next_class(heads: Heads[Array], cell: Cell[Array], rules: Rules) -> Array:
    """Return the class whose head is settled next.

    A head that has run out of patience goes first, which keeps a starved class moving.
    """

    def standing(k: int) -> Array:
        waiting = jnp.where(heads.comes[k] <= 0, cell.priority[k], -ABOVE_ALL)
        gone = (heads.comes[k] + heads.patience[k] < 0) & (rules.deadline != "late")
        return jnp.where(gone, ABOVE_ALL, waiting)

    kind, best, earliest = jnp.zeros_like(heads.comes[0]), standing(0), heads.comes[0]
    for k in range(1, rules.classes):
        rank, comes = standing(k), heads.comes[k]
        ahead = (rank > best) | ((rank == best) & (comes < earliest))
        kind, best = jnp.where(ahead, k, kind), jnp.maximum(rank, best)
        earliest = jnp.where(ahead, comes, earliest)
    return kind


def settle(
    work: list[Array],
    heads: Heads[Array],
    draws: Draws,
    live: Array | bool,
    gaps: Array,
    cell: Cell[Array],
    rules: Rules,
) -> Settled:
    """Settle the next head, and draw the customer who follows it in its class."""
    first = heads.comes[0]
    for comes in heads.comes[1:]:
        first = jnp.minimum(first, comes)
    gap = computed_once(jnp.where(live, jnp.maximum(work[0], first).clip(0), 0))
    work, heads = after_gap(work, gap), heads._replace(comes=[x - gap for x in heads.comes])

    kind = computed_once(_next_class(heads, cell, rules))
    newcomer, offered = customer_of(draws, cell, kind), -by_kind(kind, heads.comes)
    customer = newcomer._replace(patience=by_kind(kind, heads.patience))
    served, held, succeeds = fate(rules.deadline, offered, customer)
    starts = live & served
    wait = jnp.where(live, jnp.where(served, offered, customer.patience), 0)
    held = jnp.where(starts, held, 0)
    tallies = exit_tallies(
        customer, Exit(starts, live & ~served, False, wait, held, succeeds), cell, rules
    )
    tallies |= {
        "arrived": tallies["decided"],
        "waited": per_class(live & (offered > 0), kind, rules.classes),
        "elapsed": gap[None],
        "gap_noise": jnp.where(live, draws.gap - 1, 0)[None],
    }

    follower = (draws.gap * by_kind(kind, gaps) - offered, newcomer.patience)
    moved = (
        [jnp.where(live & (kind == k), new, old) for k, old in enumerate(olds)]
        for new, olds in zip(follower, heads, strict=True)
    )
    return Settled(replace_first(work, work[0] + held), Heads(*moved), tallies)


def advance(
    state: PriorityState[Array],
    clock: Clock[Array],
    draws: Draws,
    count: Array,
    cell: Cell[Array],
    rules: Rules,
) -> tuple[PriorityState[Array], Clock[Array], Tallies]:
    gaps = jnp.minimum(cell.mean_gap / jnp.maximum(cell.share, 1e-12), NEVER)

    def visit(index: Array, work: list[Array], heads: Heads[Array]) -> Settled:
        live = index < count if rules.masked else True
        return settle(work, heads, row_of(draws, index), live, gaps, cell, rules)

    def step(index: Array, free: Soonest, carry: _Carry) -> Stepped[list[Array], _Carry]:
        work, heads, tallies = visit(index, free.servers, carry.heads)
        carry = _Carry(heads, added(carry.totals, tallies))
        return Stepped(FreeTimes(work), carry, tallies["elapsed"][0].astype(REAL))

    totals = zeros_for(lambda: visit(count[0], [state.work[0]], state.heads).tallies, rules)
    free, end = scan_customers(
        step, FreeTimes(state.work), _Carry(state.heads, totals), count.max(), len(draws.gap), rules
    )
    return PriorityState(free.servers, end.heads), clock, end.totals
