"""This is the plan of one server, at which a low job (class 1) turns urgent (class 0)."""

import functools
from collections.abc import Mapping

import numpy as np

from sim_gpu.laws import tails
from sim_gpu.measures import Measure, Ratio
from sim_gpu.planning.plan import Plan

HIGH, LOW = 0, 1


class Overflow(Plan):
    @functools.cached_property
    def long_queue_load(self) -> np.ndarray:
        """Return the load under a long queue, when low jobs turn and take a high job's time."""
        times = np.where(self.patience_rate == 0, self.service_time, self.service_time[:, [HIGH]])
        return (self.arrival_rate * times).sum(1)

    def measures(self) -> Mapping[str, Measure]:
        # Unlike "work", "busy" stops at the horizon.
        busy = "busy" if self.settings.from_empty else "work"
        return {
            "p_overflow": Ratio("abandoned", "decided", of_class=LOW, rest="started"),
            "high_mean_wait": Ratio("wait", "started", ("time",), conditional=True, of_class=HIGH),
            "high_utilization": Ratio(busy, "elapsed", of_class=HIGH),
            "low_utilization": Ratio(busy, "elapsed", of_class=LOW),
            # A simulation has no edge at which to refuse a job, so this is 0.
            "boundary_mass": Ratio("blocked", "elapsed", of_class=HIGH),
        }

    def bursts(self) -> dict[str, np.ndarray]:
        burst = (self.rate > 0) / (1 - self.long_queue_load.clip(0, 0.99))
        expires = burst * (self.patience_rate[:, LOW] > 0) * (self.arrival_rate[:, LOW] > 0)
        return {
            "abandoned": expires,
            "started": burst,
            "wait": np.maximum(expires, self.loads[:, HIGH] > 0),
        }

    def tail_share(self, metric: str, customers: np.ndarray) -> np.ndarray:
        return tails.tail_share(self.laws.service[HIGH], 2 if "wait" in metric else 1, customers)

    def unstable(self) -> np.ndarray:
        return (self.long_queue_load >= 1) & (not self.settings.from_empty)

    def settling(self) -> np.ndarray:
        """Add the relaxation of M/G/1, and that of the low jobs, which their patience bounds."""
        draining = (
            (1 + self.variability())
            / 2
            * self.long_queue_load
            / (1 - np.sqrt(self.long_queue_load)) ** 2
        )
        load = self.loads.sum(1)
        low = np.where(load < 1, load / (1 - np.sqrt(load)) ** 2, np.inf)
        return super().settling() + draining + np.fmin(low, self.rate / self.patience_rate[:, LOW])
