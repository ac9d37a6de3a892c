"""A search must agree with trying every value."""

import random
from dataclasses import replace

import numpy as np
import xarray as xr

from benchmarks.invariants.comparing import error_of, is_ok
from benchmarks.invariants.studies import Drawn
from benchmarks.invariants.twins import Complaints
from kernels.status import Status

WEIGHED = ["p_abandon", "p_block", "p_wait"]
ANSWERED = (Status.OK, Status.AT_BOUND)


def _searched(drawn: Drawn) -> Drawn:
    drawn = replace(drawn, metrics=WEIGHED, derived={})
    return drawn.without("servers").without("crew")


def _of_one_class(drawn: Drawn, cube: xr.Dataset) -> tuple[str, xr.Dataset]:
    """Return the prefix that names its metrics, and its part of the cube."""
    return ("plain_", cube.sel(customer_class="plain")) if drawn.classes else ("", cube)


def _verdicts(
    drawn: Drawn, tried: xr.Dataset, draw: random.Random
) -> tuple[dict[str, dict[str, float]], np.ndarray, np.ndarray]:
    """Draw targets. Return them, the values that surely meet them, and those that surely miss."""
    prefix, tried = _of_one_class(drawn, tried)
    sound = (tried["status"] == Status.OK).values
    targets, meets, misses = {}, sound.copy(), np.zeros_like(sound)
    for name in WEIGHED:
        values, margin = tried[name].values, 3 * error_of(tried, name) + 1e-9
        usual = values[sound & (values > 1e-3) & (values < 0.99)]
        if usual.size:
            limit = draw.choice(usual.tolist()) * draw.uniform(1.002, 1.01)
            targets[prefix + name] = {"at_most": limit}
            meets &= values + margin < limit
            misses |= sound & (values - margin > limit)
    return targets, meets, misses


def all_servers(drawn: Drawn) -> list[float]:
    usual = drawn.numbers.get(drawn.servers, drawn.numbers.get("crew", 0))
    fewest = 1 if drawn.method == "exact" else max(round(usual / 2), 1)
    return list(np.arange(fewest, drawn.numbers.get("capacity", round(usual * 1.5) + 4) + 1.0))


def fewest_servers(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if not drawn.is_a_line or drawn.day or not drawn.ordinary or drawn.servers != "servers":
        return None
    servers, drawn = all_servers(drawn), _searched(drawn)
    targets, meets, misses = _verdicts(drawn, drawn.run({"servers": servers}), draw)
    if not targets:
        return None
    found = drawn.run(
        solve={"over": "servers", "targets": targets, "bounds": [servers[0], servers[-1]]}
    )
    if found["status"] == Status.INFEASIBLE:
        return [f"{targets} are infeasible, but can be met"] * bool(meets.any())
    if found["status"] not in ANSWERED:
        return []
    place = servers.index(found["required_servers"].item())
    wrong = misses[place] or meets[:place].any()
    return [f"{targets} need not {servers[place]} servers"] * bool(wrong)


def cheapest_servers(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if not drawn.is_a_line or drawn.day or not drawn.ordinary or drawn.servers != "servers":
        return None
    servers, prefix = all_servers(drawn), _of_one_class(drawn, cube)[0]
    cost = {"cost": f"servers + price * ({prefix}p_wait + {prefix}p_block)"}
    drawn = replace(_searched(drawn), derived=cost, prices={"price": draw.uniform(3, 60)})
    tried = drawn.run({"servers": servers})
    goal = {"minimize": "cost", "over": "servers", "bounds": [servers[0], servers[-1]]}
    found = drawn.run(optimize=goal)
    if found["status"] not in ANSWERED:
        return []
    costs, margin = (
        tried["cost"].where(tried["status"] == Status.OK).values,
        3 * error_of(tried, "cost"),
    )
    place = servers.index(found["optimal_servers"].item())
    beaten = costs + margin + 1e-9 < (costs - margin)[place]
    return [f"{servers[place]} servers are not the cheapest of {costs}"] * bool(beaten.any())


def most_demand(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    if drawn.method != "exact" or drawn.day or "crew" in drawn.numbers:
        return None
    name, usual = drawn.demand, drawn.numbers[drawn.demand]
    demands = np.linspace(0.01 * usual, 6 * usual, 400)
    drawn = replace(drawn, metrics=WEIGHED, derived={}).without(name)
    targets, meets, misses = _verdicts(drawn, drawn.run({name: list(demands)}), draw)
    if not (targets and meets[0]):
        return None
    found = drawn.run(solve={"over": name, "targets": targets, "bounds": demands[[0, -1]].tolist()})
    answer = found[f"required_{name}"].item() if found["status"] == Status.OK else np.inf
    if found["status"] not in ANSWERED:
        return []
    wrong = misses[demands < answer].any()
    if is_ok(found):
        beyond = drawn.with_numbers(**{name: answer * (1 + 1e-7)}).run()
        wrong |= is_ok(beyond) and all(beyond[x] <= y["at_most"] for x, y in targets.items())
    return [f"{targets} are not first missed at {answer}"] * bool(wrong)


def plan_for_a_day(drawn: Drawn, cube: xr.Dataset, draw: random.Random) -> Complaints:
    """Every step with demand meets the target, and none can spare a server."""
    if not drawn.day or not drawn.ordinary or drawn.classes:
        return None
    drawn, limit = replace(_searched(drawn), metrics=["p_wait"]), draw.uniform(0.15, 0.6)
    found = drawn.run(solve={"over": "servers", "metric": "p_wait", "at_most": limit})
    if not is_ok(found):
        return []

    def meets(plan: np.ndarray, errors: float) -> bool:
        tried = replace(drawn, steps=drawn.steps | {"servers": plan.tolist()}).run()
        met = tried["p_wait"] + errors * error_of(tried, "p_wait") <= limit
        return bool((met | (tried["arrival_rate"] == 0)).all())

    plan = found["required_servers"].values
    fewer = [x for x in plan - np.eye(len(plan)) if x.min() >= 0 and x.sum() > 0]
    wrong = not meets(plan, -3) or any(meets(x, 3) for x in fewer if ((x > 0) == (plan > 0)).all())
    return [f"{plan} is no least plan for p_wait at most {limit}"] * wrong
