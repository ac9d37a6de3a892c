"""In this recursion nobody waits: a newcomer who finds every server busy pushes someone out."""

import functools
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import computed_once
from sim_gpu.recursions.customers import (
    Arrival,
    Cell,
    Clock,
    Newcomer,
    Rules,
    Tallies,
    added,
    customer_of,
    next_arrival,
    row_of,
)
from sim_gpu.recursions.draws import Draws
from sim_gpu.recursions.lanes import NEVER, REAL, Values


class Servers(NamedTuple, Generic[Values]):
    """The state of the servers is two arrays by [server, lane]."""

    work: Values  # the service that is left
    age: Values  # the time since that service began


class _Carry(NamedTuple):
    servers: Servers[Array]
    clock: Clock[Array]
    totals: Tallies


def _least(rows: Array) -> Array:
    """Return the least of the rows, pair by pair, since XLA's own reduction is not vectorised."""
    return computed_once(functools.reduce(jnp.minimum, rows))


def arrive(
    servers: Servers[Array], customer: Newcomer, arrival: Arrival, cell: Cell[Array], rules: Rules
) -> tuple[Servers[Array], Tallies]:
    """Settle one newcomer. It takes a free server if there is one, and then loses no service."""
    work, age = jnp.maximum(servers.work - arrival.gap, 0), servers.age + arrival.gap
    numbers = lax.broadcasted_iota(REAL, work.shape, 0)
    rank = jnp.where(work > 0, -age, -NEVER) if rules.preemption == "oldest" else work
    rank = jnp.where(numbers < cell.servers, rank, NEVER)
    chosen = _least(jnp.where(rank <= _least(rank), numbers, NEVER))
    unserved = _least(jnp.where(numbers == chosen, work, NEVER))
    conditional = rules.preemption == "conditional"
    lost = jnp.minimum(unserved, customer.service) if conditional else unserved
    taken = numbers == computed_once(jnp.where((lost == unserved) & arrival.present, chosen, NEVER))
    tallies = {
        "arrived": jnp.ones_like(lost),
        "needed": customer.service,
        "received": customer.service - lost,
        "waited": unserved > 0,
        "lost_over": lost > cell.target,
    }
    after = Servers(jnp.where(taken, customer.service, work), jnp.where(taken, 0, age))
    tallies = {name: (value * arrival.present).astype(REAL) for name, value in tallies.items()}
    return after, tallies | {"elapsed": arrival.gap, "gap_noise": arrival.noise}


def advance(
    servers: Servers[Array],
    clock: Clock[Array],
    draws: Draws,
    count: Array,
    cell: Cell[Array],
    rules: Rules,
) -> tuple[Servers[Array], Clock[Array], Tallies]:
    def step(index: Array, carry: _Carry) -> _Carry:
        one, live = row_of(draws, index), index < (count if rules.masked else count.max())
        clock, arrival = next_arrival(carry.clock, one.gap, cell.mean_gap, live)
        servers, tallies = arrive(carry.servers, customer_of(one, cell), arrival, cell, rules)
        return _Carry(servers, clock, added(carry.totals, tallies))

    totals = dict.fromkeys(rules.tallies, jnp.zeros_like(servers.work[:1]))
    steps = count.max() if rules.on_cpu else len(draws.gap)
    return lax.fori_loop(0, steps, step, _Carry(servers, clock, totals))
