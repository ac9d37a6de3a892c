"""A policy picks the allotment with the best ratio of reward gained to reward leaving.

This follows Gaver, Jacobs and Samorodnitsky, (3.1) to (3.5). An offer is one allotment that a class
may be given, with the terms of its ratio. The host computes the offers, and `policies` picks among
them.
"""

import numpy as np
from scipy.special import exprel

from sim_gpu.laws.quantiles import Chances, distinct, quantiles
from sim_gpu.network import Deadline
from sim_gpu.planning.plan import Plan

QUANTILES = 512
_middles = (np.arange(QUANTILES) + 0.5) / QUANTILES
CHANCES = Chances(_middles, _middles[::-1])
# The allotments on offer are the quantiles of service with these ranks. The last is the greatest.
RANKS = np.append(np.arange(17, QUANTILES, 18), QUANTILES - np.array([5, 3, 2, 1]))
OFFERS = len(RANKS)
# An offer has these entries, and then what each one who waits adds to LEAVING, for each class.
ALLOTMENT, GAIN, LEAVING = range(3)
FIXED_ENTRIES = 3
UNLIMITED = 1e30


def _offers(
    service: np.ndarray,
    arrival_rate: np.ndarray,
    patience_rate: np.ndarray,
    reward: np.ndarray,
    deadline: Deadline,
    discipline: str,
) -> np.ndarray:
    """Compute (3.1) to (3.4), which treat each patience as exponential, by [class, offer, entry].

    Where completions are seen, ``myopic`` counts the time for which the server is really held.
    ``smart_fcfs`` always counts the whole allotment, which is what gives the paper's Table 4.
    """
    in_service = (patience_rate * (deadline != "wait"))[:, None, None]
    allotment, service = service[:, RANKS, None], service[:, None, :]
    gain = reward[:, None] * ((service <= allotment) * np.exp(-in_service * service)).mean(-1)

    seen = discipline == "myopic" and deadline != "unseen"
    held = np.minimum(allotment, service) if seen else allotment

    def exposure(rate: float) -> np.ndarray:
        """Return E ∫ exp(−rate·t) dt, over the time held."""
        return (held * exprel(-(seen * in_service + rate) * held)).mean(-1)

    exposed = np.stack([exposure(rate) for rate in patience_rate], -1)
    each = reward * patience_rate * exposed  # A: the reward of one who waits and is lost
    missed = exposure(0)[..., None] - exposed  # B: for each unit of arrival rate
    leaving = reward[:, None] - np.einsum("joj->jo", each) + missed @ (reward * arrival_rate)
    allotment = allotment[..., 0] * (1 + 1e-6)  # A rounded service must still fit.
    if seen:
        allotment[:, -1] = UNLIMITED
    return np.concatenate([np.stack([allotment, gain, leaving], -1), each], -1)


def offers_of(plan: Plan, cells: np.ndarray) -> np.ndarray:
    """Return the offers by [cell, step, class, entry], in the plan's unit of time."""
    network = plan.network
    shapes = []
    for law in network.laws.service:
        laws, which = distinct(law, cells)
        shapes.append(quantiles(laws, CHANCES)[which].astype(float))

    def of_step(cell: int, step: int, shape: np.ndarray) -> np.ndarray:
        unit, reward = plan.time_unit[cell], network.reward[cell]
        return _offers(
            shape * network.service_time[cell, step, :, None] / unit,
            network.arrival_rate[cell, step] * unit,
            np.minimum(network.patience_rate[cell, step] * unit, UNLIMITED),
            reward / (reward.max() + 1e-300),
            network.deadline,
            network.discipline,
        ).reshape(network.classes, -1)

    by_cell = zip(cells, np.stack(shapes, 1), strict=True)
    return np.array([[of_step(i, j, x) for j in range(network.steps)] for i, x in by_cell])
