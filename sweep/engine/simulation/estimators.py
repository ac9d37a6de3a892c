"""Each simulated metric as a ratio of tallies, with its standard error."""

from typing import NamedTuple

import numpy as np


class Ratio(NamedTuple):
    above: str
    below: str
    factors: tuple[str, ...] = ()  # names of what the ratio is multiplied by
    conditional: bool = False  # 0, and not unknown, if nothing was counted below
    part: int | str | None = None  # one class; or "rewarded" above, or "both", summed over classes


STEADY = {
    "p_success": Ratio("succeeded", "decided"),
    "goodput": Ratio("succeeded", "decided", ("rate",)),
    "p_start": Ratio("started", "decided"),
    "p_abandon": Ratio("abandoned", "decided"),
    "p_block": Ratio("blocked", "decided"),
    "p_wait": Ratio("waited", "arrived"),
    "service_level": Ratio("prompt", "decided"),
    "mean_wait": Ratio("wait", "decided", ("time",)),
    "mean_queue": Ratio("wait", "decided", ("time", "rate")),
    "mean_wait_served": Ratio("wait_served", "started", ("time",), conditional=True),
    "mean_wait_abandoned": Ratio("wait_abandoned", "abandoned", ("time",), conditional=True),
    "utilization": Ratio("work", "elapsed", ("per_server",)),
    "reward_share": Ratio("succeeded", "decided", conditional=True, part="both"),
    "reward_rate": Ratio("succeeded", "decided", ("total_rate",), part="rewarded"),
    "p_overflow": Ratio("overflowed", "decided", part=1),
    "high_mean_wait": Ratio("wait", "started", ("time",), conditional=True, part=0),
    "high_utilization": Ratio("work", "elapsed", part=0),
    "low_utilization": Ratio("work", "elapsed", part=1),
    "boundary_mass": Ratio("spilled", "elapsed", part=0),
    "efficiency": Ratio("received", "needed"),
    "p_full": Ratio("full", "arrived"),
    "p_lost_over": Ratio("lost_over", "arrived"),
}
# A run from empty to a horizon gains only what it has finished by then.
FROM_EMPTY = STEADY | {
    name: STEADY[name]._replace(above="completed", below="arrived")
    for name in ("reward_share", "reward_rate")
}
OVER_TIME = {
    **{
        name: STEADY[name]._replace(conditional=True)
        for name in ("p_success", "p_start", "p_abandon", "p_block", "mean_wait", "utilization")
    },
    "goodput": Ratio("succeeded", "elapsed", ("per_time",)),
    "p_wait": Ratio("all_busy", "elapsed"),
    "mean_queue": Ratio("wait", "elapsed"),
    "arrival_count": Ratio("arrived", "elapsed"),
}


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
