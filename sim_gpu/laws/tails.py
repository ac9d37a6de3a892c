"""These functions say what a law's tail implies for a run. They use NumPy, so nothing compiles."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from kernels import distributions as family
from sim_gpu.laws import mixtures
from sim_gpu.network import Law

# Every integral here is a sum over the intervals between these times.
EDGES = np.geomspace(1e-4, 1e9, 261)
_POINTS, _WIDTHS = np.sqrt(EDGES[1:] * EDGES[:-1]), np.diff(EDGES)


def survival(distribution: Law, x: np.ndarray) -> np.ndarray:
    """Return P(S > x), for ``x`` by [cell, point]."""

    def column(field: ArrayLike) -> np.ndarray:
        return np.reshape(field, (-1, 1))

    match distribution:
        case family.Exponential():
            return np.exp(-x)
        case family.Gamma(shape):
            return special.gammaincc(column(shape), column(shape) * x)
        case family.Weibull(shape):
            return np.exp(-((x * special.gamma(1 + 1 / column(shape))) ** column(shape)))
        case family.Lognormal(scv):
            sigma = np.sqrt(np.log1p(column(scv)))
            return special.ndtr(-np.log(x) / sigma - sigma / 2)
        case family.Uniform(spread):
            return np.clip(0.5 + (1 - x) / (2 * column(spread)), 0, 1)
        case family.Hyperexponential():
            return np.sum([column(w) * np.exp(-x / column(m)) for w, m in distribution.branches], 0)
        case family.ErlangMixture():
            return mixtures.survival(distribution, x)
        case family.Tabulated(curve):
            return curve.sides(x)[1]
        case family.Empirical(values, weights):
            above = np.append(np.cumsum(weights[::-1])[::-1], 0)
            return above[np.searchsorted(values, x, side="right")]
    # What remains is a fixed time, or a task, which holds its server for a fixed allotment.
    return 1.0 * (x < 1)


def _beyond(distribution: Law, power: int) -> np.ndarray:
    """Return ∫ p·xᵖ⁻¹·P(S > x) dx from each edge on, which is E Sᵖ from the first."""
    pieces = power * _POINTS ** (power - 1) * survival(distribution, _POINTS[None]) * _WIDTHS
    return pieces[:, ::-1].cumsum(1)[:, ::-1]


def variability(distribution: Law) -> np.ndarray:
    """Return roughly the squared coefficient of variation."""
    return np.maximum(_beyond(distribution, 2)[:, 0] / _beyond(distribution, 1)[:, 0] ** 2 - 1, 0)


def cut_short(distribution: Law, rate: np.ndarray) -> np.ndarray:
    """Return E min(S, X) for each cell, where X is exponential with this rate."""
    outlasting = survival(distribution, _POINTS[None]) * np.exp(-rate[:, None] * _POINTS)
    return (outlasting * _WIDTHS).sum(1)


def residual(distribution: Law, above: np.ndarray) -> np.ndarray:
    """Return the time that the rest of a service under way exceeds with the chance ``above``."""
    beyond = _beyond(distribution, 1)
    curves = np.broadcast_to(beyond / beyond[:, :1], (len(above), len(_POINTS)))
    if len(beyond) == 1:
        return np.interp(-above, -curves[0], EDGES[:-1])
    return np.array([np.interp(-x, -y, EDGES[:-1]) for x, y in zip(above, curves, strict=True)])


def tail_share(distribution: Law, power: int, draws: np.ndarray) -> np.ndarray:
    """Return the share of E Sᵖ beyond the greatest of so many draws, less an exponential's."""

    def share(distribution: Law) -> np.ndarray:
        beyond = _beyond(distribution, power)
        rare = survival(distribution, _POINTS[None]) * draws[:, None] < 1
        return np.where(rare, beyond, 0).max(1) / beyond[:, 0]

    if isinstance(distribution, family.Exponential | family.Deterministic):
        return np.zeros(len(draws))
    return np.maximum(share(distribution) - share(family.Exponential()), 0)


def tail_share_of_growth(distribution: Law, rate: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return the share of E exp(rate·S) that lies beyond the greatest of so many draws.

    It counts draws down to a chance of 10⁻¹⁵, since rarer ones never come in any real system.
    """
    above = survival(distribution, _POINTS[None])
    pieces = (
        np.where(above > 1e-15, above * np.exp(np.minimum(rate[:, None] * _POINTS, 600)), 0)
        * _WIDTHS
    )
    return (pieces * (above * draws[:, None] < 1)).sum(1) / pieces.sum(1)
