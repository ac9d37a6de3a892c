"""What must hold within one cube."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from benchmarks.invariants.comparing import STANDARD_ERRORS, error_of, gaps
from benchmarks.invariants.studies import Drawn


def _of_each_class(drawn: Drawn, cube: xr.Dataset, name: str) -> np.ndarray:
    """Return a parameter in the shape of the metrics."""
    parts = [cube[f"{prefix}_{name}"] for prefix in drawn.classes] or [cube[name]]
    columns = [np.broadcast_to(x, cube.sizes.get("time", ())) for x in parts]
    return np.stack(columns, -1).reshape(cube["p_start"].shape)


def _balance(
    cube: xr.Dataset, what: str, left: dict[str, np.ndarray], right: np.ndarray, axis: int | None
) -> Iterator[str]:
    """Weigh some metrics, and compare their sum over an axis with what it must be."""
    total = sum(weight * cube[name].values for name, weight in left.items())
    noise = sum(np.abs(weight) * error_of(cube, name) for name, weight in left.items())
    size = sum(np.abs(weight * cube[name].values) for name, weight in left.items())
    allowed = STANDARD_ERRORS * noise + 1e-6 * size + 1e-10
    sides = np.broadcast_arrays(total, right, allowed)
    yield from gaps(what, *(x if axis is None else x.sum(axis) for x in sides))


def identities(drawn: Drawn, cube: xr.Dataset) -> Iterator[str]:
    for name, values in cube.data_vars.items():
        if values.isnull().any():
            yield f"{name} is NaN"
        if name in drawn.metrics and not (values >= 0).all():
            yield f"{name} is negative"
    if not drawn.is_a_line:
        return
    fates = (cube["p_start"] + cube["p_abandon"] + cube["p_block"]).values
    yield from gaps("the sum of the fates", fates, np.where(fates == 0, 0, 1), 1e-6)
    if (cube["p_success"] > cube["p_start"] + 1e-6).any():
        yield "more succeed than start"
    periodic, zero = drawn.day.get("initial") == "periodic", np.zeros(())
    if drawn.day and not any(x.endswith(("p_retry", "to_plain")) for x in drawn.numbers):
        demand = _of_each_class(drawn, cube, "arrival_rate") * drawn.day["step"]
        yield from _balance(
            cube, "the count of arrivals", {"arrival_count": zero + 1}, demand, None
        )
    if drawn.day and not periodic:
        return
    if (
        "gold_to_plain" in drawn.numbers
        and not drawn.day
        and drawn.choices["deadline"] == "wait"
        and not drawn.derived
    ):
        gold, plain = (cube.sel(customer_class=x) for x in drawn.classes)
        first_visits = plain["attempt_rate"] * (
            1 - drawn.numbers.get("plain_p_retry", 0) * (1 - plain["p_success"])
        )
        noise = STANDARD_ERRORS * (
            plain["attempt_rate_se"] + gold["goodput_se"] + plain["goodput_se"]
        )
        inflow = cube["plain_arrival_rate"] + cube["gold_to_plain"] * gold["goodput"]
        yield from gaps("the flow into a class", first_visits.values, inflow.values, noise.values)
    attempts = cube["arrival_count"] / drawn.day["step"] if periodic else cube["attempt_rate"]
    little = {"mean_queue": zero + 1, "mean_wait": -attempts.values}
    yield from _balance(cube, "the gap in Little's law", little, zero, 0 if periodic else None)
    if (
        not drawn.day
        and drawn.choices["deadline"] == "wait"
        and drawn.choices.keys().isdisjoint(("pools", "preemption"))
    ):
        busy = {"utilization": cube["servers"].values}
        busy["goodput"] = -_of_each_class(drawn, cube, "service_time")
        yield from _balance(cube, "the work that is not done", busy, zero, None)
