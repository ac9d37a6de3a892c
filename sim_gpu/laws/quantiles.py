"""These functions give the quantiles of each family, for many values of its field at once."""

import functools
import operator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from kernels import distributions as family
from kernels.distributions import Distribution
from kernels.numerics.piecewise import Curve
from sim_gpu.laws import mixtures
from sim_gpu.network import Law

# A gamma law is inverted exactly at this many shapes in each doubling of the shape.
SHAPES_IN_AN_OCTAVE = 4
# Any other shape is interpolated from these, counted from the exact shape just below it.
NEAREST_SHAPES = np.arange(-2, 4)


@dataclass(frozen=True, eq=False)
class Chances:
    """Chances pick points of a law, each by the chance below it and the chance above it.

    Both are kept because only the smaller has all its digits.
    """

    below: np.ndarray
    above: np.ndarray

    @functools.cached_property
    def lower(self) -> np.ndarray:
        """Say which points lie in the lower tail."""
        return self.below < self.above

    @functools.cached_property
    def exponential(self) -> np.ndarray:
        """Return the standard exponential law's quantile at each point."""
        return np.where(self.lower, -np.log1p(-self.below), -np.log(self.above))

    @functools.cached_property
    def normal(self) -> np.ndarray:
        """Return the standard normal law's quantile at each point."""
        return np.where(self.lower, special.ndtri(self.below), -special.ndtri(self.above))


def _exp_of_line(offset: np.ndarray, slope: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return exp(offset + slope·x) in float32, for which NumPy always has vector code."""
    line = slope.astype(np.float32) * x.astype(np.float32)
    line += offset.astype(np.float32)
    return np.exp(line, out=line)


@functools.lru_cache(maxsize=256)
def _log_gamma(shape: float, chances: Chances) -> np.ndarray:
    """Return the logarithms of the exact quantiles of a gamma law with mean 1."""
    values, lower = np.empty_like(chances.below), chances.lower
    values[lower] = special.gammaincinv(shape, chances.below[lower])
    values[~lower] = special.gammainccinv(shape, chances.above[~lower])
    return np.log(np.maximum(values / shape, 1e-300)).astype(np.float32)


def _of_gamma(shapes: np.ndarray, chances: Chances) -> np.ndarray:
    """Return the quantiles of gamma laws, interpolated between a few exact shapes.

    Inverting one shape exactly takes as long as simulating a million customers.
    """
    interval, within = np.divmod(SHAPES_IN_AN_OCTAVE * np.log2(shapes), 1)
    weights = np.ones((len(shapes), len(NEAREST_SHAPES)))
    for node in NEAREST_SHAPES:  # The weights are Lagrange's polynomials.
        others = node != NEAREST_SHAPES
        weights[:, others] *= (within[:, None] - node) / (NEAREST_SHAPES[others] - node)
    logs = np.empty((len(shapes), len(chances.below)), np.float32)
    for each in np.unique(interval):
        nodes = 2 ** ((each + NEAREST_SHAPES) / SHAPES_IN_AN_OCTAVE)
        rows = np.stack([_log_gamma(shape, chances) for shape in nodes])
        # A matrix product would round differently for different numbers of laws.
        logs[interval == each] = np.einsum(
            "ln,nk->lk", weights[interval == each].astype(np.float32), rows
        )
    return np.exp(logs, out=logs)


def _of_hyperexponential(weights: np.ndarray, means: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Return where one hyperexponential law reaches each cumulative hazard, by Newton's method.

    The cumulative hazard is concave, so from below the method never overshoots.
    """
    weights, means = weights[:, None], means[:, None]
    x = np.maximum(hazard / (weights / means).sum(), (means * (hazard + np.log(weights))).max(0))
    unsettled = np.flatnonzero(hazard > 1e-8)  # Below this, the first bound is the answer.
    for _ in range(100):
        parts = weights * np.exp(-x[unsettled] / means)
        survival = parts.sum(0)
        step = (hazard[unsettled] + np.log(survival)) * survival / (parts / means).sum(0)
        x[unsettled] += step
        unsettled = unsettled[np.abs(step) > 1e-6 * x[unsettled]]
        if not unsettled.size:
            break
    return x


@functools.lru_cache(maxsize=64)
def _of_curve(curve: Curve, chances: Chances) -> np.ndarray:
    """Return a curve's quantiles. It bisects the logarithm, since a tail may be very long."""
    low, high = (np.full(len(chances.below), np.log(x + 1e-35)) for x in curve.edges[[0, -1]])
    for _ in range(40):
        below, above = curve.sides(np.exp(middle := (low + high) / 2))
        short = np.where(chances.lower, below < chances.below, above > chances.above)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.exp(high)


def quantiles(laws: Distribution, chances: Chances) -> np.ndarray:
    """Return float32 quantiles by [law, chance]. Each field of ``laws`` is by law."""
    match laws:
        case family.Exponential():
            values = chances.exponential[None]
        case family.Deterministic():
            values = np.ones((1, len(chances.below)))
        case family.Erlang(phases):
            values = np.exp([_log_gamma(float(each), chances) for each in phases])
        case family.Gamma(shape):
            values = _of_gamma(np.asarray(shape), chances)
        case family.Weibull(shape):
            power = 1 / np.asarray(shape)[:, None]
            values = _exp_of_line(-special.gammaln(1 + power), power, np.log(chances.exponential))
        case family.Lognormal(scv):
            variance = np.log1p(np.asarray(scv)[:, None])
            values = _exp_of_line(-variance / 2, np.sqrt(variance), chances.normal)
        case family.Uniform(spread):
            half = np.asarray(spread)[:, None]
            values = (1 - half) + 2 * half * chances.below
        case family.Hyperexponential(weights, means):
            branches = zip(np.transpose(weights), np.transpose(means), strict=True)
            values = np.stack([_of_hyperexponential(*x, chances.exponential) for x in branches])
        case family.ErlangMixture():
            each = (jax.tree.map(operator.itemgetter(n), laws) for n in range(len(laws.means[0])))
            values = np.stack([mixtures.quantiles(law, chances.normal) for law in each])
        case family.Tabulated(curve):
            values = _of_curve(curve, chances)[None]
        case family.Empirical(atoms, weights):
            rank = np.searchsorted(np.cumsum(weights), chances.below)
            values = np.array(atoms)[None, rank.clip(max=len(atoms) - 1)]
        case _:
            raise TypeError(f"{laws} has no quantiles")
    return values.astype(np.float32, copy=False)


def varies(law: Law) -> bool:
    """Say whether the cells may differ in a field of this law."""
    return any(np.ndim(field) for field in jax.tree.leaves(law))


class DistinctLaws(NamedTuple):
    laws: Distribution  # each field has a value for each different law
    which: np.ndarray  # the index of each cell's law among them


def distinct(law: Law, cells: np.ndarray) -> DistinctLaws:
    """Return the different laws that these cells have, and which of them each cell has."""
    fields, structure = jax.tree.flatten(law)
    if not varies(law):
        only = jax.tree.unflatten(structure, map(np.atleast_1d, fields))
        return DistinctLaws(only, np.zeros_like(cells))
    columns = np.stack(np.broadcast_arrays(*fields), 1)
    present, position = np.unique(cells, return_inverse=True)
    rows, which = np.unique(columns[present], axis=0, return_inverse=True)
    laws = jax.tree.unflatten(structure, rows.T)
    return DistinctLaws(laws, which.ravel()[position].reshape(cells.shape))
