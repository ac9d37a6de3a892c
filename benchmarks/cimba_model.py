"""M/M/1 at load 0.75 in cimba, which runs its replications on every core."""

from typing import Any

import cimba

LOAD, REPLICATIONS, DURATION = 0.75, 32, 100_000
CUSTOMERS = LOAD * DURATION * REPLICATIONS


class Desk(cimba.Model):
    gap: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1 / LOAD)
    need: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1)
    line: cimba.Container
    waiting: cimba.Output[float]

    @cimba.process
    def door(self) -> None:
        while True:
            cimba.hold(self.gap.next())
            self.line.put(1)

    @cimba.process
    def clerk(self) -> None:
        while True:
            self.line.get(1)
            cimba.hold(self.need.next())

    @cimba.on_end
    def count(self) -> None:
        self.waiting = self.line.mean_level()


def mean_queue() -> Any:
    desk, window = Desk(), cimba.Window(warmup=0, duration=DURATION)
    results = cimba.Experiment(desk, replications=REPLICATIONS, window=window, seed=1).run()
    return results[desk].waiting.values.mean()
