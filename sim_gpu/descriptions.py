"""Each function here describes one model as a `Network`."""

from dataclasses import replace

import numpy as np

from kernels.distributions import Deterministic, Empirical, Exponential
from kernels.tasking import Need
from sim_gpu.network import Laws, Network, Routes
from sim_gpu.options import Layout, Route
from sim_gpu.simulator import Inputs

# A drawn time has the digits of float32, so its relative error is under this.
ROUNDING = 1e-6


def _with_ties_in_time(network: Network) -> Network:
    """Make a time that equals the patience or the target count as in time, despite rounding.

    Only laws with atoms can tie. Where the arrivals have atoms too, patience is not lengthened,
    since its end may tie with an arrival.
    """
    arrivals, service, patience = (
        any(isinstance(law, Deterministic | Empirical) for law in laws)
        for laws in ([network.laws.arrivals], network.laws.service, network.laws.patience)
    )
    no_time = 1e-20 * network.service_time.max((1, 2))  # an atom at 0 is drawn as a little more
    return replace(
        network,
        patience_rate=network.patience_rate / (1 + ROUNDING * (patience and not arrivals)),
        target=network.target * (1 + 3 * ROUNDING * (patience or service)) + patience * no_time,
    )


def waiting_line(inputs: Inputs) -> Network:
    """Describe `queue` and `multiclass`. A class's parameters have its name as a prefix."""
    choices, numbers = inputs.choices, inputs.numbers
    prefixes = [f"{name}_" for name in choices.get("classes", ())] or [""]
    schedule = choices.get("schedule")
    shape = (inputs.cells, schedule.steps if schedule else 1)

    def by_step(name: str, default: float | np.ndarray) -> np.ndarray:
        """Return a parameter by [cell, step]."""
        values = np.asarray(numbers.get(name, default), float)
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)

    def by_class(name: str, default: float) -> np.ndarray:
        """Return a parameter by [cell, step, class]. A class that lacks it has the shared one."""
        return np.stack([by_step(x + name, numbers.get(name, default)) for x in prefixes], 2)

    layout, classes = choices.get("layout", Layout()), choices.get("classes", ("",))

    def table(names: list[list[str | None]]) -> np.ndarray:
        """Return by [cell, step, row, column] the numbers of these names, and 0 for None."""
        return np.stack([np.stack([by_step(x or "", 0) for x in row], 2) for row in names], 2)

    def chances(after_service: bool) -> np.ndarray:
        """Return the chances of one kind of route, by [cell, step, class, next class]."""
        routes = [[Route(a, b, after_service) for b in classes] for a in classes]
        return table([[x.name if x in layout.routes else None for x in row] for row in routes])

    servers = by_step("servers", 1)[..., None]
    speeds = np.broadcast_to(1.0, (*shape, len(classes), 1))
    if layout.pools:
        servers = np.stack([by_step(f"{pool}_servers", 0) for pool, _ in layout.pools], 2)
        speeds = table(
            [
                [f"{pool}_{x}_speed" if x in served else None for pool, served in layout.pools]
                for x in classes
            ]
        )
    laws = {"arrivals": Exponential(), "patience": Exponential(), "service": Deterministic()}
    laws |= inputs.laws
    service, patience = (
        tuple(laws.get(prefix + name, laws[name]) for prefix in prefixes)
        for name in ("service", "patience")
    )
    network = Network(
        arrival_rate=by_class("arrival_rate", 0),
        patience_rate=by_class("patience_rate", 0),
        service_time=by_class("service_time", 1) / by_step("speed", 1)[..., None],
        p_balk=by_class("p_balk", 0),
        p_retry=by_class("p_retry", 0),
        retry_time=by_class("retry_time", 1),
        pool_servers=servers,
        speeds=speeds,
        capacity=by_step("capacity", np.inf),
        priority=by_class("priority", 0)[:, 0],
        reward=by_class("reward", 1)[:, 0],
        target=by_step("target_wait", 0)[:, 0],
        laws=Laws(laws["arrivals"], service, patience),
        features=choices["features"],
        schedule=schedule,
        deadline=choices.get("deadline", "wait"),
        discipline=choices.get("discipline", "fcfs"),
        preemption=choices.get("preemption", "none"),
        preempted_stay=choices.get("preempted", "stay") == "stay",
        pooled=bool(layout.pools) or choices["features"].endless,
        routes=Routes(chances(True), chances(False)) if layout.routes else None,
    )
    return _with_ties_in_time(network)


def tasking(inputs: Inputs) -> Network:
    """Describe `tasking`: each task holds its server for a fixed time, and fails unseen."""
    line = waiting_line(inputs)
    fields = (inputs.numbers[name] for name in ("need_scale", "need_shape", "p_max", "shots"))
    laws = line.laws._replace(service=(Need(*fields),))  # type: ignore[arg-type]
    return replace(line, laws=laws, deadline="unseen", success=inputs.choices["success"])


def overflow(inputs: Inputs) -> Network:
    """Describe `overflow`: a low job that gives up becomes urgent, and then never gives up."""
    line = waiting_line(inputs._replace(choices={**inputs.choices, "classes": ("high", "low")}))
    turning = np.broadcast_to([[0.0, 0.0], [1.0, 0.0]], (line.cells, 1, 2, 2))
    return replace(
        line,
        patience_rate=np.where([False, True], line.patience_rate, 0),
        priority=line.priority + np.array([1, 0]),
        preemption="resume" if inputs.choices["preemptive"] else "none",
        routes=Routes(0 * turning, turning),
    )


def displacement(inputs: Inputs) -> Network:
    """Describe `displacement`: nobody waits, so a newcomer pushes someone out or leaves."""
    line = waiting_line(inputs)
    return replace(
        line,
        p_balk=np.ones_like(line.p_balk),
        target=np.broadcast_to(inputs.numbers["lost_time"], inputs.cells),
        preemption=inputs.choices["rule"],
    )
