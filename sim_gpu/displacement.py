"""No queue: a newcomer who finds every server busy pushes someone out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sim_gpu import room
from sim_gpu.customers import Cell, Customer, Draws, Rules, Tallies, customer_of
from sim_gpu.streams import REAL


class Servers(NamedTuple):
    work: Array
    age: Array


def empty(cell: Cell, rules: Rules, lanes: int) -> Servers:
    return Servers(*[jnp.zeros((rules.servers, lanes), REAL)] * 2)


def level(servers: Servers) -> Array:
    return servers.work.sum(0)


def arrive(
    servers: Servers, customer: Customer, cell: Cell, rules: Rules
) -> tuple[Servers, Tallies]:
    work, age = jnp.maximum(servers.work - customer.gap, 0), servers.age + customer.gap
    rank = jnp.where(work > 0, -age, -room.LAST) if rules.rule == "oldest" else work
    target = room.lowest(
        (room.numbered(work), rank), lambda row: row[0] < cell.servers, lambda row: row[1]
    )
    unserved = room.read(work, target)
    lost = jnp.minimum(unserved, customer.service) if rules.rule == "conditional" else unserved
    target = jnp.where((lost == unserved) & customer.present, target, room.LAST)
    tallies = {
        "arrived": jnp.ones_like(lost),
        "needed": customer.service,
        "received": customer.service - lost,
        "full": unserved > 0,
        "lost_over": lost > cell.target,
    }
    after = room.write(Servers(work, age), target, Servers(customer.service, jnp.zeros((), REAL)))
    return after, {name: value * customer.present for name, value in tallies.items()}


def advance(
    servers: Servers, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[Servers, Tallies]:
    def step(i: Array, state: tuple[Servers, Tallies]) -> tuple[Servers, Tallies]:
        customer = customer_of(jax.tree.map(lambda x: x[i], draws), cell, rules)
        servers, tallies = arrive(state[0], customer, cell, rules)
        return servers, {name: total + tallies[name] for name, total in state[1].items()}

    return lax.fori_loop(
        0, count, step, (servers, dict.fromkeys(rules.tallies, jnp.zeros_like(servers.work[:1])))
    )
