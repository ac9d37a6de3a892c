"""Answers `[solve]` for one parameter. It sets up the problem, and `targets` does the search."""

from dataclasses import replace

import numpy as np

from kernels.status import Status
from sweep.engine.search.numerics.targets import meet_targets
from sweep.engine.search.problem import Answer, Problem

IN_USE = "resource in use"  # a pseudo-parameter: 0 in a cell without demand, and else 1


def with_idle_resource(problem: Problem, idle: np.ndarray) -> Problem:
    """Let derived values, such as wages, see that idle cells need none of the resource.

    The metrics are still computed with one, since a kernel needs a server.
    """
    if not idle.any():
        return problem
    search, links = problem.goal.search, problem.request.links
    least = float(search.without_demand or 0)
    # This tree is least + (searched - least) * IN_USE.
    seen = ("+", ("*", ("-", search.name, least), IN_USE), least)
    derived = tuple((name, x.with_name_as(search.name, seen)) for name, x in links.derived)
    request = problem.request._replace(links=links._replace(derived=derived))
    return replace(problem, request=request, cells=problem.cells | {IN_USE: 1.0 * ~idle})


def _needing_none(problem: Problem, low: np.ndarray) -> np.ndarray:
    """Say which cells have no demand, and meet their targets without the resource.

    A share of nobody meets any target, but a value such as a goodput may still miss one.
    """
    idle, search = problem.without_demand(), problem.goal.search
    others = [target for target in problem.goal.targets if not problem.is_on_a_share(target)]
    if not (idle.any() and others):
        return idle
    problem = with_idle_resource(problem, idle).with_targets(others)
    results = problem.scenarios(problem.scoring, problem.cells | {search.name: np.maximum(low, 1)})
    return idle & (
        problem.verdict_at(
            problem.cells | {search.name: np.array(search.without_demand)}, results
        ).margin
        >= 0
    )


def solution(problem: Problem) -> Answer:
    """Return the value at which the targets start or stop being met."""
    goal, search = problem.goal, problem.goal.search
    (low, high), whole = problem.bounds(search), search.kind == "whole"
    idle = _needing_none(problem, low)
    guessable = whole and goal.monotone and search.name in problem.request.model.first_plans
    value, status = meet_targets(
        problem.margins,
        low,
        np.where(idle, low, high),
        whole=whole,
        fewest_is_best=whole and search.without_demand is not None,
        monotone=goal.monotone,
        effort=problem.effort,
        tolerance=1e-4 if problem.evaluate.simulates else 1e-14,
        guess=np.nan_to_num(problem.first_plan()) if guessable else None,
    )
    value = np.where(idle, np.maximum(low, 1), value)
    status = np.where(np.isnan(value) & (status == Status.OK), Status.INFEASIBLE, status)
    answer = Answer.of(
        goal, {search.name: value}, np.where(idle, Status.OK, status).astype(np.int8)
    )
    return answer._replace(interior=answer.interior & ~idle[:, None], idle=idle)
