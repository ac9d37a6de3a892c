"""A law as a table, from which one random word draws a variate without a logarithm.

Each tail has its own knots, at chances from 2⁻³² to 1/2. They are evenly spaced within each power
of two, so the exponent and the first digits of a chance, as a float, are the number of its knot.
"""

import functools

import jax
import numpy as np
from scipy import special

from kernels import distributions as family
from kernels.distributions import Distribution
from sim_gpu.network import Law

OCTAVES, DIGITS = 31, 6
KNOTS = (OCTAVES << DIGITS) + 1  # in each tail
_octave, _digits = np.divmod(np.arange(KNOTS), 2**DIGITS)
CHANCES = 2.0 ** (_octave - OCTAVES - 1) * (1 + _digits / 2**DIGITS)


def _of_mixture(weights: np.ndarray, means: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Use Newton's method. The cumulative hazard is concave, so from 0 it never overshoots."""
    x = np.zeros_like(hazard)
    for _ in range(100):
        parts = weights * np.exp(-x[:, None] / means)
        survival = parts.sum(1)
        step = (hazard + np.log(survival)) * survival / (parts / means).sum(1)
        x += step
        if (np.abs(step) <= 1e-9 * x + 1e-14).all():
            break
    return x


def quantiles(law: Distribution, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return the values with these chances on either side. The smaller chance keeps its digits."""
    lower = below < above
    hazard = np.where(lower, -np.log1p(-below), -np.log(above))
    match law:
        case family.Exponential():
            return hazard
        case family.Deterministic():
            return np.ones_like(hazard)
        case family.Gamma(shape):
            values = np.empty_like(hazard)
            values[lower] = special.gammaincinv(shape, below[lower])
            values[~lower] = special.gammainccinv(shape, above[~lower])
            return values / np.asarray(shape)
        case family.Weibull(shape):
            return np.exp(np.log(hazard) / shape - special.gammaln(1 + 1 / shape))
        case family.Lognormal(scv):
            sigma = np.sqrt(np.log1p(scv))
            normal = np.where(lower, special.ndtri(below), -special.ndtri(above))
            return np.exp(sigma * (normal - sigma / 2))
        case family.Uniform(spread):
            return 1 + np.asarray(spread) * (below - above)
        case family.Hyperexponential(weights, means):
            return _of_mixture(np.array(weights), np.array(means), hazard)
        case family.Empirical(values, weights):
            rank = np.searchsorted(np.cumsum(weights), below)
            return np.array(values)[rank.clip(max=len(values) - 1)]
    raise TypeError(f"{law} has no quantiles")


def aliases(law: family.Empirical) -> np.ndarray:
    """Return Walker's table: for each column, the chance of its own value, that, and the other."""
    values = np.array(law.values)
    keep, alias = np.array(law.weights) * len(values), values.copy()
    short, long = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while short and long:
        filled, donor = short.pop(), long.pop()
        alias[filled] = values[donor]
        keep[donor] -= 1 - keep[filled]
        (short if keep[donor] < 1 else long).append(donor)
    return np.stack([keep, values, alias], 1)


@functools.lru_cache(maxsize=256)
def table_of(law: Distribution) -> np.ndarray:
    """Return the knots of both tails. Interpolation would blur atoms, so they get aliases.

    No value is quite 0, since a rate of 0 must stretch every time to one that never ends.
    """
    if isinstance(law, family.Empirical):
        return aliases(law).ravel().clip(1e-30).astype(np.float32)
    below = np.concatenate([CHANCES, 1 - CHANCES])
    return quantiles(law, below, np.roll(below, KNOTS)).clip(1e-30, 1e30).astype(np.float32)


def distinct(law: Law, cells: np.ndarray) -> tuple[list[Distribution], np.ndarray]:
    """Return the different laws that these cells have, and which of them each cell has."""
    fields, structure = jax.tree.flatten(law)
    columns = [np.asarray(x)[cells] if np.ndim(x) else np.full(len(cells), x) for x in fields]
    if not columns:
        return [jax.tree.unflatten(structure, [])], np.zeros(len(cells), int)
    rows, which = np.unique(np.stack(columns, 1), axis=0, return_inverse=True)
    return [jax.tree.unflatten(structure, row) for row in rows.tolist()], which.ravel()
