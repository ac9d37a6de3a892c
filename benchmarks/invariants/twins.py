"""Another study that must give the same answer. Each check returns None where it does not apply."""

import random
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

import sweep
from benchmarks.invariants.comparing import differences, error_of, gaps, is_ok
from benchmarks.invariants.studies import STEPS, Drawn

Complaints = Iterable[str] | None
TIMES = ("_time", "mean_wait", "target_wait", "need_scale")
RATES = ("_rate", "goodput")


def _power(name: str) -> int:
    return name.endswith(TIMES) - name.endswith(RATES)


def another_unit(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    unit = draw.choice([60, 3600, 1e-3, 7.3])
    scaled = replace(
        drawn,
        numbers={name: x * unit ** _power(name) for name, x in drawn.numbers.items()},
        steps={name: [y * unit ** _power(name) for y in x] for name, x in drawn.steps.items()},
        day=drawn.day and drawn.day | {"step": drawn.day["step"] * unit},
    ).run()
    for name in drawn.metrics:
        for key in scaled.keys() & {name, f"{name}_se"}:
            scaled[key] = scaled[key] / unit ** _power(name)
    return differences(scaled, cube, [*drawn.metrics, *drawn.derived])


def in_other_company(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    """A cell draws the same customers in a grid and with fewer metrics, but for rounding."""
    name = drawn.demand if drawn.demand in drawn.numbers else "target_wait"
    value, fewer = drawn.numbers[name], drawn.metrics[1:2]
    grid = drawn.run({name: [0.3 * value, value, 1.1 * value]}).isel(along=1)
    alone = replace(drawn, metrics=fewer, derived={}).run()
    found = [*differences(grid, cube, drawn.metrics, 1), *differences(alone, cube, fewer, 1)]
    if grid["status"] != cube["status"]:
        found.append("the status is another in a grid")
    if is_ok(cube) and not is_ok(alone):
        found.append("the cell is ok only beside other metrics")
    return found


def rotated(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if drawn.day.get("initial") != "periodic":
        return None
    turn = draw.randrange(1, STEPS)
    steps = {name: np.roll(x, turn).tolist() for name, x in drawn.steps.items()}
    return differences(replace(drawn, steps=steps).run().roll(time=-turn), cube, drawn.metrics)


def as_equal_classes(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if drawn.model != "queue" or drawn.derived or "arrivals" in drawn.choices:
        return None
    shared, shares = ("servers", "capacity", "target_wait", "deadline", "discipline"), (0.3, 0.7)

    def split(table: dict) -> dict:
        found = {name: x for name, x in table.items() if name in shared}
        for name in table.keys() - found.keys():
            for prefix, share in zip("ab", shares, strict=True):
                x = table[name]
                found[f"{prefix}_{name}"] = np.multiply(x, share) if name == "arrival_rate" else x
        return found

    two = replace(
        drawn,
        model="multiclass",
        method="simulate",
        numbers=split(drawn.numbers),
        steps=split(drawn.steps),
        choices=split(drawn.choices) | {"classes": {"a": {}, "b": {}}},
    ).run()
    names = {*drawn.metrics} & {"p_abandon", "p_block", "p_wait", "mean_wait", "service_level"}
    return differences(two.sel(customer_class="b"), cube, sorted(names))


def by_the_other_method(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    try:
        other = replace(drawn, method="exact" if drawn.method == "simulate" else "simulate").run()
    except sweep.StudyError:  # no formula covers it
        return None
    return differences(other, cube, [*drawn.metrics, *drawn.derived])


def after_a_longer_warmup(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if drawn.method != "simulate" or drawn.day:
        return None
    longer = drawn.simulate | {"warmup": 200_000, "customers": 20_000}
    return differences(replace(drawn, simulate=longer).run(), cube, drawn.metrics)


def as_the_middle_of_many_days(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if drawn.day.get("initial") != "periodic" or not drawn.ordinary:
        return None
    days = 40
    steps = {name: x * days for name, x in drawn.steps.items()}
    many = replace(drawn, steps=steps, day=drawn.day | {"initial": 0}).run()
    middle = many.isel(time=slice(STEPS * days // 2, STEPS * (days // 2 + 1)))
    return differences(middle, cube, drawn.metrics, digits=1e-4)


def by_a_difference(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    """A simulated gradient meets the difference of a formula if there is one, and else its own."""
    if drawn.demand not in drawn.numbers:
        return None
    drawn, name = replace(drawn, metrics=drawn.metrics[:2]), drawn.demand
    slopes, value, found = drawn.run(gradients=[name]), drawn.numbers[name], list[str]()
    try:
        step = 1e-5 * value
        ends = replace(drawn, method="exact").run({name: [value - step, value + step]})
    except sweep.StudyError:
        if "crew" in drawn.numbers:  # a step that noise allows would cross a jump
            return None
        step = 0.02 * value
        ends = drawn.run({name: [value - step, value + step]})
    for metric in [*drawn.metrics, *{"cost"} & drawn.derived.keys()] if is_ok(slopes, ends) else ():
        key, difference = f"d_{metric}_d_{name}", np.diff(ends[metric], axis=0)[0] / (2 * step)
        noise = np.hypot(error_of(slopes, key), np.hypot(*error_of(ends, metric)) / (2 * step))
        allowed = 6 * noise + 1e-4 * np.abs(difference) + 1e-7 / value
        found += gaps(key, slopes[key].values, difference, allowed)
    return found
