"""How sure a simulated answer is: the search among its neighbours, repeated on resampled errors."""

from typing import NamedTuple

import numpy as np

from sweep.engine.evaluator import named_values
from sweep.engine.search.scan import usable
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results
from sweep.study.resolved import Request

RESAMPLES = 100


class Candidates(NamedTuple):
    """Some candidates for each answer, ascending. Each is a cell, and those of an answer adjoin."""

    cells: Cells
    results: Results  # with the errors of each replication
    values: np.ndarray  # by [answer, candidate], or by [step, answer, candidate]
    chosen: np.ndarray  # by answer: which of them it is


def _by_candidate(values: np.ndarray, candidates: Candidates) -> np.ndarray:
    answers, each = candidates.values.shape[-2:]
    values = values + np.zeros(answers * each)
    return values.reshape(*values.shape[:-1], answers, each)


def _place(goal: Goal, values: Cells, candidates: Candidates) -> np.ndarray:
    """Return where among the candidates the search would end, which may be between two."""
    margin = _by_candidate(usable(goal.margin(values), candidates.results["status"]), candidates)
    if goal.weights:
        score = np.nan_to_num(_by_candidate(goal.score(values), candidates), nan=-np.inf)
        return np.where(margin >= 0, score, -np.inf).argmax(-1)
    changes = np.diff(margin >= 0)
    edge = changes.argmax(-1)
    before, after = (np.take_along_axis(margin, edge[..., None] + i, -1)[..., 0] for i in (0, 1))
    share = 1.0 * ~(before >= 0)
    if goal.moving:
        share = np.where(np.isfinite(before - after), before / (before - after), share)
    # With no change in sight, the answer lies beyond the candidate whose margin is nearer to 0.
    beyond = np.where(np.abs(margin[..., 0]) <= np.abs(margin[..., -1]), 0, margin.shape[-1] - 1)
    return np.where(changes.any(-1), edge + share, beyond)


def _at(values: np.ndarray, place: np.ndarray) -> np.ndarray:
    values, place = np.broadcast_arrays(values, place[..., None])
    place = place[..., :1].clip(0, values.shape[-1] - 1)
    low, high = (np.take_along_axis(values, f(place).astype(int), -1) for f in (np.floor, np.ceil))
    return (low + (high - low) * (place % 1))[..., 0]


def with_answer_errors(
    results: Results,
    request: Request,
    goal: Goal,
    candidates: Candidates,
    followers: tuple[str, ...],
) -> Results:
    """Add the error of the answer, and its part in the ``followers``, which are derived from it."""
    values, random = (
        named_values(request, candidates.cells, candidates.results),
        np.random.default_rng(0),
    )
    errors = {
        name: candidates.results[f"{name}_errors"]
        for name in request.scoring().values
        if f"{name}_errors" in candidates.results
    }
    if not errors:
        return results
    squares = {name: candidates.results[f"{name}_se"] ** 2 for name in errors}
    for name, terms in errors.items():  # add the part of each error that no replication shows
        doubt = np.sqrt(np.maximum(squares[name] - (terms**2).sum(-1), 0))
        errors[name] = np.concatenate([terms, doubt[..., None]], -1)
    first, places = _place(goal, values, candidates), []
    for number in range(RESAMPLES):
        multipliers = random.standard_normal(next(iter(errors.values())).shape[-1])
        moved = {name: candidates.results[name] + x @ multipliers for name, x in errors.items()}
        place = _place(
            goal, named_values(request, candidates.cells, candidates.results | moved), candidates
        )
        # A continuous optimum is known only to a quarter of the spacing.
        coarseness = (-1) ** number / 4 if goal.weights and goal.moving else 0
        places.append(candidates.chosen + place - first + coarseness)

    def spread(values: np.ndarray) -> np.ndarray:
        changes = np.array([_at(values, x) - _at(values, candidates.chosen) for x in places])
        return np.sqrt((np.where(np.isfinite(changes), changes, 0) ** 2).mean(0)).T

    derived = request.links.only(followers).derive(values, np)
    found = {f"{goal.answer()}_se": spread(candidates.values)}
    for name in followers:
        own = results.get(f"{name}_se", 0)
        found[f"{name}_se"] = np.hypot(own, spread(_by_candidate(derived[name], candidates)))
    return results | found
