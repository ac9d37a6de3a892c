"""A quantile, from a few passes over the same customers. Each counts them at some probes."""

from collections.abc import Callable

import numpy as np

from sweep.engine.simulation.estimators import Estimate, aligned

PROBES = 16
REFINEMENTS = 2


def _at(values: np.ndarray, probe: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, probe, -1)


def _inverse(
    probes: np.ndarray, shares: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the shares reach the level, and the first probe at which they have."""
    upper = np.minimum((shares < level).sum(-1, keepdims=True), shares.shape[-1] - 1)
    lower = np.maximum(upper - 1, 0)
    (x0, x1), (y0, y1) = ((_at(x, lower), _at(x, upper)) for x in (probes, shares))
    return x0 + (x1 - x0) * np.where(y1 > y0, (level - y0) / (y1 - y0), 1).clip(0, 1), upper


def quantile(
    count_at: Callable[[np.ndarray], Estimate], mean: Estimate, level: np.ndarray
) -> Estimate:
    """``count_at`` maps probes, on the last axis of the mean, to the shares within them.

    The error is Woodruff's: that of the share at the quantile, taken back through the distribution.
    """
    level = aligned(level, mean.value)
    bound = np.nan_to_num(1.001 * mean.value / (1 - level), posinf=0)  # by Markov's inequality
    probes = bound * np.append(0, np.geomspace(1e-4, 1, PROBES - 1))
    seen, shares = probes, count_at(probes)

    def bracket(values: np.ndarray) -> list[np.ndarray]:
        upper = _inverse(seen, shares.value, level)[1]
        return [_at(values, np.maximum(upper - 1, 0)), _at(values, upper)]

    for _ in range(REFINEMENTS):
        (low, high), rise = bracket(seen), np.subtract(*bracket(shares.value))
        probes = low + (high - low) * np.linspace(0, 1, PROBES + 2)[1:-1]
        seen = np.concatenate([seen, probes], -1)
        order, axis = seen.argsort(-1, kind="stable"), seen.ndim - 1
        value, errors, doubt = (
            np.concatenate(x, axis) for x in zip(shares, count_at(probes), strict=True)
        )
        seen, value, doubt = (_at(x, order) for x in (seen, value, doubt))
        shares = Estimate(value, np.take_along_axis(errors, order[..., None], -2), doubt)

    value, upper = _inverse(seen, shares.value, level)
    error = _at(shares.standard_error, upper)
    below, above = (_inverse(seen, shares.value, level + 2 * side * error)[0] for side in (-1, 1))
    slope = np.where(error > 0, (above - below) / (4 * error), 0)
    errors = np.take_along_axis(shares.errors, upper[..., None], -2)
    # An atom lies somewhere in the last bracket, where interpolation does not find it.
    atom = np.where(rise != 0, np.subtract(*bracket(shares.value)) / rise, 0) ** 2
    doubt = np.hypot(atom * np.subtract(*bracket(seen)) / 2, slope * _at(shares.doubt, upper))
    value = np.where(np.isfinite(mean.value), value, mean.value)
    return Estimate(value, -slope[..., None] * errors, doubt)
