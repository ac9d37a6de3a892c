"""Priorities, with first come, first served in each class.

A class is known by its first unsettled customer alone: later ones are drawn only when they come to
the head. Each step settles one head, and its draws serve that class, so nothing is gathered.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kernels.numerics.native import computed_once
from sim_gpu.recursions.ascending import Fronts, later, replace_first, walk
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
from sim_gpu.recursions.lanes import NEVER, REAL, by_kind

ABOVE_ALL = 2e6  # priorities


class Heads(NamedTuple):
    """A list over the classes."""

    comes: list[Array]  # the time until it arrives; negative since then
    patience: list[Array]


def _next_class(heads: Heads, cell: Cell, rules: Rules) -> Array:
    """Whoever has run out of patience goes first, which keeps a starved class moving."""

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
    work: list[Array], heads: Heads, draws: Draws, live: Any, gaps: Array, cell: Cell, rules: Rules
) -> tuple[list[Array], Heads, Tallies]:
    first = heads.comes[0]
    for comes in heads.comes[1:]:
        first = jnp.minimum(first, comes)
    gap = computed_once(jnp.where(live, jnp.maximum(work[0], first).clip(0), 0))
    work, heads = later(work, gap), heads._replace(comes=[x - gap for x in heads.comes])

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
    return replace_first(work, work[0] + held), Heads(*moved), tallies


def advance(
    state: tuple[Array, Heads], clock: Clock, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[tuple[Array, Heads], Clock, Tallies]:
    gaps = jnp.minimum(cell.mean_gap / jnp.maximum(cell.share, 1e-12), NEVER)

    def visit(index: Array, work: list[Array], heads: Heads) -> tuple[list[Array], Heads, Tallies]:
        live = index < count if rules.masked else True
        return settle(work, heads, row_of(draws, index), live, gaps, cell, rules)

    def step(index: Array, fronts: Fronts, carry: Any) -> tuple[Fronts, Any, Array]:
        work, heads, tallies = visit(index, fronts[0], carry[0])
        return (work,), (heads, added(carry[1], tallies)), tallies["elapsed"][0].astype(REAL)

    work, heads = state
    totals = zeros_for(lambda: visit(count[0], [work[0]], heads)[2], rules)
    (work,), (heads, totals) = walk(
        step, (work,), (heads, totals), count.max(), len(draws.gap), rules
    )
    return (work, heads), clock, totals
