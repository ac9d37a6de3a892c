"""The same systems in Ciw and SimPy. Each returns the customers run and what they showed."""

import random
from collections.abc import Generator
from typing import Any

import ciw
import numpy as np


def ciw_fcfs(servers: int, customers: int) -> tuple[int, float]:
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(servers)],
        service_distributions=[ciw.dists.Exponential(1)],
        reneging_time_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[servers],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(customers / servers)
    records = simulation.get_all_records()
    return len(records), float(np.mean([each.record_type == "renege" for each in records]))


def ciw_priority(rate: float, customers: int) -> tuple[int, list[float]]:
    """Gaver's Table 5. Ciw does not keep a deadline once service starts, so it is noted here."""

    class Noted(ciw.dists.Uniform):
        def sample(self, t: float | None = None, ind: Any = None) -> float:
            patience[ind.id_number] = value = super().sample(t, ind)
            return value

    ciw.seed(1)
    patience: dict[int, float] = {}
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Exponential(rate)] for name in ("one", "two")},
        service_distributions={
            "one": [ciw.dists.Deterministic(0.2)],
            "two": [ciw.dists.Deterministic(0.5)],
        },
        reneging_time_distributions={"one": [Noted(0.5, 1.5)], "two": [Noted(2.83, 3.83)]},
        priority_classes={"one": 0, "two": 1},
        service_disciplines=[ciw.disciplines.LIFO],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(customers / (2 * rate))
    records = simulation.get_all_records()

    def succeeded(record: Any) -> bool:
        return (
            record.record_type == "service"
            and record.exit_date - record.arrival_date <= patience[record.id_number]
        )

    return len(records), [
        float(np.mean([succeeded(each) for each in records if each.customer_class == name]))
        for name in ("one", "two")
    ]


def simpy_fcfs(servers: int, customers: int) -> tuple[int, float]:
    import simpy

    clock, draws, abandoned = simpy.Environment(), random.Random(1), []
    desk = simpy.Resource(clock, servers)

    def customer() -> Generator[Any, Any, None]:
        with desk.request() as turn:
            yield turn | clock.timeout(draws.expovariate(1))
            abandoned.append(not turn.triggered)
            if turn.triggered:
                yield clock.timeout(draws.expovariate(1))

    def source() -> Generator[Any, Any, None]:
        for _ in range(customers):
            yield clock.timeout(draws.expovariate(servers))
            clock.process(customer())

    clock.process(source())
    clock.run()
    return customers, float(np.mean(abandoned))
