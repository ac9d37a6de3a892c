"""Values and answers that span scenarios must agree with those of the unreduced cube."""

import random
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import sweep
from benchmarks.invariants.comparing import STANDARD_ERRORS, error_of, gaps, is_ok
from benchmarks.invariants.searches import ANSWERED, all_servers
from benchmarks.invariants.studies import Drawn
from benchmarks.invariants.twins import Complaints
from kernels.status import Status


def _with_scenarios(drawn: Drawn, draw: random.Random, derived: dict[str, str]) -> dict[str, Any]:
    """Scale a demand by three factors, each with its chance."""
    chances = np.array([draw.uniform(0.1, 1) for _ in range(3)])
    scaled = drawn.renamed(drawn.demand, "usual")
    scaled = replace(scaled, metrics=drawn.metrics[:2], derived=derived)
    study = scaled.study()
    usual = {"usual": study["parameters"].pop("usual")} if "usual" in scaled.numbers else {}
    place = "variables" if drawn.demand == "growth" else "parameters"
    study["variables"] = study["variables"] | usual | {"scale": 1}
    study[place] = study[place] | {drawn.demand: "scale * factor * usual"}
    return study | {
        "axes": {"demand": {"factor": [0.8, 0.9, 1], "probability": chances / chances.sum()}}
    }


def as_xarray_reduces(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    name, level = drawn.metrics[1], draw.randrange(101)
    derived = {x: f"{x}({name}, demand)" for x in ("mean", "sum", "highest", "lowest")}
    derived["tail"] = f"percentile({name}, demand, {level})"
    derived |= {f"over_{dim}": f"sum({name}, {dim})" for dim in cube[name].dims}
    found = sweep.run(_with_scenarios(drawn, draw, derived), compare={"factor": 0.9})
    if not is_ok(found):
        return []
    values, weighed = found[name], found[name].weighted(found["probability"])
    expected = {
        "mean": weighed.mean("demand"),
        "sum": values.sum("demand"),
        "highest": values.max("demand"),
        "lowest": values.min("demand"),
        "tail": weighed.quantile(level / 100, dim="demand"),
        f"{name}_difference": values - values[1],
    } | {f"over_{dim}": values.sum([dim]) for dim in cube[name].dims}
    return [
        x
        for key, right in expected.items()
        for x in gaps(key, found[key].values, right.values, 1e-12)
    ]


def cheapest_for_all_scenarios(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if not drawn.is_a_line or not drawn.ordinary or drawn.servers not in drawn.numbers:
        return None
    servers, name = all_servers(drawn), drawn.servers
    loss = "p_wait + p_block"
    for dim in (*cube["p_wait"].dims, "demand"):
        loss = f"{'mean' if dim == 'demand' else 'highest'}({loss}, {dim})"
    priced = replace(drawn.without(name), prices={"price": draw.uniform(3, 60)})
    study = _with_scenarios(priced, draw, {"cost": f"{name} + price * {loss}"})
    tried = sweep.run(study, axes=study["axes"] | {"along": {name: servers}})
    bounds = {"low": servers[0], "high": servers[-1], "integer": True}
    found = sweep.run(study, optimize={"minimize": "cost", "over": name, "bounds": bounds})
    if found["cost_status"] not in ANSWERED:
        return []
    costs, margin = (
        tried["cost"].where(tried["cost_status"] == Status.OK).values,
        3 * error_of(tried, "cost"),
    )
    place = servers.index(found[f"optimal_{name}"].item())
    beaten = costs + margin + 1e-9 < (costs - margin)[place]
    return [f"{servers[place]} servers are not the cheapest of {costs}"] * bool(beaten.any())


def reduced_by_a_difference(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if "crew" in drawn.numbers:  # a step that noise allows would cross a jump
        return None
    name = drawn.metrics[1]
    study = _with_scenarios(
        drawn, draw, {"value": f"exp(mean({name}, demand)) + sum({name} ** 2, demand)"}
    )
    slopes = sweep.run(study, gradients=["scale"])
    step = 0.02 if "value_se" in slopes else 1e-5
    ends = sweep.run(study, set={"scale": [1 - step, 1 + step]})
    if not is_ok(slopes, ends):
        return []
    difference = np.diff(ends["value"], axis=0)[0] / (2 * step)
    noise = np.hypot(
        error_of(slopes, "d_value_d_scale"), np.hypot(*error_of(ends, "value")) / (2 * step)
    )
    allowed = STANDARD_ERRORS * noise + 1e-4 * np.abs(difference) + 1e-7
    return gaps("the slope", slopes["d_value_d_scale"].values, difference, allowed)


CHECKS = [as_xarray_reduces, cheapest_for_all_scenarios, reduced_by_a_difference]
