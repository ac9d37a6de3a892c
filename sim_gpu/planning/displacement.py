"""This is the plan of servers without a queue, where a newcomer pushes someone out."""

from collections.abc import Mapping

import numpy as np

from sim_gpu.laws import tails
from sim_gpu.measures import Measure, Ratio
from sim_gpu.planning.plan import Plan


class Displacement(Plan):
    def measures(self) -> Mapping[str, Measure]:
        return {
            "efficiency": Ratio("received", "needed", rest="waited"),
            "p_full": Ratio("waited", "arrived", rest="waited"),
            "p_lost_over": Ratio("lost_over", "arrived", rest="waited"),
        }

    def bursts(self) -> dict[str, np.ndarray]:
        burst = (self.rate > 0) * (not self.clockwork) * np.sqrt(self.servers)
        return {"waited": burst, "lost_over": burst * np.isfinite(self.network.target)}

    def tail_share(self, metric: str, customers: np.ndarray) -> np.ndarray:
        return tails.tail_share(self.laws.service[0], 1, customers) * (metric == "efficiency")
