"""Allotments by reward gained over reward leaving (Gaver, Jacobs and Samorodnitsky, 3.1-3.5)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.numerics.special import exprel
from sim_gpu.customers import Cell, Rules, Shapes
from sim_gpu.room import LAST, least
from sim_gpu.streams import NEVER, REAL, key_of, sample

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


def service_quantiles(shapes: Shapes) -> Array:
    key = key_of(jnp.array(0))
    ordered = jnp.stack([jnp.sort(sample(each, key, (SAMPLES,))) for each in shapes.service])
    return ordered[:, SAMPLES // QUANTILES // 2 :: SAMPLES // QUANTILES].astype(float)


def tabulate(quantiles: Array, cell: Cell, rules: Rules) -> Policy:
    """(3.1) to (3.4), which treat each patience as exponential.

    Where completions are seen, ``myopic`` counts the time for which the server is really held.
    ``smart_fcfs`` always counts the whole allotment, which is what gives the paper's Table 4.
    """
    service = quantiles * cell.service_time[:, None]
    rates = 1 / jnp.maximum(cell.patience_time.astype(float), 1 / NEVER)
    in_service = (rates * (rules.deadline != "wait"))[:, None, None]
    allotment, service = service[:, OFFERS, None], service[:, None, :]
    gain = cell.reward[:, None] * ((service <= allotment) * jnp.exp(-in_service * service)).mean(-1)

    seen = rules.discipline == "myopic" and rules.deadline != "unseen"
    held, ending = (
        (jnp.minimum(allotment, service), in_service) if seen else (allotment, 0 * in_service)
    )

    def exposure(rate: Array) -> Array:
        """E ∫ exp(−rate·t) dt, over the time held."""
        return (held * exprel(-(ending + rate) * held)).mean(-1)

    others = rates[:, None, None]
    lost = others * exposure(others[..., None])  # A: the chance that one who waits is lost
    missed = exposure(jnp.zeros(())) - exposure(others[..., None])  # B: per unit of arrival rate
    each = cell.reward[:, None, None] * lost
    own = jnp.einsum("jjt->jt", each)
    leaving = (
        cell.reward[:, None]
        - own
        + jnp.tensordot(cell.reward * cell.share / cell.mean_gap, missed, 1)
    )
    allotment = allotment[..., 0] * (1 + 1e-6)  # a rounded service must still fit
    if seen:
        allotment = allotment.at[:, -1].set(NEVER)
    return Policy(*(x.astype(REAL) for x in (allotment, gain, leaving, each)))


def decide(policy: Policy, waiting: list[Array]) -> tuple[list[Array], list[Array]]:
    """For each class, the best ratio (3.5) and the shortest allotment that gives it."""

    def best(j: int) -> tuple[Array, Array]:
        leaving = policy.leaving[j, :, None] + sum(
            policy.leaving_each[k, j, :, None] * n for k, n in enumerate(waiting)
        )
        ratio = policy.gain[j, :, None] / jnp.maximum(leaving, 1 / NEVER)
        merit = -least(jnp.negative, ratio)
        offers = (ratio, jnp.broadcast_to(policy.allotment[j, :, None], ratio.shape))
        return merit, least(
            lambda offer: jnp.where(offer[0] >= merit * (1 - 1e-6), offer[1], LAST), offers
        )

    merits, allotments = zip(*map(best, range(len(waiting))), strict=True)
    return list(merits), list(allotments)
