"""Optima, roots and derivatives, wrapped around any kernel."""

from collections.abc import Callable
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kernels.cells import Metrics, flag
from kernels.numerics import roots
from sweep.catalogue.declaration import FirstGuess, load
from sweep.engine.binding import UNDERFLOW, CellFunction, Numbers, bind, by_class
from sweep.study.cases import Case
from sweep.study.goals import Goal
from sweep.study.request import Request

# A pseudo-parameter, which says what kind of point a search on the host has found.
FOUND = "kind of answer"
SMOOTH, BOUND, KINK = 0.0, 1.0, 2.0


def first_guess(request: Request) -> FirstGuess | None:
    """Return the model's guess, which is for an objective that is known to have one peak."""
    goal = request.goal
    if goal is None or goal.is_joint_optimum or not goal.optimizes:
        return None
    guess = request.model.first_guesses.get(goal.search.name)
    moved = (x for x, _ in request.links.parameters if goal.search.name in request.links.reach([x]))
    suits = guess and all(name in guess.metrics and weight > 0 for name, weight in goal.weights)
    return guess if suits and not any(moved) else None


def _answer(
    request: Request, goal: Goal, aim: roots.Function, values: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """Return the answer, with its derivatives, and its faults. ``aim`` is a score or a margin."""
    search = goal.search
    if FOUND in values:
        found, kind = values[search.name], values[FOUND]
        if goal.optimizes:
            found, smooth = roots.polish(aim, found, kind == SMOOTH)
            residual = roots.slope_of(aim)
        else:
            smooth, residual = roots.crosses_smoothly(aim, found), aim
        # An answer at a kink or a jump has no derivative that one point could show.
        fixed = jnp.where(kind == BOUND, 1.0, 0.0)
        smooth &= kind == SMOOTH
        x = roots.at_root(lambda x: jnp.where(smooth, residual(x), fixed * (x - found)), found)
        return x, {"not_converged": ~smooth & (kind == SMOOTH)} if goal.optimizes else {}

    lanes = max(value.size for value in values.values())
    low, high = jnp.full(lanes, search.low), jnp.full(lanes, search.high)
    if guess := first_guess(request):
        given = request.links.with_parameters(values, jnp)
        given = given if goal.newton_steps is not None else jax.lax.stop_gradient(given)
        start = jnp.clip(
            load(guess.source)(**given, as_published=goal.newton_steps is not None), low, high
        )
    else:
        start = roots.best_on_grid(aim, low, high)
    if goal.newton_steps is not None:
        x = roots.newton_steps(aim, start, low, high, goal.newton_steps)
        return x, {"at_bound": (x <= low) | (x >= high)}
    x, at_bound, failed = roots.maximize(aim, start, low, high)
    return x, {"not_converged": failed, "at_bound": at_bound}


def _at_goal(case: Case, request: Request, goal: Goal, size: int | None) -> CellFunction:
    scoring, reporting = (bind(case, each, size) for each in (request.scoring(), request))

    def cell_function(values: dict[str, Array]) -> Metrics:
        def aim(x: Array) -> Array:
            here = values | {goal.search.name: x}
            here = request.links.with_parameters(here, jnp) | by_class(request, scoring(here))
            return goal.score(here) if goal.optimizes else goal.margin(here, jnp)

        x, faults = _answer(request, goal, aim, values)
        results = reporting(values | {goal.search.name: x})
        return results | {goal.answer_name(): x, "status": flag(results["status"], **faults)}

    return cell_function


def elasticity(
    slope: Numbers, parameter: Numbers | float, value: Numbers, xp: ModuleType
) -> Numbers:
    """Return the slope times the parameter over the value; NaN if the value has underflowed."""
    flat = (slope == 0) | (parameter == 0) & (value != 0)
    lost = (xp.abs(value) < UNDERFLOW) & ((value != 0) | ~flat)
    return xp.where(lost, xp.nan, xp.where(flat, 0, slope * parameter / value))


Output = TypeVar("Output")
Differentiable = Callable[[dict[str, Array]], tuple[Output, Array]]  # some values, and their status


class _Sloped(NamedTuple, Generic[Output]):
    value: Output
    slope: Output


def _along(
    function: Differentiable[Output], names: tuple[str, ...], direction: Array
) -> Differentiable[_Sloped[Output]]:
    """Pair the output with its derivative in a direction, which has an entry for each name."""

    def with_derivative(values: dict[str, Array]) -> tuple[_Sloped[Output], Array]:
        moving = {name: values[name] for name in names}
        tangents = {name: jnp.full_like(moving[name], direction[i]) for i, name in enumerate(names)}
        value, slope, status = jax.jvp(
            lambda moved: function(values | moved), (moving,), (tangents,), has_aux=True
        )
        return _Sloped(value, slope), status

    return with_derivative


class _Derivatives(NamedTuple):
    values: Metrics
    slopes: Metrics  # by [name, ...]
    curvatures: Metrics  # by [pair, ...]
    status: Array


def _derivatives(
    function: Differentiable[Metrics], request: Request, values: dict[str, Array]
) -> _Derivatives:
    """All slopes come from one pass. Each curvature takes its own, which is faster to compile."""
    names, directions = request.gradients, jnp.eye(len(request.gradients))
    if not request.hessians:
        (results, slopes), status = jax.vmap(
            lambda direction: _along(function, names, direction)(values),
            out_axes=(_Sloped(None, 0), None),
        )(directions)
        return _Derivatives(results, slopes, {}, status)

    def of_pair(pair: Array) -> tuple[_Sloped[_Sloped[Metrics]], Array]:
        return _along(_along(function, names, pair[0]), names, pair[1])(values)

    pairs = np.array([[names.index(x) for x in pair] for pair in request.pairs])
    ((results, slopes), (_, curvatures)), status = lax.map(of_pair, directions[pairs])
    own = [request.pairs.index((name, name)) for name in names]
    return _Derivatives(
        {name: x[0] for name, x in results.items()},
        {name: jnp.stack([x[i] for i in own]) for name, x in slopes.items()},
        curvatures,
        status[0],
    )


def cell_function_of(case: Case, request: Request, size: int | None) -> CellFunction:
    """Compute all that a request asks of one formula. Its goal must be continuous or absent."""
    goal, names = request.goal, request.gradients
    plain = bind(case, request, size) if goal is None else _at_goal(case, request, goal, size)
    if not names:
        return plain

    def with_status(values: dict[str, Array]) -> tuple[Metrics, Array]:
        results = plain(values)
        return results, results.pop("status")

    def cell_function(values: dict[str, Array]) -> Metrics:
        results, slopes, curvatures, status = _derivatives(with_status, request, values)
        searched = {goal.search.name: results[goal.answer_name()]} if goal else {}
        levels = request.links.with_parameters(values | searched, jnp)
        for metric in request.differentiated:
            for i, name in enumerate(names):
                results[f"d_{metric}_d_{name}"] = slope = slopes[metric][i]
                if request.elasticities:
                    results[f"elasticity_{metric}_{name}"] = elasticity(
                        slope, levels[name], results[metric], jnp
                    )
            for i, (a, b) in enumerate(request.pairs):
                results[f"d2_{metric}_d_{a}_d_{b}"] = curvatures[metric][i]
        return results | {"status": status}

    return cell_function
