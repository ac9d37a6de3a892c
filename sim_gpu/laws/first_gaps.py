"""The time to the first arrival, of a stream that began long before the clock did."""

import numpy as np

from kernels.distributions import Distribution, Empirical, Exponential
from sim_gpu.laws.keys import branch
from sim_gpu.laws.quantiles import CHANCES, KNOTS, distinct, table_of
from sim_gpu.network import Law

LIKE_ANY_OTHER = -1.0  # a Poisson stream has no memory, so the simulator draws this gap itself
FIRST_GAP = np.uint64(2**62)  # the branch of a replication's key


def _residuals(law: Distribution, chances: np.ndarray) -> np.ndarray:
    """Invert the integral of the survival function, which is the law of what is left of a gap."""
    if isinstance(law, Empirical):
        gaps, heights = np.append(0, law.values), np.cumsum(law.weights[::-1])[::-1]
    else:
        lower, upper = table_of(law).reshape(2, KNOTS)
        gaps = np.concatenate([[0.0], lower, upper[::-1]])
        survival = np.concatenate([[1], 1 - CHANCES, CHANCES[::-1]])
        heights = (survival[1:] + survival[:-1]) / 2
    areas = np.append(0, np.cumsum(heights * np.diff(gaps)))
    return np.interp(chances * areas[-1], areas, gaps)


def first_gaps(law: Law, cells: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return one for each pair of a cell and the key of a replication, in mean gaps."""
    found = np.full(len(keys), LIKE_ANY_OTHER)
    if isinstance(law, Exponential):
        return found
    chances = ((branch(keys, np.array([FIRST_GAP])) >> np.uint64(12)) + 0.5) / 2**52
    laws, which = distinct(law, cells)
    for number, each in enumerate(laws):
        found[which == number] = _residuals(each, chances[which == number])
    return found
