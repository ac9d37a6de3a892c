"""Each simulated metric as a ratio of tallies, with its standard error."""

from typing import NamedTuple

import numpy as np

from sim_gpu.simulator import Ratio


class Estimate(NamedTuple):
    """A value, with what each replication adds to its error to first order, on a last axis."""

    value: np.ndarray
    errors: np.ndarray

    @property
    def standard_error(self) -> np.ndarray:
        return self.errors.std(-1, ddof=1) / np.sqrt(self.errors.shape[-1])

    def times(self, factor: np.ndarray) -> "Estimate":
        factor = (
            factor.reshape(len(factor), *[1] * (self.value.ndim - 1))
            if factor.ndim == 1
            else factor
        )
        return Estimate(self.value * factor, self.errors * factor[..., None])

    def over(self, other: "Estimate") -> "Estimate":
        value = np.where(self.value == 0, 0, self.value / other.value)
        errors = (self.errors - value[..., None] * other.errors) / other.value[..., None]
        return Estimate(value, np.where(other.value[..., None] == 0, 0 * value[..., None], errors))


def _mean(totals: np.ndarray) -> Estimate:
    mean = totals.mean(-1)
    return Estimate(mean, totals - mean[..., None])


def ratio_estimate(
    ratio: Ratio, totals: dict[str, np.ndarray], factors: dict[str, np.ndarray]
) -> Estimate:
    """From totals by [cell, class or step, replication]. Pooling avoids a short run's bias."""
    above, below = totals[ratio.above], totals[ratio.below]
    if isinstance(ratio.part, int):
        above, below = above[:, ratio.part], below[:, ratio.part]
    elif ratio.part is not None:
        reward = factors["reward"][..., None]
        above = (reward * above).sum(1)
        below = (reward * below if ratio.part == "both" else below).sum(1)
    estimate = _mean(above).over(_mean(below))
    if not ratio.conditional:
        estimate = estimate._replace(value=np.where(below.any(-1), estimate.value, np.nan))
    for name in ratio.factors:
        estimate = estimate.times(factors[name])
    return estimate
