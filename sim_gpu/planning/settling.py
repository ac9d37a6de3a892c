"""These functions make a first guess at how long a waiting line takes to forget its start.

The offered wait V is taken for a diffusion. Its drift is ρ·P(patience > V) − 1, so its density is
the exponential of twice the integrated drift over the variance, and it relaxes in a time of about
E V + 3 Var V / variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

POINTS = 128


class OfferedWait(NamedTuple):
    mean: np.ndarray
    relaxation: np.ndarray


def offered_wait(
    willing_load: Callable[[np.ndarray], np.ndarray], variance_rate: np.ndarray, longest: np.ndarray
) -> OfferedWait:
    """Return the mean and the relaxation time of the offered wait V, among those who wait.

    ``willing_load(v)`` is the load per server of those who would wait for v. V gains the variance
    ``variance_rate`` in a unit of time, and never passes ``longest``.
    """

    def log_density(edges: np.ndarray) -> np.ndarray:
        drift = willing_load((edges[:, 1:] + edges[:, :-1]) / 2) - 1
        logs = np.pad(
            (2 * drift * np.diff(edges) / variance_rate[:, None]).cumsum(1), ((0, 0), (1, 0))
        )
        return logs - logs.max(1, keepdims=True)

    # A coarse pass finds where the mass lies, and a fine one weighs it.
    edges = np.minimum(variance_rate[:, None] * np.geomspace(1e-2, 1e9, POINTS), longest[:, None])
    edges[:, 0] = 0
    matters, cells = log_density(edges) > -12, np.arange(len(variance_rate))
    low = edges[cells, np.maximum(matters.argmax(1) - 1, 0)]
    high = edges[cells, np.minimum(POINTS - matters[:, ::-1].argmax(1), POINTS - 1)]
    edges = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, POINTS)
    density = np.exp(log_density(edges))
    density /= density.sum(1, keepdims=True)
    mean = (density * edges).sum(1)
    variance = (density * (edges - mean[:, None]) ** 2).sum(1)
    return OfferedWait(mean, mean + 3 * variance / variance_rate)


def share_left(
    willing_load: Callable[[np.ndarray], np.ndarray], service_gap: np.ndarray
) -> np.ndarray:
    """Return the share of services that goes to a queue which never empties, and comes last.

    The share is the chance that nobody who goes first is waiting, which is exact if all services
    have one exponential law. ``willing_load(v)`` is the load per server of those who go first and
    would wait for v. ``service_gap`` is the mean time between services while all servers are busy.
    """
    edges = np.append(0, np.geomspace(1e-2, 1e6, 4 * POINTS))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    rises = (willing_load(service_gap[:, None] * middles) - 1) * widths
    return 1 / (np.exp(rises.cumsum(1) - rises / 2) * widths).sum(1)
