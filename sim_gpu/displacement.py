"""No queue: a newcomer who finds every server busy pushes someone out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sim_gpu import room, tails
from sim_gpu.classes import Classes
from sim_gpu.customers import (
    Arrival,
    Cell,
    Clock,
    Customer,
    Draws,
    Rules,
    Tallies,
    added,
    customer_of,
    next_arrival,
    row_of,
)
from sim_gpu.simulator import Measure, Ratio
from sim_gpu.streams import REAL


class Servers(NamedTuple):
    work: Array
    age: Array


def arrive(
    servers: Servers, customer: Customer, arrival: Arrival, cell: Cell, rules: Rules
) -> tuple[Servers, Tallies]:
    work, age = jnp.maximum(servers.work - arrival.gap, 0), servers.age + arrival.gap
    rank = jnp.where(work > 0, -age, -room.LAST) if rules.variant == "oldest" else work
    target = room.lowest(
        (room.numbered(work), rank), lambda row: row[0] < cell.servers, lambda row: row[1]
    )
    unserved = room.read(work, target)
    lost = jnp.minimum(unserved, customer.service) if rules.variant == "conditional" else unserved
    target = jnp.where((lost == unserved) & arrival.present, target, room.LAST)
    tallies = {
        "arrived": jnp.ones_like(lost),
        "needed": customer.service,
        "received": customer.service - lost,
        "full": unserved > 0,
        "lost_over": lost > cell.target,
    }
    after = room.write(Servers(work, age), target, Servers(customer.service, jnp.zeros((), REAL)))
    tallies = {name: (value * arrival.present).astype(REAL) for name, value in tallies.items()}
    return after, tallies | {"elapsed": arrival.gap, "gap_noise": arrival.noise}


def advance(
    servers: Servers, clock: Clock, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[Servers, Clock, Tallies]:
    def step(index: Array, carry: Any) -> tuple[Servers, Clock, Tallies]:
        one, live = row_of(draws, index), index < count if rules.masked else True
        clock, arrival = next_arrival(carry[1], one.gap, cell.mean_gap, live, rules)
        servers, tallies = arrive(carry[0], customer_of(one, cell), arrival, cell, rules)
        return servers, clock, added(carry[2], tallies)

    totals = dict.fromkeys(rules.tallies, jnp.zeros_like(servers.work[:1]))
    steps = count.max() if rules.on_cpu else len(draws.gap)
    return lax.fori_loop(0, steps, step, (servers, clock, totals))


class Displacement(Classes):
    machine = staticmethod(advance)
    target = "lost_time"

    def size(self, attempt: int) -> np.ndarray:
        return np.stack([self.server_rows(), np.zeros(self.count, int)], 1)

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        return super().rules(tallies, *size)._replace(variant=self.choices["rule"])

    def start(self, rules: Rules) -> Servers:
        zero: Any = np.zeros((self.count, rules.servers))
        return Servers(zero, zero)

    @staticmethod
    def level(state: Any) -> np.ndarray:
        return state.work.sum(1)

    def measures(self) -> Mapping[str, Measure]:
        return {
            "efficiency": Ratio("received", "needed", rest="full"),
            "p_full": Ratio("full", "arrived", rest="full"),
            "p_lost_over": Ratio("lost_over", "arrived", rest="full"),
        }

    def controls(self) -> tuple[str, ...]:
        return ("gap_noise",)

    def episodes(self) -> dict[str, np.ndarray]:
        burst = (self.rate() > 0) * (not self.clockwork) * np.sqrt(self.servers)
        return {"full": burst, "lost_over": burst * np.isfinite(self.each("lost_time"))}

    def unseen(self, metric: str, customers: np.ndarray) -> np.ndarray:
        return tails.unseen(self.shapes().service[0], 1, customers) * (metric == "efficiency")

    def settling(self) -> np.ndarray:
        return self.rate() * self.memory()

    def seconds(self, rules: Rules) -> float:
        return (4 + 0.6 * rules.servers) * 1e-9
