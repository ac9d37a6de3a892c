"""How sure a simulated answer is: the search among its neighbours, repeated on resampled errors."""

from typing import NamedTuple

import numpy as np

from sweep.engine.evaluator import named_values
from sweep.engine.search.scan import usable
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results
from sweep.study.resolved import Request

RESAMPLES = 100


class Options(NamedTuple):
    """Some candidates for each answer, ascending. Each is a cell, and those of an answer adjoin."""

    cells: Cells
    results: Results  # with the errors of each replication
    values: np.ndarray  # by [answer, option]; over time, by [step, answer, option]
    chosen: np.ndarray  # by answer: which of them it is


def _by_option(values: np.ndarray, options: Options) -> np.ndarray:
    answers, each = options.values.shape[-2:]
    values = values + np.zeros(answers * each)
    return values.reshape(*values.shape[:-1], answers, each)


def _place(goal: Goal, values: Cells, options: Options) -> np.ndarray:
    """Return where among the options the search would end, which may be between two."""
    margin = _by_option(usable(goal.margin(values), options.results["status"]), options)
    if goal.weights:
        score = np.nan_to_num(_by_option(goal.score(values), options), nan=-np.inf)
        return np.where(margin >= 0, score, -np.inf).argmax(-1)
    changes = np.diff(margin >= 0)
    edge = changes.argmax(-1)
    before, after = (np.take_along_axis(margin, edge[..., None] + i, -1)[..., 0] for i in (0, 1))
    share = 1.0 * ~(before >= 0)
    if goal.moving:
        share = np.where(np.isfinite(before - after), before / (before - after), share)
    # With no change in sight, the answer lies beyond the option whose margin is nearer to 0.
    beyond = np.where(np.abs(margin[..., 0]) <= np.abs(margin[..., -1]), 0, margin.shape[-1] - 1)
    return np.where(changes.any(-1), edge + share, beyond)


def _at(values: np.ndarray, place: np.ndarray) -> np.ndarray:
    values, place = np.broadcast_arrays(values, place[..., None])
    place = place[..., :1].clip(0, values.shape[-1] - 1)
    low, high = (np.take_along_axis(values, f(place).astype(int), -1) for f in (np.floor, np.ceil))
    return (low + (high - low) * (place % 1))[..., 0]


def with_answer_errors(
    results: Results, request: Request, goal: Goal, options: Options, followers: tuple[str, ...]
) -> Results:
    """Add the error of the answer, and its part in the ``followers``, which are derived from it."""
    values, random = named_values(request, options.cells, options.results), np.random.default_rng(0)
    errors = {
        name: options.results[f"{name}_errors"]
        for name in request.scoring().values
        if f"{name}_errors" in options.results
    }
    if not errors:
        return results
    first, places = _place(goal, values, options), []
    for number in range(RESAMPLES):
        multipliers = random.standard_normal(next(iter(errors.values())).shape[-1])
        moved = {name: options.results[name] + x @ multipliers for name, x in errors.items()}
        place = _place(goal, named_values(request, options.cells, options.results | moved), options)
        # A continuous optimum is known no better than to a quarter of the options' spacing.
        coarseness = (-1) ** number / 4 if goal.weights and goal.moving else 0
        places.append(options.chosen + place - first + coarseness)

    def spread(values: np.ndarray) -> np.ndarray:
        changes = np.array([_at(values, x) - _at(values, options.chosen) for x in places])
        return np.sqrt((np.where(np.isfinite(changes), changes, 0) ** 2).mean(0)).T

    derived = request.links.only(followers).derive(values, np)
    found = {f"{goal.answer()}_se": spread(options.values)}
    for name in followers:
        own = results.get(f"{name}_se", 0)
        found[f"{name}_se"] = np.hypot(own, spread(_by_option(derived[name], options)))
    return results | found
