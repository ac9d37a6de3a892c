"""Allotments by reward gained over reward leaving (Gaver, Jacobs and Samorodnitsky, 3.1-3.5)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.numerics.special import exprel
from sim_gpu.customers import Cell, Shapes
from sim_gpu.room import LAST, least
from sim_gpu.streams import NEVER, REAL, raw, shaped

SAMPLES = 2**16
QUANTILES = 512
# The allotments on offer, as ranks among the quantiles of service; the last is all of them.
OFFERS = np.append(np.arange(17, QUANTILES, 18), QUANTILES - np.array([5, 3, 2, 1]))


class Policy(NamedTuple):
    """By [class served, allotment]. ``leaving`` is linear in the numbers waiting."""

    allotment: Array
    gain: Array
    leaving: Array
    leaving_each: Array  # with a first axis over the classes that wait


@functools.partial(jax.jit, static_argnums=(3, 4))
def tabulate(shapes: Shapes, cells: Cell, rewards: Array, deadline: str, discipline: str) -> Policy:
    """The tables of each cell. Every leaf has a first axis over the cells."""

    def of_cell(inputs: tuple[Shapes, Cell, Array]) -> Policy:
        key = jnp.zeros(1, jnp.uint64)
        samples = [shaped(each, raw(each, key, SAMPLES))[:, 0] for each in inputs[0].service]
        ordered = jnp.sort(jnp.stack(samples))[:, SAMPLES // QUANTILES // 2 :: SAMPLES // QUANTILES]
        return _tables(ordered.astype(float), *inputs[1:], deadline, discipline)

    return jax.lax.map(of_cell, (shapes, cells, rewards))


def _tables(quantiles: Array, cell: Cell, reward: Array, deadline: str, discipline: str) -> Policy:
    """(3.1) to (3.4), which treat each patience as exponential.

    Where completions are seen, ``myopic`` counts the time for which the server is really held.
    ``smart_fcfs`` always counts the whole allotment, which is what gives the paper's Table 4.
    """
    service = quantiles * cell.service_time[:, None]
    rates = 1 / jnp.maximum(cell.patience_time.astype(float), 1 / NEVER)
    in_service = (rates * (deadline != "wait"))[:, None, None]
    allotment, service = service[:, OFFERS, None], service[:, None, :]
    gain = reward[:, None] * ((service <= allotment) * jnp.exp(-in_service * service)).mean(-1)

    seen = discipline == "myopic" and deadline != "unseen"
    held, ending = (
        (jnp.minimum(allotment, service), in_service) if seen else (allotment, 0 * in_service)
    )

    def exposure(rate: Array) -> Array:
        """E ∫ exp(−rate·t) dt, over the time held."""
        return (held * exprel(-(ending + rate) * held)).mean(-1)

    others = rates[:, None, None]
    lost = others * exposure(others[..., None])  # A: the chance that one who waits is lost
    missed = exposure(jnp.zeros(())) - exposure(others[..., None])  # B: per unit of arrival rate
    each = reward[:, None, None] * lost
    own = jnp.einsum("jjt->jt", each)
    leaving = reward[:, None] - own + jnp.tensordot(reward * cell.share / cell.mean_gap, missed, 1)
    allotment = allotment[..., 0] * (1 + 1e-6)  # a rounded service must still fit
    if seen:
        allotment = allotment.at[:, -1].set(NEVER)
    return Policy(*(x.astype(REAL) for x in (allotment, gain, leaving, each)))


def decide(policy: Policy, waiting: list[Array]) -> tuple[list[Array], list[Array]]:
    """For each class, the best ratio (3.5) and the shortest allotment that gives it."""

    def best(j: int) -> tuple[Array, Array]:
        leaving = policy.leaving[j] + sum(
            policy.leaving_each[k, j] * n for k, n in enumerate(waiting)
        )
        ratio = policy.gain[j] / jnp.maximum(leaving, 1 / NEVER)
        merit = -least(jnp.negative, ratio)
        offers = (ratio, policy.allotment[j])
        return merit, least(
            lambda offer: jnp.where(offer[0] >= merit * (1 - 1e-6), offer[1], LAST), offers
        )

    merits, allotments = zip(*map(best, range(len(waiting))), strict=True)
    return list(merits), list(allotments)
