"""Optima, roots and derivatives, wrapped around any kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kernels.cells import Metrics, flag
from kernels.numerics import roots
from sweep.catalogue.declaration import load
from sweep.engine.binding import CellFunction, bind, by_class
from sweep.study.cases import Case
from sweep.study.goals import Goal
from sweep.study.resolved import Request

PINNED = "pinned"  # a pseudo-parameter of a solved cell: 1 where the answer is a bound, not a root


def _start(
    request: Request,
    goal: Goal,
    objective: roots.Function,
    values: dict[str, Array],
    low: Array,
    high: Array,
) -> Array:
    guess = request.model.first_guesses.get(goal.over)
    if guess and all(name in guess.metrics and weight > 0 for name, weight in goal.weights):
        return jnp.clip(load(guess.home)(**values, as_published=goal.steps is not None), low, high)
    return roots.best_on_grid(objective, low, high)


def _at_goal(case: Case, request: Request, goal: Goal, size: int | None) -> CellFunction:
    scoring, reporting = (
        bind(case, metrics, size) for metrics in (request.scored_metrics(), request.metrics)
    )
    classes = dict(case.choices).get("classes", ())

    def cell_function(values: dict[str, Array]) -> Metrics:
        def score(x: Array) -> Array:
            here = values | {goal.over: x}
            return goal.score(here | by_class(scoring(here), classes, 0))

        lanes = max(value.size for value in values.values())
        low, high, faults = jnp.full(lanes, goal.low), jnp.full(lanes, goal.high), {}
        if goal.target is not None:
            found, target = values[goal.over], goal.target
            x = roots.at_root(
                lambda x: jnp.where(values[PINNED] > 0, x - found, score(x) - target), found
            )
        elif goal.steps is not None:
            x = roots.newton_steps(
                score, _start(request, goal, score, values, low, high), low, high, goal.steps
            )
            faults = {"at_bound": (x <= low) | (x >= high)}
        else:
            start = _start(request, goal, score, jax.lax.stop_gradient(values), low, high)
            x, at_bound, failed = roots.maximize(score, start, low, high)
            faults = {"not_converged": failed, "at_bound": at_bound}
        results = reporting(values | {goal.over: x})
        return results | {goal.answer: x, "status": flag(results["status"], **faults)}

    return cell_function


def _differentiate(
    function: Callable[[Any], tuple[Any, Any]], names: tuple[str, ...]
) -> Callable[[Any], tuple[Any, Any]]:
    """Pair the output with its derivatives, on a new first axis, computing the value once."""

    def with_derivatives(values: dict[str, Array]) -> tuple[Any, Any]:
        def along(direction: Array) -> tuple[Any, Any, Any]:
            tangents = {
                name: jnp.full_like(values[name], step)
                for name, step in zip(names, direction, strict=True)
            }
            moving = {name: values[name] for name in names}
            return jax.jvp(
                lambda moved: function(values | moved), (moving,), (tangents,), has_aux=True
            )

        value, derivatives, status = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(names)))
        return (value, derivatives), status

    return with_derivatives


def cell_function_of(case: Case, request: Request, size: int | None) -> CellFunction:
    """Everything that a request asks of one formula, with a goal that is continuous or absent."""
    goal, names = request.goal, request.gradients
    plain = (
        bind(case, request.metrics, size) if goal is None else _at_goal(case, request, goal, size)
    )
    if not names:
        return plain

    def with_status(values: dict[str, Array]) -> tuple[Metrics, Array]:
        results = plain(values)
        return results, results.pop("status")

    def cell_function(values: dict[str, Array]) -> Metrics:
        first = _differentiate(with_status, names)
        if request.hessians:
            ((results, slopes), (_, curvatures)), status = _differentiate(first, names)(values)
        else:
            (results, slopes), status = first(values)
        for metric in request.differentiated:
            for i, name in enumerate(names):
                results[f"d_{metric}_d_{name}"] = slope = slopes[metric][i]
                if request.elasticities:
                    flat = (slope == 0) | (values[name] == 0) & (results[metric] != 0)
                    results[f"elasticity_{metric}_{name}"] = jnp.where(
                        flat, 0, slope * values[name] / results[metric]
                    )
            for a, b in request.pairs:
                results[f"d2_{metric}_d_{a}_d_{b}"] = curvatures[metric][
                    names.index(a), names.index(b)
                ]
        return results | {"status": status}

    return cell_function
