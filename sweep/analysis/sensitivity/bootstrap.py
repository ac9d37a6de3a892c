"""Bootstrap confidence intervals for a statistic of independent points."""

from collections.abc import Callable, Iterator

import numpy as np

RESAMPLES = 400

# Each measure is an array by [output, parameter], or by [output, parameter, other parameter].
Measures = dict[str, np.ndarray]
# An analysis yields the name of each metric with its measures.
Analysis = Iterator[tuple[str, Measures]]


def with_intervals(
    statistic: Callable[[np.ndarray], Measures], points: int, confidence: float, seed: int
) -> Measures:
    """Return the measures of a statistic, each with ``NAME_low`` and ``NAME_high``.

    ``statistic`` takes the indices of the points to use.
    """
    rows, random, found = np.arange(points), np.random.default_rng(seed), Measures()
    resampled = [statistic(random.choice(rows, points)) for _ in range(RESAMPLES)]
    for name, values in statistic(rows).items():
        tried = np.nan_to_num([each[name] for each in resampled])
        low, high = np.quantile(tried, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        found |= {name: values, f"{name}_low": low + 0 * values, f"{name}_high": high + 0 * values}
    return found
